"""Figure 4: Hampel's psi in place of the score, Situation B.

The ACM filter's approximation of the score in Figure 2.
"""

import numpy as np

from reproductions._run import Run
from reproductions.spangl2025._scores import Situation, approximate_score

COV = [[2, -0.2], [-0.2, 2]]  # of the clean component
TUNING = (2.5, 2.5, 5.0)  # a, b and c of Hampel's psi


def reproduce(run: Run) -> None:
    approximate_score(run, Situation("B", np.array(COV, dtype=float)), TUNING)


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/figure4", __file__)
