"""
From a new rule to its table and figure
=======================================

Write a rule, tune it and its competitors to one efficiency, and compare them on common paths.
"""

# %%
# The new rule keeps the share w = 1 / (1 + (d / c)^4) of the classical correction, where d is the
# Mahalanobis length of the innovation. It is vectorized: each array has a leading axis of series.
from dataclasses import dataclass

import matplotlib.pyplot as plt

import kalmanlib as kl


@dataclass(frozen=True)
class Soft(kl.Rule):
    c: float
    vectorized = True

    def correct(self, step: kl.CorrectionStep) -> kl.Correction:
        w = 1 / (1 + (step.distance / self.c) ** 4)
        mean = step.predicted_mean + w[:, None] * (step.classical_mean - step.predicted_mean)
        cov = step.predicted_cov + w[:, None, None] * (step.classical_cov - step.predicted_cov)
        return kl.Correction(mean, cov, weight=w)


# %%
# The model is Spangl's Example 4.1. Each robust filter gives up 10% of the Kalman filter's
# efficiency on clean paths.
model = kl.LinearModel(
    transition=[[0.5, 0.3], [0.6, 0.5]],
    observation=[[1, -1], [0, 1]],
    state_cov=[[3, 2], [2, 3]],
    obs_cov=[[2, -0.2], [-0.2, 0.5]],
    initial_mean=0,
    initial_cov=0,
)
families = {"RLS": kl.RLS, "ACM2": lambda a: kl.ACM2(a, a, 2 * a), "Soft": Soft}
filters = {"Kalman": kl.Kalman()}
for name, family in families.items():
    filters[name] = kl.tune(family, model, efficiency=0.9, steps=100, paths=400, rng=1)
print(filters["Soft"])

# %%
# The outliers come in patches of three, on average.
scenarios = {
    f"{share:.0%}": kl.AdditiveOutliers(share, kl.Normal(0, 100), patch_length=3)
    for share in (0, 0.05, 0.1, 0.2)
}
study = kl.Study(model=model, steps=100, paths=400, filters=filters, scenarios=scenarios)
result = study.run(rng=0)
print(result.to_latex())

# %%
result.plot()
plt.show()

# %%
# The filters share their paths, so the differences between them are known better than those bars
# suggest. Here they are from ``ACM2``, at 10%:
columns = ["difference", "difference_standard_error", "lost"]
print(result.to_frame(baseline="ACM2").loc["10%", columns].round(3))
