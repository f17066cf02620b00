"""The kit's reference for E-steps is exact, and its tolerance follows the conditioning."""

import math
from fractions import Fraction

import attrs
import numpy as np
import pytest

from graphem_core import StateSpaceModel, e_step, smooth
from graphem_core.testing import _dense
from graphem_core.testing._check_estep import require_exact
from graphem_core.testing._estep_problems import FEATURES, make_problem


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


def test_the_dense_reference_does_not_see_a_vague_state_through_rounding():
    """Here one pass is 3e-9 off. Against 120 digits, the means of `smooth` are 5e-14 off."""
    model, sequences = make_problem(FEATURES, np.random.default_rng(5457445))
    found, expected = _dense.states(model, sequences[1]), smooth(model, sequences[1])
    spread = np.sqrt(expected.variances + np.diag(model.transition_covariance))
    np.testing.assert_allclose(found.means / spread, expected.means / spread, 1e-11, 1e-11)


def walk_at(level):
    """A random walk whose steps, of size 1, lose as many digits to rounding as its level has."""
    model = StateSpaceModel(
        transition=[[1]],
        transition_covariance=[[1]],
        observation_covariance=[[1]],
        initial_mean=[level],
    )
    return model, [level + np.random.default_rng(0).normal(size=(10, 1))]


@pytest.mark.parametrize(("level", "allowed", "caught"), [(0, 1e-9, 1e-7), (1e10, 1e-6, 1e-2)])
def test_an_error_is_allowed_only_as_far_as_the_conditioning_explains_it(level, allowed, caught):
    problem = walk_at(level)
    stats = e_step(*problem, "plain")

    def off_by(error):
        return attrs.evolve(stats, log_likelihood=stats.log_likelihood * (1 + error))

    require_exact(off_by(allowed), *problem)
    with pytest.raises(AssertionError, match="log_likelihood is off"):
        require_exact(off_by(caught), *problem)
