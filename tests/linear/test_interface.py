"""Inputs, results, errors and simulation."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanlib as kl
from tests.models import SPANGL_1, unit_model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.ones((2, 3))}, "transition must have shape"),
        ({"transition": np.eye(2), "observation": [[1], [0]]}, r"observation.*\(m, 2\).*\(2, 1\)"),
        ({"transition": np.eye(2), "observation": [1, 0]}, "observation must have shape"),
        ({"transition": np.eye(2), "initial_mean": [1, 2, 3]}, "initial_mean"),
        ({"state_cov": [1, 2]}, "state_cov must be a scalar or have shape"),
        ({"obs_cov": -1}, "obs_cov must be at least 0"),
        ({"state_cov": [[1, 0.5], [0.4, 1]]}, "state_cov.*not symmetric"),
        ({"state_cov": 1.9 * np.eye(3) - 0.9}, "state_cov.*not positive semi-definite"),
        ({"state_cov": [[1e20, 2], [2, 1e-20]]}, "state_cov.*not positive semi-definite"),
        ({"obs_cov": [[[1]], [[-1]]]}, r"obs_cov\[1\].*negative variance"),
        ({"initial_mean": np.nan}, "initial_mean must be finite"),
        ({"transition": "1"}, "transition must be a regular array"),
        ({"transition": [[1, 2], [3]]}, "transition must be a regular array"),
        ({"transition": 1j}, "transition"),
        ({"transition": np.ones((3, 1, 1)), "obs_offset": np.ones((4, 1))}, "obs_offset has 4"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(kl.InputError, match=message):
        unit_model(**changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kl.Kalman().filter(unit_model(), [1, 2, np.inf]), "y is infinite in row 2"),
        (lambda: kl.Kalman().filter(SPANGL_1, np.ones((2, 5))), r"\(T, 2\).*\(2, 5\)"),
        (lambda: kl.Kalman().filter(SPANGL_1, [1, 2]), r"\(T, 2\)"),
        (lambda: kl.Kalman().filter(unit_model(), []), "at least one row"),
        (lambda: kl.Kalman().filter("model", [1]), "model must be a LinearModel"),
        (lambda: kl.Kalman().filter_many(unit_model(), [[1], [np.inf]]), "series 1, row 0"),
        (lambda: kl.Kalman().filter(unit_model(transition=[[[1]]]), [1, 2]), "only 1 rows"),
        (lambda: kl.Kalman().filter(unit_model(transition=[[[1]]]), [1]).forecast(1), "forecast"),
        (lambda: kl.Kalman().filter(unit_model(transition=9), [np.nan] * 400), "overflows at t"),
        (lambda: unit_model(transition=9).simulate(400, 0), "overflows at time"),
        (lambda: unit_model().simulate(2.5), "T must be a whole number"),
        (lambda: unit_model().simulate(2, rng=-1), "rng"),
        (lambda: unit_model().simulate(2, contamination=0.1), "contamination"),
        (lambda: kl.RLS(1, efficiency=0.9), "b and efficiency"),
        (lambda: kl.RLS(0), "b must be above 0"),
        (lambda: kl.RLS([1, np.nan]), "b must be a number"),
        (lambda: kl.RLS(efficiency=95), "efficiency must be at most 1"),
        (lambda: kl.ACM(3), "a <= b <= c"),
        (lambda: kl.RIC(clip="all"), "clip must be one of"),
        (lambda: kl.Reweighted("sine"), "psi must be"),
        (lambda: kl.Mixture(1), "probability"),
        (lambda: kl.load_dataset("../nile"), "name must be one of"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(kl.InputError, match=message):
        call()


def test_a_model_is_immutable_and_inputs_are_left_alone():
    transition, y = np.eye(2), np.ones((3, 2))
    model = pickle.loads(pickle.dumps(unit_model(transition=transition)))
    with pytest.raises(AttributeError):
        model.transition = transition
    with pytest.raises(ValueError, match="read-only"):
        model.transition[0, 0] = 2
    kl.ACM2().smooth(model, y)
    assert (y == 1).all() and y.flags.writeable and transition.flags.writeable


def test_every_spelling_of_a_gap():
    expected = kl.Kalman().filter(unit_model(), [1, np.nan, 3]).mean
    for y in (
        [1, None, 3],
        np.ma.array([1, np.inf, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"y": [1, np.nan, 3]}, dtype="float32"),
        np.array([3, 0, np.nan, 0, 1])[::-2],
    ):
        assert_array_equal(kl.Kalman().filter(unit_model(), y).mean, expected)


def test_pandas_keeps_its_index():
    y = pd.DataFrame(np.ones((3, 2)), index=pd.date_range("2020-01-01", periods=3, name="day"))
    result = kl.ACM2().smooth(SPANGL_1, y)
    frame = result.to_frame()
    assert list(frame) == ["state_1", "state_2", "sd_1", "sd_2", "weight", "flagged"]
    assert frame.index.equals(y.index) and result.index.equals(y.index)
    assert_allclose(frame["sd_2"] ** 2, result.cov[:, 1, 1])
    many = kl.ACM2().filter_many(SPANGL_1, [y, 2 * y])
    assert_allclose(many.to_frame().loc[(1, y.index[2]), "state_2"], many.mean[1, 2, 1])


def test_means_only():
    y = SPANGL_1.simulate(30, 0).observations
    full, lean = kl.ACM2().filter(SPANGL_1, y), kl.ACM2().filter(SPANGL_1, y, means_only=True)
    assert lean.cov is None and lean.predicted_cov is None
    assert_array_equal(lean.mean, full.mean)
    assert_array_equal(lean.forecast(2).cov, full.forecast(2).cov)


def test_a_stream_survives_bad_input_and_does_not_grow():
    stream = kl.RLS(radius=0.1).online(unit_model())
    first, size = stream.update(1), len(pickle.dumps(stream))
    for bad, message in ((np.inf, "infinite in row 1"), ([1, 2], "shape"), ("x", "real numbers")):
        with pytest.raises(kl.InputError, match=message):
            stream.update(bad)
    assert (stream.time, stream.mean) == (1, first.mean)
    for _ in range(500):
        stream.update(2.0)
    assert first.mean == 0.5 and stream.forecast(1).mean == pytest.approx(2)
    assert len(pickle.dumps(stream)) <= size + 8


def test_a_stream_from_a_later_format_is_refused():
    stream = kl.Kalman().online(unit_model())
    with pytest.raises(kl.InputError, match="format 99"):
        stream.__setstate__(stream.__getstate__() | {"format": 99})


def test_a_python_rule_that_returns_nonsense_is_named():
    class Broken(kl.Rule):
        def correct(self, step):
            return kl.Correction([np.nan], step.classical_cov)

    with pytest.raises(kl.InputError, match=r"mean that correct\(\) returned at t = 1"):
        Broken().filter(unit_model(), [1])


def test_plot_shows_flags_and_keeps_text_as_text(tmp_path):
    y = pd.Series(np.sin(np.arange(9000.0)), name=r"cost $\oops$")
    y[5000] = 1e200
    figure = kl.ACM2().filter(unit_model(), y).plot(tmp_path / "a.png")
    flags = next(line for line in figure.axes[0].lines if "off the scale" in line.get_label())
    assert list(flags.get_xdata()) == [5000] and figure.axes[0].get_ylim()[1] < 5
    assert figure.axes[0].get_ylabel() == y.name
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_simulated_noise_has_the_model_covariances():
    states, y, outliers = SPANGL_1.simulate(200_000, 0)
    assert_allclose(
        np.cov((states[1:] - states[:-1] @ SPANGL_1.transition.T).T), [[3, 2], [2, 3]], 0.02
    )
    assert_allclose(np.cov((y - states @ SPANGL_1.observation.T).T), SPANGL_1.obs_cov, atol=0.03)
    assert not outliers.any()


def test_each_outlier_enters_where_it_should():
    model, at = unit_model(), kl.PointMass(50)
    clean = model.simulate(2000, 1)
    for kind, expected in (
        (kl.AdditiveOutliers(0.1, at), clean.states + 50),
        (kl.AdditiveOutliers(0.1, at, on_top=True), clean.observations + 50),
        (kl.SubstitutiveOutliers(0.1, at), 50),
        (kl.ScaledOutliers(0.1, 4), 4 * clean.observations),
    ):
        states, y, struck = model.simulate(2000, 1, kind)
        assert_array_equal(states, clean.states)
        assert_allclose(y, np.where(struck[:, None], expected, clean.observations))
        assert abs(struck.mean() - 0.1) < 0.03
    states, _, struck = model.simulate(2000, 1, kl.InnovationOutliers(0.1, at))
    assert_array_equal(np.diff(states[:, 0], prepend=0) > 49, struck)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (kl.Normal(3, 4), stats.norm(3, 2)),
        (kl.Cauchy(1, 3), stats.cauchy(1, 3)),
        (kl.Uniform(-25, 25), stats.uniform(-25, 50)),
    ],
)
def test_outlier_distributions(ours, theirs):
    y = unit_model().simulate(5000, 0, kl.SubstitutiveOutliers(1, ours)).observations
    assert stats.kstest(y[:, 0], theirs.cdf).pvalue > 1e-3


def test_import_is_light_and_exports_are_real():
    code = "import sys, kalmanlib; print('pandas' in sys.modules or 'matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
    assert all(hasattr(kl, name) for name in kl.__all__)


def test_masks_and_missing_values_survive_inside_lists():
    masked, nullable = (
        np.ma.masked_equal([1, -999, 3], -999),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
    )
    for ys in ([masked, nullable], [[1, np.ma.masked, 3]]):
        assert_allclose(kl.Kalman().filter_many(unit_model(), ys).mean[:, 2], 16 / 7)


def test_a_warning_raised_as_an_error_leaves_the_stream_unchanged():
    stream = kl.ACM2().online(unit_model(transition=np.ones((10, 1, 1)), state_cov=0.01))
    for _ in range(9):
        stream.update(100.0)
    with warnings.catch_warnings(action="error"), pytest.raises(kl.RejectionWarning):
        stream.update(100.0)
    assert stream.update(0.0).time == 10
    with pytest.raises(kl.InputError, match="only 10 rows"):
        stream.update(0.0)


def test_a_tuning_may_be_a_one_element_array():
    assert kl.RLS(efficiency=[0.9]) == kl.RLS(efficiency=0.9)
    assert (kl.Huber(np.ones(1)), kl.Mixture([0.1])) == (kl.Huber(1), kl.Mixture(0.1))


@pytest.mark.parametrize("noise", [0.3, 3, 6, 7.7])
def test_a_python_rule_may_use_the_textbook_covariance(noise):
    class Textbook(kl.Rule):
        def correct(self, step):
            P = step.predicted_cov
            return kl.Correction(step.classical_mean, P - step.gain @ step.observation @ P)

    model = unit_model(
        transition=[[0.5, 0.3], [1, 0]],
        observation=[[1, 0]],
        state_cov=np.diag([noise, 0]),
        obs_cov=0,
        initial_cov=1,
    )
    ours, theirs = (rule.filter(model, np.arange(10)) for rule in (Textbook(), kl.Kalman()))
    assert_allclose(ours.predicted_cov, theirs.predicted_cov, atol=1e-12)


def test_dates_out_of_order_are_reported():
    y = pd.Series([1.0, 2, 3], pd.date_range("2024-01-01", periods=3))
    for wrong in (y[::-1], y.iloc[[0, 1, 1]], y.to_period()[::-1]):
        with pytest.warns(kl.KalmanlibWarning, match="not in increasing order"):
            kl.Kalman().filter(unit_model(), wrong)


def test_many_pandas_series():
    table = pd.DataFrame(np.ones((4, 3)), pd.period_range("2024-01", periods=4, freq="M"))
    with pytest.raises(kl.InputError, match="got one table"):
        kl.Kalman().filter_many(unit_model(), table)
    result = kl.Kalman().filter_many(unit_model(), [table[column] for column in table])
    assert result.to_frame().loc[2].index.equals(table.index)
    assert str(result.forecast(2).to_frame().loc[1].index[-1]) == "2024-06"
    assert kl.Kalman().filter(unit_model(), [1, 2]).forecast(1).to_frame().index.tolist() == [3]


@pytest.mark.parametrize("gap", [None, pd.NA, np.nan, [None, pd.NA]])
def test_every_spelling_of_a_gap_in_a_stream(gap):
    assert kl.ACM2().online(SPANGL_1).update(gap).cov.tolist() == [[3, 2], [2, 3]]


def test_a_series_that_ends_in_rejections_is_reported():
    with pytest.warns(kl.RejectionWarning, match="the last 4 observations"):
        kl.ACM2().filter(unit_model(), [0] * 9 + [99] * 4)


def test_the_default_rls_suits_a_state_without_noise():
    y = np.random.default_rng(0).normal(size=200)
    y[50] = 1e3
    assert abs(kl.RLS().filter(unit_model(state_cov=0, initial_cov=1), y).mean[-1]) < 0.3


def test_particles_that_have_lost_the_state_say_so():
    with pytest.warns(kl.KalmanlibWarning, match="lost the state"):
        kl.ParticleFilter(1000).filter(unit_model(), np.full(20, 1000), rng=0)
