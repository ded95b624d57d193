"""What follows a run: the linear model that it used, a forecast, or further observations."""

import math
from typing import Any

import numpy as np

from kalmanlib._checks import Array, as_count
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.paths import emit
from kalmanlib._linear.engine.state import States, pack, unpack
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.forecast import Forecast, signal
from kalmanlib._linear.model import LinearModel, trusted_model
from kalmanlib._linear.online import Estimate, Stream
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._nonlinear.linearised.corrector import first_states
from kalmanlib._nonlinear.linearised.loop import Job, Scheme
from kalmanlib._nonlinear.models.angles import wrapped
from kalmanlib._nonlinear.models.curved import NonlinearGaussianModel

_MAX_NUMBERS = 10**8


def linear_model(model: NonlinearGaussianModel, history: Array) -> LinearModel:
    """The time-varying model on which the rule alone takes the steps of this `Job.history`."""
    arrays = {name: history["system"][name] for name in System._fields}
    if model.state_angles:
        # Each step began from the wrapped estimate, which a linear model does not know of.
        mean = history["mean"][:-1]
        unwound = wrapped(mean, model._equations[0].turns) - mean
        arrays["state_offset"] = arrays["state_offset"].copy()
        arrays["state_offset"][1:] += emit(arrays["transition"][1:], unwound)
    return trusted_model(model._frame.__getstate__() | arrays)


def forecast_from(
    scheme: Scheme, model: NonlinearGaussianModel, states: States, steps: int, index: Any
) -> Forecast:
    """Run on from `states` with nothing observed."""
    n, m, time = model.state_dim, model.obs_dim, states.counters["time"].item()
    steps = as_count("steps", steps, at_most=_MAX_NUMBERS // (n + m) ** 2)
    model._require_steps("the forecast", time + steps)
    state, gaps = pack(states), np.full((steps, m), np.nan)
    job = Job(Kalman(), scheme._replace(iterations=1), model, gaps, state, "covariances")
    job.run()
    report(unpack(state, n).counters, rejections=False, doubts=False)
    mean, cov = job.history["mean"].copy(), job.history["cov"].copy()
    linear = linear_model(model, job.history)
    obs_mean, signal_cov = signal(linear, 0, mean, cov)
    past = time if index is None else index
    return Forecast(mean, cov, obs_mean, signal_cov + linear.obs_cov, past)


class LinearisedStream(Stream):
    """The `Stream` of `Extended` and `Unscented`, which stand where a linear one has its rule."""

    _model: Any

    def __init__(self, rule: Any, model: NonlinearGaussianModel) -> None:
        rule._scheme(model.state_dim)
        state = pack(first_states(rule.rule, model))
        Estimate.__init__(self, state, model.state_dim, 1.0, False, rule.rule._judges)
        self._attach(rule, model)  # type: ignore[arg-type]

    def forecast(self, steps: int) -> Forecast:
        """Predict the next `steps` states and observations."""
        return self._rule._forecast(self._model, self._named, steps)

    def _prepare(self) -> None:
        model, scheme = self._model, self._rule._scheme(self._n)
        model._require_steps("the update", self._updates + 1)
        self._job = Job(self._rule.rule, scheme, model, self._y[None], self._state, "means")
        record = self._job.record
        self._weight, self._flagged = record.weight[0].data, record.flagged[0].data
        self._valid_until = model.horizon or math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        """As ``filter.online(model)`` and a state, so that a pickle holds public names only."""
        return self._rule.online, (self._model,), Estimate.__getstate__(self)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        Estimate.__setstate__(self, saved)
        self._attach(self._rule, self._model)
