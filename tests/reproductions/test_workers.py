"""Replicates give the same numbers wherever they run, and whatever is killed on the way."""

import json
import signal
import socket
import sys

import numpy as np
import pandas as pd
import psutil
import pytest

from kalmanlib import Kalman
from kalmanlib._cli.filter import _Filtering
from kalmanlib._cli.groups import run_groups
from kalmanlib._cli.inputs import READING_KEYWORDS
from kalmanlib._cli.main import main
from kalmanlib._files.options import Reading
from kalmanlib._files.series import Series
from kalmanlib._runtime import workers
from reproductions import _tasks
from reproductions._catalogue import Item
from reproductions._run import Run
from tests.models import RUCKDESCHEL

# The command-line scheduler serves HTTP even without a dashboard, so its address is set too.
SCHEDULER = """
import asyncio, pathlib, sys, distributed
async def serve():
    async with distributed.Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0"
    ) as scheduler:
        pathlib.Path(sys.argv[1]).write_text(scheduler.address)
        await scheduler.finished()
asyncio.run(serve())
"""
WORKER = """
import asyncio, sys, distributed
async def serve():
    async with distributed.Worker(
        sys.argv[1], host="127.0.0.1", nthreads=1, dashboard=False,
        dashboard_address="127.0.0.1:0", local_directory=sys.argv[2],
    ) as worker:
        await worker.finished()
asyncio.run(serve())
"""


class Cluster:
    def __init__(self, toy, workers):
        file = toy.root / "address"
        self.scheduler = toy.python("-c", SCHEDULER, file)
        toy.wait_until(lambda: file.exists() and file.read_text())
        self.address = file.read_text()
        assert self.address.startswith("tcp://127.0.0.1:")
        for _ in range(workers):
            toy.python("-c", WORKER, self.address, toy.root)


def expected_numbers():
    return np.array([_tasks.generator(0, "toy_tasks.gated", i).normal(size=3) for i in range(20)])


