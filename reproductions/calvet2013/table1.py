"""Table 1: tuning constants for efficiency costs of 5% and 1%.

The c with -log B = alpha in Proposition 5, for 1 to 4 observed variables.
"""

import pandas as pd

import kalmanlib as kl
from reproductions._run import Run


def reproduce(run: Run) -> None:
    printed = kl.load_dataset("calvet2013_table1")
    constants = [[kl.tuning_constant(float(alpha), p) for alpha in printed] for p in printed.index]
    printed = printed.add_prefix("\N{GREEK SMALL LETTER ALPHA} = ")
    ours = pd.DataFrame(constants, printed.index, printed.columns)
    run.table("The tuning constant c for p observed variables.", ours, printed, formats=".4f")
    run.exact("tuning constants", printed, ours, decimals=4)
