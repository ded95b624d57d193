"""Write the simulated stand-ins for XploRe's lost kalmanao.dat and kalman2.dat to datasets/."""

from pathlib import Path

import numpy as np

import kalmanlib as kl
from kalmanlib._output.atomic import write_text

SEED = 2000
LOST = "Simulated stand-in, not the original: XploRe's {name}.dat is lost. Columns: time, y.\n"
MADE = f"Made by scripts/make_stand_ins.py with seed {SEED}; same licence as kalmanlib.\n"


def stand_ins() -> dict[str, tuple[np.ndarray, str]]:
    """Each series with its description."""
    rng = np.random.default_rng(SEED)
    level = kl.LinearModel(
        transition=1, observation=1, state_cov=9, obs_cov=9, initial_mean=10, initial_cov=0
    )
    autoregression = kl.LinearModel(
        transition=[[0.5, -0.3], [1, 0]],
        observation=[[1, 0]],
        state_cov=[[1, 0], [0, 0]],
        obs_cov=4,
        initial_mean=0,
        initial_cov=0,
    )
    contaminated = level.simulate(100, rng).observations[:, 0]
    contaminated[[49, 59, 89]] += [40, -35, 45]
    return {
        "kalmanao": (
            contaminated,
            "The model of Ruckdeschel (2000), section 3.3.1, with outliers at t = 50, 60 and 90.\n"
            "Their sizes (+40, -35, +45) and the length of the series are our choice.\n",
        ),
        "kalman2": (
            autoregression.simulate(100, rng).observations[:, 0],
            "The model of Ruckdeschel (2000), section 3.3.3, without outliers.\n",
        ),
    }


if __name__ == "__main__":
    folder = Path(__file__).parent.parent / "datasets"
    for name, (y, description) in stand_ins().items():
        write_text(folder / f"{name}.dat", "".join(f"{t} {v:.4f}\n" for t, v in enumerate(y, 1)))
        write_text(folder / f"{name}.txt", LOST.format(name=name) + description + MADE)
