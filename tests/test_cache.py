"""When code is compiled, and what may happen to it on disk."""

import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from kalmanlib._runtime import cache, jit


def double(x):
    return 2 * x


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("KALMANLIB_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("KALMANLIB_COMPILE", raising=False)
    return tmp_path / "cache"


def new_process():
    return jit.Tiered(double, 2.0, cache.Folder("_linear"))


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
    job = jit.Repeated(kernel, (4,), 0.1)
    assert job.run() == 8 and not kernel.compiled.signatures
    assert [job.run() for _ in range(9)] == [8] * 9 and kernel.compiled.signatures


def test_an_unknown_mode_is_refused(root, monkeypatch):
    monkeypatch.setenv("KALMANLIB_COMPILE", "yes")
    with pytest.raises(ValueError, match="KALMANLIB_COMPILE must be one of"):
        new_process().should_compile(1)


def zeroed(content, start, size):
    return content[:start] + bytes(len(content[start : start + size])) + content[start + size :]


def test_a_damaged_entry_is_a_miss_and_is_replaced(root):
    assert not loads_from_disk()
    (path,) = root.rglob("*.nbc")
    path.write_bytes(zeroed(path.read_bytes(), 4096, 4096))
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_no_kind_of_damage_gets_past_the_checksum(root, monkeypatch):
    compiled = new_process().compiled
    compiled(4)
    (path,) = root.rglob("*.nbc")
    compiled(4.0)
    (other,) = set(root.rglob("*.nbc")) - {path}
    good = path.read_bytes()
    damaged = [other.read_bytes(), good + b"\0", good[1:]]
    for at in [*range(0, len(good), 61), len(good) - 1]:
        flipped = good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]
        damaged += [good[:at], flipped, zeroed(good, at, 4096)]
    # Damaged bytes must not even reach pickle, which would run whatever they spell.
    unpickled = []
    monkeypatch.setattr(cache, "pickle", SimpleNamespace(loads=unpickled.append))
    for content in [*damaged, good]:
        path.write_bytes(content)
        compiled._cache.load_overload(compiled.signatures[0], compiled.targetctx)
        assert len(unpickled) == (content == good)


def test_closures_of_one_function_do_not_share_code(root):
    def times(factor):
        return jit.kernel(lambda x: factor * x, folder=cache.Folder("_linear"))

    kernels = [times(2), times(3), times(2)]
    assert [each(5) for each in kernels] == [10, 15, 10]
    assert [len(each.stats.cache_hits) for each in kernels] == [0, 0, 1]


def test_a_full_disk_only_costs_time(root, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [loads_from_disk(), loads_from_disk()] == [False, False]
    assert not list(root.rglob("*.nbc"))


def test_code_is_not_stored_after_an_upgrade(root, tmp_path, monkeypatch):
    (tmp_path / "rule.py").write_text("old")
    monkeypatch.setattr(cache, "_SHARED_SOURCES", (tmp_path / "rule.py",))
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
    current = cache.Folder("_linear").path
    assert sorted(days[path.name] for path in root.iterdir() if path != current) == [
        1,
        2,
        3,
        9,
        400,
    ]
