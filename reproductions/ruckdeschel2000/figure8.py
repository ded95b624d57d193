"""Figure 8: the price of rIC on clean data.

Section 4.5.3. The data of Figure 5; only the observation's part of the score is clipped, at a loss
of 5%.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import AUTOREGRESSION, Example, comparison, ric
from reproductions.ruckdeschel2000._figures import clean_data

MODEL = AUTOREGRESSION
LOSS = 0.05  # of efficiency, in one step
CLIP = "ao"  # which parts of the score: "both", "ao" or "io"
STEPS = 100
PATHS = {"quick": 150, "standard": 4000, "paper": 4000}


def study(paths: int = PATHS["paper"]) -> kl.Study:
    rule = kl.RIC(efficiency=1 / (1 + LOSS), clip=CLIP)
    return comparison(MODEL, STEPS, paths, rule)


def reproduce(run: Run) -> None:
    robust = ric(Example.of(MODEL, STEPS, LOSS), N=300, clip=CLIP)
    clean_data(run, robust, study(run.size("paths of the study", **PATHS)))


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure8", __file__)
