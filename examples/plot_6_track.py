"""
A GPS track
===========

``clean_track`` finds the bad fixes of a track and smooths the rest, without cutting its corners.
It takes a GPX file, or a table of times and positions.
"""

# %%
# This invented walk goes around three sides of a block, with a fix every two seconds that is good
# to 2 metres. The walker rests for two minutes on the second side. Three fixes are outliers, and a
# burst of four are all wrong in the same way.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kalmanlib as kl

steps = 2.8 * np.repeat([[1, 0], [0, 1], [0, 0], [0, 1], [-1, 0]], [80, 20, 60, 20, 60], axis=0)
truth = steps.cumsum(axis=0)
fixes = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
fixes[[25, 130, 210]] += [[10, 45], [40, -5], [-15, -50]]
fixes[55:59] += [5, -35]
table = pd.DataFrame({"time": 2.0 * np.arange(len(fixes)), "x": fixes[:, 0], "y": fixes[:, 1]})

track = kl.clean_track(table)
print(track)
print("rejected:", track.outliers)
print(f"true distance: {np.hypot(*steps[1:].T).sum():.1f} m")

# %%
# Noise alone makes a recorded track too long. ``track.write("walk.csv")`` saves the cleaned one.
track.plot()
plt.show()
