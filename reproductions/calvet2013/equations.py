"""Equations: the densities, the three filters and the diagnostics at generic points.

Each method is written out from the paper, and compared with the library for correlated vectors,
means away from the prediction, gaps, and constants other than the paper's. The closed forms are
compared with a quadrature of (3.2). This tests the library.
"""

from reproductions._generic import run_groups
from reproductions._run import Run
from reproductions.calvet2013 import _densities, _filters, _random_steps

QUICK_CORE_SECONDS = PAPER_CORE_SECONDS = 5
GROUPS = (*_densities.GROUPS, *_filters.GROUPS)


def reproduce(run: Run) -> None:
    run.assume(
        "The models and data are ours. Gaps, smoothing and Student's density with a full "
        "covariance are not in the paper; they follow the manual."
    )
    run_groups(run, (*GROUPS, _filters.estimators, _filters.sampling, *_random_steps.CHECKS))


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/equations", __file__)
