"""Open the pickles of earlier releases.

Two things have changed since. Those pickles name private modules that have moved: `register` makes
the old paths resolve. And they hold state in older layouts: the functions here bring that up to
date, and each class's `__setstate__` finds its function in `UPGRADES`.

Whichever module a pickle asks for, Python imports `kalmanlib` first, and that runs `register`.

====== ==========================================================================================
format what changed in linear streams
====== ==========================================================================================
1      the first: one vector of floats
2      named fields
3      `Switching` gained bursts and a probability for each sensor
4      `Switching` gained confirmation weights, and room for more components
5      two counters were renamed
====== ==========================================================================================
"""

import math
import sys
from types import ModuleType
from typing import Any

import numpy as np

from kalmanlib._errors import KalmanlibWarning, silenced
from kalmanlib._input.checks import Array, require_stream_format
from kalmanlib._linear.engine.state import COUNTERS, DIFFUSE_LABELS, States
from kalmanlib._linear.online import STREAM_FORMAT
from kalmanlib._linear.results import EventProbabilities
from kalmanlib._linear.rules.switching import Switching
from kalmanlib._linear.switching.forward import GaussianSum
from kalmanlib._linear.switching.layout import lay_out_memory
from kalmanlib._nonlinear.filters.streams import BayesStream
from kalmanlib._nonlinear.filters.weights import BlockSums
from kalmanlib._nonlinear.models.transitions import Transition
from kalmanlib._statespace.interface import UPGRADES

# What each module held that has since moved, by exported or stored name.
_OLD_MODULES = {
    "_calibration.schedules": "RICCalibration RLSCalibration calibrate_ric calibrate_rls",
    "_linear.regression": "recursive_ar recursive_regression",
    "_linear.unknown": "Parts",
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
    "_nonlinear.models.curved": "NonlinearGaussianModel",
    "_nonlinear.resampling": "resample",
    "_nonlinear.results": "FiniteStateResult ParticleResult",
    "_nonlinear.streams": "BayesEstimate BayesStream",
    "_nonlinear.swarm": "Swarm",
    "_nonlinear.tuning": "normalizing_constant tuning_constant",
    "_nonlinear.weights": "BlockSums",
    "_nonlinear.workers": "Workers",
    "_outliers": (
        "AdditiveOutliers Cauchy InnovationOutliers Normal PointMass ScaledOutliers Simulation "
        "SubstitutiveOutliers Uniform"
    ),
    # These modules are still there.
    "_estimation.fit": "Fit",
    "_estimation.fitted": "FittedSeries",
    "_linear.model": "SteadyState",
    "_linear.python_rules": "Correction CorrectionStep",
}

_OLD_ANALYSIS_MODULES = "choice", "events", "forecast", "seasons"

_RENAMED_COUNTERS = {"met": "status", "first_doubt": "first_warning"}
_FORMAT_1_COUNTERS = (
    "time",
    "loglik",
    "rejected",
    "longest_rejected",
    "longest_ends",
    "status",
    "first_warning",
    "overflowed",
)


def register(current: dict[str, Any]) -> None:
    """Make the old module paths resolve, given today's objects by exported and stored name."""
    current = current | {"BlockSums": BlockSums, "Transition": Transition}
    current |= dict.fromkeys(("ChainRun", "LinearAdapter", "Swarm", "Workers"), _Attributes)
    current |= {"BayesStream": _Format1BayesStream}
    for old_path, names in _OLD_MODULES.items():
        path = f"kalmanlib.{old_path}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names.split():
            vars(module).setdefault(name, current[name])
    for name in _OLD_ANALYSIS_MODULES:
        path = f"kalmanlib._analysis.{name}"
        vars(sys.modules.setdefault(path, ModuleType(path)))["__getattr__"] = _old_analysis_class
    UPGRADES.update(
        {
            "estimate": _upgrade_estimate,
            "stream": _upgrade_stream,
            "result": _upgrade_result,
            "result to extend": _upgrade_result_to_extend,
            "fit": _upgrade_fit,
            "analysis": _upgrade_analysis,
        }
    )


# Linear, extended and unscented filters.


