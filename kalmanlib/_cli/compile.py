"""`kalmanlib compile`."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import click
import numpy as np

import kalmanlib as kl
from kalmanlib._output.progress import progress_bar
from kalmanlib._runtime.cache import folder_of

# Small named jobs that call the same kernels as real work does.
WarmUps = Iterator[tuple[str, Callable[[], Any]]]

_TIMES = np.arange(60.0)
_SERIES = _TIMES / 5 + 4 * np.sin(_TIMES * np.pi / 6) + np.random.default_rng(0).normal(size=60)


def _trend() -> kl.LinearModel:
    return kl.LinearModel(
        transition=[[1, 1], [0, 1]],
        observation=[[1, 0]],
        state_cov=1,
        obs_cov=1,
        initial_mean=0,
        initial_cov=1,
    )


def _analyses() -> WarmUps:
    yield "analyze", lambda: kl.analyze(_SERIES, period=12, progress=False).forecast(3)


def _tracks() -> WarmUps:
    import pandas as pd

    yield "track", partial(kl.clean_track, pd.DataFrame({"time": _TIMES, "x": _SERIES, "y": 0.0}))


def _rules() -> WarmUps:
    def warm_up(rule: kl.Rule) -> None:
        rule.smooth(_trend(), _SERIES).forecast(3)
        rule.online(_trend()).update(0.0)

    published = kl.ACM(), kl.ACM2(), kl.Huber(), kl.Reweighted(), kl.Mixture(), kl.RLS(), kl.RLSIO()
    baselines = kl.WoLF(10), kl.VariationalT()
    for rule in (kl.Kalman(), *published, kl.RIC(), *baselines, kl.Switching()):
        yield type(rule).__name__, partial(warm_up, rule)


def _fits() -> WarmUps:
    for options in ({"robust": False}, {}, {"jumps": True}, {"period": 12}):
        yield "fit", partial(_fit, options)


def _fit(options: dict[str, Any]) -> None:
    kl.fit("local-linear-trend", _SERIES, **options).smooth(_SERIES)


def _particles() -> WarmUps:
    for model in (kl.StochasticVolatility(), _trend()):
        particle_filter = kl.ParticleFilter(100, progress=False)
        yield "particles", partial(particle_filter.filter, model, _SERIES / 10, rng=0)


_PARTS = {
    "analyze": _analyses,
    "track": _tracks,
    "rules": _rules,
    "fit": _fits,
    "particles": _particles,
}


@click.command("compile")
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
def command(parts: tuple[str, ...]) -> None:
    """Fill the cache with machine code ahead of time, for a container or a server.

    Name the parts that you use, or none for all. A very long series or an unusual model may still
    get code of its own on first use. The code serves only this model of processor, unless
    NUMBA_CPU_NAME=generic is set both now and when it is used.
    """
    folder = folder_of(kl.Kalman.__module__).path
    if folder is None:
        raise kl.InputError("no cache can be written: set KALMANLIB_CACHE_DIR to a writable folder")
    jobs = [job for part in dict.fromkeys(parts or _PARTS) for job in _PARTS[part]()]
    with (
        patch.dict(os.environ, KALMANLIB_COMPILE="always"),
        warnings.catch_warnings(action="ignore", category=kl.KalmanlibWarning),
        progress_bar(len(jobs), "job", logged=True, delay=0) as advance,
    ):
        for name, job in jobs:
            advance(0, name)
            job()
            advance()
    click.echo(f"The machine code is in {folder.parent}")
