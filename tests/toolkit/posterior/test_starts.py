"""Where the fit of a candidate starts, and where it ends."""

import attrs
import numpy as np
import pytest

from graphem_toolkit._common.progress import silent
from graphem_toolkit._selection.posterior import fitter, structural
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.pruning import prune
from graphem_toolkit._selection.posterior.quadratic import expand
from graphem_toolkit._selection.posterior.specification import Specification
from graphem_toolkit._selection.posterior.stepwise import propose_features
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings


def first(y, lags=1, noise="state", weights=None, **settings):
    """A candidate that holds every term."""
    y = (y - y.mean(0)) / y.std(0)
    settings = Settings(noise=noise, penalty="spike-slab", **settings)
    task = make_task([y], settings, names=[*range(y.shape[1])], aside=[], known=None)
    task = attrs.evolve(task.with_lags(lags), row_weights=weights)
    start = Candidate.first(Specification(task, task.noises[0]))
    return start.holding(start.spec.terms.allowed)


@pytest.fixture(scope="module")
def smooth(lab):
    """Two series whose own two lags nearly cancel."""
    W = np.array([0, 1.9, -0.91])[:, None, None] * np.eye(2)
    return lab.run(W, np.random.default_rng(0).normal(size=(2050, 2)))


def test_a_fit_that_loses_a_lag_starts_from_the_regression_without_it(smooth):
    fit = first(smooth, 2).refitted()
    short, y = fit.respecified(task=fit.spec.task.with_lags(1)), fit.spec.task.runs[0]
    slopes, squares = np.linalg.lstsq(y[:-1], y[1:])[:2]
    assert fit.weights[0, 1, 0] > 1.8
    np.testing.assert_allclose(short.weights[:, 1], slopes.T, atol=0.002)
    np.testing.assert_allclose(np.diagonal(short.Q), squares / len(y), rtol=0.05)


def test_parameters_that_are_only_evaluated_have_the_loss_that_em_starts_from(smooth):
    start = first(smooth, 2, "state+measurement", priors=["laplace:weight=3"])
    expected = start.refitted(rough=True, max_iter=1).fitted.loss_history[0]
    assert start.evaluated().fitted.loss_history == pytest.approx([expected])


def test_pruning_keeps_the_weights_of_a_feature():
    y = np.random.default_rng(0).normal(size=(1500, 2))
    y[1:, 1] += 2 * np.abs(y[:-1, 0])
    plain = first(y, terms="auto").refitted()
    task = plain.spec.task.with_features(propose_features(plain, 1, 0.01))
    start = plain.respecified(task=task)
    fit = start.holding(start.spec.terms.allowed).refitted()
    curve = fit.support & fit.spec.terms.nonlinear
    weights = prune(expand(fit).by_features(), fit.support, 0.01).weights
    assert np.abs(fit.weights[curve]).max() > 0.3
    np.testing.assert_allclose(weights[curve], fit.weights[curve], atol=0.01)


def test_a_sources_second_lag_is_no_long_delay_where_only_one_lag_is_affordable(lab):
    y = lab.data(3, {(0, 0, 2): -0.4, (0, 1, 1): 0.4, (0, 1, 2): 0.4, (1, 2, 5): 0.5}, 1500)
    start = first(y, terms=["delay"])
    held = start.spec.terms.required.copy()
    held[1, 1, 0] = True
    features = propose_features(start.holding(held).refitted(), 1, 0.01, echoes=12)
    assert [(each.sources, each.delay + 1) for each in features] == [((1,), 5)]


def test_a_fit_with_row_weights_ends_at_its_lowest_loss(smooth):
    rng = np.random.default_rng(1)
    weights = np.exp(2 * np.sin(np.arange(len(smooth))))
    y = smooth + 3 * rng.normal(size=smooth.shape) / np.sqrt(weights[:, None])
    start, seen = first(y, 2, "state+measurement", [weights / weights.mean()]), []
    fit = start.refitted(callback=lambda run: seen.append(run.loss_history[-1])).fitted
    assert fit.converged
    assert fit.loss_history[-1] == min(seen) < seen[-1]


@pytest.mark.parametrize("constant", ["_STALLED", "SETTLED"])
def test_gains_that_cannot_change_a_rivals_weight_are_not_pursued(lab, monkeypatch, constant):
    quick, slow = (fitter.Fitter(SelectionOptions(min_share=0.01), silent) for _ in range(2))
    for seed in range(4):
        edges = {edge: 0.7 * weight for edge, weight in lab.random_edges(12, seed, 3).items()}
        y = lab.data(12, edges, 3000, seed, 0.6)
        y += np.random.default_rng([seed, 2]).normal(size=y.shape)
        start = Candidate.first(first(y, 2, "state+measurement").spec)
        rough = quick.standing(quick.settle(start))
        with monkeypatch.context() as patch:
            patch.setattr(fitter, constant, -np.inf)
            assert rough - slow.standing(slow.settle(start)) < 0.03 * len(y)
    assert quick.n_esteps < slow.n_esteps


def test_the_means_of_a_long_run_are_only_found_when_they_are_asked_for(smooth, monkeypatch):
    expected = first(smooth, noise="state+measurement").refitted(max_iter=2).means
    monkeypatch.setattr(structural, "_LONG_RUN", 1000)
    fit = first(smooth, noise="state+measurement").refitted(max_iter=2)
    assert fit.fitted.statistics.means is None
    np.testing.assert_allclose(fit.means, expected, atol=1e-6)


def test_with_no_floor_a_weak_edge_at_a_late_lag_is_found_in_a_long_table(lab):
    edges = {(0, 1, 2): 0.5, (1, 2, 6): 0.07}
    fitted = lab.fit(lab.data(3, edges, 20_000), noise="state", lags="auto", min_share=0)
    assert lab.edges(fitted) == set(edges)
