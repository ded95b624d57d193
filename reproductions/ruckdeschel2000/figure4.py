"""Figure 4: rLS on two states under 10% additive outliers.

Section 3.3.2. The outliers come from N((25, 30), 0.9 I); rLS is calibrated to a loss of 10%.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import TWO_SENSORS, rls
from reproductions.ruckdeschel2000._figures import clean_loss, contaminated_sensors


def reproduce(run: Run) -> None:
    robust = rls(TWO_SENSORS, N=10_000)
    contaminated_sensors(run, robust)
    factor = clean_loss(run, robust, above=0.15) / TWO_SENSORS.e
    run.finding(
        "The calibrated loss is that of one step: in Figure 4's model, rLS calibrated to 10% loses "
        f"about {factor:.0f} times as much over whole clean paths."
    )
