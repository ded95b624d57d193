"""Figure 5: accuracy of the standard and robust filters of a bivariate multifractal model.

Six components; normal noise of standard deviation 4 is added to 5% of the observations. The mean
depends on the state, so the robust filter (c = 7.2646) needs all of Proposition 4.
"""

from reproductions._run import Run
from reproductions.calvet2013._multifractal import accuracy_figure

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 60


def reproduce(run: Run) -> None:
    caption = "Both series (outliers dotted) and each filter's divergence from the exact filter."
    accuracy_figure(run, 2, caption, run.size("paths", quick=5, standard=60, paper=60))