def _states_from_format_1(rows: Array) -> States:
    """Format 1 had a row of floats for each series: counters, mean, covariance and n of memory."""
    counter_values, rest = np.split(rows, [len(_FORMAT_1_COUNTERS)], axis=1)
    n = math.isqrt(rest.shape[1] + 1) - 1  # the rest has n + n^2 + n numbers
    counters = np.zeros(len(rows), COUNTERS)
    for name, column in zip(_FORMAT_1_COUNTERS, counter_values.T, strict=True):
        counters[name] = column
    counters["first_kept"] = np.where(counters["time"] > counters["rejected"], 1, 0)
    mean, cov, memory = np.split(rest, [n, n + n * n], axis=1)
    diffuse = np.zeros((len(rows), 0, n + DIFFUSE_LABELS))
    return States(counters, mean, cov.reshape(-1, n, n), memory, diffuse).copy()


def _upgrade_estimate(saved: Any) -> dict[str, Any]:
    """The fields of an `Estimate` under today's names. `format` stays, for `_upgrade_stream`."""
    if isinstance(saved, tuple):  # format 1 saved an `Estimate` as its slots
        _, slots = saved
        saved = slots | {"format": 1, "state": slots["_state"]}
    if saved.get("format") not in range(1, STREAM_FORMAT):
        require_stream_format(saved.get("format"), STREAM_FORMAT)
        return saved
    if saved["format"] == 1:
        state = _states_from_format_1(np.array([saved["state"]]))
        counters = {name: state.counters[name].item() for name in COUNTERS.fields or ()}
        arrays = {"mean": state.mean[0], "cov": state.cov[0], "memory": state.memory[0]}
        saved = saved | arrays | {"counters": counters}
    # Format 2 had probabilities for whole rows only.
    probability_count = EventProbabilities.size(0) if saved.get("has_probabilities") else 0
    counters = {_RENAMED_COUNTERS.get(name, name): v for name, v in saved["counters"].items()}
    return {"diffuse": [], "probabilities": probability_count} | saved | {"counters": counters}


def _upgrade_stream(saved: dict[str, Any], stream: Any) -> dict[str, Any]:
    """The fields of a `Stream`, with the memory that its rule has today."""
    saved = _upgrade_estimate(saved)
    if saved["format"] == STREAM_FORMAT:
        return saved
    if "rule" not in saved:  # `Extended` and `Unscented` had the pickle call `online` first
        saved = saved | {"rule": stream._rule, "model": stream._model}
    rule, model = saved["rule"], saved["model"]
    memory = np.array(saved["memory"], dtype=float)
    memory = _upgrade_memory(rule, memory, model.state_dim, model.obs_dim, saved["format"])
    # Format 1 saved one vector of memory, whether or not the rule used it.
    with silenced(KalmanlibWarning):  # any warning about the model came when the stream began
        size = rule._initial_states(model).memory.size
    memory = np.append(memory, np.zeros(size))[:size]
    return saved | {"memory": memory, "probabilities": rule._probability_count(model.obs_dim)}


