"""Figure 5: accuracy of the standard and robust filters of a bivariate multifractal model.

Six components; normal noise of standard deviation 4 is added to 5% of the observations. The mean
depends on the state, so the robust filter (c = 7.2646) needs all of Proposition 4.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.calvet2013._common import added
from reproductions.calvet2013._multifractal import accuracy_figure, accuracy_study

COMPONENTS = 6
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' standard deviation in (4.5)
ALPHA = 0.01  # the robust filter's efficiency cost
STEPS = 1000
PATHS = {"quick": 5, "standard": 60, "paper": 60}

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 60


def study(paths: int = PATHS["paper"]) -> kl.Study:
    return accuracy_study(
        kl.BivariateMSM(COMPONENTS), added(OUTLIER_RATE, ETA), ALPHA, STEPS, paths
    )


def reproduce(run: Run) -> None:
    caption = (
        f"Both series (outliers dotted, η = {ETA:g}) and each filter's divergence from the exact "
        f"filter, for {COMPONENTS} components and an efficiency cost of {ALPHA:g}."
    )
    accuracy_figure(run, study(run.size("paths", **PATHS)), caption)


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure5", __file__)