def assert_complete(out):
    found = np.loadtxt(out / "toy" / "gated-data.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(found, expected_numbers())
    return json.loads((out / "report.json").read_text())["items"][0]["tasks"]


def stored(out):
    return list((out / "checkpoints").rglob("[0-9]*.npy"))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(params=["local", "cluster"])
def where(request, toy):
    if request.param == "local":
        return ["--jobs", "2"]
    return ["--scheduler", Cluster(toy, workers=2).address]


def test_one_process_gives_the_same_numbers(toy, tmp_path):
    toy.open_gate()
    assert main(["reproduce", "toy/gated", "--jobs", "1", "--out", str(tmp_path)]) == 0
    assert assert_complete(tmp_path) == {"computed": 20, "resumed": 0}


@pytest.mark.filterwarnings("ignore:.*no workers yet")
def test_the_groups_of_a_long_table_run_on_a_cluster(toy):
    table = pd.DataFrame({"y": [1.0, 2]})
    options = Reading(**dict.fromkeys(READING_KEYWORDS) | {"skip": 0, "spacing": "check"})
    groups = [
        Series("data", options, table * k, np.arange(2), False, group={"k": str(k)}) for k in (1, 5)
    ]
    model = RUCKDESCHEL[1][0]
    job = _Filtering(
        "file", model, {"log": False}, Kalman(), {}, "kalman", False, 0, True, False, None
    )
    remote = run_groups(job, groups, None, Cluster(toy, workers=1).address)
    pd.testing.assert_frame_equal(remote.table, run_groups(job, groups, 1).table)


@pytest.mark.pinned_draws
def test_a_killed_worker_changes_nothing(toy, where, tmp_path):
    command = toy.command("toy/gated", "--out", tmp_path, *where)
    toy.waiting_workers(2)[0].kill()
    toy.open_gate()
    assert command.wait(120) == 0
    assert_complete(tmp_path)


@pytest.mark.pinned_draws
def test_a_killed_command_resumes(toy, where, tmp_path):
    command = toy.command("toy/gated", "--out", tmp_path, *where)
    workers = toy.waiting_workers(2)
    toy.wait_until(lambda: len(stored(tmp_path)) >= 5)
    command.kill()
    command.wait()
    if "--jobs" in where:
        toy.wait_until(lambda: all(map(has_ended, workers)))
    finished = len(stored(tmp_path))
    assert not (tmp_path / "report.json").exists()
    toy.open_gate()
    assert toy.command("toy/gated", "--out", tmp_path, *where).wait(120) == 0
    assert assert_complete(tmp_path) == {"computed": 20 - finished, "resumed": finished}


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_an_interrupt_does_not_wait_for_running_tasks(toy, tmp_path):
    command = toy.command("toy/gated", "--out", tmp_path, "--jobs", 2)
    workers = toy.waiting_workers(2)
    command.send_signal(signal.SIGINT)
    assert command.wait(60) == 130
    assert all(map(has_ended, workers))


def test_a_lost_scheduler_stops_the_run_without_a_verdict(toy, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "1s")
    cluster = Cluster(toy, workers=1)
    command = toy.command("toy/gated", "--out", tmp_path, "--scheduler", cluster.address)
    toy.waiting_workers(1)
    cluster.scheduler.kill()
    assert command.wait(120) == 1
    assert not (tmp_path / "report.json").exists()


def test_an_unreachable_scheduler_is_one_line(toy, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:  # ours, and not listening
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main(["reproduce", "--scheduler", address, "--out", str(tmp_path / "out")]) == 1
    assert capsys.readouterr().err.startswith(f"error: cannot reach a Dask scheduler at {address}")
    assert not (tmp_path / "out").exists()


def test_a_worker_with_other_code_is_refused():
    with pytest.raises(workers.WorkerError, match=r"a worker has kalmanlib .* has another"):
        workers._compute_remotely(None, "another")


def test_workers_that_keep_dying_stop_the_run(toy, monkeypatch):
    import toy_tasks

    monkeypatch.setattr(workers, "_RESTARTS", 1)
    run = Run(Item("toy", "gated"), workers=workers.LocalWorkers(1))
    with pytest.raises(workers.WorkerError, match="keep dying"):
        run.replicates(toy_tasks.fatal, 1)


@pytest.mark.parametrize(("platform", "cores"), [("win32", 61), ("linux", 128)])
def test_windows_gets_no_more_processes_than_it_allows(monkeypatch, platform, cores):
    monkeypatch.setattr(sys, "platform", platform)
    assert workers.start_workers(128, None).cores == cores


def test_checkpoints_are_keyed_by_item_settings_seed_and_version(toy, tmp_path, monkeypatch):
    import toy_tasks

    def resumed(name="gated", seed=0, count=3, **settings):
        run = Run(Item("toy", name), seed=seed, checkpoints=tmp_path)
        run.replicates(toy_tasks.draw, count, **{"shift": np.float64(1)} | settings)
        return run.resumed

    assert [resumed(), resumed(), resumed(count=5)] == [0, 3, 3]
    assert [resumed(name="figure2"), resumed(seed=1), resumed(shift=1 + 1e-15)] == [0, 0, 0]
    monkeypatch.setattr(_tasks, "code_version", lambda: "another")
    assert resumed() == 0


@pytest.mark.parametrize("kept", [0, 20, 130])
def test_a_damaged_checkpoint_is_recomputed(toy, tmp_path, kept):
    import toy_tasks

    run = Run(Item("toy", "gated"), checkpoints=tmp_path / "checkpoints")
    first = run.replicates(toy_tasks.draw, 3)
    damaged = stored(tmp_path)[0]
    damaged.write_bytes(damaged.read_bytes()[:kept])
    np.testing.assert_array_equal(run.replicates(toy_tasks.draw, 3), first)
    assert (run.computed, run.resumed) == (4, 2)


def test_cases_share_draws_and_replicates_do_not(toy):
    import toy_tasks

    values = Run(Item("toy", "gated")).replicates(toy_tasks.draw, 4, [{}, {"shift": 10}], size=2)
    assert values.shape == (2, 4, 2)
    np.testing.assert_allclose(values[1] - values[0], 10)
    assert len(np.unique(values[0])) == 8
