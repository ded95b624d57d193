"""The checks can fail: with a wrong filter in place, a check of each item that uses it breaks."""

import numpy as np
import pytest

import kalmanlib as kl
import quantlets
from reproductions._catalogue import select
from reproductions._run import Run


def classical(*arguments, **options):
    return kl.Kalman()


def changed(**changes):
    """The real routine, with some keywords overruled."""
    return lambda real: lambda *args, **options: real(*args, **options | changes)


def argument(position, change):
    """The real routine, with one positional argument changed."""

    def wrap(real):
        def wrong(*arguments, **options):
            given = list(arguments)
            given[position] = change(given[position])
            return real(*given, **options)

        wrong.__name__ = real.__name__
        return wrong

    return wrap


def unclipped(real):
    return classical


def never_clips(b):
    return b * np.inf


FAULTS = [
    (kl, "Huber", unclipped, "cipra1991/table1"),
    (kl, "Huber", changed(c=1.6), "cipra1991/table1"),
    (kl, "Mixture", changed(variance_ratio=20), "cipra1991/table1"),
    (kl, "recursive_ar", changed(c=np.inf), "cipra1991/table2"),
    (kl, "ACM", unclipped, "spangl2025/figure3"),
    (kl, "ACM", argument(2, lambda c: c + 1), "spangl2025/figure4"),
    (kl, "ACM2", unclipped, "spangl2025/figure5"),
    (kl, "ACM", unclipped, "spangl2025/table1"),
    (kl, "RLS", unclipped, "spangl2025/table1"),
    (kl, "RLS", unclipped, "spangl2025/table2"),
    (kl, "ACM2", unclipped, "spangl2025/table3"),
    (kl, "HampelPsi", argument(2, lambda c: c + 1e-4), "spangl2025/jacobian"),
    (quantlets, "epscontnorm", argument(1, lambda eps: eps + 0.01), "ruckdeschel2000/figure1"),
    (quantlets, "kemitor2", argument(3, lambda F: 0.9 * F), "ruckdeschel2000/figure2"),
    *[(quantlets, "rlsfil", argument(7, never_clips), f"ruckdeschel2000/figure{i}") for i in "345"],
    *[(quantlets, "rICfil", argument(9, never_clips), f"ruckdeschel2000/figure{i}") for i in "678"],
    (quantlets, "calibrLS", argument(6, lambda e: 1.2 * e), "ruckdeschel2000/figure4"),
    (quantlets, "calibrIC", argument(9, lambda e: 1.2 * e), "ruckdeschel2000/figure8"),
    (quantlets, "stointpm", argument(1, lambda b: 1.1 * b), "ruckdeschel2000/routines"),
    (quantlets, "iteras", argument(3, lambda b: 1.001 * b), "ruckdeschel2000/routines"),
]


@pytest.mark.parametrize(
    ("module", "name", "fault", "item"), FAULTS, ids=[f"{f[3]}-{f[1]}" for f in FAULTS]
)
def test_a_wrong_routine_fails_the_item(monkeypatch, module, name, fault, item):
    monkeypatch.setattr(module, name, fault(getattr(module, name)))
    run = Run(*select([item])).execute()
    assert run.error is None, run.traceback
    assert run.verdict == "failed"
