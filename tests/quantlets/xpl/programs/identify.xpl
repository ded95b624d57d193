// Fit an AR(2), then compare the built-in filter with one written out by hand.
proc() = main()
  library("times")
  func("C:\XploRe\lib\tools")
  randomize(7)
  n = 600
  write(aseq(1950, n, 1/12)~genarma(#(1.2, -0.6), 0, normal(n)), "series", "w", "%14.8f")
  data = read("series.dat")
  y = data[,2] - mean(data[,2])
  y = paf(y, !isNaN(y))
  timeplot(y)
  acfplot(y)
  pacfplot(y)
  spec(y)
  power = pgram(y)
  period = 1/power[maxind(power[,2]), 1]
  fit = yulewalker(y, 2)
  F = companion(fit.phi)
  H = 1~0
  R = diag(fit.s2|0)
  Q = 0.01
  x = #(0, 0)
  P = 10.*unit(2)
  path = matrix(n, 2)
  covs = matrix(2, 2, n)
  loglik = 0
  t = 1
  while (t <= n)
    x = F*x
    P = F*P*F' + R
    S = H*P*H' + Q
    e = y[t] - H*x
    K = P*H'*inv(S)
    x = x + K*e
    P = (unit(2) - K*H)*P
    loglik = loglik + log(pdfn(e/sqrt(S))) - 0.5*log(det(S))
    if (t == 1)
      resid = e
    else
      resid = resid|e
    endif
    path[t,] = x'
    covs[,,t] = P
    t = t + 1
  endo
  gap = max(abs(path[,1] - kfilter(y, #(0, 0), 10.*unit(2), H, F, Q, R)))
  axes = eigsm(cov(path))
  cloud = gennorm(200, mean(path)', cov(path))
  plot(cloud*axes.vectors)
  line((1:n)~cumsum(resid))
  round((skewness(resid)~kurtosis(resid)).*100)./100
  result = list(fit, gap, period, loglik)
  putglobal("result")
endp

main()
result.fit.phi
