"""Generalised least squares and least absolute deviations, for first guesses."""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array

# Least squares is refined so often for its rounding, and reweighted so often for absolute values.
_REFINEMENTS, _REWEIGHTINGS = 3, 60
# In units of the noise: the change at which that stops, and the least residual that sets a weight.
_TOLERANCE, _LEAST_RESIDUAL = 1e-5, 0.01
# A larger response is clipped, or it would swamp the least-squares steps in rounding.
_LARGEST_RESPONSE = 1e9
# This share of its diagonal makes the normal equations regular.
_RIDGE = 1e-12


def solve_normal_equations(normal: Array, right: Array) -> Array:
    """The coefficients; those that the design leaves open are near 0."""
    ridge = _RIDGE * normal.diagonal() + np.finfo(float).tiny
    return np.linalg.solve(normal + np.diag(ridge), right)


class Regression(NamedTuple):
    """Its errors are independent noise, plus at most one of two processes."""

    design: Array
    walk_variances: Array | None = None  # of each step of a random walk
    process_cov: Array | None = None  # of any other process

    def _weighted(self, columns: Array, variances: Array) -> Array:
        """V^-1 columns, for the covariance V of errors whose noise has these `variances`."""
        if self.process_cov is not None:
            return np.linalg.solve(self.process_cov + np.diag(variances), columns)
        if self.walk_variances is None:
            return columns / variances[:, None]
        from scipy.linalg import solveh_banded

        # The errors' differences have a tridiagonal covariance.
        earlier = np.r_[0, variances[:-1]]
        bands = [-earlier, self.walk_variances + variances + earlier]
        solved = solveh_banded(bands, np.diff(columns, axis=0, prepend=0), check_finite=False)
        return -np.diff(solved, axis=0, append=0)

    def information(self) -> Array:
        """The inverse covariance of the coefficients, for noise of variance 1."""
        return self.design.T @ self._weighted(self.design, np.ones(len(self.design)))

    def least_squares(self, columns: Array, variances: Array | None = None) -> Array:
        """The coefficients for each column."""
        variances = np.ones(len(columns)) if variances is None else variances
        weighted = self._weighted(self.design, variances)
        return solve_normal_equations(self.design.T @ weighted, weighted.T @ columns)

    def solve(self, response: Array, robust: bool) -> Array:
        """Least squares, or least absolute deviations, for a response in units of its noise."""
        return self.solve_with_noise(response, robust)[0]

    def solve_with_noise(self, response: Array, robust: bool) -> tuple[Array, Array]:
        """The coefficients of `solve`, and the part of each residual that is put down to noise."""
        if robust:
            response = np.clip(response, -_LARGEST_RESPONSE, _LARGEST_RESPONSE)
        noise = response = response[:, None]
        found, variances = np.zeros((self.design.shape[1], 1)), np.ones(len(response))
        for turn in range(_REWEIGHTINGS if robust else _REFINEMENTS):
            if robust:
                variances = np.maximum(np.abs(noise[:, 0]), _LEAST_RESIDUAL)
            change = self.least_squares(response - self.design @ found, variances)
            found += change
            if turn > 1 and np.abs(self.design @ change).max() < _TOLERANCE:
                break
            noise = variances[:, None] * self._weighted(response - self.design @ found, variances)
        return found[:, 0], noise[:, 0]
