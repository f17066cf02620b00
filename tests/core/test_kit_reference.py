"""The kit's reference for E-steps, the dense joint Gaussian, is exact."""

import math
from fractions import Fraction

import numpy as np
import pytest

from graphem_core import StateSpaceModel
from graphem_core.testing import _dense


@pytest.mark.parametrize("spread", [0, 1, 10**8, 10**16])
def test_the_dense_reference_equals_exact_arithmetic(spread):
    """Write out the covariance of x_0 to x_K and y in fractions, and condition entry by entry."""
    A, Q, R = np.array([[3, 1], [-2, 4]]), np.array([[2, 1], [1, 1]]), np.array([[1, 0], [0, 0]])
    y, P0 = np.array([[1, np.nan], [2, -1], [0, 3]]), np.diag([spread, 1])
    exact = np.vectorize(lambda entry: Fraction(int(entry)), otypes=[object])
    # The variables are x_0 to x_3, then y_1 to y_3; each starts as its own noise.
    joint, mix = exact(np.zeros((14, 14))), exact(np.eye(14))
    for i, block in enumerate([P0, Q, Q, Q, R, R, R]):
        joint[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = exact(block)
    for k in (2, 4, 6):
        mix[k : k + 2] += exact(A) / 4 @ mix[k - 2 : k]
        mix[k + 6 : k + 8] += mix[k : k + 2]
    joint, mean, deviance = mix @ joint @ mix.T, exact(np.zeros(14)), 0
    for i in 8 + np.flatnonzero(~np.isnan(y)):
        error, column = int(y.flat[i - 8]) - mean[i], joint[i]
        deviance += math.log(2 * math.pi * column[i]) + error**2 / column[i]
        mean = mean + column * error / column[i]
        joint = joint - np.outer(column, column) / column[i]
    moments = (joint + np.outer(mean, mean)).astype(float)

    model = StateSpaceModel(
        transition=A / 4, transition_covariance=Q, observation_covariance=R, initial_covariance=P0
    )
    found = _dense.statistics(model, y)
    assert found.log_likelihood == pytest.approx(-deviance / 2, rel=1e-12)
    for name, row, column in [("psi", 0, 0), ("delta", 0, 2), ("phi", 2, 2)]:
        expected = sum(moments[k - row :, k - column :][:2, :2] for k in (2, 4, 6))
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-10)
