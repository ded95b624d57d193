"""
Checking a published table
==========================

Table 1 of Cipra and Romera (1991) prints its observations, so anyone can recompute its estimates.
``kalmanlib reproduce cipra1991/table1`` does that in full. Here two columns are checked directly.
"""

# %%
# The table comes exactly as printed. Its model is a random walk, started from the first row.
import matplotlib.pyplot as plt
import pandas as pd

import kalmanlib as kl

table = kl.load_dataset("cipra1991_table1")
model = kl.LinearModel(
    transition=1, observation=1, state_cov=1, obs_cov=4, initial_mean=9.66, initial_cov=4
)
printed, y = table.loc[2:, ["kalman", "huber"]], table.loc[2:, "y"]


def differences(y: pd.Series) -> pd.DataFrame:
    rules = {"kalman": kl.Kalman(), "huber": kl.Huber(c=1.645)}
    ours = {name: rule.filter(model, y).mean[:, 0] for name, rule in rules.items()}
    return printed - pd.DataFrame(ours, index=y.index)


# %%
# The estimates are rounded to 0.01, and so are the observations behind them. Rounding can therefore
# explain a difference of up to 0.01.
found = differences(y)
print(found[(found.abs() > 0.01).any(axis=1)].round(3))

# %%
# At t = 20 one estimate is off, and the next rows do not inherit its error: that is a misprint of
# the estimate. At t = 26 both filters are off, which points to the observation. With 0.45 in place
# of the printed 0.42, only the first difference remains.
mended = differences(y.mask(y.index == 26, 0.45))
print(mended[(mended.abs() > 0.01).any(axis=1)].round(3))

_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.axhspan(-0.01, 0.01, color="gainsboro", label="within rounding")
axes.plot(found["kalman"], "o", label="Kalman")
axes.plot(found["huber"], "x", label="Huber")
axes.set(xlabel="t", ylabel="printed minus recomputed")
axes.legend()
plt.show()
