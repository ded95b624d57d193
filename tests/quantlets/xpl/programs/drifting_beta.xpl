; A market model whose beta follows a random walk; its variance is chosen on a grid.
library("kalman")
library("plot")
randomize(3)
n = 150
market = 2*normal(n)
beta = 1 + cumsum(0.1*normal(n))
return = 0.2 + beta.*market + 0.5*normal(n)
return[40:44] = NaN
Y = return'
ca = gkalarray(Y, 0|0, 0, 0)
Ta = gkalarray(Y, unit(2), 0, 0)
da = gkalarray(Y, 0, 0, 0)
Za = gkalarray(Y, 1~0, 0~1, market')
Ha = gkalarray(Y, 0.25, 0, 0)
grid = 10^(-4:0)
fits = 0*grid
i = 1
while (i <= rows(grid))
  {gkalfilOut, loglike} = gkalfilter(Y, 0|0, 100*unit(2), ca, Ta, gkalarray(Y, 0~0|0~grid[i], 0, 0), da, Za, Ha)
  fits[i] = loglike
  i = i + 1
endo
best = grid[maxind(fits)]
Ra = gkalarray(Y, diag(0|best), 0, 0)
{gkalfilOut, loglike} = gkalfilter(Y, 0|0, 100*unit(2), ca, Ta, Ra, da, Za, Ha)
smooth = gkalsmoother(Y, Ta, Ra, gkalfilOut)
path = reshape(smooth[,1,2:n+1], #(2, n))'
spread = vec(sqrt(xdiag(smooth[,2:3,2:n+1]))[2])
covered = mean(abs(path[,2] - beta) < 1.96*spread)
{V, Vs} = gkalresiduals(Y, ca, Ta, Ra, da, Za, Ha, gkalfilOut)
e = paf(Vs', !isNaN(Vs'))
scale = mad(e)
t = 1:n
d = createdisplay(1, 2)
lower = setmask(t~(path[,2] - 1.96*spread), "line", "dashed", "blue")
upper = setmask(t~(path[,2] + 1.96*spread), "line", "dashed", "blue")
show(d, 1, 1, setmask(t~beta, "line", "red"), setmask(t~path[,2], "line", "blue"), lower, upper)
show(d, 1, 2, grqqn(e))
setgopt(d, 1, 2, "title", "Q-Q plot of the standardised residuals")
