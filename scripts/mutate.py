"""Would `kalmanlib reproduce` notice a slip? Change one operator or constant at a time, and see.

Usage: python scripts/mutate.py [FILE | WORD ...] [--journal FILE]

Each mutant runs interpreted in a forked process, against the groups of checks that reach its line,
until one fails. No file is changed. Survivors that mutation_survivors.toml does not explain are
printed, and so are its entries whose code is gone; the exit status is then 1. An entry that is
caught is only printed, since at the edge of rounding that depends on the processor.
"""

import argparse
import gc
import hashlib
import importlib
import os
import re
import resource
import signal
import sys
import time
import tomllib
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from _mutants import Mutant, mutants

ROOT = Path(__file__).resolve().parent.parent
SURVIVORS = Path(__file__).with_name("mutation_survivors.toml")
TARGETS = {
    "_linear/rules": "*",
    "_linear/calibration": "*",
    "_linear/engine": "large measures spectral",
    "_linear/smoothing": "backward information rts",
    "_linear": "psi psi_shapes schedules",
    "_estimation": "em_step regression",
    "_nonlinear/densities": "*",
}
NO_PAPER = ("switching", "variational", "wolf")  # no item covers these rules
# Nor do the papers have these parts of the other files, which the test suite checks. Each pattern
# is matched against the start of a mutant's name.
OUTSIDE_THE_PAPERS = (
    # A user's own psi function.
    r"linear/psi_shapes(:|\._own_evaluator|\._checked_methods|\.own_shape)",
    r"linear/psi(: _MAX_QUADRATURE|\.Psi\._(shape|weights|integral))",
    r"linear/psi\.Psi\.(__call__|weight): .*(overrides|_weights|np\.where\(residuals|sizes)",
    # A user's own subclass of a density, or functions that round to single precision.
    r"densities/\w+[\w.]*\.(_precision|precision_of|_needs_center|checked_log_densities)\b",
    r"densities/custom\.CustomDensity\._line_integral: .*DensityArguments\(mean\[:",
    r"densities/\w+\.\w+\.(_is_built_in|_uses_center|_has_scale|_is_normalised):",
    # Whether a warning is given, or a rule's constants are refused.
    r"rules/\w+\.\w+\._require_dims:",
    r"rules/\w+\.\w+[.:] ?(_blends_sensors|_corrects_beyond_gain|_needs_obs_noise)",
    r"rules/ric\.RIC\._run:",
    r"smoothing/rts: _DIVERGED",
)
PAPERS = ("calvet2013", "cipra1991", "ruckdeschel2000", "spangl2025")
ITEMS = (*(f"{paper}/equations" for paper in PAPERS), "ruckdeschel2000/routines")
_PACKAGES = ("kalmanlib", "quantlets", "reproductions")
_SLOWDOWN, _MEMORY = 10, 6 * 2**30  # beyond these, a mutant counts as running away


class _Noticed(BaseException):
    """A check has failed, so the rest of its group need not run."""


@dataclass
class Profile:
    """The lines that a group of checks reaches, and its time."""

    index: int
    lines: set[tuple[str, int]]
    seconds: float


def all_mutants() -> Iterator[Mutant]:
    for folder, names in TARGETS.items():
        for name in names.split():
            if not (paths := sorted((ROOT / "kalmanlib" / folder).glob(f"{name}.py"))):
                sys.exit(f"error: {folder}/{name}.py is gone; update TARGETS")
            for path in paths:
                if path.stem not in NO_PAPER:
                    found = mutants(path, f"{path.parent.name.strip('_')}/{path.stem}")
                    yield from (mutant for mutant in found if _is_in_a_paper(mutant))


def _is_in_a_paper(mutant: Mutant) -> bool:
    return not any(re.match(pattern, mutant.key) for pattern in OUTSIDE_THE_PAPERS)


def explained() -> dict[str, str]:
    """The kind of each listed survivor."""
    kinds = tomllib.loads(SURVIVORS.read_text(encoding="utf-8"))
    return {key: kind for kind in kinds for entry in kinds[kind] for key in entry["mutants"]}


def load_groups() -> list[Callable[[], bool]]:
    """Functions that tell whether their checks hold."""
    from reproductions._catalogue import Item
    from reproductions._generic import run_groups
    from reproductions._run import Run

    class ShortRun(Run):
        def _add(self, *arguments: Any, **options: Any) -> None:
            super()._add(*arguments, **options)
            if not self.checks[-1].passed:
                raise _Noticed

    def holds(item: str, group: Any) -> bool:
        try:
            run_groups(ShortRun(Item(*item.split("/"))), [group])
        except _Noticed:
            return False
        return True

    modules = {i: importlib.import_module(f"reproductions.{i.replace('/', '.')}") for i in ITEMS}
    return [
        lambda item=item, group=group: holds(item, group)
        for item, module in modules.items()
        for group in getattr(module, "GROUPS", [module.reproduce])
    ]


def forget_results() -> None:
    """The library's caches would hide a mutant. The checks' own hold only references."""
    for cached in gc.get_objects():
        if type(cached).__name__ == "_lru_cache_wrapper" and _is_library(cached.__wrapped__):
            cached.cache_clear()


def _is_library(function: Any) -> bool:
    return getattr(function, "__module__", "").startswith(_PACKAGES[:2])


def profile(index: int, group: Callable[[], bool], files: set[str]) -> Profile:
    lines = set()

    def trace(frame: Any, event: str, _: Any) -> Any:
        lines.add((frame.f_code.co_filename, frame.f_lineno))
        return trace

    forget_results()
    sys.settrace(lambda frame, *_: trace if frame.f_code.co_filename in files else None)
    passed = group()
    sys.settrace(None)
    if not passed:
        sys.exit(f"error: a check fails unmutated; run `kalmanlib reproduce {' '.join(ITEMS)}`")
    start = time.process_time()
    group()
    return Profile(index, lines, time.process_time() - start)


