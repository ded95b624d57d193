"""Figure 5: the price of rLS on clean data.

Section 3.3.3. An AR(2) in noise, without outliers; rLS is calibrated to a loss of 5%.
"""

from reproductions._run import Run
from reproductions.ruckdeschel2000._examples import AUTOREGRESSION, rls
from reproductions.ruckdeschel2000._figures import clean_data


def reproduce(run: Run) -> None:
    clean_data(run, rls(AUTOREGRESSION, N=10_000))
