"""Figure 1: the score of a contaminated normal, Situation A.

The density is 0.9 N(0, I) + 0.1 N(0, 100 I). Its score is linear near the centre and redescends.
"""

from reproductions._run import Run
from reproductions.spangl2025._scores import SITUATION_A, exact_score


def reproduce(run: Run) -> None:
    exact_score(run, SITUATION_A)


if __name__ == "__main__":
    from reproductions._script import main

    main("spangl2025/figure1", __file__)
