"""
A monthly series
================

``analyze`` needs no settings. It chooses a trend, a season and a scale, tells outliers from
shifts, and forecasts.
"""

# %%
# These invented sales have a trend and a season, two wrong entries, and a fall in March 2021. For
# a file of your own, use ``kl.read_table("sales.csv")``.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kalmanlib as kl

months = pd.period_range("2016-01", "2023-12", freq="M")
noise = np.random.default_rng(0).normal(0, 4, len(months))
season = 20 * np.sin(2 * np.pi * months.month.to_numpy() / 12)
sales = pd.Series(200 + 0.8 * np.arange(len(months)) + season + noise, months, name="sales")
sales["2021-03":] -= 45
sales["2017-09"] += 60
sales["2019-05"] -= 50

found = kl.analyze(sales)
print(found)

# %%
# The picture has the signal with its band, the events, and a year of forecasts.
found.plot(forecast=12)
plt.show()

# %%
# The same as tables:
print(found.events()[["kind", "probability", "size"]].round(2))
print(found.forecast(3).to_frame()[["forecast_1", "lower_1", "upper_1"]].round())
