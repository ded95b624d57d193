"""Which rows the robust EM algorithm leaves out: steps 1 and 2 in the manual's methods."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import FilterResult
from kalmanlib._linear.rule import Rule
from kalmanlib._statespace.matrices import generalised_inverse, transposed

# The share of normal rows that is trimmed. With fewer, more outliers of moderate size get through.
_TRIMMED_SHARE = 0.01
# A row that has been found to be an outlier so many separate times remains one, which ends a cycle.
_MAX_REJECTIONS = 10


class Trimming:
    """Finds the outliers of one series, anew for each model that the iteration reaches."""

    def __init__(self, rule: Rule, y: Array) -> None:
        self._rule, self._y = rule, y
        sizes = np.count_nonzero(~np.isnan(y), axis=1)
        self._is_observed = sizes > 0
        sizes = sizes[self._is_observed]
        self._medians, self._cutoffs = special.chdtri(sizes, [[0.5], [_TRIMMED_SHARE]])
        shrinkages = special.chdtr(sizes + 2, self._cutoffs) / (1 - _TRIMMED_SHARE)
        self._trimmed_means = sizes * shrinkages
        self._rejections = np.zeros(len(y), dtype=int)
        self.shrinkage = float(shrinkages.mean())
        """The factor gamma, by which trimming shrinks a normal covariance."""
        self.is_outlier: NDArray[np.bool_] = np.zeros(len(y), dtype=bool)

    @property
    def outlier_share(self) -> float:
        """The share of the observed rows that is trimmed, beyond that of normal ones."""
        trimmed = self.is_outlier[self._is_observed].mean()
        return max(float(trimmed - _TRIMMED_SHARE) / (1 - _TRIMMED_SHARE), 0.0)

    def trimmed(self, model: LinearModel) -> Array:
        """The series with gaps for the rows that are far from the rule's predictions."""
        squares = _squared_distances(self._rule.filter(model, self._y))
        is_outlier = self._rejections >= _MAX_REJECTIONS
        is_outlier[self._is_observed] |= ~self._is_within_cutoff(squares[self._is_observed])
        self._rejections[is_outlier & ~self.is_outlier] += 1
        self.is_outlier = is_outlier
        return np.where(is_outlier[:, None], np.nan, self._y)

    def _is_within_cutoff(self, squares: Array) -> NDArray[np.bool_]:
        """Compare with the cutoffs on the scale of the kept rows, starting from the median's."""
        is_kept = squares <= np.median(squares / self._medians) * self._cutoffs
        for _ in squares:  # the kept rows only grow or only shrink in number, so this is enough
            scale = squares[is_kept].sum() / self._trimmed_means[is_kept].sum()
            was_kept, is_kept = is_kept, squares <= scale * self._cutoffs
            if np.array_equal(is_kept, was_kept):
                break
        return is_kept


def _squared_distances(result: FilterResult) -> Array:
    """e' S^- e for each row, over its observed components; 0 for a diffuse prediction."""
    system = result.model._system.window(0, len(result.mean))
    is_finite = np.asarray(np.isfinite(result.predicted_cov).all(axis=(1, 2)))
    is_used = ~np.isnan(result.innovation) & is_finite[:, None]
    predicted_cov = np.where(is_finite[:, None, None], result.predicted_cov, 0.0)
    cov = system.observation @ predicted_cov @ transposed(system.observation) + system.obs_cov
    precision = generalised_inverse(np.where(is_used[:, :, None] & is_used[:, None, :], cov, 0.0))
    innovation = np.where(is_used, result.innovation, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("ti,tij,tj->t", innovation, precision, innovation)
    return np.where(np.isfinite(squares), squares, np.inf)
