"""The EM algorithm of Shumway and Stoffer (1982), and the robust one that Spangl suggests."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import ConvergenceWarning, InputError, KalmanlibWarning, silenced, warn
from kalmanlib._estimation.data import as_data
from kalmanlib._estimation.em_step import OBS_EQUATION, STATE_EQUATION, maximise
from kalmanlib._estimation.fitted import Fit
from kalmanlib._input.checks import Array, as_choice, as_count, as_number
from kalmanlib._linear.model import (
    KEYWORDS,
    LinearModel,
    require_linear,
    with_arrays,
)
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.smoothing.rts import backward_pass

_COVARIANCES = ("state_cov", "obs_cov", "initial_cov")
_MAX_ITERATIONS = 10**6


def fit_em(
    model: LinearModel,
    y: ArrayLike,
    *,
    rule: Rule | None = None,
    free: Collection[str] = ("initial_mean", "transition", "state_cov", "obs_cov"),
    iterations: int = 2000,
    tolerance: float = 1e-5,
) -> Fit:
    """Estimate whole matrices of a model by the EM algorithm, starting from their given values.

    With `Kalman()` it is Shumway and Stoffer's, and no step lowers the likelihood. With a robust
    rule, each step leaves out the rows that are far from that rule's predictions, and makes up for
    the variance that this trims.

    A variance that starts at 0 stays there, and so does that variable's row of the matrix, its
    offset or its initial mean. One series cannot determine both parts of the prior: if both are
    free, `initial_cov` tends to 0.

    Parameters
    ----------
    model : LinearModel
        The starting values, and the parts that are fixed. Those may vary with time, except the
        covariance of an equation that has a free part.
    y : (T,) or (T, m)
        The observations. NaN is missing, per component.
    rule : Rule, default Kalman()
        The filter that finds the outliers, such as `ACM2()`.
    free : list of str
        The keywords of `LinearModel` that are estimated; any but `diffuse`. A diffuse start rules
        out `transition`, `observation` and `initial_cov`, and so the default.
    iterations : int
        The largest number of steps.
    tolerance : float
        It has converged when a step changes the log-likelihood by less than this, and leaves the
        outliers the same. With 0 it takes all the steps, and does not warn that they ran out.

    Returns
    -------
    Fit
        Its `parameters` are named like ``transition[0,1]``, and have no standard errors. Its
        `evaluations` counts the steps. `aic` counts every entry of the free parts. With a robust
        rule, `loglik` and `aic` are those of the rows that were kept, and cannot be compared
        between fits.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> truth = kl.LinearModel(transition=0.8, observation=1, state_cov=1, obs_cov=1,
    ...                        initial_mean=0, initial_cov=1)
    >>> y = truth.simulate(3000, rng=0).observations
    >>> y[::20] += 50
    >>> fit_em(truth.replace(transition=0.5), y, rule=kl.ACM2()).model.transition.round(1)
    array([[0.8]])
    """
    require_linear(model)
    rule = Kalman() if rule is None else rule
    if not isinstance(rule, Rule):
        raise InputError(f"rule must be a Rule, such as Kalman() or ACM2(), got {rule!r}")
    free = _as_free(free, model)
    iterations = as_count("iterations", iterations, at_least=0, at_most=_MAX_ITERATIONS)
    tolerance = as_number("tolerance", tolerance, at_least=0)
    data = as_data(y, model.obs_dim)
    if not data.seen.any():
        warn("y has no observed value, so the estimates are the starting values")

    is_robust = type(rule) is not Kalman and data.seen.any()
    search = _RobustEM(model, data.rows, free, rule) if is_robust else _EM(model, data.rows, free)
    steps, converged = 0, False
    with silenced(KalmanlibWarning):  # the models on the way do not matter
        search.expect()
        while steps < iterations and not converged:
            earlier_loglik, earlier_rows = search.filtered.loglik, search.rows
            search.maximise()
            search.expect()
            steps += 1
            change = abs(search.filtered.loglik - earlier_loglik)
            converged = change < tolerance and np.array_equal(search.rows, earlier_rows, True)
    if tolerance > 0 and not converged:
        warn(
            f"EM has not converged in {iterations} steps: raise iterations, or go on from this "
            "fit's model",
            ConvergenceWarning,
        )
    model = search.estimate
    rule.filter(model, data.rows, means_only=True)  # for its warnings about the fitted model
    parameters, loglik = _parameters(model, free), Kalman().loglik(model, search.rows)
    return Fit(
        model,
        parameters,
        loglik,
        converged,
        search.outlier_share,
        rule,
        aic=2 * len(parameters) - 2 * loglik,
        evaluations=steps,
        _data=data,
    )


class _EM:
    """The two halves of the classical step, for the `model` and the `rows` as they are by then."""

    def __init__(self, model: LinearModel, rows: Array, free: Collection[str]) -> None:
        self.model, self.rows, self._free = model, rows, free

    @property
    def estimate(self) -> LinearModel:
        return self.model

    @property
    def outlier_share(self) -> float | None:
        return None

    def expect(self) -> None:
        self.filtered = Kalman().filter(self.model, self.rows)
        self.smoothed = backward_pass(self.filtered, gains=True)
        is_finite = np.isfinite(self.smoothed.cov).all()
        if self.model.diffuse and not is_finite:
            raise InputError("y leaves a diffuse state undetermined: give it a finite initial_cov")
        if not (is_finite and math.isfinite(self.filtered.loglik)):
            raise InputError("y or the model is too large for EM: squares overflow")

    def maximise(self) -> None:
        self.model = maximise(self.model, self.rows, self.smoothed, self._free)


class _RobustEM(_EM):
    """The classical step on the trimmed series: (E4) of the manual's methods.

    Cutting off a normal law's tails shrinks its covariance by a known factor. So `model` describes
    the trimmed series, and `estimate` is that model with the factor taken out again. `Trimming`
    keeps the set of outliers from cycling.
    """

    def __init__(self, model: LinearModel, y: Array, free: Collection[str], rule: Rule) -> None:
        from kalmanlib._estimation.em_trimming import Trimming  # which loads SciPy

        self._start, self._trimming = model, Trimming(rule, y)
        self._prior_for_rule: dict[str, Array] = {}
        super().__init__(_scaled(model, self._trimming.shrinkage), y, free)

    @property
    def estimate(self) -> LinearModel:
        restored = _scaled(self.model, 1 / self._trimming.shrinkage)
        return with_arrays(self._start, {name: getattr(restored, name) for name in self._free})

    @property
    def outlier_share(self) -> float:
        return self._trimming.outlier_share

    def expect(self) -> None:
        self.rows = self._trimming.trimmed(with_arrays(self.estimate, self._prior_for_rule))
        super().expect()
        # Under a vague prior, the rule would believe an outlier in the first rows.
        self._prior_for_rule = {
            "initial_mean": self.smoothed.mean[0],
            "initial_cov": self.smoothed.cov[0] / self._trimming.shrinkage,
            "diffuse": np.zeros(0),
        }


def _scaled(model: LinearModel, factor: float) -> LinearModel:
    """The model with all its covariances multiplied by `factor`, which leaves its gains alone."""
    return with_arrays(model, {name: factor * getattr(model, name) for name in _COVARIANCES})


def _as_free(given: Any, model: LinearModel) -> tuple[str, ...]:
    """Check the names of the free parts, and that the M-step has a closed form for them."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not len(names):
        raise InputError(f"free must list one or more of {', '.join(KEYWORDS)}, got {given!r}")
    free = tuple(dict.fromkeys(as_choice("each name in free", name, KEYWORDS) for name in names))

    def varies(name: str) -> bool:
        """Has it a time axis, as every array of the model's `_system` has?"""
        return getattr(model, name).ndim == getattr(model._system, name).ndim

    for equation in (STATE_EQUATION, OBS_EQUATION):
        for name in (part for part in equation if part in free):
            for needed in (name, equation.cov):
                if varies(needed):
                    raise InputError(f"free has {name}, but the model's {needed} varies with time")
    # These decide the normalising term of the diffuse likelihood, which the M-step leaves out.
    for name in ("transition", "observation", "initial_cov"):
        if model.diffuse and name in free:
            raise InputError(
                f"free has {name}, which EM cannot estimate with a diffuse start: give the model "
                'a finite initial_cov, or choose for example free=["state_cov", "obs_cov"]'
            )
    return free


def _parameters(model: LinearModel, free: Collection[str]) -> dict[str, float]:
    """The entries of the free parts by name; of a covariance, those up to its diagonal."""
    parameters = {}
    for name in free:
        for index, value in np.ndenumerate(getattr(model, name)):
            if name not in _COVARIANCES or index[0] >= index[1]:
                parameters[f"{name}[{','.join(map(str, index))}]"] = float(value)
    return parameters
