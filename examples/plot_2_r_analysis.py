"""
An R analysis and its translation
=================================

This analysis simulates an AR(2), adds outliers to a twentieth of it, fits it with ``arGM`` and
cleans it with ``ACMfilt``.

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
from kalmanlib.robkalman import ACMfilt, arGM, arima_sim, rbinom, rnorm, set_seed

set_seed(361)
x = arima_sim({"ar": [1, -0.9]}, n=200)
struck = rbinom(200, 1, 0.05)
y = x + struck * rnorm(200, sd=10)

gm = arGM(y, order=2)
res = ACMfilt(y, gm)
print(gm.ar.round(2), (y - x).std(ddof=1).round(2), (res.filt - x).std(ddof=1).round(2))

# %%
# R's last figure differs. With the default ``s0 = 0``, robKalman 2.0 has a gain of zero and returns
# the constant ``gm$mu``. ``quirks=True`` repeats that defect, so that you can check a translation.
print((ACMfilt(y, gm, quirks=True).filt - x).std(ddof=1).round(2))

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
