"""Figure 4: Hampel's psi in place of the score, Situation B.

The ACM filter's approximation of the score in Figure 2.
"""

from reproductions._run import Run
from reproductions.spangl2025._scores import SITUATION_B, approximate_score


def reproduce(run: Run) -> None:
    approximate_score(run, SITUATION_B)
