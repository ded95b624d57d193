"""`Study`: the settings of a comparison of filters by simulation."""

import dataclasses
from collections.abc import Mapping
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np

from kalmanlib._citing.provenance import source_hash
from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import (
    Seed,
    as_choice,
    as_count,
    as_generator,
    read_only,
    set_fields,
)
from kalmanlib._linear.model import MAX_STEPS, LinearModel
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._runtime.workers import Workers, start_workers
from kalmanlib._statespace.outliers import Contaminations, as_contaminations
from kalmanlib._statespace.simulation import Simulation
from kalmanlib._studies.losses import Loss, check_loss, loss_label
from kalmanlib._studies.methods import as_method
from kalmanlib._studies.printed import as_printed, is_same, printed_array
from kalmanlib._studies.results import StudyResult
from kalmanlib._studies.running import Store, run_study
from kalmanlib._studies.tasks import Entrant, Source
from kalmanlib._version import __version__

# Scenarios times filters times paths. The arrays of a run then take 2 GB.
_MAX_ERRORS = 10**8
_MAX_JOBS = 1024


@dataclass(frozen=True)
class Scenario:
    """A scenario of a `Study` whose paths come from another model than the study's.

    Parameters
    ----------
    contamination : optional
        None, a contamination such as `AdditiveOutliers`, or a list of them.
    model : optional
        The true model in this scenario. The filters get it too, unless there is a `filter_model`.
    """

    contamination: Contaminations = None
    _: KW_ONLY
    model: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.contamination, list):
            set_fields(self, contamination=tuple(self.contamination))
        as_contaminations("contamination", self.contamination)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """Filters against scenarios, on common simulated paths. A study is immutable.

    Parameters
    ----------
    model : LinearModel or a nonlinear model
        The true model, from which the paths are drawn.
    steps, paths : int
        The length T of a path, and the number of paths in each scenario.
    filters : dict
        By name: any filter, a smoother such as ``ACM2().smooth``, or a function of (model, y) that
        returns a result or the estimates (T, n). One that takes ``rng`` is given a generator.
    scenarios : dict, optional
        By name: None, a contamination, a list of them, or a `Scenario`. By default only clean data.
    loss : {"mse", "median", "spangl"} or callable
        The number for each path: the mean squared distance between estimates and states; their
        median distance; that median with a distance of 0 at time 0, as in Spangl's tables; or your
        function of a `Trial`.
    statistic : {"mean", "median"}
        The summary over paths that tables and figures show by default.
    filter_model : model or dict, optional
        What the filters are given in place of the true model; or that for some filters, by name.
    printed : DataFrame or dict, optional
        Published values of the `statistic`, with a row for each filter and a column for each
        scenario, or as ``{filter: {scenario: value}}``. Tables show them beside ours.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=0.25, obs_cov=1,
    ...                        initial_mean=0, initial_cov=1)
    >>> study = Study(model=model, steps=30, paths=20,
    ...               filters={"Kalman": kl.Kalman(), "ACM2": kl.ACM2()},
    ...               scenarios={"clean": None, "10%": kl.AdditiveOutliers(0.1, kl.Normal(0, 100))})
    >>> study.run(rng=0).errors.shape
    (2, 2, 20)
    """

    model: Any
    steps: int
    paths: int
    filters: Mapping[Any, Any]
    scenarios: Mapping[Any, Any] = field(default_factory=lambda: {"clean": None})
    loss: Loss = "mse"
    statistic: str = "mean"
    filter_model: Any = None
    printed: Any = None

    def __post_init__(self) -> None:
        filters, given = _as_named("filters", self.filters), _as_named("scenarios", self.scenarios)
        scenarios = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items()}
        most_paths = _MAX_ERRORS // (len(filters) * len(scenarios))
        set_fields(
            self,
            steps=as_count("steps", self.steps, at_most=MAX_STEPS),
            paths=as_count("paths", self.paths, at_most=most_paths),
            filters=filters,
            scenarios=MappingProxyType(scenarios),
            printed=as_printed(self.printed, filters, scenarios),
        )
        check_loss(self.loss)
        as_choice("statistic", self.statistic, ("mean", "median"))
        if isinstance(self.filter_model, Mapping):
            set_fields(self, filter_model=MappingProxyType(dict(self.filter_model)))
            if unknown := [name for name in self.filter_model if name not in filters]:
                raise InputError(f"filter_model names {unknown[0]!r}, which is not among filters")
        for name, value in filters.items():
            as_method(f"filters[{name!r}]", value)
        self._check_model("model", self.model)
        for name in scenarios:
            self._check_scenario(name)

    def _check_scenario(self, name: Any) -> None:
        if not isinstance(self.scenarios[name], Scenario):
            as_contaminations(f"scenarios[{name!r}]", self.scenarios[name])
        true_model = self._scenario(name).model
        self._check_model(f"the model of scenarios[{name!r}]", true_model)
        if isinstance(true_model, LinearModel):
            true_model._require_prior("a study's true model")
        for filter_name in self.filters:
            model = self._model_of(filter_name, name)
            self._check_model("filter_model", model)
            if model.obs_dim != true_model.obs_dim:
                raise InputError(
                    f"filter_model has {model.obs_dim} observed variable(s), but the true model "
                    f"of the scenario {name!r} has {true_model.obs_dim}"
                )

    def _check_model(self, name: str, model: Any) -> None:
        if not isinstance(model, LinearModel | Model):
            raise InputError(
                f"{name} must be a LinearModel or a nonlinear model, got {type(model).__name__}"
            )
        model._require_steps("steps", self.steps)

    def _scenario(self, name: Any) -> Scenario:
        """The scenario in full, with its true model."""
        given = self.scenarios[name]
        scenario = given if isinstance(given, Scenario) else Scenario(given)
        model = self.model if scenario.model is None else scenario.model
        return Scenario(scenario.contamination, model=model)

    def _model_of(self, filter_name: Any, scenario: Any) -> Any:
        """The model that this filter is given in this scenario."""
        model = self.filter_model
        if isinstance(model, Mapping):
            model = model.get(filter_name)
        return self._scenario(scenario).model if model is None else model

    def _source(self, name: Any, seed: int) -> Source:
        scenario = self._scenario(name)
        return Source(name, scenario.model, scenario.contamination, self.steps, seed)

    def __repr__(self) -> str:
        return (
            f"<Study: {list(self.filters)} in {list(self.scenarios)}, "
            f"{self.paths} paths of {self.steps} steps>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: _as_dicts(getattr(self, each.name)) for each in fields(self)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        set_fields(self, **saved)
        self.__post_init__()

    def replace(self, **changes: Any) -> "Study":
        """A copy with some of the constructor's keywords changed.

        A `printed` value is kept only if its filter, its scenario, their models, `steps`, `loss`
        and `statistic` all stay as they were.

        Parameters
        ----------
        **changes
            The new values, under the constructor's keywords.

        Returns
        -------
        Study
            The copy.
        """
        if "printed" in changes:
            return dataclasses.replace(self, **changes)
        new = dataclasses.replace(self, **changes, printed=None)
        kept: dict[Any, dict[Any, float]] = {}
        for filter_name, row in self.printed.items():
            for scenario, value in row.items():
                cell = filter_name, scenario
                exists = filter_name in new.filters and scenario in new.scenarios
                if exists and is_same(self._settings_of(*cell), new._settings_of(*cell)):
                    kept.setdefault(filter_name, {})[scenario] = value
        return dataclasses.replace(new, printed=kept)

    def _settings_of(self, filter_name: Any, scenario: Any) -> tuple[Any, ...]:
        """All that decides the value which one cell of the table estimates."""
        method = as_method("the filter", self.filters[filter_name])
        models = self._scenario(scenario), self._model_of(filter_name, scenario)
        return method, *models, self.steps, self.loss, self.statistic

    def simulate(self, scenario: Any, rng: Seed, path: int | None = None) -> Simulation:
        """The paths that `run` filters, for example to look at a lost one.

        Parameters
        ----------
        scenario : str
            The name of a scenario.
        rng : int
            The seed of the run, which its result records.
        path : int, optional
            Only this path, counting from 0. By default all, on a leading axis.

        Returns
        -------
        Simulation
            The states, the observations, and which times were contaminated.
        """
        if scenario not in list(self.scenarios):
            raise InputError(f"scenario must be one of {list(self.scenarios)}, got {scenario!r}")
        source = self._source(scenario, as_seed(rng))
        if path is None:
            return Simulation._make(part.copy() for part in source.draw(range(self.paths)))
        number = as_count("path", path, at_least=0, at_most=self.paths - 1)
        return Simulation._make(part[0].copy() for part in source.draw(range(number, number + 1)))

    def run(
        self,
        rng: Seed = None,
        *,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: bool = True,
    ) -> StudyResult:
        """Run every filter on every scenario's paths.

        If a filter fails on a path, the rest goes on, and there is one warning at the end.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            A seed, or a source for one. The result records the seed.
        jobs : int
            The number of processes. The numbers do not depend on it.
        scheduler : str, optional
            The address of a Dask scheduler, whose workers then do the work.
        progress : bool
            Show a bar during a long run.

        Returns
        -------
        StudyResult
            The loss of each filter on each path, with tables and a figure.
        """
        seed, jobs = as_seed(rng), as_count("jobs", jobs, at_most=_MAX_JOBS)
        if not isinstance(scheduler, str | None):
            raise InputError(f"scheduler must be an address, got {type(scheduler).__name__}")
        with closing(start_workers(jobs, scheduler, "try jobs=1", needs_main=False)) as workers:
            return self._run_on(workers, seed, progress)

    def _run_on(
        self, workers: Workers, seed: int, progress: bool, store: Store | None = None
    ) -> StudyResult:
        """`run`, on workers that the caller starts and closes, and resuming from its `store`."""
        methods = {name: as_method("the filter", value) for name, value in self.filters.items()}
        scenarios = [
            (
                self._source(scenario, seed),
                [Entrant(name, methods[name], self._model_of(name, scenario)) for name in methods],
            )
            for scenario in self.scenarios
        ]
        outcome = run_study(scenarios, self.paths, self.loss, workers, progress, store)
        result = StudyResult(
            errors=read_only(outcome.errors),
            lost=read_only(outcome.lost),
            seconds=read_only(outcome.seconds),
            failures=outcome.failures,
            cautions=outcome.cautions,
            printed=read_only(printed_array(self.printed, self.filters, self.scenarios)),
            scenarios=tuple(self.scenarios),
            filters=tuple(self.filters),
            steps=self.steps,
            loss=loss_label(self.loss),
            statistic=self.statistic,
            seed=seed,
            version=__version__,
            source_hash=source_hash(),
            _rates=_rates([source for source, _ in scenarios]),
        )
        if result.failures:
            warn(result._failures_in_words())
        return result


def as_seed(rng: Seed) -> int:
    """A number that repeats a run: `rng` itself if it is one, or else one drawn from it."""
    generator = as_generator(rng)
    return int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**63))


