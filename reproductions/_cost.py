"""How long a run will take, from the cost that each item states."""

import timeit
from collections.abc import Mapping

from reproductions._catalogue import Item

# The machine on which the items' costs were measured, with all its cores at work, took this long
# for the probe at best, and this long to start and to compile what each paper needs.
_PROBE_SECONDS = 0.012
_START_SECONDS = 5
_COMPILE_SECONDS = {"calvet2013": 20}
_OTHER_COMPILE_SECONDS = 10


def paper_cost(scales: Mapping[Item, str], cores: int) -> str:
    """The total, and a line for each costly item."""
    costs = {item.id: item.core_seconds(scale) for item, scale in scales.items()}
    total = sum(costs.values())
    lines = [
        f"Estimated cost at paper scale: {total / 3600:.3g} core-hours, "
        f"or about {_duration(total / cores)} on {_cores(cores)}."
    ]
    lines += [f"  {name:<26}{_duration(s)} of one core" for name, s in costs.items() if s >= 60]
    return "\n".join(lines)


def forecast(scales: Mapping[Item, str], cores: int) -> str:
    """The time on this machine, whose speed is probed for a fraction of a second."""
    slowness = min(timeit.repeat("sum(i * i for i in range(200_000))", number=1, repeat=20))
    slowness /= _PROBE_SECONDS
    costs = [item.core_seconds(scale) for item, scale in scales.items()]
    # At the quick scale, little within an item is worth sharing out.
    longest = max(costs) if "quick" in scales.values() else 0
    warm = _START_SECONDS + max(sum(costs) / cores, longest)
    papers = {item.paper for item in scales}
    compiling = [_COMPILE_SECONDS.get(paper, _OTHER_COMPILE_SECONDS) for paper in papers]
    cold = warm + max(sum(compiling) / cores, *compiling)
    first, later = _duration(slowness * cold), _duration(slowness * warm)
    cached = f", or {later} if an earlier run has compiled the filters" * (warm < 0.9 * cold)
    return f"This will take about {first} on {_cores(cores)}{cached}."


def _cores(count: int) -> str:
    return f"{count} core{'s' * (count > 1)}"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(5 * round(seconds / 5), 5)} seconds"
