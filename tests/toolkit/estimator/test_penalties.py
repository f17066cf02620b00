"""The user's own penalty: its domain, its grid, and its weights without the refit."""

import numpy as np
import pytest

from graphem_core import Entrywise, Prior, StateSpaceModel, fit
from graphem_priors import Laplace, SpectralBound
from graphem_toolkit import GraphEM
from graphem_toolkit._reproduce.synthetic import _cross_validated
from graphem_toolkit.datasets import make_dataset
from graphem_toolkit.metrics import rmse


class CappedLasso(Prior):
    """An l1 penalty on matrices with no entry above 0.45. It declares no entrywise form."""

    exact_zeros = True

    def value(self, matrix):
        return np.abs(matrix).sum() if matrix.max() <= 0.45 else np.inf

    def prox(self, matrix, step):
        return np.minimum(matrix - np.clip(matrix, -step, step), 0.45)


@pytest.fixture(scope="module")
def exact(draw):
    data = draw(400, observation_covariance=np.zeros((5, 5)))
    return (data - data.mean()) / data.std(ddof=0)


def test_the_refit_keeps_the_bounds_of_an_entrywise_penalty(exact):
    # Rain lowers dust. Selection cannot drop that edge, so only the bound can hold it.
    options = {"penalty": Entrywise(l1=1, lower=0), "required": [("rain", "dust")]}
    with pytest.warns(UserWarning, match="required holds"):
        estimator = GraphEM(noise="state", **options).fit(exact)
    assert estimator.transition_.min() == 0
    assert estimator.transition_[1, 0] > 0.3


def test_the_refit_keeps_the_domain_of_any_penalty(exact):
    estimator = GraphEM(penalty=CappedLasso(), weight=30, noise="state").fit(exact)
    assert estimator.transition_.max() == pytest.approx(0.45)


def test_without_the_refit_the_weights_are_the_penalised_fit(data):
    identity = np.eye(5)
    known = StateSpaceModel(
        transition=identity / 2, transition_covariance=identity, observation_covariance=identity
    )
    options = {"model": known, "penalty": Laplace(1), "weight": 80, "tol": 1e-7}
    shrunk = GraphEM(refit=False, **options).fit(data).transition_
    expected = fit(known, data, [Laplace(80)], tol=1e-7).model.transition
    np.testing.assert_allclose(shrunk, expected, atol=1e-5)
    assert np.abs(GraphEM(**options).fit(data).transition_).sum() > np.abs(shrunk).sum() + 0.3


def test_without_the_refit_the_criterion_still_finds_the_graph(exact, links, true_links):
    assert links(GraphEM(refit=False, noise="state").fit(exact)) == true_links


@pytest.mark.parametrize(("own", "others"), [(1e-4, 1), (1e-7, 1), (1e3, 1e7)])
def test_the_grid_covers_a_penalty_with_very_unequal_weights(exact, links, true_links, own, others):
    weights = np.where(np.eye(5, dtype=bool), own, others)
    assert links(GraphEM(penalty=Laplace(weights), noise="state").fit(exact)) == true_links


def test_a_cross_validated_lasso_is_near_the_best_weight_in_hindsight():
    data, stable = make_dataset("A", n_steps=300, seed=3), SpectralBound(0.99)
    chosen = _cross_validated(data)
    fits = (fit(data.start, data.y, [stable, Laplace(kappa)]) for kappa in (10, 25, 60))
    best = min(rmse(data.truth.transition, each.model.transition) for each in fits)
    assert rmse(data.truth.transition, chosen) < 1.15 * best
