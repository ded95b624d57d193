"""The warnings that name a faulty sensor, or say that correlated ones have spoilt the estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest

import kalmanlib as kl
from kalmanlib._cli.main import main

OUTSIDE = "outside all the readings"
BLENDING = [kl.Huber(), kl.Reweighted()]


def sensors(correlation=0.0, count=3, **changes):
    level = {"transition": 1, "observation": np.ones((count, 1)), "state_cov": 0.05}
    noise = correlation + (1 - correlation) * np.eye(count)
    prior = {"obs_cov": noise, "initial_mean": 0, "initial_cov": 1}
    return kl.LinearModel(**level | prior | changes)


def biased(model, columns, size, seed=0, rows=60):
    y = model.simulate(rows, seed).observations
    y[20:, columns] += size
    return y


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return [str(warning.message) for warning in caught]


def streamed(rule, model, y):
    stream = rule.online(model)
    for row in (row for _, row in y.iterrows()) if isinstance(y, pd.DataFrame) else y:
        stream.update(row)


def every_way(rule, model, y):
    """The messages of each way to filter these rows."""
    curved = kl.NonlinearGaussianModel(
        transition=lambda x, t: x,
        observation=lambda x, t: model.observation @ x,
        **{key: getattr(model, key) for key in ("state_cov", "obs_cov", "initial_mean")},
        initial_cov=model.initial_cov,
    )
    varying = model.replace(obs_cov=np.tile(model.obs_cov, (len(y) + 5, 1, 1)))
    yield said(rule.filter, model, y)
    yield said(rule.filter, model, y, means_only=True)
    yield said(rule.smooth, model, y)
    yield said(rule.filter_many, model, [y[:15], y])
    yield said(rule.filter(varying, y[:15]).extend, y[15:])
    yield said(streamed, rule, varying, y)
    yield said(kl.Extended(rule).filter, curved, y)
    yield said(streamed, kl.Extended(rule), curved, y)


@pytest.mark.parametrize("rule", BLENDING)
def test_an_estimate_outside_all_the_readings_is_reported(rule):
    y = np.array([[0, 0, 0]] * 20 + [[15.0, 0, 0]] * 40)
    with pytest.warns(kl.KalmanlibWarning, match=OUTSIDE):
        level = rule.filter(sensors(0.8), y).mean[:, 0]
    third = np.flatnonzero(level < -2)[2] + 1
    for (message,) in every_way(rule, sensors(0.8), y):
        assert message.startswith(f"at t = {third} ")
        assert "use Switching" in message


def test_harm_is_found_late_in_a_long_series_with_offsets():
    offset = np.array([15.0, 0, 0])
    y = np.array([[0, 0, 0]] * 6000 + [[15.0, 0, 0]] * 40) + offset
    with pytest.warns(kl.KalmanlibWarning, match=OUTSIDE) as caught:
        level = kl.Reweighted().filter(sensors(0.8, obs_offset=offset), y).mean[:, 0]
    assert str(caught[0].message).startswith(f"at t = {np.flatnonzero(level < -2)[2] + 1} ")


@pytest.mark.parametrize("rule", BLENDING)
@pytest.mark.parametrize("seed", range(3))
def test_the_warning_follows_the_harm(rule, seed):
    def warns(model, y):
        return any(OUTSIDE in message for message in said(rule.filter, model, y))

    strong = sensors(0.8)
    assert warns(strong, biased(strong, seed, -15, seed))
    # One level is spoilt while another is not, in other units.
    units = np.diag([1, 1, 1, 1e4, 1e4, 1e4])
    two = strong.replace(
        transition=np.eye(2),
        observation=units @ np.kron(np.eye(2), np.ones((3, 1))),
        obs_cov=units @ np.kron(np.eye(2), strong.obs_cov) @ units,
        **{"state_cov": 0.05, "initial_mean": 0, "initial_cov": 1},
        **{"state_offset": 0, "obs_offset": 0},
    )
    assert warns(two, biased(two, 1, 15, seed))
    # A single reading suffices if the state moves freely.
    assert warns(sensors(0.8, state_cov=25), [[0, 0, 0], [15, 0, 0]])

    assert not warns(sensors(0), biased(sensors(0), 0, 15, seed))
    assert not warns(strong, biased(strong, [0, 1, 2], 15, seed))
    y = strong.simulate(300, seed).observations
    y[5::20, seed] += 15
    assert not warns(strong, y)


@pytest.mark.parametrize("column", range(3))
def test_a_stuck_sensor_is_named(column):
    y = np.linspace(0, 12, 60)[:, None].repeat(3, axis=1)
    y[20:, column] = -6
    model, frame = sensors(state_cov=0.1), pd.DataFrame(y, columns=list("abc"))
    for messages in every_way(kl.ACM2(), model, frame):
        assert f"sensor '{'abc'[column]}' disagrees" in messages[0]
        assert "use Switching" in messages[0]
        assert "level shift" not in messages[0]
    assert f"column {column} (counting from 0) disagrees" in said(kl.ACM2().filter, model, y)[0]


@pytest.mark.parametrize("rule", [kl.ACM(), kl.ACM2(), kl.WoLF(5, "tmd")])
@pytest.mark.parametrize(("count", "correlation"), [(2, 0), (3, 0.8), (5, 0.3)])
def test_a_biased_sensor_is_told_from_a_jump(rule, count, correlation):
    model = sensors(correlation, count)
    for column in range(count):
        y = biased(model, column, 20 * (-1) ** column, column)
        y[[22, 25], [0, 1]] = y[23] = np.nan
        assert f"column {column} (counting from 0) disagrees" in said(rule.filter, model, y)[0]
    (message,) = said(rule.filter, model, biased(model, slice(None), 30))
    assert "level shift" in message
    assert "sensor" not in message


def test_sensors_that_cannot_be_told_apart():
    model = sensors(count=5)
    (message,) = said(kl.ACM2().filter, model, biased(model, [1, 3], [20, -30]))
    assert "several sensors disagree, most of all the sensor in column 3" in message
    # The second is too noisy to contradict the first.
    model = sensors(count=2, obs_cov=np.diag([1, 1e4]))
    (message,) = said(kl.ACM2().filter, model, biased(model, 0, 30))
    assert "level shift" in message
    assert "only the sensor in column 0 (counting from 0) is far off" in message


def test_the_command_names_the_column(tmp_path, capsys):
    model, data, file = sensors(), tmp_path / "y.csv", tmp_path / "model.toml"
    pd.DataFrame(biased(model, 1, 20), columns=["north", "roof", "yard"]).to_csv(data, index=False)
    kl.save_model(model, file)
    with warnings.catch_warnings(action="default"):
        main(["filter", str(data), "--model", str(file)])
    output = capsys.readouterr().err
    assert "sensor 'roof' disagrees" in output
    assert "use --method switching" in output
