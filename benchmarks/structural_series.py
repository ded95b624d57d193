"""Seeded series of varied kinds, for comparing structural fits."""

from typing import Any, NamedTuple

import numpy as np

KINDS = ("model", "growing", "smooth", "outliers", "shift", "cycle", "gaps", "regressors")


class Case(NamedTuple):
    """A series, and the model to fit, which need not be the one that made it."""

    kind: str
    y: np.ndarray
    trend: bool
    period: int | None
    harmonics: int | None = None
    exog: np.ndarray | None = None

    @property
    def ours(self) -> dict[str, Any]:
        """The arguments of `kalmanlib.fit`."""
        family = "local-linear-trend" if self.trend else "local-level"
        seasons = {"period": self.period, "harmonics": self.harmonics}
        return {"family": family, "y": self.y, "exog": self.exog, **seasons}

    def statsmodels(self, **options: Any) -> Any:
        """The same model in statsmodels."""
        from statsmodels.tsa.statespace.structural import UnobservedComponents

        if self.harmonics:
            options["freq_seasonal"] = [{"period": self.period, "harmonics": self.harmonics}]
        else:
            options["seasonal"] = self.period
        level = "lltrend" if self.trend else "llevel"
        return UnobservedComponents(self.y, level, exog=self.exog, **options)


def case(seed: int) -> Case:
    """Each variance is 0 a quarter of the time, and otherwise spread over two or more decades."""
    rng = np.random.default_rng(seed)
    kind, trend = KINDS[seed % len(KINDS)], rng.random() < 0.65
    period = [None, 4, 7, 12, 12][rng.integers(5)]
    length = int(rng.choice([40, 60, 100, 144, 250]))
    t = np.arange(length)

    def noise(low: float, high: float) -> np.ndarray:
        return rng.normal(size=length) * 10 ** rng.uniform(low, high) * (rng.random() > 0.25)

    level = noise(-1.5, 0.3).cumsum() + trend * noise(-2.5, -0.3).cumsum().cumsum()
    y, season = level + noise(-1, 0.3) + 0.02 * rng.normal(size=length), np.zeros(length)
    if period:
        effects = list(rng.normal(0, 2, period - 1))
        for shock in noise(-2, -0.2):
            effects.append(shock - sum(effects[1 - period :]))
        season = np.array(effects[-length:])
    y += season
    exog = None
    if kind == "growing":
        wave = np.sin(2 * np.pi * t / (period or 12))
        y = 0.3 * y + 5 * np.exp(1.5 * t / length) * (1 + rng.uniform(0.05, 0.4) * wave)
    elif kind == "smooth":
        y += 5 * np.sin(t / length * rng.uniform(3, 15))
    elif kind == "outliers":
        y += (rng.random(length) < 0.04) * rng.normal(0, 10, length)
    elif kind == "shift":
        y += rng.normal(0, 8) * (t > rng.uniform(0.2, 0.9) * length)
    elif kind == "cycle":
        y += rng.uniform(0.5, 3) * np.sin(2 * np.pi * t / rng.uniform(3, 30))
    elif kind == "gaps":
        y[15:][rng.random(length - 15) < 0.15] = np.nan
        y = y if length > 40 else np.r_[y, y[::-1]]
    elif kind == "regressors":
        exog = np.column_stack([rng.normal(size=length).cumsum(), t > length // 2])
        y += exog @ rng.normal(0, 1, 2)
    harmonics = 2 if period in (7, 12) and rng.random() < 0.25 else None
    return Case(kind, y, bool(trend), period, harmonics, exog)
