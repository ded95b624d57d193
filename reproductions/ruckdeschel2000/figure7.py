"""Figure 7: rIC on two states under additive outliers.

Section 4.5.2. The path of Figure 4, with simultaneous clipping at a loss of 10%. rIC cuts the
peaks, but its score (14) uses the classical prediction, so it inherits that filter's lasting bias.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import TWO_SENSORS, Example, comparison, ric
from reproductions.ruckdeschel2000._figures import contaminated_sensors

MODEL = TWO_SENSORS
LOSS = 0.1  # of efficiency, in one step
CLIP = "both"  # which parts of the score: "both", "ao" or "io"
STEPS = 50
PATHS = {"quick": 150, "standard": 4000, "paper": 4000}
OUTLIER_RATE = 0.1
OUTLIER_MEAN = (25, 30)
OUTLIER_COV = 0.9


def study(paths: int = PATHS["paper"]) -> kl.Study:
    outliers = kl.AdditiveOutliers(OUTLIER_RATE, kl.Normal(OUTLIER_MEAN, OUTLIER_COV))
    rule = kl.RIC(efficiency=1 / (1 + LOSS), clip=CLIP)
    return comparison(MODEL, STEPS, paths, rule, outliers)


def reproduce(run: Run) -> None:
    robust = ric(Example.of(MODEL, STEPS, LOSS), N=300, clip=CLIP)
    ratio = contaminated_sensors(run, robust, study(run.size("paths of the study", **PATHS)))[
        "outliers"
    ]
    run.claim("But it keeps much of that error: the same ratio", ratio, above=0.5)
    run.finding(
        f"Under Figure 7's outliers, rIC keeps {ratio:.0%} of the Kalman filter's mean squared "
        "error. Its score (14) uses that filter's prediction."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure7", __file__)
