"""
Choosing a rule
===============

An outlier should be ignored, and a jump followed. Most rules are made for only one of the two.
"""

# %%
# The series has outliers at t = 10, 22, 23 and 60, and a jump at t = 39.
import warnings

import matplotlib.pyplot as plt
import numpy as np

import kalmanlib as kl

model = kl.LinearModel(
    transition=1, observation=1, state_cov=0.05, obs_cov=1, initial_mean=0, initial_cov=1
)
t = np.arange(1, 81)
path = model.simulate(len(t), rng=0)
truth = path.states[:, 0] + 12 * (t >= 39)
y = path.observations[:, 0] + 12 * (t >= 39)
y[np.isin(t, [10, 22, 23, 60])] += [14, -11, -12, -13]

# %%
# ``ACM2`` warns that it has lost the series. The picture shows that, so the warning is hidden here.
with warnings.catch_warnings(action="ignore", category=kl.RejectionWarning):
    results = {
        "Kalman": kl.Kalman().filter(model, y),
        "ACM2": kl.ACM2().filter(model, y),
        "RLS": kl.RLS().filter(model, y),
        "RLSIO": kl.RLSIO().filter(model, y),
        "Switching": kl.Switching().filter(model, y),
        "Switching, smoothed": kl.Switching().smooth(model, y),
    }

_, panels = plt.subplots(3, 2, figsize=(8, 7), sharex=True, sharey=True, layout="constrained")
for axes, (name, result) in zip(panels.flat, results.items(), strict=True):
    error = np.sqrt(np.mean((result.mean[:, 0] - truth) ** 2))
    axes.plot(t, y, ".", color="grey")
    axes.plot(t, result.mean)
    axes.set_title(f"{name}: error {error:.1f}")
for axes in panels[-1]:
    axes.set_xlabel("t")
plt.show()

# %%
# The Kalman filter is pulled towards every outlier. ``ACM2`` ignores them, but takes the jump for a
# run of outliers. ``RLS`` limits every correction, so it follows the jump slowly, and ``RLSIO``
# follows the outliers too. The ``Switching`` filter hedges at a surprise, and decides as the next
# rows come in. Its smoother has seen those rows, and says which event was which:
smoothed = results["Switching, smoothed"]
print("outliers at", t[smoothed.outlier_probability > 0.5])
print("jumps at", t[smoothed.jump_probability > 0.5])