def _upgrade_result(saved: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `FilterResult` or a `SmoothResult`, with today's `States`."""
    states = saved["_states"]
    if isinstance(states, np.ndarray):
        return saved | {"_states": _states_from_format_1(states)}
    if states.counters.dtype == COUNTERS:
        return saved
    counters = np.zeros(len(states.counters), COUNTERS)
    for name in states.counters.dtype.names:
        counters[_RENAMED_COUNTERS.get(name, name)] = states.counters[name]
    return saved | {"_states": states._replace(counters=counters)}


def _upgrade_result_to_extend(result: Any, rule: Any) -> Any:
    """A result with the memory that its rule has today.

    This waits for `extend`, since a stored result must open even if its rule does not.
    """
    if result.jump_probability is None:
        return result
    n, m = result.model.state_dim, result.model.obs_dim
    if result.sensor_outlier_probability is None:
        stream_format = 2
        unknown = np.full((*result.jump_probability.shape, m), np.nan)
        result = result._changed(sensor_outlier_probability=unknown)
    elif result._states.memory.shape[1] < rule._memory_size(n, m):
        stream_format = 3
    else:
        return result
    memory = [_upgrade_memory(rule, row, n, m, stream_format) for row in result._states.memory]
    return result._changed(_states=result._states._replace(memory=np.array(memory)))


def _upgrade_memory(method: Any, memory: Array, n: int, m: int, stream_format: int) -> Array:
    """The memory of one series. Only that of `Switching` has changed its layout."""
    rule = method if isinstance(method, Switching) else getattr(method, "rule", None)
    if isinstance(rule, Switching) and stream_format == 2:
        return _switching_from_format_2(rule._tuning(None), memory, n, m)
    if isinstance(rule, Switching) and stream_format == 3:
        return _switching_from_format_3(rule._tuning(None), memory, n, m)
    return memory


def _switching_from_format_2(tuning: GaussianSum, old: Array, n: int, m: int) -> Array:
    """The same components, none of which has a burst. What followed them is kept."""
    # The row's probabilities and two counters came first, then the units and the jumps' directions.
    probability_count = EventProbabilities.size(0)
    steps_since_observed = old[probability_count]
    start = probability_count + 2 + m + (len(tuning.jump_states) or n) * (n + 1)
    # Each component was a row, which ended with an outlier and a jump probability for each lag.
    row = np.dtype(
        [
            ("weight", float),
            ("mean", float, (n,)),
            ("cov", float, (n, n)),
            ("sensor_outliers", float, (m,)),
            ("lags", [("outlier", float), ("jump", float)], (tuning.lag + 1,)),
        ]
    )
    end = start + tuning.capacity * row.itemsize // old.itemsize
    rows = old[start:end].copy().view(row)
    rows = rows[rows["weight"] > 0]

    new, count = np.zeros(tuning.memory_size(n, m)), len(rows)
    new[:probability_count] = old[:probability_count]
    memory, _ = lay_out_memory(tuning, new, n, m)
    memory.steps_since_observed[0] = steps_since_observed
    memory.component_count[0] = count
    if steps_since_observed == 0:
        memory.sensor_outliers[:] = rows["weight"] @ rows["sensor_outliers"]
    components = memory.components
    components.weights[:count] = rows["weight"]
    components.confirmations[:count] = 1.0
    components.means[:count, :n] = rows["mean"]
    components.covs[:count, :n, :n] = rows["cov"]
    components.sensor_outliers[:count] = rows["sensor_outliers"]
    components.outliers[:count] = rows["lags"]["outlier"]
    components.jumps[:count] = rows["lags"]["jump"]
    return np.append(new, old[end:])


def _switching_from_format_3(tuning: GaussianSum, old: Array, n: int, m: int) -> Array:
    """The same components. They had places for twice the capacity, and no confirmation weights."""
    new = np.zeros(tuning.memory_size(n, m))
    memory, _ = lay_out_memory(tuning, new, n, m)
    at = len(new) - sum(field.size for field in memory.components)
    new[:at] = old[:at]
    for name, field in memory.components._asdict().items():
        if name == "confirmations":
            field[:] = 1.0
        else:
            stored = field[: 2 * tuning.capacity]
            stored[...] = old[at : at + stored.size].reshape(stored.shape)
            at += stored.size
    return np.append(new, old[at:])


# Particle and finite-state filters.


class _Attributes:
    """Receives the attributes of an internal object whose class is gone."""


class _Format1BayesStream(BayesStream):
    """Receives a format 1 stream, which held the filter's own objects, and becomes today's."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        require_stream_format(old.get("format"), 1)
        run, model = vars(old["_run"]), old["_model"]
        saved = {name: old[name] for name in ("mean", "cov", "ess", "loglik")} | {
            "format": 2,
            "model": vars(model)["_model"] if isinstance(model, _Attributes) else model,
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


# Fits and analyses.


def _upgrade_fit(saved: dict[str, Any]) -> dict[str, Any]:
    """The first fits had no regression coefficients, and some no share of outliers."""
    return {"coefficients": {}, "outlier_share": None} | saved


def _upgrade_analysis(saved: dict[str, Any]) -> Any:
    from kalmanlib._formats import old_analyses  # loads pandas and SciPy

    sys.modules["kalmanlib"].Analysis  # noqa: B018 (its first use sets how it is pickled again)
    return old_analyses.upgrade(saved)


def _old_analysis_class(name: str) -> type:
    """The `__getattr__` of a module of `analyze` that is gone."""
    if name.startswith("__"):
        raise AttributeError(name)
    from kalmanlib._formats import old_analyses

    if (kind := (old_analyses.CURRENT | old_analyses.GONE).get(name)) is None:
        raise AttributeError(name)
    return kind
