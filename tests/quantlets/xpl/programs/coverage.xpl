; How often does a 95% band around the filter hold the true state?
library("xplore")
library("times")
library("kalman")

proc(state, obs, hit, spare) = simulate(n, phi, share)
  state = genar(normal(n), 0, phi)
  hit   = randbin(1, share, n)
  obs   = state + normal(n) + 12.*hit
endp

proc(inside) = covered(state, fit, level)
  if (!exist("level"))
    level = 0.95
  endif
  error(level <= 0 || level >= 1, "covered: the level must be a probability")
  half   = qfn(1 - (1 - level)/2) .* sqrt(fit.PreviousPs[,1,1])
  inside = mean(abs(state - fit.filtX) .<= half)
endp

proc(table) = study(runs, n)
  phi   = getglobal("phi")
  start = 1/(1 - phi^2)
  table = matrix(runs, 3).*0
  {b, ctrl} = calibrLS(n, start, 1, phi, 1, 1, 0.05, 100, 0.01, 15, 0)
  warning(ctrl, "calibration failed")
  i = 0
  while (i < runs)
    i = i + 1
    {x, y, hit, unused} = simulate(n, phi, 0)
    table[i,1] = covered(x, kfilter2(y, 0, start, 1, phi, 1, 1))
    {x, y, hit, unused} = simulate(n, phi, 0.1)
    table[i,2] = covered(x, kfilter2(y, 0, start, 1, phi, 1, 1), 0.95)
    table[i,3] = covered(x, rlsfil(y, 0, start, 1, phi,
                                   1, 1, b))
  endo
  putglobal("b")
endp

randomize(1234)
phi   = 0.8
table = study(40, 200)
names = "clean"|"outliers"|"outliers, rLS"
summarize(table, names)
quantile(table, #(0.1, 0.9))
"last height: " + string("%4.2f", b[rows(b)])

/* the empirical distribution of each column */
share = (1:rows(table))./rows(table)
ecdf  = sort(table, 0)
one   = setmask(ecdf[,1]~share, "line", "purple", "medium")
two   = setmask(ecdf[,2]~share, "line", "red", "dashed")
three = setmask(ecdf[,3]~share, "line", "blue", "dotted")
tags  = median(table)'~#(0.5, 0.5, 0.5)
setmaskp(tags, 0, 8, 4)
setmaskt(tags, names, #(5, 4, 1), 9, 10)
pairs = rank(table[,2])~rank(table[,3])
disp  = createdisplay(2, 2)
show(disp, 1, 1, one, two, three, tags)
setgopt(disp, 1, 1, "title", "Coverage, phi = " + string("%g", phi), "xlim", 0.5|1,
        "xmajor", 0.1, "ymajor", 0.25)
show(disp, 1, 2, setmask(pairs, "circle", "small", "green"))
show(disp, 2, 1, summarize(table, names))
box = #(0, 1, 1, 0)~#(0, 0, 1, 1)
setmaskl(box, (1~2~3~4~1)|(1~3~0~2~4), #(1, 4), #(1, 2), 2)
setmaskt(box, 1:4, 0, #(2, 10, 8, 4), 12)
show(disp, 2, 2, box)
