"""Figure 1: accuracy of the standard and robust filters of a multifractal volatility model.

Six components; 5% of the observations are multiplied by 4. The divergence (1.3) from the exact
filter jumps at outliers for the standard filter, and far less with c = 5.1413.
"""

from reproductions._run import Run
from reproductions.calvet2013._multifractal import accuracy_figure

QUICK_CORE_SECONDS = 2
PAPER_CORE_SECONDS = 10


def reproduce(run: Run) -> None:
    caption = "Observations (outliers dotted) and each filter's divergence from the exact filter."
    accuracy_figure(run, 1, caption, run.size("paths", quick=12, standard=200, paper=200))
