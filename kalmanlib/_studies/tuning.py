"""`tune`: the member of a family of filters that has a given efficiency over whole clean paths."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from kalmanlib._errors import CalibrationError, ConvergenceWarning, InputError, held_back, warn
from kalmanlib._input.checks import Seed, as_finite, as_number
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._nonlinear.densities.standard import Gaussian
from kalmanlib._nonlinear.linearised.filters import Extended, Unscented
from kalmanlib._studies.losses import Loss
from kalmanlib._studies.methods import BAYES_FILTERS, Method, as_method
from kalmanlib._studies.study import Study, as_seed

Filter = TypeVar("Filter")

# The default paths: enough for a Monte Carlo error of about 2% in the constant, and fewer for
# filters that take one path at a time.
_PATHS_OF_FAST_RULES = 1000
_PATHS_OF_OTHERS = 200
# Without bounds, the search tries the powers of ten out to this exponent, from 1 outwards.
_DECADES = 15
# With bounds, it tries this many constants.
_GRID_POINTS = 9
# Then it halves the most promising intervals so often, to find a peak or the edge of the domain.
_REFINEMENTS = 12
# The efficiency is close enough within this share of 1 - efficiency, far below its sampling error.
_EFFICIENCY_TOLERANCE = 2e-3
# Where the efficiency jumps, the search ends at this share of the first bracket.
_BRACKET_TOLERANCE = 1e-5
# A miss is reported if it exceeds this, or this share of 1 - efficiency.
_NOTABLE_MISS, _NOTABLE_SHARE = 0.01, 0.2


def tune(
    family: Callable[[float], Filter],
    model: Any,
    *,
    efficiency: float,
    steps: int,
    paths: int | None = None,
    rng: Seed = None,
    bounds: tuple[float, float] | None = None,
    baseline: Any = None,
    loss: Loss = "mse",
) -> Filter:
    """Find the constant at which a filter has this efficiency over whole clean paths.

    The efficiency is the classical filter's mean squared error over the filter's own, on the same
    simulated paths. It may rise or fall with the constant. If no constant gives it, a
    `CalibrationError` says which efficiencies are within reach.

    Parameters
    ----------
    family : callable
        ``family(c)`` is anything that a `Study` can run: for example `Huber`, or
        ``lambda a: ACM2(a, a, 2 * a)``. It may raise a ValueError for a c outside its domain.
    model : LinearModel or a nonlinear model
        The model to draw clean paths from, and to filter with.
    efficiency : float
        The target, between 0 and 1.
    steps : int
        The length T of a path.
    paths : int, optional
        By default 1,000 for built-in and vectorized linear rules, and 200 for other filters.
    rng : int or numpy.random.Generator, optional
        The source of random numbers, or a seed. A `Study` with this seed has the same paths.
    bounds : (float, float), optional
        Search only here. By default c is positive, from 1e-15 to 1e15.
    baseline : filter, optional
        The filter of efficiency 1. By default the family's own kind of filter or smoother, with
        the rule `Kalman` or the density `Gaussian`. For a plain function that is Kalman's filter,
        so a function that smooths needs ``Kalman().smooth``.
    loss : str or callable
        In place of the mean squared error, as for `Study`.

    Returns
    -------
    filter
        ``family(c)`` at the constant that was found.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=1, obs_cov=1,
    ...                        initial_mean=0, initial_cov=1)
    >>> 1 < tune(kl.RLS, model, efficiency=0.9, steps=30, rng=0).b < 2
    True
    """
    if not callable(family):
        raise InputError(
            "family must be a class such as Huber, or a function of one constant such as "
            f"lambda c: Huber(c), got {family!r}"
        )
    target = as_number("efficiency", efficiency, above=0, below=1)
    limits = None if bounds is None else _as_bounds(bounds)
    # The filter here is a placeholder, so that the other arguments are checked at once.
    size = 1 if paths is None else paths
    clean = Study(model=model, steps=steps, paths=size, filters={"": Kalman()}, loss=loss)
    curve = _EfficiencyCurve(family, clean, paths, baseline, as_seed(rng))

    for constant in _candidates(curve, target, limits):
        curve.at(constant)
        if bracket := _bracket(curve.known, target):
            return family(_solve(curve, target, *bracket))
    _out_of_reach(curve, target)


class _EfficiencyCurve:
    """The efficiency of ``family(c)`` on fixed paths; NaN where that is refused or fails."""

    def __init__(
        self, family: Callable[..., Any], clean: Study, paths: int | None, baseline: Any, seed: int
    ) -> None:
        self._family, self._clean, self._paths = family, clean, paths
        self._baseline, self._seed = baseline, seed
        self._baseline_loss: float | None = None
        self.known: dict[float, float] = {}
        self.refusals: dict[float, str] = {}

    def at(self, constant: float) -> float:
        if constant not in self.known:
            self.known[constant] = self._efficiency(constant)
        return self.known[constant]

    def _efficiency(self, constant: float) -> float:
        try:
            member = self._family(constant)
        except (ValueError, ArithmeticError) as error:
            return self._refused(constant, error)
        except TypeError as error:
            raise InputError(f"family({constant:g}) must give a filter, but: {error}") from error
        if self._baseline_loss is None:
            self._baseline_loss = self._run_baseline(as_method("family(c)", member))
        try:
            own_loss = self._mean_loss(member)
        except CalibrationError as error:
            return self._refused(constant, error)
        return self._baseline_loss / own_loss if own_loss else math.inf

    def _refused(self, constant: float, error: Exception) -> float:
        self.refusals[constant] = f"at {constant:g}, {error}"
        return math.nan

    def _run_baseline(self, member: Method) -> float:
        """The first member of the family decides the defaults of `paths` and `baseline`."""
        if self._paths is None:
            rule = member.owner
            is_fast = member.is_batched and (rule._compiled or rule.vectorized)
            self._paths = _PATHS_OF_FAST_RULES if is_fast else _PATHS_OF_OTHERS
        baseline = self._baseline
        if baseline is None:
            baseline = _classical_counterpart(member, self._clean.model)
        as_method("baseline", baseline)
        loss = self._mean_loss(baseline, "baseline")
        if not 0 < loss < math.inf:
            raise InputError(f"an efficiency needs a positive loss, but the baseline's is {loss:g}")
        return loss

    def _mean_loss(self, method: Any, name: str = "family(c)") -> float:
        # One path comes first, since a filter that always fails is slow to find so on all.
        for paths in (1, self._paths):
            study = self._clean.replace(filters={name: method}, paths=paths)
            with held_back():
                result = study.run(self._seed, progress=False)
            if result.failures:
                raise CalibrationError(f"{name} fails: {result.failures[0].message}")
        with np.errstate(over="ignore"):
            return float(result.errors.mean())


def _classical_counterpart(method: Method, model: Any) -> Any:
    """The same kind of filter or smoother, without its robustness."""
    owner = method.owner
    if isinstance(owner, Extended | Unscented):
        return getattr(replace(owner, rule=Kalman()), method.verb)
    if isinstance(owner, BAYES_FILTERS):
        return getattr(replace(owner, density=Gaussian()), method.verb)
    if isinstance(owner, Rule):
        return getattr(Kalman(), method.verb)
    if isinstance(model, LinearModel):
        return Kalman()
    raise InputError("baseline is needed: say which filter has the efficiency 1 on this model")


def _as_bounds(bounds: Any) -> tuple[float, float]:
    limits = as_finite("bounds", bounds)
    if limits.shape != (2,) or not limits[0] < limits[1]:
        raise InputError(f"bounds must be (low, high) with low < high, got {bounds!r}")
    return float(limits[0]), float(limits[1])


def _candidates(
    curve: _EfficiencyCurve, target: float, bounds: tuple[float, float] | None
) -> Iterator[float]:
    """Constants to try: a coarse grid, and then points between those that `curve` knows by then."""
    if bounds is None:
        yield from (10.0**k for k in sorted(range(_DECADES, -_DECADES - 1, -1), key=abs))
    else:
        spaced: Any = np.geomspace if bounds[0] > 0 else np.linspace
        yield from spaced(*bounds, _GRID_POINTS).tolist()
    for _ in range(_REFINEMENTS):
        misses = {
            c: abs(value - target) for c, value in curve.known.items() if not math.isnan(value)
        }
        if not misses:
            return
        nearest = min(misses, key=misses.__getitem__)
        for low, high in itertools.pairwise(sorted(curve.known)):
            spans_edge_of_domain = (low in misses) != (high in misses)
            if spans_edge_of_domain or nearest in (low, high):
                yield _between(low, high, 0.5)


def _between(low: float, high: float, share: float) -> float:
    """The point this `share` of the way up, on a logarithmic scale if both ends are positive."""
    if share in (0, 1):
        return high if share else low
    return low * (high / low) ** share if low > 0 else low + share * (high - low)


def _bracket(known: dict[float, float], target: float) -> tuple[float, float] | None:
    """Neighbouring constants whose efficiencies lie on either side of the target."""
    for low, high in itertools.pairwise(sorted(known)):
        if known[low] <= target <= known[high] or known[low] >= target >= known[high]:
            return low, high
    return None


def _solve(curve: _EfficiencyCurve, target: float, low: float, high: float) -> float:
    """Brent's method within the bracket."""
    from scipy.optimize import brentq

    def miss(share: float) -> float:
        efficiency = curve.at(_between(low, high, share))
        # A filter that fails counts as having no efficiency, which keeps the bracket valid.
        difference = -target if math.isnan(efficiency) else efficiency - target
        return 0.0 if abs(difference) <= _EFFICIENCY_TOLERANCE * (1 - target) else difference

    root = _between(low, high, brentq(miss, 0, 1, xtol=_BRACKET_TOLERANCE))
    if abs(curve.at(root) - target) <= min(_NOTABLE_MISS, _NOTABLE_SHARE * (1 - target)):
        return root
    efficient = [constant for constant, value in curve.known.items() if value >= target]
    constant = min(efficient, key=lambda each: abs(each - root))
    warn(
        f"the efficiency jumps past {target:g} at the constant {constant:.4g}, where it is "
        f"{curve.at(constant):.3f}. The filter may lose or fail on single paths there; more "
        "paths make such jumps smaller",
        ConvergenceWarning,
    )
    return constant


def _out_of_reach(curve: _EfficiencyCurve, target: float) -> NoReturn:
    reached = {c: value for c, value in curve.known.items() if not math.isnan(value)}
    if not reached:
        first_refusal = next(iter(curve.refusals.values()))
        raise CalibrationError(
            f"family works at no constant that was tried ({first_refusal}); if its domain "
            "is narrow or negative, give bounds"
        )
    holes = [text for c, text in curve.refusals.items() if min(reached) < c < max(reached)]
    raise CalibrationError(
        f"efficiency {target:g} is out of reach: constants from {min(reached):.3g} to "
        f"{max(reached):.3g} give efficiencies from {min(reached.values()):.4g} to "
        f"{max(reached.values()):.4g}" + (f", but {holes[0]}" if holes else "")
    )