def _nested(code: CodeType) -> Iterator[CodeType]:
    for part in code.co_consts:
        if isinstance(part, CodeType):
            yield part
            yield from _nested(part)


def plant(mutant: Mutant, functions: list[FunctionType]) -> None:
    """Give the module's live functions their changed code."""
    codes = {(code.co_qualname, code.co_firstlineno): code for code in _nested(mutant.compile())}
    for function in functions:
        if function.__code__.co_filename == str(mutant.path):
            function.__code__ = codes[
                function.__code__.co_qualname, function.__code__.co_firstlineno
            ]


def import_afresh(mutant: Mutant) -> None:
    """For defaults and constants, which are evaluated on import."""
    for name in [name for name in sys.modules if name.startswith(_PACKAGES)]:
        del sys.modules[name]
    usual, code = SourceFileLoader.get_code, mutant.compile()
    SourceFileLoader.get_code = lambda self, name: (
        code if self.path == str(mutant.path) else usual(self, name)
    )


class Trials:
    """Tries mutants, each in a copy of this process."""

    def __init__(self, files: set[str]) -> None:
        self.groups = load_groups()
        self.profiles = [profile(i, group, files) for i, group in enumerate(self.groups)]
        forget_results()
        functions = (each for each in gc.get_objects() if type(each) is FunctionType)
        self.functions = [each for each in functions if each.__code__.co_filename in files]
        self.caught = Counter[tuple[str, int]]()
        gc.freeze()

    def survives(self, mutant: Mutant) -> bool:
        file, scope = str(mutant.path), mutant.key.partition(":")[0]
        if mutant.at_import:
            relevant = [p for p in self.profiles if any(name == file for name, _ in p.lines)]
        else:
            relevant = [p for p in self.profiles if any((file, n) in p.lines for n in mutant.lines)]
        if mutant.at_import and not relevant:  # a constant may serve other files alone
            relevant = list(self.profiles)
        relevant.sort(key=lambda p: p.seconds / (1 + self.caught[scope, p.index]) ** 2)
        if not relevant:
            return True
        if not (child := os.fork()):
            self._try(mutant, relevant)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == 255:
            sys.exit(f"error: could not plant {mutant.key}")
        self.caught[scope, status - 1] += 1
        return status == 0

    def _try(self, mutant: Mutant, relevant: list[Profile]) -> None:
        """Exit with 0, or with 1 plus the number of the group that noticed."""
        status = 255
        try:
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
            if mutant.at_import:
                import_afresh(mutant)
            else:
                plant(mutant, self.functions)
            status = 254
            groups = load_groups() if mutant.at_import else self.groups
            for each in relevant:
                status = 1 + each.index
                signal.setitimer(signal.ITIMER_PROF, 1 + _SLOWDOWN * each.seconds)
                if not groups[each.index]():
                    return
            status = 0
        finally:
            os._exit(status)


class Journal:
    """Outcomes of earlier runs, for as long as the mutant's file stays the same.

    It does not notice a weakened check: delete it then.
    """

    def __init__(self, path: Path | None, files: set[Path]) -> None:
        self.path = path
        self.versions = {file: hashlib.sha256(file.read_bytes()).hexdigest()[:8] for file in files}
        self.lines = set(path.read_text("utf-8").splitlines() if path and path.exists() else ())

    def survives(self, mutant: Mutant, trials: Trials, *, is_listed: bool) -> bool:
        name = f"{self.versions[mutant.path]} {mutant.key}"
        if f"caught {name}" in self.lines:
            return False
        # An unexplained survivor is tried again, since it may have a check by now.
        if is_listed and f"survived {name}" in self.lines:
            return True
        survived = trials.survives(mutant)
        if self.path:
            with self.path.open("a", encoding="utf-8") as file:
                print("survived" if survived else "caught", name, file=file)
        return survived


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("words", nargs="*", help="only these files, or names with one: rules/acm")
    parser.add_argument("--journal", type=Path, metavar="FILE", help="keep outcomes, to resume")
    options = parser.parse_args()
    os.environ.update(NUMBA_DISABLE_JIT="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    sys.path.insert(0, str(ROOT))
    warnings.simplefilter("ignore")

    every, listed = list(all_mutants()), explained()
    words = options.words or [""]
    files = {Path(word).resolve() for word in words}
    chosen = [m for m in every if m.path in files or any(word in m.key for word in words)]
    chosen.sort(key=lambda m: m.key in listed)  # known survivors are slow, and seldom news
    if not chosen:
        sys.exit("error: no mutant has such a file or name")
    from kalmanlib._output.progress import progress_bar

    journal = Journal(options.journal, {m.path for m in chosen})
    trials, counts = Trials({str(m.path) for m in chosen}), Counter[str]()
    gone = listed.keys() - {m.key for m in every}
    with progress_bar(len(chosen), "mutant") as advance:
        for mutant in chosen:
            survived = journal.survives(mutant, trials, is_listed=mutant.key in listed)
            outcome = listed.get(mutant.key, "unexplained") if survived else "caught"
            counts[outcome] += 1
            if outcome == "unexplained":
                print(f"survives: {mutant.key}", flush=True)
            elif outcome == "caught" and mutant.key in listed:
                print(f"listed, but caught: {mutant.key}", flush=True)
            advance()
    for key in sorted(gone):
        print(f"listed, but gone: {key}")
    parts = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
    print(f"{len(chosen)} mutants: {parts}. {sum(os.times()[:4]):.0f} seconds of one core.")
    sys.exit(bool(gone or counts["unexplained"]))


if __name__ == "__main__":
    main()
