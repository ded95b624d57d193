"""`reproductions.study`, and a study's checkpoints."""

import subprocess
import sys

import numpy as np
import pytest

import kalmanlib as kl
import reproductions
from reproductions._catalogue import Item, discover
from reproductions._run import Run

IDS = [
    *(f"calvet2013/figure{number}" for number in (1, 5, 6, 7)),
    *(f"ruckdeschel2000/figure{number}" for number in range(3, 9)),
    *(f"spangl2025/table{number}" for number in (1, 2, 3)),
]


def test_every_study_loads_without_the_slow_libraries():
    code = (
        f"import sys, reproductions\nfor name in {IDS}: reproductions.study(name)\n"
        "print([name for name in ('matplotlib', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert [item.id for item in discover() if item.has_study] == IDS


@pytest.mark.parametrize("wrong", ["spangl2025/table4", "spangl2025", "cipra1991/table1", None])
def test_a_wrong_id_gets_the_right_ones(wrong):
    with pytest.raises(kl.InputError, match=f"choose from {', '.join(IDS)}$"):
        reproductions.study(wrong)


@pytest.mark.parametrize("name", [*IDS[-3:], "calvet2013/figure6"])
def test_the_printed_values_are_the_data_sets(name):
    study, table = reproductions.study(name), kl.load_dataset(name.replace("/", "_"))
    assert study.printed == table[list(study.scenarios)].to_dict("index")


def test_calvets_sizes_are_the_papers():
    study = reproductions.study("calvet2013/figure7")
    assert (study.paths, study.steps) == (100, 1000)
    assert study.filters["RobPF"] == kl.ParticleFilter(
        10_000, kl.RobustGaussian(7.2646), threads=1, progress=False
    )


def test_a_further_filter_stands_beside_the_printed_ones():
    study = reproductions.study("spangl2025/table3").replace(paths=3)
    mine = study.replace(filters={"cKF": study.filters["cKF"], "mine": kl.Huber()})
    printed = mine.run(rng=0).to_frame()["printed"]
    assert printed["20%", "cKF"] == 3.59 and np.isnan(printed["20%", "mine"])
    assert not study.replace(steps=36).printed


def test_an_item_has_the_numbers_of_its_study():
    run = Run(Item("ruckdeschel2000", "figure4"), seed=5).execute()
    result = reproductions.study("ruckdeschel2000/figure4").replace(paths=150).run(rng=5)
    found = run.tables[0].ours["mean squared error"]
    np.testing.assert_array_equal(found, result.to_frame()["mean"])


@pytest.mark.parametrize("name", ["calvet2013/figure5", "calvet2013/figure7"])
@pytest.mark.parametrize("on_top", [True, False])
def test_calvets_exact_filter_follows_the_scenario(name, on_top):
    """If every date has an outlier, a standard filter with the outliers' law is the exact one."""
    study = reproductions.study(name)
    if isinstance(study.model, kl.LinearModel):
        model, method = study.model, kl.Kalman()
        informed = model.replace(obs_cov=10 if on_top else 9, obs_offset=2)
    else:
        chain = {"transition": [[0.9, 0.1], [0.3, 0.7]]}
        model = kl.FiniteStateModel(**chain, obs_mean=[0, 3], obs_cov=[1, 4])
        method = kl.FiniteStateFilter()
        informed = kl.FiniteStateModel(**chain, obs_mean=[2, 5], obs_cov=[10, 13] if on_top else 9)
    result = study.replace(
        model=model,
        steps=10,
        paths=2,
        filters={"informed": method, "plain": method},
        filter_model={"informed": informed},
        scenarios={"always": kl.AdditiveOutliers(1, kl.Normal(2, 9), on_top=on_top)},
    ).run(rng=0)
    ((informed_losses, plain_losses),) = result.errors
    np.testing.assert_allclose(informed_losses, 0, atol=1e-10)
    assert (plain_losses > 1e-6).all()


def test_calvets_loss_refuses_outliers_that_have_no_exact_filter():
    study = reproductions.study("calvet2013/figure7").replace(
        steps=5,
        paths=1,
        filters={"KF": kl.Kalman()},
        scenarios={"Cauchy": kl.AdditiveOutliers(0.1, kl.Cauchy())},
    )
    with pytest.raises(kl.InputError, match="give the study another loss"):
        study.run(rng=0)


def test_an_interrupted_study_resumes(toy, tmp_path):
    calls = []

    def observed(model, y):
        calls.append(y)
        if len(calls) == 60:  # in the third task of 25 paths
            raise KeyboardInterrupt
        return y

    model = kl.StochasticVolatility()
    study = kl.Study(model=model, steps=3, paths=100, filters={"y": observed})

    def attempt(seed=0):
        run = Run(Item("toy", "gated"), seed=seed, checkpoints=tmp_path)
        return run, run.study(study)

    with pytest.raises(KeyboardInterrupt):
        attempt()
    run, resumed = attempt()
    assert (run.resumed, run.computed, len(calls)) == (2, 2, 110)
    whole = study.run(rng=0)
    np.testing.assert_array_equal(resumed.errors, whole.errors)
    np.testing.assert_array_equal(resumed.lost, whole.lost)
    run.study(study.replace(loss="median"))
    assert run.resumed == 2 and attempt(seed=1)[0].resumed == 0


def test_a_filter_that_fails_on_a_path_fails_the_item_every_time(toy, tmp_path):
    filters = {"broken": lambda model, y: 1 / 0}
    study = kl.Study(model=kl.StochasticVolatility(), steps=3, paths=2, filters=filters)
    for _ in range(2):
        run = Run(Item("toy", "gated"), checkpoints=tmp_path)
        with pytest.warns(kl.KalmanlibWarning), pytest.raises(RuntimeError, match="ZeroDivision"):
            run.study(study)
