"""Proposition 1: the impact function, from the scores of the observation density.

The library evaluates the proposition. Here it is compared with Definition 1, the derivative of the
divergence (2.1), on the multifractal of section 4.1.1.
"""

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.calvet2013 import _equations as equations

C = 5.1413
COMPONENTS = 3
STEP = 1e-5  # of the central differences


def reproduce(run: Run) -> None:
    run.assume(f"The predicted probabilities of the {2**COMPONENTS} states are drawn at random.")
    variance = equations.multifractal(COMPONENTS)[0].prod(axis=1)
    prior, y = run.rng().dirichlet(np.ones(len(variance))), np.linspace(0.05, 12, 240)

    def divergence(y: Array, c: float) -> Array:
        weights = equations.centred(y, variance, c)
        return np.log((weights @ prior)[:, None] / weights) @ prior

    def impact(c: float, y: Array, disturbance: Array | float) -> Array:
        density = kl.Gaussian() if np.isinf(c) else kl.RobustGaussian(c)
        return kl.impact_function(density, y, disturbance, cov=variance, probabilities=prior)

    for name, c in (("Gaussian", np.inf), (f"robustified Gaussian, c = {C}", C)):
        slope = (divergence(y + STEP, c) - divergence(y - STEP, c)) / (2 * STEP)
        run.agrees(f"{name}: it is (2.2)", slope, impact(c, y, 1), within=1e-4, formula=True)
    far = np.array([1e2, 1e3, 1e4])
    run.agrees(
        "the example of section 2.1: far out, the Gaussian's impact is a known multiple of y",
        prior @ (1 / variance) - 1 / variance.max(),
        impact(np.inf, far, 1) / far,
        within=1e-6,
        formula=True,
    )
    every = np.r_[y, far]
    run.claim(
        "Proposition 2: for a disturbance as large as y, the robust impact is at most 2c: ratio",
        np.abs(impact(C, every, every)).max() / (2 * C),
        above=0,
        below=1,
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/proposition1", __file__)
