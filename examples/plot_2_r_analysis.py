"""
R analyses and their translations
=================================

The first simulates an AR(2), adds outliers to a twentieth of it, fits it with ``arGM`` and cleans
it with ``ACMfilt``.

.. code-block:: r

    library(robKalman)
    set.seed(361)
    x <- arima.sim(list(ar = c(1, -0.9)), n = 200)
    struck <- rbinom(200, 1, 0.05)
    y <- x + struck * rnorm(200, sd = 10)

    gm <- arGM(y, order = 2)
    res <- ACMfilt(y, gm)
    gm$ar; sd(y - x); sd(res$filt - x)
"""

# %%
# In Python a dot in a name becomes ``_``, and ``$`` becomes a dot. The seed gives R's draws.
import matplotlib.pyplot as plt

import kalmanlib as kl
from kalmanlib import robkalman as rk

rk.set_seed(361)
x = rk.arima_sim({"ar": [1, -0.9]}, n=200)
struck = rk.rbinom(200, 1, 0.05)
y = x + struck * rk.rnorm(200, sd=10)

gm = rk.arGM(y, order=2)
res = rk.ACMfilt(y, gm)
print(gm.ar.round(2), (y - x).std(ddof=1).round(2), (res.filt - x).std(ddof=1).round(2))

# %%
# R's last figure differs. With the default ``s0 = 0``, robKalman 2.0 has a gain of zero and returns
# the constant ``gm$mu``. ``quirks=True`` repeats that defect, so that you can check a translation.
print((rk.ACMfilt(y, gm, quirks=True).filt - x).std(ddof=1).round(2))

# %%
# Without R's names, the fit and the cleaning are one line.
cleaned = kl.robust_ar(y, 2).clean(y)

_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(y, color="silver", label="observed")
axes.plot(cleaned.values, label="cleaned")
axes.plot(cleaned.flagged.nonzero()[0], y[cleaned.flagged], "rx", label="flagged")
axes.set(xlabel="time", ylabel="y")
axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %%
# The second simulates a state-space model with outliers, calibrates the rLS filter and runs it.
#
# .. code-block:: r
#
#     a <- c(1, 0); S <- matrix(0, 2, 2)
#     F <- matrix(c(0.7, 0.5, 0.2, 0), 2, 2)
#     Q <- matrix(c(2, 0.5, 0.5, 1), 2, 2)
#     Z <- matrix(c(1, -0.5), 1, 2); V <- 1
#
#     set.seed(363)
#     X <- simulateState(a, S, F, Q, tt = 12)
#     set.seed(413)
#     Y <- simulateObs(X, Z, V, mc = -20, Vc = 0.1, r = 0.2)
#
#     SS <- limitS(S, F, Z, Q, V)
#     cal <- rLScalibrateB(Z, SS, V, repl = 20000, eff = 0.9, seed = 363)
#     res <- rLSFilter(Y, a, S, F, Q, Z, V, b = cal$b)
#     cal$b; dim(res$Xrf)
a, S = [1, 0], [[0, 0], [0, 0]]
F = [[0.7, 0.2], [0.5, 0]]  # by row; R's matrix() fills by column
Q = [[2, 0.5], [0.5, 1]]
Z, V = [[1, -0.5]], 1

rk.set_seed(363)
X = rk.simulateState(a, S, F, Q, tt=12)
rk.set_seed(413)
Y = rk.simulateObs(X, Z, V, mc=-20, Vc=0.1, r=0.2)

SS = rk.limitS(S, F, Z, Q, V)
cal = rk.rLScalibrateB(Z, SS, V, repl=20000, eff=0.9, seed=363)
res = rk.rLSFilter(Y, a, S, F, Q, Z, V, b=cal.b)
print(round(cal.b, 3), res.Xrf.shape)
