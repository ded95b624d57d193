"""Figure 4: rLS on two states under additive outliers.

Section 3.3.2. The outliers come from N((25, 30), 0.9 I); rLS is calibrated to a loss of 10%.
"""

import kalmanlib as kl
from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import TWO_SENSORS, Example, comparison, rls
from reproductions.ruckdeschel2000._figures import check_clean_loss, contaminated_sensors

MODEL = TWO_SENSORS
LOSS = 0.1  # of efficiency, in one step
STEPS = 50
PATHS = {"quick": 150, "standard": 4000, "paper": 4000}
OUTLIER_RATE = 0.1
OUTLIER_MEAN = (25, 30)
OUTLIER_COV = 0.9


def study(paths: int = PATHS["paper"]) -> kl.Study:
    outliers = kl.AdditiveOutliers(OUTLIER_RATE, kl.Normal(OUTLIER_MEAN, OUTLIER_COV))
    rule = kl.RLS(efficiency=1 / (1 + LOSS))
    return comparison(MODEL, STEPS, paths, rule, outliers)


def reproduce(run: Run) -> None:
    robust = rls(Example.of(MODEL, STEPS, LOSS), N=10_000)
    ratios = contaminated_sensors(run, robust, study(run.size("paths of the study", **PATHS)))
    clean_loss = ratios["clean"] - 1
    check_clean_loss(run, robust, clean_loss, above=0.15)
    factor = clean_loss / LOSS
    run.finding(
        "The calibrated loss is that of one step: in Figure 4's model, rLS calibrated to 10% loses "
        f"about {factor:.0f} times as much over whole clean paths."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure4", __file__)
