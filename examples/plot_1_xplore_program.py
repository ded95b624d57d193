"""
An XploRe program and its translation
=====================================

An old program can run as it is, or be translated line by line. Both ways give the same numbers.
This one simulates a random walk with outliers, calibrates the rLS filter, and runs it.
"""

# %%
# The program, as it is
# ---------------------
# On the command line, this is ``kalmanlib xpl program.xpl``.
import matplotlib.pyplot as plt
import numpy as np

import quantlets as q
from quantlets.xpl import run

old = run("""
library("kalman")
randomize(1)
T = 80
noise = epscontnorm(T, 0.1, 0, 4, 25, 1, 1)
path = kemitor2(T, 0, 1, 1, noise.X, normal(T))
{b, ctrl} = calibrLS(T, 1, 1, 1, 4, 1, 0.05, 100, 0.01, 15, 0)
plain = kfilter2(path.Y, 0, 1, 1, 1, 4, 1)
robust = rlsfil(path.Y, 0, 1, 1, 1, 4, 1, b)
mean((plain.filtX - path.X)^2) ~ mean((robust.filtX - path.X)^2)
""")
print(old.output)

# %%
# The same in Python
# ------------------
# The calls keep their names and arguments. As in XploRe, the observation noise Q, here 4, comes
# before the state noise R.
q.randomize(1)
T = 80
noise = q.epscontnorm(T, 0.1, 0, 4, 25, 1, 1)
path = q.kemitor2(T, 0, 1, 1, noise.X, q.normal(T))
b, ctrl = q.calibrLS(T, 1, 1, 1, 4, 1, 0.05, 100, 0.01, 15, 0)
plain = q.kfilter2(path.Y, 0, 1, 1, 1, 4, 1)
robust = q.rlsfil(path.Y, 0, 1, 1, 1, 4, 1, b)
print(np.mean((plain.filtX - path.X) ** 2), np.mean((robust.filtX - path.X) ** 2))

np.testing.assert_array_equal(robust.filtX, old.variables["robust"]["filtX"])

# %%
# The classical filter follows each outlier, and rLS moves by at most b.
_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(path.Y, ".", color="grey", label="observed")
axes.plot(path.X, color="black", linewidth=1, label="true state")
axes.plot(plain.filtX, label="kfilter2")
axes.plot(robust.filtX, label="rlsfil")
axes.set(xlabel="time", ylabel="state")
axes.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()
