"""Which series length, and which first time, fit Spangl's tables? Prints the errata's table."""

import warnings

import numpy as np

import kalmanlib as kl
from reproductions.spangl2025._examples import EXAMPLES, LEVELS
from reproductions.spangl2025._medians import COLUMNS, median_error

PATHS, PAPER_PATHS = 4000, 400
LENGTHS = {"4.1": (50, 100, 200), "4.2": (35, 50, 100), "4.3": (35,)}
ROUNDING_ERROR = 0.01 / np.sqrt(12)


def main() -> None:
    warnings.simplefilter("ignore", kl.RejectionWarning)
    rng = np.random.default_rng(0)
    print("| Example | Length | From t = 0 | From t = 1 | Standard errors equal to the printed |")
    print("|---|--:|--:|--:|--:|")
    for name, lengths in LENGTHS.items():
        example = EXAMPLES[name]
        table = kl.load_dataset(f"spangl2025_table{name[-1]}")
        norms = np.zeros((len(table), len(LEVELS), PATHS, 1 + max(lengths)))
        for column, level in enumerate(LEVELS):
            outliers = kl.AdditiveOutliers(level, example.outliers)
            draws = [example.model.simulate(max(lengths), rng, outliers) for _ in range(PATHS)]
            x, y, _ = map(np.stack, zip(*draws, strict=True))
            for row, label in enumerate(table.index):
                means = example.filters()[label].filter_many(example.model, y, means_only=True).mean
                norms[row, column, :, 1:] = np.linalg.norm(means - x, axis=2)
        for length in lengths:
            errors = np.array([np.median(norms[..., t : length + 1], axis=-1) for t in (0, 1)])
            spreads = np.apply_along_axis(median_error, -1, errors) * np.sqrt(PATHS / PAPER_PATHS)
            gaps = table[COLUMNS].to_numpy() - np.median(errors, axis=-1)
            fit = np.sqrt(np.mean(gaps**2 / (spreads**2 + ROUNDING_ERROR**2), axis=(1, 2)))
            equal = np.isclose(spreads[0].round(2), table.drop(columns=COLUMNS))
            share = f"{equal.sum()} of {equal.size}"
            print(f"| {name} | {length} | {fit[0]:.2f} | {fit[1]:.2f} | {share} |")


if __name__ == "__main__":
    main()
