"""Figure 2: the score of a contaminated normal, Situation B.

As Figure 1, but the clean component has variances 2 and covariance -0.2.
"""

from reproductions._run import Run
from reproductions.spangl2025._scores import SITUATION_B, exact_score


def reproduce(run: Run) -> None:
    exact_score(run, SITUATION_B)


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/figure2", __file__)
