"""Let `pickle` load format 1, which names private modules that have since moved.

Whichever of them a pickle asks for, Python imports `kalmanlib` first, and that runs `register`.
"""

import sys
from types import ModuleType
from typing import Any

from kalmanlib._checks import require_stream_format
from kalmanlib._nonlinear.filters.streams import BayesEstimate, BayesStream
from kalmanlib._nonlinear.filters.weights import BlockSums
from kalmanlib._nonlinear.models.transitions import Transition


class _Fields:
    """Receives the attributes of an internal object."""


class _OldStream(BayesStream):
    """Receives a format 1 stream, and becomes a `BayesStream`."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        require_stream_format(old.get("format"), 1)
        run, model = vars(old["_run"]), old["_model"]
        saved = {name: old[name] for name in ("mean", "cov", "ess", "loglik")} | {
            "format": 2,
            "model": vars(model)["_model"] if isinstance(model, _Fields) else model,
            "density": run["_density"],
            "time": run.get("t", 0),
            "rng": run["_rng"] and run["_rng"].bit_generator.state,
        }
        if "_scheme" in run:
            saved.update(method="particles", resampling=run["_scheme"], particles=run["particles"])
            saved.update(weights=run["_weights"], block_masses=run["_masses"])
        else:
            saved.update(method="chain", count=run["_particles"])
            saved.update(probabilities=run["_probabilities"])
        self.__class__ = BayesStream  # type: ignore[assignment]
        BayesStream.__setstate__(self, saved)


# What each module of `kalmanlib._nonlinear` held.
_MODULES = {
    "chain": "ChainRun",
    "chain_kernels": "Transition",
    "custom_densities": "CustomDensity PiecewiseOptimal",
    "densities": "Gaussian RobustGaussian StudentT",
    "filters": "FiniteStateFilter GridFilter ParticleFilter",
    "finite_models": "BivariateMSM FiniteStateModel MSM",
    "gaussian_models": "LinearAdapter StochasticVolatility",
    "models": "NonlinearModel",
    "resampling": "resample",
    "results": "FiniteStateResult ParticleResult",
    "streams": "BayesEstimate BayesStream",
    "swarm": "Swarm",
    "tuning": "normalizing_constant tuning_constant",
    "weights": "BlockSums",
    "workers": "Workers",
}


def register(public: dict[str, Any]) -> None:
    """Make the old names resolve, given the package's `public` ones."""
    current = public | {kind.__name__: kind for kind in (BayesEstimate, BlockSums, Transition)}
    current |= dict.fromkeys(("ChainRun", "LinearAdapter", "Swarm"), _Fields)
    current |= {"BayesStream": _OldStream, "Workers": _Fields}
    for old, names in _MODULES.items():
        path = f"kalmanlib._nonlinear.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names.split():
            vars(module).setdefault(name, current[name])
