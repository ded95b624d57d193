"""Figure 3: Hampel's psi in place of the score, Situation A.

The ACM filter's approximation of the score in Figure 1.
"""

from reproductions._run import Run
from reproductions.spangl2025._scores import SITUATION_A, approximate_score


def reproduce(run: Run) -> None:
    approximate_score(run, SITUATION_A)
