"""Figure 7: rIC on two states under 10% additive outliers.

Section 4.5.2. The path of Figure 4, with simultaneous clipping at a loss of 10%. rIC cuts the
peaks, but its score (14) uses the classical prediction, so it inherits that filter's lasting bias.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import SIMULTANEOUS, TWO_SENSORS, ric
from reproductions.ruckdeschel2000._figures import contaminated_sensors


def reproduce(run: Run) -> None:
    ratio = contaminated_sensors(run, ric(TWO_SENSORS, N=300, typ=SIMULTANEOUS))
    run.claim("But it keeps much of that error: the same ratio", ratio, above=0.5)
    run.finding(
        "rIC inherits the Kalman filter's errors through its score: under Figure 7's outliers it "
        f"keeps {ratio:.0%} of that filter's mean squared error."
    )
