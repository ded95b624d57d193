proc(phi, s2) = yulewalker(y, p)
  r = acf(y)
  G = unit(p)
  i = 1
  do
    G[,i] = r[abs((1:p) - i) + 1]
    i = i + 1
  until (i > p)
  phi = inv(G)*r[2:p+1]
  s2  = var(y)*(1 - trans(phi)*r[2:p+1])
endp

proc(F) = companion(phi)
  p = rows(phi)
  F = phi'
  if (p > 1)
    F = F|unit(p)[1:p-1]
  endif
endp

; An example, which func does not run.
companion(#(1, 2))
