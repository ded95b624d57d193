"""Table 1: tuning constants for given efficiency costs.

The c with -log B = alpha in Proposition 5, for costs of 5% and 1%, and 1 to 4 observed variables.
"""

import pandas as pd

import kalmanlib as kl
from reproductions._run import Run

ALPHAS = (0.05, 0.01)  # the efficiency costs
DIMENSIONS = (1, 2, 3, 4)


def reproduce(run: Run) -> None:
    printed = kl.load_dataset("calvet2013_table1")
    constants = [[kl.tuning_constant(alpha, p) for alpha in ALPHAS] for p in DIMENSIONS]
    ours = pd.DataFrame(constants, pd.Index(DIMENSIONS, name="p"), [f"{each:g}" for each in ALPHAS])
    printed, ours = (each.add_prefix("\N{GREEK SMALL LETTER ALPHA} = ") for each in (printed, ours))
    caption = "The tuning constant c for p observed variables."
    run.table(caption, ours, printed.reindex_like(ours), formats=".4f", still_applies=True)
    if not run.is_modified:
        run.exact("tuning constants", printed, ours, decimals=4)


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/table1", __file__)
