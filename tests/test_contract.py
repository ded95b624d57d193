"""What every filter promises, whatever its kind. A new filter joins `cases.ALL`."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from tests.formats import cases

pytestmark = pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
FILTERS = cases.ALL | {
    "wolf": (kl.WoLF(3), cases.LINEAR),
    "variational": (kl.VariationalT(), cases.LINEAR),
}
CLASSES = [kind for name in kl.__all__ if isinstance(kind := getattr(kl, name), type)]
DATES = pd.date_range("2024-01-01", periods=len(cases.Y), freq="MS")
every_filter = pytest.mark.parametrize("name", FILTERS)
every_result = pytest.mark.parametrize(
    ("name", "verb"),
    [(n, v) for n in FILTERS for v in ("filter", "smooth") if hasattr(FILTERS[n][0], v)],
)


def rows(name):
    return cases.Y[:, : FILTERS[name][1].obs_dim].copy()


def call(name, verb, *y):
    method, model = FILTERS[name]
    return getattr(method, verb)(model, *y, **cases.seeded(method))


def assert_same(one, other, tolerance=1e-9):
    for field in ("mean", "cov", "loglik", "obs_mean", "obs_cov"):
        if hasattr(one, field) and hasattr(other, field):
            assert_allclose(getattr(one, field), getattr(other, field), tolerance, 1e-12)


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, pd.Index):
        yield np.asarray(value)
    elif isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(part)
    elif type(value).__module__.startswith("kalmanlib") and hasattr(value, "__dict__"):
        yield from arrays_in(vars(value))


def assert_owns_its_memory(result, *inputs):
    held = list(arrays_in(result))
    assert held
    assert not any(np.shares_memory(own, given) for own in held for given in inputs)


def test_every_exported_filter_is_tried():
    exported = {kind for kind in CLASSES if hasattr(kind, "online")} - {kl.Rule}
    assert exported <= {type(method) for method, _ in FILTERS.values()}


@every_result
def test_a_result(name, verb):
    y, n = rows(name)[:5], len(call(name, "online").mean)
    result = call(name, verb, pd.DataFrame(y, DATES[:5]))
    assert (result.mean.shape, result.cov.shape) == ((5, n), (5, n, n))
    assert result.model is FILTERS[name][1]
    assert result.loglik == pytest.approx(call(name, "loglik", y))
    assert result.to_frame().index.equals(DATES[:5])
    assert result.forecast(2).to_frame().index.equals(DATES[5:7])
    with pytest.raises(AttributeError):
        result.mean = 0
    saved = pickle.dumps([result, result.forecast(1)])
    assert b"kalmanlib._" not in saved
    for twin in (copy.copy(result), copy.deepcopy(result), pickle.loads(saved)[0]):
        assert type(twin) is type(result)
        assert_same(twin.forecast(2), result.forecast(2))
        assert_same(twin.extend(y[:1]), result.extend(y[:1]))


@every_result
def test_extending_equals_one_run_whatever_becomes_of_the_input(name, verb):
    y, whole = rows(name), call(name, verb, rows(name))
    years = np.arange(2000, 2004)
    first = call(name, verb, pd.DataFrame(y[:4], pd.Index(years, copy=False), copy=False))
    longer, before = first.extend(y[4:6]), copy.deepcopy(first)
    assert_owns_its_memory([first, longer, call(name, verb, y)], y, years)
    y[:6], years[:] = 99, 0
    longer = longer.extend(y[6:])
    assert type(longer) is type(whole)
    assert longer.index.tolist() == list(range(2000, 2009))
    assert_same(longer, whole)
    assert_same(first, before)


@every_filter
def test_a_stream(name):
    # A moving grid has other points than the one for a whole series.
    tolerance = 1e-5 if name == "grid" else 1e-9
    y, stream = rows(name), call(name, "online")
    assert (stream.time, stream.loglik) == (0, 0)
    kept = [stream.update(row) for row in y[:5]][-1]
    first = call(name, "filter", y[:5])
    assert_same(stream.forecast(2), first.forecast(2), tolerance)
    y[:5] = stream.mean[:] = stream.cov[:] = 99
    with pytest.raises(kl.InputError, match="infinite in row 5"):
        stream.update(np.full_like(y[0], np.inf))
    whole = call(name, "filter", rows(name))
    for twin in (copy.copy(stream), pickle.loads(pickle.dumps(stream)), stream):
        for row in y[5:]:
            twin.update(row)
        assert twin.time == len(y)
        assert_allclose(twin.mean, whole.mean[-1], tolerance)
        assert_allclose(twin.cov, whole.cov[-1], tolerance, 1e-12)
        assert_allclose(twin.loglik, whole.loglik, tolerance)
    assert_allclose(kept.mean, first.mean[-1], tolerance)


@every_filter
def test_bad_input_is_refused_alike(name):
    y = rows(name)
    result = call(name, "filter", y[:3])
    y[1] = np.inf
    for run in (lambda y: call(name, "filter", y), result.extend):
        with pytest.raises(kl.InputError, match="row 1"):
            run(y[:3])
        with pytest.raises(kl.InputError, match="y must"):
            run(np.zeros((2, 3)))
    with pytest.raises(kl.InputError, match="steps"):
        result.forecast(0)
    with pytest.raises(kl.InputError, match="model"):
        result.extend(y[3:], model="model")


def varying(kind, noise):
    noise = np.reshape(noise, (-1, 1, 1))
    if kind == "curved":
        return cases.CURVED.replace(obs_cov=noise)
    ones = dict.fromkeys(("transition", "observation", "state_cov", "initial_cov"), 1)
    return kl.LinearModel(**ones, initial_mean=0, obs_cov=noise)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (kl.Huber(), "linear"),
        (kl.Extended(kl.Huber()), "curved"),
        (kl.Unscented(), "curved"),
        (kl.ParticleFilter(50), "curved"),
        (kl.GridFilter(bounds=(-15, 15), points=200), "linear"),
    ],
)
def test_a_longer_model_may_not_rewrite_the_old_rows(method, kind, tmp_path):
    y, noise, seed = np.sin(np.arange(6.0)), np.arange(1.0, 7), cases.seeded(method)
    first, longer = method.filter(varying(kind, noise[:4]), y[:4], **seed), varying(kind, noise)
    result = first.extend(y[4:5], model=longer)
    assert_same(result.extend(y[5:]), method.filter(longer, y, **seed))
    assert result.plot(tmp_path / "plot.png", forecast=result.forecast(1)).axes
    with pytest.raises(kl.InputError, match="pass a model="):
        first.extend(y[4:])
    with pytest.raises(kl.InputError, match="must agree"):
        first.extend(y[4:], model=varying(kind, noise[::-1]))


def test_other_results_and_fits_own_their_memory():
    y, x, times = cases.SALES.copy(), cases.PRICES[:30].copy(), np.arange(30.0) ** 1.1
    years = np.arange(1990, 2020)
    table = pd.Series(y, pd.Index(times, copy=False), copy=False)
    fit = kl.fit("local-level", table, exog=x, times=times, robust=False)
    simplex = kl.maximize_likelihood(
        kl.Kalman(), lambda r: varying("linear", [r] * 30), y, {"r": 1}
    )
    made = [
        fit.smooth(),
        kl.fit("local-level", table.set_axis(pd.Index(years, copy=False)), robust=False),
        simplex,
        kl.recursive_regression(x[:, None], y),
        kl.Kalman().filter_many(simplex.model, y.reshape(3, 10)),
    ]
    assert_owns_its_memory(made, y, x, times, years)


@pytest.mark.parametrize("kind", CLASSES)
def test_the_source_of_a_public_class_can_be_shown(kind):
    assert f"class {kind.__name__}" in inspect.getsource(kind)


def test_dir_lists_the_lazy_names():
    assert {*kl.__all__, "robkalman"} <= set(dir(kl))
    assert not hasattr(kl, "analyse")


def subclasses_of(base):
    return [kind for kind in CLASSES if issubclass(kind, base) and kind is not base]


@pytest.mark.parametrize("kind", subclasses_of(kl.Psi))
@pytest.mark.parametrize("method", ["weight", "__call__"])
def test_an_override_of_a_psi_function_is_used(kind, method):
    psi = type("Rejecting", (kind,), {method: lambda self, r: 0 * r})()
    assert (psi(1.0), psi.weight(1.0), psi.derivative(1.0), psi.rho(1.0)) == (0, 0, 0, 0)
    for rule in (kl.ACM(psi=psi), kl.ACM2(psi=psi), kl.Reweighted(psi)):
        assert_ignores_the_data(rule)


@pytest.mark.parametrize("kind", subclasses_of(kl.Rule))
def test_an_override_of_a_rule_is_used(kind):
    class Rejecting(kind):
        def correct(self, step):
            return kl.Correction(step.predicted_mean, step.predicted_cov, weight=0)

    assert_ignores_the_data(Rejecting(3) if kind is kl.WoLF else Rejecting())


@pytest.mark.parametrize("kind", subclasses_of(kl.Rule))
def test_an_override_of_filter_is_used_or_reported(kind):
    class Blind(kind):
        def filter(self, model, y, **options):
            return super().filter(model, 0 * y, **options)

    rule, y = Blind(3) if kind is kl.WoLF else Blind(), np.ones((3, 1))
    model = kl.LinearModel(
        transition=1, observation=1, state_cov=1, obs_cov=1, initial_mean=0, initial_cov=1
    )
    assert not rule.smooth(model, y).mean.any()
    assert rule.loglik(model, y) == rule.loglik(model, 0 * y)
    for use in (
        lambda: rule.online(model),
        lambda: rule.loglik_terms(model, y),
        lambda: rule.filter_many(model, [y, y]),
        lambda: rule.filter(model, y).extend(y),
    ):
        with pytest.warns(kl.KalmanlibWarning, match="Blind overrides filter"):
            use()


def assert_ignores_the_data(rule):
    y = np.ones((3, 1))
    for method, model in [(rule, varying("linear", 1.0 + 0 * y)), (kl.Extended(rule), SAME)]:
        assert not method.filter(model, y).mean.any()
        assert not method.smooth(model, y).mean.any()
        assert not method.online(model).update(y[0]).mean.any()
    assert not rule.filter_many(varying("linear", 1.0 + 0 * y), [y, y]).mean.any()


SAME = kl.NonlinearGaussianModel(
    transition=cases.same,
    observation=cases.same,
    state_cov=1,
    obs_cov=1,
    initial_mean=[0],
    initial_cov=1,
)


def overriding(original, **members):
    """The same object, of a subclass with these members."""
    twin = copy.copy(original)
    object.__setattr__(twin, "__class__", type("Mine", (type(original),), members))
    return twin


def test_no_fast_path_of_the_bayes_filters_ignores_an_override():
    y, seed = cases.Y[:4, 1], {"rng": 1}
    # Densities: the compiled volatility step, the kernels for many particles, tables and grids.
    target = kl.RobustGaussian(c=1.5)
    users = [
        lambda density: kl.ParticleFilter(100, density).filter(cases.SV, y, **seed).mean,
        lambda density: kl.ParticleFilter(5000, density).filter(cases.OWN, y, **seed).mean,
        lambda density: kl.ParticleFilter(100, density).filter(cases.LINEAR, cases.Y, **seed).mean,
        lambda density: kl.FiniteStateFilter(density).smooth(cases.CHAIN, y).mean,
        lambda density: kl.GridFilter(density).filter(cases.SV, y).mean,
        lambda density: kl.impact_function(density, 5, 1, mean=[0, 1]),
        lambda density: kl.efficiency_cost(density),
    ]
    densities = [kl.Gaussian(), cases.ROBUST, kl.StudentT(3), kl.PiecewiseOptimal(3)]
    densities.append(kl.CustomDensity(cases.logistic))
    assert {kind for kind in CLASSES if hasattr(kind, "logpdf")} == set(map(type, densities))
    for density in densities:
        mine = overriding(density, logpdf=lambda self, y, **law: target.logpdf(y, **law))
        for use in users:
            assert_allclose(use(mine), use(target), 1e-8)
    lowered = overriding(
        target, logpdf=lambda self, y, **law: type(target).logpdf(self, y, **law) - 1
    )
    assert kl.GridFilter(lowered).loglik(cases.SV, y) == pytest.approx(
        kl.GridFilter(target).loglik(cases.SV, y) - len(y)
    )
    no_tails = overriding(kl.PiecewiseOptimal(3), thresholds=lambda *_: (-np.inf, np.inf))
    assert_allclose(no_tails.logpdf(y, 1, 2), kl.Gaussian().logpdf(y, 1, 2))

    # Models: a multifractal's classes of states, and its transitions by flipped bits.
    for kind in (kl.MSM, kl.BivariateMSM):
        rows = cases.Y[:4, : kind(2).obs_dim]
        for name, other in (("states", kind(2, m0=1.2)), ("transition", kind(2, gamma1=0.4))):
            mine = overriding(kind(2), **{name: getattr(other, name)})
            assert_same(*(kl.FiniteStateFilter().smooth(each, rows) for each in (mine, other)))
        stuck = overriding(kind(2, gamma1=0.4), transition=np.eye(4), initial=np.eye(4)[3])
        assert_allclose(stuck.simulate(20, **seed).states, 1.5)
        assert_allclose(kl.ParticleFilter(50).filter(stuck, rows, **seed).mean, 1.5)
    high = overriding(cases.SV, stationary_mean=5.0, stationary_std=1e-3)
    assert kl.ParticleFilter(50).online(high, **seed).mean == pytest.approx(5, abs=0.01)

    # Filters: the verbs that have a shorter way than through `filter`.
    for name in ("systematic", "chain", "grid"):
        method, model = FILTERS[name]
        rows, rng = cases.Y[:, : model.obs_dim], cases.seeded(method)

        def clipped(self, model, y, base=type(method), **rng):  # noqa: B008
            return base.filter(self, model, np.clip(y, -1, 1), **rng)

        mine, right = overriding(method, filter=clipped), np.clip(rows, -1, 1)
        assert mine.loglik(model, rows, **rng) == method.loglik(model, right, **rng)
        longer = mine.filter(model, rows[:2], **rng).extend(rows[2:])
        assert_same(longer, method.filter(model, right, **rng))
        if hasattr(method, "smooth"):
            assert_same(mine.smooth(model, rows), method.smooth(model, right))
        with pytest.warns(kl.KalmanlibWarning, match="overrides filter"):
            mine.online(model)
