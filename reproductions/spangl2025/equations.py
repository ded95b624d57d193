"""Equations: the Kalman filter, ACM, ACM2, the smoother and EM at generic points.

Each method is written out from the paper, and compared with the library on models with vectors,
offsets, gaps, singular and time-varying matrices, and unequal constants. This tests the library.
"""

from reproductions._generic import run_groups
from reproductions._run import Run
from reproductions.spangl2025 import _em, _filters, _smoothing

GROUPS = (*_filters.GROUPS, *_smoothing.GROUPS, *_em.GROUPS)


def reproduce(run: Run) -> None:
    run.assume(
        "The models and data are ours. Huber's and Tukey's psi are not in the paper, and it gives "
        "no equations for EM."
    )
    run_groups(run, GROUPS)


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/equations", __file__)
