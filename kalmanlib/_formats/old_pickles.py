"""Let `pickle` load format 1, which names private modules that have since moved.

Whichever of them a pickle asks for, Python imports `kalmanlib` first, and that runs `register`.
"""

import sys
from types import ModuleType
from typing import Any

from kalmanlib._input.checks import require_stream_format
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


# What each module that has moved held.
_MODULES = {
    "_calibration.schedules": "RICCalibration RLSCalibration",
    "_nonlinear.chain": "ChainRun",
    "_nonlinear.chain_kernels": "Transition",
    "_nonlinear.custom_densities": "CustomDensity PiecewiseOptimal",
    "_nonlinear.densities": "Gaussian RobustGaussian StudentT",
    "_nonlinear.filters": "FiniteStateFilter GridFilter ParticleFilter",
    "_nonlinear.finite_models": "BivariateMSM FiniteStateModel MSM",
    "_nonlinear.gaussian_models": "LinearAdapter StochasticVolatility",
    "_nonlinear.likelihood": (
        "ComponentSelection LikelihoodFit maximize_likelihood select_components"
    ),
    "_nonlinear.models": "NonlinearModel",
    "_nonlinear.resampling": "resample",
    "_nonlinear.results": "FiniteStateResult ParticleResult",
    "_nonlinear.streams": "BayesEstimate BayesStream",
    "_nonlinear.swarm": "Swarm",
    "_nonlinear.tuning": "normalizing_constant tuning_constant",
    "_nonlinear.weights": "BlockSums",
    "_nonlinear.workers": "Workers",
}


def register(public: dict[str, Any]) -> None:
    """Make the old names resolve, given the package's `public` ones."""
    current = public | {kind.__name__: kind for kind in (BayesEstimate, BlockSums, Transition)}
    current |= dict.fromkeys(("ChainRun", "LinearAdapter", "Swarm"), _Fields)
    current |= {"BayesStream": _OldStream, "Workers": _Fields}
    for old, names in _MODULES.items():
        path = f"kalmanlib.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names.split():
            vars(module).setdefault(name, current[name])
