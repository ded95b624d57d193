; A common AR(2) price level behind up to four sales a quarter, each with its own floor area.
library("kalman")
randomize(2)
TIME = 40
N = 4
level = genar(0.05*normal(TIME), 0, #(1.2, -0.3))
area = 4 + uniform(N, TIME)
absent = 0/((1:N) <= randbin(N, 0.6, TIME)')
Y = level' + 0.7*area + 0.05*normal(N, TIME) + absent
Za = gkalarray(Y, matrix(N)~(0*matrix(N, 2)), (0*matrix(N, 2))~(1:N), area + absent)
Ta = gkalarray(Y, 1.2~1~0|-0.3~0~0|0~0~1, 0, 0)
Ra = gkalarray(Y, diag(#(0.0025, 0, 0)), 0, 0)
ca = gkalarray(Y, 0*matrix(3), 0, 0)
da = gkalarray(Y, 0*matrix(N), 0, 0)
Ha = gkalarray(Y, 0.0025*unit(N), 0, 0)
{gkalfilOut, loglike} = gkalfilter(Y, #(0, 0, 0), diag(#(0, 0, 10)), ca, Ta, Ra, da, Za, Ha)
smooth = gkalsmoother(Y, Ta, Ra, gkalfilOut)
elasticity = smooth[3,1,TIME+1]
error = vec(smooth[1,1,2:TIME+1]) - level
smallest = min(min(eigsm(smooth[,2:4,]).values), 3)
{V, Vs} = gkalresiduals(Y, ca, Ta, Ra, da, Za, Ha, gkalfilOut)
e = paf(vec(Vs), !isNaN(vec(Y)))
