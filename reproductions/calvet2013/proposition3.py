"""Proposition 3: the robustified density meets condition (2.3) with the tuning constant c.

It does for scalar observations, and for a spherical Gaussian whose mean is the prediction. For
other vectors it can fail. The failure is mild in the paper's own models: any finite bound serves
Proposition 2, and a term that grows alike in every state cancels in the impact function.
"""

import numpy as np
import pandas as pd

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions.calvet2013 import _equations as equations

C = 7.2646
RHO = 0.5  # the correlation of the two observed variables
OFFSET = 3.0  # of the prediction from the state's mean, in standard deviations

_CORRELATED = np.array([[1, RHO], [RHO, 1]])
_DISTANCES = 10.0 ** np.array([2, 4, 6, 8])


def largest_impacts(mean: Array, cov: Array, prior: Array) -> Array:
    """At each distance from the prediction, over all disturbances that are no longer than it."""
    angle = np.arange(360) * np.pi / 180
    y = prior @ mean + _DISTANCES[:, None, None] * np.c_[np.cos(angle), np.sin(angle)]
    gradient = [
        kl.impact_function(kl.RobustGaussian(C), y, v, mean=mean, cov=cov, probabilities=prior)
        for v in np.eye(2)
    ]
    return np.hypot(*gradient).max(axis=1) * _DISTANCES


def reproduce(run: Run) -> None:
    run.assume("The supremum is searched numerically, out to 10^8 standard deviations.")
    density, eye = kl.RobustGaussian(C), np.eye(2)
    holding = [kl.check_robustness(density, center=center) for center in (0, 3, 8)]
    holding.append(kl.check_robustness(density, cov=eye))
    name = "scalars, and a spherical Gaussian around the prediction: the supremum in (2.3) is c"
    run.agrees(name, C, [found.supremum for found in holding], within=1e-3, formula=True)

    center = np.array([OFFSET, 0.0])
    shifted = kl.check_robustness(density, cov=eye, center=center)
    point = 30 * shifted.at / np.linalg.norm(shifted.at)
    steps = 0.05 * np.array([eye, -eye]).reshape(4, 2)
    dense = [
        equations.log_robust(y, np.zeros((1, 2)), eye[None], center, C)[0] for y in point + steps
    ]
    ours = density.logpdf(point + steps, 0, eye, center)
    run.agrees("off the prediction, the density is (3.2) by quadrature", dense, ours, within=1e-3)
    product = (
        np.linalg.norm(np.subtract(dense[:2], dense[2:])) / 0.1 * np.linalg.norm(point - center)
    )
    name = "and that quadrature breaks (2.3), 30 standard deviations out: over c"
    run.claim(name, product / C, above=1.5)
    run.discrepancy(
        f"a spherical Gaussian {OFFSET:g} standard deviations from the prediction: the supremum",
        C,
        shifted.supremum,
        beyond=0.1,
        why="Lemma 2 needs the truncated score to be a gradient. The bound is still finite.",
        basis="formula",
    )
    finite = np.isfinite(kl.check_robustness(density, cov=_CORRELATED).supremum)
    name = f"with correlation {RHO:g} the search finds no finite supremum"
    run.agrees(name, 0, finite, within=0)

    x = equations.multifractal(6)[0]
    _, first, classes = np.unique(x.sum(axis=1), return_index=True, return_inverse=True)
    mean = np.outer((x[first] - 1).sum(axis=1), [0, 1])
    cov = np.multiply.outer(x[first].prod(axis=1), _CORRELATED)
    priors = [np.bincount(classes) / len(x), *run.rng().dirichlet(np.ones(len(first)), 9)]
    shared = np.max([largest_impacts(mean, cov, prior) for prior in priors], axis=0)
    opposed = np.array([_CORRELATED, 2 * eye - _CORRELATED])
    mixed = largest_impacts(np.zeros((2, 2)), opposed, np.full(2, 0.5))
    run.claim(
        "with one correlation in all states (4.1.2) the impact levels off: 10^8 over 10^4 away",
        shared[-1] / shared[1],
        above=0.99,
        below=1.01,
    )
    run.claim(
        f"with correlations of {RHO:g} and {-RHO:g} it grows: the same",
        mixed[-1] / mixed[1],
        above=1.5,
    )
    table = {"one correlation (4.1.2)": shared, f"correlations {RHO:g} and {-RHO:g}": mixed}
    run.table(
        "The largest impact of a disturbance as long as the distance from the prediction, over 360 "
        "directions and, for section 4.1.2, ten predicted distributions. Not in the paper.",
        pd.DataFrame(table, pd.Index([f"{d:.0e}" for d in _DISTANCES], name="distance")),
    )
    run.finding(
        f"Proposition 3 can fail for vectors: the bound was {shifted.supremum:.1f} for c = "
        f"{C:.2f} with a mean away from the prediction, and under correlation our search found no "
        "bound. In a trial on section 4.1.2's model the impact still stayed bounded."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/proposition3", __file__)
