"""Figure 4: the bound -log B on the efficiency cost, against the tuning constant.

Spherical Gaussians of 1 to 4 dimensions. Table 1 reads these curves at 0.05 and 0.01.
"""

import itertools
from math import factorial, gamma

import numpy as np
from scipy.stats import norm

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import GREY

DIMENSIONS = (1, 2, 3, 4)
LARGEST_C = 14


def printed_mass(c: Array, p: int) -> Array:
    """1 / B by the three formulas of Proposition 5. The library uses one, in gamma functions."""
    root = np.sqrt(c)
    if p == 1:
        return 2 * norm.cdf(root) - 1 + 2 * root / (c - 1) * norm.pdf(root)
    factor, power = np.exp(-c / 2) / 2 ** (p / 2 - 1) / gamma(p / 2), c ** (p / 2) / (c - p)
    m = p // 2
    if p % 2 == 0:
        series = sum((c / 2) ** i / factorial(i) for i in range(m))
        return 1 + factor * (power - factorial(m - 1) * 2 ** (m - 1) * series)
    ratio = factorial(p - 2) / factorial(m - 1)
    series = sum(2**i * factorial(i + 1) / factorial(2 * i + 2) * c**i for i in range(m))
    tail = 2 * np.sqrt(np.pi) / 2 ** (p - 2) / gamma(p / 2) * ratio * norm.sf(root)
    return 1 + factor * (power - ratio * np.sqrt(2 * c) / 2 ** (p / 2 - 2) * series) - tail


def reproduce(run: Run) -> None:
    caption = "The bound on the efficiency cost. Dots mark the constants of Table 1."
    _, axes = run.figure(caption, height=2.9, width=4.6)
    table, rows = kl.load_dataset("calvet2013_table1"), []
    for p, dashes in zip(DIMENSIONS, itertools.cycle(("-", "--", "-.", ":"))):
        c = np.linspace(p + 0.5, LARGEST_C, 200)
        bound = -np.log([kl.normalizing_constant(value, p) for value in c])
        (line,) = axes.plot(c, bound, dashes, label=f"$p = {p}$")
        if p in table.index:
            axes.plot(table.loc[p], table.columns.astype(float), "o", color=line.get_color())
        formula = np.log(printed_mass(c, p))
        run.agrees(f"p = {p}: Proposition 5", formula, bound, within=1e-12, formula=True)
        run.claim(f"p = {p}: the bound falls as c grows", np.diff(bound), below=0)
        rows.append([np.full(len(c), p), c, bound])
    for alpha in table.columns:
        axes.axhline(float(alpha), color=GREY, linewidth=0.4, zorder=0)
    axes.set(xlabel="$c$", ylabel=r"$-\log B$", xlim=(1, LARGEST_C), ylim=(0, 0.2))
    axes.set_yticks([0.01, 0.05, 0.1, 0.15, 0.2])
    axes.legend()
    run.data(dict(zip(["p", "c", "-log B"], np.hstack(rows), strict=True)))


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure4", __file__)
