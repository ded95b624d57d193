"""The quantlets' calibrations, and robKalman's rLSFilter against statsmodels."""

from functools import partial

import numpy as np
from timing import OUTLIERS, TWO_STATES, best_times, compare, statsmodels_filter

from kalmanlib.robkalman import rLSFilter
from quantlets import calibrIC, calibrLS

# Sig, H, F, Q, R and the loss of Ruckdeschel (2000), sections 3.3.1 to 3.3.3.
EXAMPLES = {
    "3.3.1": ((0, 1, 1, 9, 9), 0.05),
    "3.3.2": ((0, [[0.3, 1], [-0.3, 1]], [[1, 1], [0, 0]], 9, np.diag([0, 9])), 0.1),
    "3.3.3": ((0, [[1, 0]], [[0.5, -0.3], [1, 0]], 4, np.diag([1, 0])), 0.05),
}


def calibrations() -> None:
    print("milliseconds for T = 100 and T = 100,000")
    for example, (matrices, e) in EXAMPLES.items():
        calls = {"calibrLS": (calibrLS, e, 10_000, 0.01, 15, 0)}
        for typ in (0, 1):
            calls[f"calibrIC typ {typ}"] = (calibrIC, typ, 0, -1, e, 300, 0.01, 15, 2, 1.2, 0)
        for name, (quantlet, *rest) in calls.items():
            jobs = {str(T): partial(quantlet, T, *matrices, *rest) for T in (100, 100_000)}
            short, long = best_times(jobs, rounds=3).values()
            print(
                f"  {example} {name:15} {short * 1e3:6.1f} {long * 1e3:6.1f} {long / short:5.2f}x"
            )


def robkalman() -> None:
    model = TWO_STATES
    y = model.simulate(100_000, 0, OUTLIERS).observations
    matrices = (model.transition, model.state_cov, model.observation, model.obs_cov)
    jobs = {
        "statsmodels": statsmodels_filter(model, y),
        "rLSFilter, all fields": partial(rLSFilter, y.T.copy(), [0, 0], 0, *matrices, 3.7),
    }
    compare("2 states, 100,000 steps", jobs, len(y))


if __name__ == "__main__":
    calibrations()
    robkalman()
