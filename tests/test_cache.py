"""When code is compiled, and what may happen to it on disk."""

import os
import time

import numba.core.caching
import pytest

from kalmanlib import _cache, _jit


def double(x):
    return 2 * x


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("KALMANLIB_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("KALMANLIB_COMPILE", raising=False)
    return tmp_path / "cache"


def new_process():
    return _jit.Tiered(double, 2.0, _cache.Folder("_linear"))


def loads_from_disk():
    compiled = new_process().compiled
    assert compiled(4) == 8
    return bool(compiled.stats.cache_hits)


def test_many_small_jobs_end_up_compiled(root):
    kernel = new_process()
    choices = [kernel.should_compile(2**-6) for _ in range(200)]
    assert choices == [False] * 127 + [True] * 73
    assert new_process().should_compile(1e-9)


def test_so_do_many_small_processes_and_a_bound_job(root):
    assert [new_process().should_compile(0.5) for _ in range(3)] == [False] * 3
    kernel = new_process()
    job = _jit.Repeated(kernel, (4,), 0.1)
    assert job.run() == 8 and not kernel.compiled.signatures
    assert [job.run() for _ in range(9)] == [8] * 9 and kernel.compiled.signatures


def test_an_unknown_mode_is_refused(root, monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "yes")
    with pytest.raises(ValueError, match="KALMANLIB_COMPILE must be one of"):
        new_process().should_compile(1)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_entry_is_a_miss_and_is_replaced(root, pattern, share):
    assert not loads_from_disk()
    (path,) = root.rglob(pattern)
    os.truncate(path, int(share * path.stat().st_size))
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_a_full_disk_only_costs_time(root, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", full)
    assert [loads_from_disk(), loads_from_disk()] == [False, False]


def test_code_is_not_stored_after_an_upgrade(root, tmp_path, monkeypatch):
    (tmp_path / "rule.py").write_text("old")
    monkeypatch.setattr(_cache, "_SHARED_SOURCES", (tmp_path / "rule.py",))
    running = new_process()
    (tmp_path / "rule.py").write_text("new")
    assert running.compiled(4) == 8
    assert not list(root.rglob("*.nbc"))
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_old_folders_are_pruned(root):
    days = {f"linear-{i:016x}": i for i in range(1, 6)}
    days |= {f"nonlinear-{1:016x}": 9, f"nonlinear-{2:016x}": 40, f"thesis-{0:016x}": 400}
    for name, age in days.items():
        (root / name / "inner").mkdir(parents=True)
        os.utime(root / name, (time.time() - 86_400 * age,) * 2)
    current = _cache.Folder("_linear").path
    assert sorted(days[path.name] for path in root.iterdir() if path != current) == [
        1,
        2,
        3,
        9,
        400,
    ]
