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


def refuse_writing_under(root, monkeypatch):
    """Permissions would not stop a test that runs as root."""
    touch = Path.touch

    def refusing(path, *arguments, **options):
        if root in path.parents:
            raise PermissionError(13, "Permission denied")
        touch(path, *arguments, **options)

    monkeypatch.setattr(Path, "touch", refusing)


@pytest.mark.parametrize("has_second_cache", [True, False])
def test_a_cache_that_cannot_be_written_is_read(root, tmp_path, monkeypatch, has_second_cache):
    assert new_process().should_compile(10) and not loads_from_disk()
    filled = set(root.rglob("*"))
    roots = [root, tmp_path / "second"] if has_second_cache else [root]
    monkeypatch.setattr(cache, "roots", lambda: iter(roots))
    refuse_writing_under(root, monkeypatch)
    assert new_process().should_compile(1e-9) and loads_from_disk()
    assert new_process().compiled(0.25) == 0.5
    assert set(root.rglob("*")) == filled
    assert len(list(tmp_path.glob("second/*/*.nbc"))) == int(has_second_cache)


def test_a_chosen_cache_is_filled_although_a_later_one_has_the_code(root, tmp_path, monkeypatch):
    assert not loads_from_disk()
    monkeypatch.setattr(cache, "roots", lambda: iter([tmp_path / "chosen", root]))
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs Unix permissions")
def test_other_users_may_read_the_cache_but_not_write_it(root):
    umask = os.umask(0)
    try:
        assert not loads_from_disk()
    finally:
        os.umask(umask)
    (entry,) = root.rglob("*.nbc")
    modes = [path.stat().st_mode & 0o777 for path in (root, entry.parent, entry)]
    assert modes == [0o755, 0o755, 0o644]


@pytest.mark.skipif(not hasattr(os, "getuid") or os.getuid() != 0, reason="only root can chown")
@pytest.mark.parametrize("part", ["nothing", "root", "folder", "entry"])
def test_the_code_of_root_is_run_but_not_that_of_another_user(root, monkeypatch, part):
    assert not loads_from_disk()
    (entry,) = root.rglob("*.nbc")
    if part != "nothing":
        os.chown({"root": root, "folder": entry.parent, "entry": entry}[part], 1001, -1)
    monkeypatch.setattr(cache, "roots", lambda: iter([root]))
    monkeypatch.setattr(os, "getuid", lambda: 1000)
    refuse_writing_under(root, monkeypatch)
    assert loads_from_disk() == (part == "nothing")
