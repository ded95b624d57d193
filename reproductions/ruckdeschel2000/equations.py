"""Equations: rLS, rIC, their calibration and the simulators, at generic points.

Each method is written out from the paper, and compared with the library on models with vectors,
offsets, gaps, singular and time-varying matrices, and unequal constants. The library's constants
are put into (8), (16) and (18), whose expectations come from quadrature. This tests the library.
"""

from reproductions._generic import run_groups
from reproductions._run import Run
from reproductions.ruckdeschel2000 import _auxiliary, _ric, _rls, _simulators

GROUPS = (*_rls.GROUPS, *_ric.GROUPS, *_auxiliary.GROUPS, *_simulators.GROUPS)


def reproduce(run: Run) -> None:
    run.assume(
        "The models and data are ours. The radius, RLSIO, the treatment of gaps and the fallback "
        "for a loss that is out of reach are not in the paper; they follow the manual."
    )
    run_groups(run, GROUPS)


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/equations", __file__)
