"""First guesses that an outlier in the first rows does not capture."""

import numpy as np

from kalmanlib._checks import Array
from kalmanlib._errors import InputError

MAD_TO_DEVIATION = 1.4826


def typical_size(deviations: Array, values: Array, robust: bool) -> float:
    """The scale of `deviations` around 0, which must stand out from the rounding of `values`."""
    sizes = np.abs(deviations)
    real = sizes[sizes > 1e-13 * np.nanmedian(np.abs(values))]
    if not len(real):
        raise InputError("y has no noise to estimate: it is constant, or follows the model exactly")
    size = (
        MAD_TO_DEVIATION * np.median(real) if robust else np.hypot.reduce(sizes) / len(sizes) ** 0.5
    )
    if not 1e-120 < size < 1e120:
        raise InputError(
            f"y varies by about {size:.1e}, too far from 1 for its variance: rescale it"
        )
    return float(size)


def robust_start(transition: Array, row: Array, y: Array, scale: float) -> tuple[Array, Array]:
    """The state at time 0, by least absolute deviations of the first rows from its path.

    Also returns the shape of its uncertainty, scaled so that no first row is predicted with a
    variance above 2.
    """
    n = len(row)
    times = np.flatnonzero(~np.isnan(y))[: max(9, 5 * n)]
    design, reached, time = [], row, -1
    for following in times:
        reached = reached @ np.linalg.matrix_power(transition, following - time)
        design.append(reached)
        time = following
    regressors, level = np.array(design), np.median(y[times])
    # Clipping keeps an absurd value from swamping the least-squares steps in rounding.
    response = np.clip(y[times] - level, -1e9 * scale, 1e9 * scale)
    state = np.zeros(n)
    for _ in range(0 if n == 1 else 60):
        root = 1 / np.sqrt(np.maximum(np.abs(response - regressors @ state), 0.01 * scale))
        state = np.linalg.lstsq(regressors * root[:, None], response * root, rcond=None)[0]
    state[0] += level
    shape = np.linalg.inv(regressors.T @ regressors + 1e-3 * np.eye(n))
    leverage = np.einsum("ti,ij,tj->t", regressors, shape, regressors).max()
    return state, (shape + shape.T) / leverage
