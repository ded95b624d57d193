"""The three experiments of section 4, as studies with their printed tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import kalmanlib as kl
from reproductions._printed import printed_values

LEVELS = (0.0, 0.05, 0.1, 0.15, 0.2)
TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))
KALMAN, RLS, ACM, ACM2 = 0, 1, 2, 5  # rows of a table; ACM and ACM2 with the first tuning


class Example(NamedTuple):
    """The settings to which a printed `table` belongs."""

    model: kl.LinearModel
    outliers: kl.Normal
    steps: int
    b: float
    table: str


_KICK = np.array([0.5, 1, 1])
EXAMPLES = {
    "4.1": Example(
        kl.LinearModel(
            transition=[[0.5, 0.3], [0.6, 0.5]],
            observation=[[1, -1], [0, 1]],
            state_cov=[[3, 2], [2, 3]],
            obs_cov=[[2, -0.2], [-0.2, 0.5]],
            initial_mean=0,
            initial_cov=0,
        ),
        kl.Normal(0, 100),
        steps=100,
        b=3.7,
        table="spangl2025_table1",
    ),
    "4.2": Example(
        kl.LinearModel(
            transition=[[1, 1], [0, 0]],
            observation=[[0.3, 1], [-0.3, 1]],
            state_cov=[[0, 0], [0, 9]],
            obs_cov=9,
            initial_mean=[20, 0],
            initial_cov=0,
        ),
        kl.Normal([25, 30], 0.9),
        steps=50,
        b=2.4,
        table="spangl2025_table2",
    ),
    "4.3": Example(
        kl.LinearModel(
            transition=np.kron(np.eye(2), [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]),
            observation=np.kron(np.eye(2), [1, 0, 0]),
            state_cov=np.kron(np.eye(2), np.outer(_KICK, _KICK)) * 0.2**2,
            obs_cov=9,
            initial_mean=0,
            initial_cov=0,
        ),
        kl.Normal(0, 100),
        steps=35,
        b=3.7,
        table="spangl2025_table3",
    ),
}


def table_filters(b: float, tunings: Sequence[tuple[float, float, float]]) -> dict[str, kl.Rule]:
    """The rows of a table, in its order."""
    rows = {"cKF": kl.Kalman(), f"rLS({b})": kl.RLS(b=b)}
    for name, rule in (("ACM", kl.ACM), ("ACM2", kl.ACM2)):
        rows |= {f"{name}{tuple(map(float, tuning))}": rule(*tuning) for tuning in tunings}
    return rows


def table_scenarios(levels: Sequence[float], outliers: Any) -> dict[str, kl.AdditiveOutliers]:
    """The columns of a table."""
    return {f"{100 * level:g}%": kl.AdditiveOutliers(level, outliers) for level in levels}


def printed_study(example: str) -> kl.Study:
    """The experiment as printed. Its `replace` keeps the printed values that still apply."""
    model, outliers, steps, b, table = EXAMPLES[example]
    scenarios = table_scenarios(LEVELS, outliers)
    return kl.Study(
        model=model,
        steps=steps,
        paths=400,
        filters=table_filters(b, TUNINGS),
        scenarios=scenarios,
        loss="spangl",
        statistic="median",
        printed=printed_values(table, scenarios),
    )
