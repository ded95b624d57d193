"""Factorisations that are recalled must behave as if they were computed anew."""

import numpy as np
import pytest

from kalmanlib._statespace.matrices import covariance_root


def test_changing_a_result_or_the_input_does_not_change_later_results():
    cov = np.array([[4.0, 1.0], [1.0, 9.0]])
    covariance_root(cov)[:] = 0
    root = covariance_root(cov)
    assert root @ root.T == pytest.approx(cov)
    cov[0, 0] = 16
    root = covariance_root(cov)
    assert root @ root.T == pytest.approx(cov)


def test_the_same_numbers_in_another_shape_are_another_matrix():
    values = np.array([4.0, 1.0, 1.0, 9.0])
    covariance_root(values.reshape(2, 2))
    assert covariance_root(values.reshape(4, 1, 1)).ravel() == pytest.approx([2, 1, 1, 3])
