"""Figure 5: the price of rLS on clean data.

Section 3.3.3. An AR(2) in noise, without outliers; rLS is calibrated to a loss of 5%.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import AUTOREGRESSION, Example, comparison, rls
from reproductions.ruckdeschel2000._figures import clean_data

MODEL = AUTOREGRESSION
LOSS = 0.05  # of efficiency, in one step
STEPS = 100
PATHS = {"quick": 150, "standard": 4000, "paper": 4000}


def study(paths: int = PATHS["paper"]) -> kl.Study:
    rule = kl.RLS(efficiency=1 / (1 + LOSS))
    return comparison(MODEL, STEPS, paths, rule)


def reproduce(run: Run) -> None:
    robust = rls(Example.of(MODEL, STEPS, LOSS), N=10_000)
    clean_data(run, robust, study(run.size("paths of the study", **PATHS)))


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure5", __file__)
