"""What a study returns: every path's loss, and tables and a figure of their summaries."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_choice, as_count
from kalmanlib._output.atomic import write_text
from kalmanlib._studies import latex
from kalmanlib._studies.statistics import Summary, means, medians

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STATISTICS = ("mean", "median", "difference")
_MAX_DECIMALS = 15


class Failure(NamedTuple):
    """A path on which a filter raised an exception, or gave no number."""

    scenario: Any
    """The name of the scenario."""
    filter: Any
    """The name of the filter."""
    path: int
    """The number of the path, counting from 0."""
    message: str
    """What went wrong."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyResult:
    """The outcome of `Study.run`. It holds only numbers and names, so it can always be pickled."""

    errors: Array
    """(scenarios, filters, paths): the loss on each path; NaN where the filter failed."""
    lost: NDArray[np.bool_]
    """(scenarios, filters, paths): True if the filter failed on this path, rejected ten clean
    observations in a row, or had over 10 times its median mean squared error."""
    seconds: Array
    """(scenarios, filters): the filter's time on all the paths, with calibrating and compiling."""
    failures: tuple[Failure, ...]
    """Where a filter failed, and why."""
    cautions: dict[Any, str]
    """The first warning of each filter that gave any, by its name."""
    printed: Array
    """(scenarios, filters): the published values of `statistic`; NaN where none applies."""
    scenarios: tuple[Any, ...]
    """Their names."""
    filters: tuple[Any, ...]
    """Their names."""
    steps: int
    """The length of a path."""
    loss: str
    """The loss, in words."""
    statistic: str
    """The summary over paths that is shown by default: "mean" or "median"."""
    seed: int
    """``study.run(rng=seed)`` gives these numbers again."""
    version: str
    """The version of kalmanlib."""
    source_hash: str
    """The digest of its source, as ``kalmanlib --version`` shows it."""
    # The scenarios' probabilities of an outlier, if they differ in nothing else.
    _rates: tuple[float, ...] | None

    def __repr__(self) -> str:
        import pandas as pd

        summary = self._summary(self.statistic)
        cells = np.vectorize("{:.4g} ({:.2g})".format)(*summary)
        table = pd.DataFrame(cells.T, list(self.filters), list(self.scenarios))
        lines = [f"{self._caption(self.statistic)}, with standard errors", table.to_string()]
        if self.failures:
            lines.append(self._failures_in_words())
        lines += [f"{name!r} warned: {message}" for name, message in self.cautions.items()]
        return "\n".join(lines)

    def to_frame(self, baseline: Any = None) -> "pd.DataFrame":
        """All the summaries, with a row for each (scenario, filter).

        The columns are ``mean``, ``standard_error``, ``median``, ``median_standard_error``,
        ``difference``, ``difference_standard_error``, the numbers of paths ``lost`` and
        ``failed``, ``seconds``, and ``printed`` if any published value applies.

        Parameters
        ----------
        baseline : str, optional
            ``difference`` is the mean over paths of a filter's loss minus this filter's. By
            default the first.

        Returns
        -------
        pandas.DataFrame
            Its `attrs` hold the seed, the version and the source hash.
        """
        import pandas as pd

        mean, median, difference = (self._summary(name, baseline) for name in _STATISTICS)
        columns = {
            "mean": mean.value,
            "standard_error": mean.standard_error,
            "median": median.value,
            "median_standard_error": median.standard_error,
            "difference": difference.value,
            "difference_standard_error": difference.standard_error,
            "lost": np.count_nonzero(self.lost, axis=2),
            "failed": self._failed,
            "seconds": self.seconds,
        }
        if not np.isnan(self.printed).all():
            columns["printed"] = self.printed
        rows = [(scenario, name) for scenario in self.scenarios for name in self.filters]
        index = pd.MultiIndex.from_tuples(rows, names=["scenario", "filter"])
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        frame.attrs = {"seed": self.seed, "version": self.version, "source_hash": self.source_hash}
        return frame

    def to_latex(
        self,
        path: Any = None,
        *,
        statistic: str | None = None,
        baseline: Any = None,
        decimals: int | None = None,
    ) -> str:
        """A ``tabular`` with a row for each filter and a column for each scenario.

        Standard errors stand in brackets, and published values in columns of their own. A dagger
        marks a cell that leaves out failed paths. It needs no LaTeX package.

        Parameters
        ----------
        path : str or path, optional
            Also write it to this file.
        statistic : {"mean", "median", "difference"}, optional
            By default the study's.
        baseline : str, optional
            The filter that "difference" subtracts, path by path. By default the first.
        decimals : int, optional
            By default, enough to show the first digit of the smallest standard error.

        Returns
        -------
        str
            The table, after comments that record the seed and the source hash.
        """
        statistic = self.statistic if statistic is None else statistic
        summary = self._summary(statistic, baseline)
        if decimals is not None:
            decimals = as_count("decimals", decimals, at_least=0, at_most=_MAX_DECIMALS)
        is_incomplete = self._failed > 0
        if statistic == "difference":
            is_incomplete |= is_incomplete[:, [self._place_of(baseline)]]
        comments = [
            f"{self._caption(statistic, baseline)}, with standard errors",
            f"seed {self.seed}, kalmanlib {self.version}, source {self.source_hash}",
        ]
        printed = self._printed_for(statistic)
        text = latex.table(
            self.scenarios, self.filters, summary, printed, is_incomplete, decimals, comments
        )
        if path is not None:
            write_text(path, text)
        return text

    def plot(
        self,
        path: Any = None,
        *,
        statistic: str | None = None,
        baseline: Any = None,
        title: str | None = None,
    ) -> "Figure":
        """Draw each filter's error against the contamination, with 95% intervals.

        Parameters
        ----------
        path : str or path, optional
            Save the figure there. Without a path it belongs to pyplot.
        statistic : {"mean", "median", "difference"}, optional
            By default the study's.
        baseline : str, optional
            The filter that "difference" subtracts, path by path. By default the first.
        title : str, optional
            Text above the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from kalmanlib._studies.plots import plot_errors

        statistic = self.statistic if statistic is None else statistic
        return plot_errors(
            self._summary(statistic, baseline),
            self._printed_for(statistic),
            is_incomplete=self._failed > 0,
            scenarios=self.scenarios,
            rates=self._rates,
            filters=self.filters,
            label=self._quantity(statistic, baseline),
            title=title,
            path=path,
        )

    @property
    def _failed(self) -> Array:
        """(scenarios, filters): on how many paths the filter failed."""
        return np.count_nonzero(np.isnan(self.errors), axis=2)

    def _place_of(self, baseline: Any) -> int:
        if baseline is None:
            return 0
        if baseline not in self.filters:
            raise InputError(f"baseline must be one of {list(self.filters)}, got {baseline!r}")
        return self.filters.index(baseline)

    def _summary(self, statistic: str, baseline: Any = None) -> Summary:
        as_choice("statistic", statistic, _STATISTICS)
        place = self._place_of(baseline)
        if statistic == "difference":
            with np.errstate(invalid="ignore"):  # Both losses may be infinite.
                return means(self.errors - self.errors[:, [place]])
        return means(self.errors) if statistic == "mean" else medians(self.errors)

    def _printed_for(self, statistic: str) -> Array:
        return self.printed if statistic == self.statistic else np.full_like(self.printed, np.nan)

    def _quantity(self, statistic: str, baseline: Any) -> str:
        if statistic == "difference":
            return f"{self.loss} minus that of {self.filters[self._place_of(baseline)]}"
        return f"{self.loss}, {statistic} over paths"

    def _caption(self, statistic: str, baseline: Any = None) -> str:
        paths = self.errors.shape[2]
        return f"{self._quantity(statistic, baseline)} ({paths} paths of {self.steps} steps)"

    def _failures_in_words(self) -> str:
        first = self.failures[0]
        return (
            f"{len(self.failures)} of {self.errors.size} runs failed, and the summaries leave them "
            f"out; see the result's failures. The first was {first.filter!r} on path {first.path} "
            f"of the scenario {first.scenario!r}: {first.message}"
        )
