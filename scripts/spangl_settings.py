"""Which series length, and which first time, fit Spangl's tables? Prints the errata's table."""

import warnings

import numpy as np

import kalmanlib as kl
from kalmanlib._studies.statistics import medians
from reproductions.spangl2025._examples import EXAMPLES, LEVELS, printed_study

PATHS, PAPER_PATHS = 4000, 400
LENGTHS = {"4.1": (50, 100, 200), "4.2": (35, 50, 100), "4.3": (35,)}
ROUNDING_ERROR = 0.01 / np.sqrt(12)


def main() -> None:
    warnings.simplefilter("ignore", kl.RejectionWarning)
    rng = np.random.default_rng(0)
    print("| Example | Length | From t = 0 | From t = 1 | Standard errors equal to the printed |")
    print("|---|--:|--:|--:|--:|")
    for name, lengths in LENGTHS.items():
        example, study = EXAMPLES[name], printed_study(name)
        columns = list(study.scenarios)
        table = kl.load_dataset(example.table)
        norms = np.zeros((len(table), len(LEVELS), PATHS, 1 + max(lengths)))
        for column, level in enumerate(LEVELS):
            outliers = kl.AdditiveOutliers(level, example.outliers)
            draws = [example.model.simulate(max(lengths), rng, outliers) for _ in range(PATHS)]
            x, y, _ = map(np.stack, zip(*draws, strict=True))
            for row, label in enumerate(table.index):
                means = study.filters[label].filter_many(example.model, y, means_only=True).mean
                norms[row, column, :, 1:] = np.linalg.norm(means - x, axis=2)
        for length in lengths:
            errors = np.array([np.median(norms[..., t : length + 1], axis=-1) for t in (0, 1)])
            spreads = medians(errors).standard_error * np.sqrt(PATHS / PAPER_PATHS)
            gaps = table[columns].to_numpy() - np.median(errors, axis=-1)
            fit = np.sqrt(np.mean(gaps**2 / (spreads**2 + ROUNDING_ERROR**2), axis=(1, 2)))
            equal = np.isclose(spreads[0].round(2), table.drop(columns=columns))
            share = f"{equal.sum()} of {equal.size}"
            print(f"| {name} | {length} | {fit[0]:.2f} | {fit[1]:.2f} | {share} |")


if __name__ == "__main__":
    main()
