"""Figure 4: rLS on two states under 10% additive outliers.

Section 3.3.2. The outliers come from N((25, 30), 0.9 I); rLS is calibrated to a loss of 10%.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import TWO_SENSORS, rls
from reproductions.ruckdeschel2000._figures import contaminated_sensors


def reproduce(run: Run) -> None:
    contaminated_sensors(run, rls(TWO_SENSORS, N=10_000))
