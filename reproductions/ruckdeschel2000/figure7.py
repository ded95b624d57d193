"""Figure 7: rIC on two states under 10% additive outliers.

Section 4.5.2. The path of Figure 4, with simultaneous clipping at a loss of 10%. rIC cuts the
peaks, but its score (14) uses the classical prediction, so it inherits that filter's lasting bias.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import SIMULTANEOUS, TWO_SENSORS, ric
from reproductions.ruckdeschel2000._figures import contaminated_sensors


def reproduce(run: Run) -> None:
    contaminated_sensors(run, ric(TWO_SENSORS, N=300, typ=SIMULTANEOUS))
