import numpy as np
import pytest
from scipy.stats import multivariate_normal

from graphem_core import InputError, StateSpaceModel, context_statistics, fit_contexts
from graphem_priors import Laplace

BEFORE = np.array([[0.7, 0.0], [0.5, 0.4]])
AFTER = np.array([[0.7, 0.0], [-0.5, 0.4]])


def model_of(transition):
    return StateSpaceModel(
        transition=transition, transition_covariance=np.eye(2), observation_covariance=np.eye(2)
    )


def draw(contexts, seed):
    rng, x = np.random.default_rng(seed), [np.zeros(2)]
    for c in contexts:
        x.append([BEFORE, AFTER][c] @ x[-1] + rng.standard_normal(2))
    return np.array(x[1:]) + rng.standard_normal((len(contexts), 2))


def test_statistics_across_changes_are_those_of_the_dense_joint_gaussian():
    contexts = np.array([0, 0, 1, 0, 1, 1])
    y, K = draw(contexts, 0), len(contexts)
    y[2, 1] = np.nan
    equations = np.eye(2 * K + 2)
    for k, c in enumerate(contexts):
        equations[2 * k + 2 : 2 * k + 4, 2 * k : 2 * k + 2] = -[BEFORE, AFTER][c]
    prior = np.linalg.inv(equations.T @ equations)
    seen = 2 + np.flatnonzero(~np.isnan(y))
    spread, values = prior[seen][:, seen] + np.eye(len(seen)), y[~np.isnan(y)]
    gain = prior[:, seen] @ np.linalg.inv(spread)
    moments = (prior - gain @ prior[seen] + np.outer(gain @ values, gain @ values)).reshape(
        K + 1, 2, K + 1, 2
    )
    found = context_statistics([model_of(BEFORE), model_of(AFTER)], y, contexts)
    for c, stats in enumerate(found):
        rows = np.flatnonzero(contexts == c)
        np.testing.assert_allclose(stats.delta, moments[rows + 1, :, rows].sum(0))
        np.testing.assert_allclose(stats.phi, moments[rows, :, rows].sum(0))
    expected = multivariate_normal(cov=spread).logpdf(values)
    assert sum(stats.log_likelihood for stats in found) == pytest.approx(expected)


def test_weights_stay_right_under_noise_and_a_penalty_keeps_only_the_true_difference():
    y = [draw([c] * 8000, c) for c in (0, 1)]
    penalty = Laplace(np.kron([0, 160], np.ones((2, 2))))
    (first, second), result = fit_contexts(model_of(np.eye(2) / 2), y, [0, 1], [penalty])
    assert result.converged
    # A regression on the noisy readings would give about two thirds of each weight.
    np.testing.assert_allclose(first.transition, BEFORE, atol=0.07)
    np.testing.assert_allclose(second.transition, AFTER, atol=0.07)
    assert (second.transition != first.transition).tolist() == [[False, False], [True, False]]


@pytest.mark.parametrize(
    ("contexts", "options", "message"),
    [
        ([0, 2, 2], {}, "no row in context 1"),
        ([0, 1], {}, "one for each row"),
        ([0.0, 1.0, 1.0], {}, "whole number"),
        ([0, 1, 1], {"learn": {"observation": "full"}}, "learn it first with fit"),
    ],
)
def test_bad_contexts_are_refused(contexts, options, message):
    with pytest.raises(InputError, match=message):
        fit_contexts(model_of(BEFORE), np.ones((3, 2)), contexts, **options)
