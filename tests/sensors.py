"""Levels and tracks whose sensors go wrong in bursts, and the error that can be reached on them."""

import numpy as np

import kalmanlib as kl


def level(sensors, **changes):
    given = {"state_cov": 0.1, "obs_cov": 1, "initial_mean": 0, "initial_cov": 1} | changes
    return kl.LinearModel(transition=1, observation=np.ones((sensors, 1)), **given)


def track(**changes):
    given = {"obs_cov": 9, "initial_mean": [0, 0, 4, 1], "initial_cov": 9} | changes
    return kl.LinearModel(
        transition=np.kron([[1, 1], [0, 1]], np.eye(2)),
        observation=np.eye(2, 4),
        state_cov=0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
        **given,
    )


# The model, and the offset of each sensor in a burst.
BURSTS = {
    "level, its only sensor": (level(1), [20]),
    "level, one of two": (level(2), [15, 0]),
    "level, one of three": (level(3), [0, 20, 0]),
    "level, all three alike": (level(3), [40, 40, 40]),
    "level, all three apart": (level(3), [20, -35, 50]),
    "track, one coordinate": (track(), [0, 150]),
    "track, both": (track(), [200, 150]),
}


def burst_errors(model, offset, rows, seeds, stuck=False, length=100, scatter=0):
    """The smoother's RMSE, over that of the Kalman smoother without the bad cells."""
    squares, bad = np.zeros(2), np.ix_(range(50, 50 + rows), np.flatnonzero(offset))
    for seed in seeds:
        x, y, _ = model.simulate(length, seed)
        spoilt, without = y.copy(), y.copy()
        wobble = np.random.default_rng([seed, 1]).normal(1, scatter, (rows, len(offset)))
        spoilt[50 : 50 + rows] += offset * wobble
        if stuck:
            spoilt[bad] = spoilt[bad][0]
        without[bad] = np.nan
        both = kl.Switching().smooth(model, spoilt), kl.Kalman().smooth(model, without)
        squares += [(((result.mean - x) @ model.observation.T) ** 2).sum() for result in both]
    return np.sqrt(squares[0] / squares[1])
