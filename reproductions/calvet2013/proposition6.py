"""Proposition 6: the robust density that is closest to the model's.

The library evaluates (3.20) to (3.23). Here the program (3.24) is solved by a general optimiser on
a grid, without those formulas, and the two are compared.
"""

import numpy as np
from scipy import optimize, special, stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run

CASES = ((3.3091, 0.0), (5.1413, 1.0))  # c, and the model's mean

# Even in the middle and geometric in the tails. The prediction mu_t, 0, is not a node.
_U = (np.arange(-400, 400) + 0.5) * 0.02
_Y, _WIDTHS = np.sinh(_U), 0.02 * np.cosh(_U)


def closest(masses: Array, c: float) -> Array:
    """The log density on the grid that solves (3.24). The unknowns are its steps between nodes."""
    # (3.18) and (3.19), integrated from node to node.
    limits = np.where(_Y[1:] * _Y[:-1] > 0, c * np.abs(np.diff(np.log(np.abs(_Y)))), 1.0)
    below = np.cumsum(masses)[:-1]
    scale = np.sqrt(np.maximum(below * (1 - below), 1e-6))

    def logs(steps: Array) -> Array:
        values = np.r_[0, np.cumsum(steps / scale)]
        return values - special.logsumexp(values, b=_WIDTHS)

    def cost(steps: Array) -> tuple[float, Array]:
        values = logs(steps)
        return -float(masses @ values), (below - np.cumsum(np.exp(values) * _WIDTHS)[:-1]) / scale

    bounds = optimize.Bounds(-limits * scale, limits * scale)
    start = -np.sign(_Y[1:]) * np.minimum(limits, 0.05) * scale
    options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 5000, "maxcor": 30}
    found = optimize.minimize(cost, start, jac=True, bounds=bounds, options=options)
    return logs(found.x)


def reproduce(run: Run) -> None:
    run.assume("The model's density is normal with variance 1, and the prediction is 0.")
    for c, mean in CASES:
        model = stats.norm.logpdf(_Y, mean)
        masses = np.exp(model) * _WIDTHS
        ours = kl.PiecewiseOptimal(c).logpdf(_Y, mean, 1, 0)
        solved = closest(masses, c)
        name = f"c = {c}, mean {mean:g}"
        run.agrees(
            f"{name}: (3.20) solves (3.24)", np.exp(solved), np.exp(ours), within=2e-3, formula=True
        )
        smooth = kl.RobustGaussian(c).logpdf(_Y, mean, 1, 0)
        smooth -= special.logsumexp(smooth, b=_WIDTHS)
        run.claim(
            f"{name}: it is closer to the model than the normalised (3.2): ratio of divergences",
            masses @ (model - ours) / (masses @ (model - smooth)),
            above=0,
            below=1,
        )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/proposition6", __file__)