def _as_named(name: str, value: Any) -> Mapping[Any, Any]:
    """A read-only copy of a dict whose keys can label a table."""
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{name} must be a dict with at least one name, got {value!r}")
    for key in value:
        if not isinstance(key, str | int | float | np.number):
            raise InputError(f"the names of {name} must be text or numbers, got {key!r}")
    return MappingProxyType(dict(value))


def _as_dicts(value: Any) -> Any:
    """Read-only mappings cannot be pickled."""
    if isinstance(value, MappingProxyType):
        return {key: _as_dicts(part) for key, part in value.items()}
    return value


def _rates(sources: list[Source]) -> tuple[float, ...] | None:
    """Each scenario's probability of an outlier, if the scenarios differ in nothing else."""
    lists = [as_contaminations("contamination", source.contamination) for source in sources]
    if any(len(kinds) > 1 for kinds in lists):
        return None
    rates = tuple(kinds[0].probability if kinds else 0.0 for kinds in lists)
    others = [dataclasses.replace(kinds[0], probability=0) for kinds in lists if kinds]
    same_outliers = all(is_same(other, others[0]) for other in others)
    same_model = all(is_same(source.model, sources[0].model) for source in sources)
    return rates if same_outliers and same_model and len(set(rates)) == len(rates) > 1 else None
