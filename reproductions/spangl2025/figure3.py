"""Figure 3: Hampel's psi in place of the score, Situation A.

The ACM filter's approximation of the score in Figure 1.
"""

import numpy as np

from reproductions._run import Run
from reproductions.spangl2025._scores import Situation, approximate_score

COV = [[1, 0], [0, 1]]  # of the clean component
TUNING = (2.5, 2.5, 5.0)  # a, b and c of Hampel's psi


def reproduce(run: Run) -> None:
    approximate_score(run, Situation("A", np.array(COV, dtype=float)), TUNING)


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/figure3", __file__)
