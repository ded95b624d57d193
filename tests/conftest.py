"""Every test is seeded. `--seed-offset N` replaces all the seeds at once."""

import signal

import hypothesis.core
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# A shell that starts the tests in the background passes SIGINT on as ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--seed-offset",
        type=int,
        default=0,
        metavar="N",
        help="with N above 0, draw other random numbers from every seed",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "pinned_draws: needs the very draws of its seed, to compare them with stored numbers "
        "or with another process; skipped under --seed-offset",
    )
    offset = config.getoption("--seed-offset")
    if offset < 0:
        raise pytest.UsageError(f"--seed-offset must be at least 0, got {offset}")
    settings.register_profile(
        "seeded",
        derandomize=not offset,
        deadline=None,
        database=None,
        max_examples=30,
        suppress_health_check=[HealthCheck.too_slow],
    )
    settings.load_profile("seeded")
    if offset:
        hypothesis.core.global_force_seed = offset
        np.random.default_rng = with_offset(np.random.default_rng, offset)


def with_offset(default_rng, offset):
    """`default_rng`, but with another stream for each seed. Equal seeds still give equal streams.

    The library makes all its generators by this function, so ``rng=3`` is offset too.
    """

    def offset_rng(seed=None):
        if seed is None or isinstance(seed, np.random.Generator | np.random.BitGenerator):
            return default_rng(seed)
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(seed)
        key = (*seed.spawn_key, offset)
        return default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))

    return offset_rng


def pytest_collection_modifyitems(config, items):
    # These compile the common kernels. Run later, other tests would first interpret each of those
    # for as long as it takes to compile.
    items.sort(key=lambda item: item.path.name != "test_compile.py")
    if config.getoption("--seed-offset"):
        for item in items:
            # The examples in docstrings print what their seeds give.
            if item.get_closest_marker("pinned_draws") or isinstance(item, pytest.DoctestItem):
                item.add_marker(pytest.mark.skip(reason="needs the draws of its own seed"))
