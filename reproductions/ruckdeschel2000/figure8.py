"""Figure 8: the price of rIC on clean data.

Section 4.5.3. The data of Figure 5; only the observation's part of the score is clipped, at a loss
of 5%.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import AO_ONLY, AUTOREGRESSION, ric
from reproductions.ruckdeschel2000._figures import clean_data


def reproduce(run: Run) -> None:
    clean_data(run, ric(AUTOREGRESSION, N=300, typ=AO_ONLY))
