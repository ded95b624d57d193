; The exact likelihood of an ARMA(1,1) with a mean, in state-space form.
library("kalman")
library("times")
proc(loglike, smooth) = armalik(Y, m, phi, theta)
  T = phi~1|0~0
  R = #(1, theta)*#(1, theta)'
  Sig = reshape(inv(unit(4) - kron(T, T))*vec(R), #(2, 2))
  Ta = gkalarray(Y, T, 0, 0)
  Ra = gkalarray(Y, R, 0, 0)
  ca = gkalarray(Y, (m*(1 - phi))|0, 0, 0)
  zero = gkalarray(Y, 0, 0, 0)
  res = gkalfilter(Y, m|0, Sig, ca, Ta, Ra, zero, gkalarray(Y, 1~0, 0, 0), zero)
  loglike = res.loglike
  smooth = gkalsmoother(Y, Ta, Ra, res.gkalfilOut, ca)
endp
randomize(1)
level = cumsum(5 + genarma(0.6, 0.3, normal(81)))
y = tdiff(level)
y[30] = NaN
{loglike, smooth} = armalik(y', 5, 0.6, 0.3)
filled = smooth[1,1:2,31]
