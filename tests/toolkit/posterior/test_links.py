from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from graphem_core import Entrywise, Prior
from graphem_priors import Range
from graphem_toolkit import AutoGraphEM
from graphem_toolkit._selection.posterior import search

CHAIN = {(0, 1, 0): 0.6, (1, 2, 0): 0.6, (2, 3, 0): 0.6}
BOTH_WAYS = set(CHAIN) | {(target, source, 0) for source, target, _ in CHAIN}


def arrows(fitted):
    links = fitted.edges_.query("lag == 0 and directed")
    return set(links[["source", "target", "lag"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n_steps", [500, 5000])
def test_gaussian_shocks_with_no_memory_give_no_direction(lab, seed, n_steps):
    fitted = lab.fit(lab.data(5, CHAIN, n_steps, seed, memory=0), same_step=True, min_share="auto")
    assert (lab.edges(fitted), arrows(fitted)) == (BOTH_WAYS, set())


@pytest.mark.parametrize("shocks", ["laplace", "skewed"])
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_the_shape_of_the_shocks_gives_the_direction(lab, shocks, order):
    y, names = lab.data(4, CHAIN, 1500, memory=0, shocks=shocks)[:, order], [0, 1, 2, 3][order]
    fitted = lab.fit(y, same_step=True)
    assert lab.edges(fitted) == arrows(fitted) == {(names[j], names[i], 0) for j, i, _ in CHAIN}


def test_the_past_gives_the_direction_and_one_link_is_no_fan_of_edges(lab):
    edges = CHAIN | {(4, 0, 1): 0.5}
    y = lab.data(5, edges, 1500, memory=0.6)
    fitted = lab.fit(y, same_step=True)
    assert (lab.edges(fitted), arrows(fitted)) == (set(edges), set(CHAIN))
    np.testing.assert_allclose(fitted.same_step_[[1, 2, 3], [0, 1, 2]], 0.6, atol=0.06)
    assert len(lab.edges(lab.fit(y))) > len(edges)


def test_two_independent_causes_point_at_their_effect(lab):
    edges = {(0, 2, 0): 0.6, (1, 2, 0): 0.6}
    fitted = lab.fit(lab.data(3, edges, memory=0), same_step=True)
    assert lab.edges(fitted) == arrows(fitted) == set(edges)


@pytest.mark.parametrize("source", [0, 1])
@pytest.mark.parametrize("how", ["forbidden", "required"])
def test_the_user_can_give_the_direction(lab, source, how):
    edge = (source, 1 - source)
    known = {how: [edge if how == "required" else edge[::-1]]}
    fitted = lab.fit(lab.data(3, {(0, 1, 0): 0.6}, memory=0), same_step=True, **known)
    assert arrows(fitted) == {(*edge, 0)}
    assert (*edge[::-1], 0) not in lab.edges(fitted)


def test_shared_shocks_are_one_link_and_no_lagged_edge(lab):
    shocks = np.random.default_rng(0).normal(size=(2050, 3))
    shocks[:, 1] = 0.8 * shocks[:, 0] + 0.6 * shocks[:, 1]
    fitted = lab.fit(lab.run(lab.weights(3, {}), shocks), same_step=True)
    assert (lab.edges(fitted), arrows(fitted)) == ({(0, 1, 0), (1, 0, 0)}, set())


def driven(lab, memories, seed, edges):
    rng = np.random.default_rng(seed)
    drivers = lab.run(
        lab.weights(len(memories), {}, np.array(memories)), rng.normal(size=(900, len(memories)))
    )
    loadings = rng.uniform(0.4, 0.9, (len(memories), 10)) * rng.choice([-1, 1], (len(memories), 10))
    y = lab.run(lab.weights(10, edges), drivers @ loadings + rng.normal(size=(850, 10)))
    return y + 0.6 * rng.normal(size=y.shape), drivers[50:]


@pytest.mark.parametrize("memories", [[0.9], [0.0], [0.9, 0.5]])
@pytest.mark.parametrize("edges", [{}, {(0, 1, 1): 0.4, (5, 2, 1): -0.4}])
def test_common_factors_are_counted_as_drivers_and_make_no_clique(lab, memories, edges):
    y, drivers = driven(lab, memories, 1, edges)
    fitted = lab.fit(y, same_step=True, hidden="auto", lags="auto")
    assert (fitted.n_hidden_, lab.edges(fitted)) == (len(memories), set(edges))
    courses = fitted.hidden_drivers(y)
    left = np.linalg.lstsq(np.c_[courses, np.ones(len(y))], drivers)[1]
    assert (left / len(y) < 0.4 * drivers.var(0)).all()


def test_a_driver_does_not_swallow_a_small_smoothed_network(lab):
    ring = {(0, 1, 0): 0.5, (1, 2, 0): 0.5, (2, 3, 0): 0.5, (0, 4, 0): 0.5, (3, 4, 0): 0.5}
    x = lab.data(5, ring, 4000, memory=0, shocks="skewed")
    smooth = np.column_stack([np.convolve(each, np.hanning(9), "valid") for each in x.T])
    y = smooth + 0.7 * np.random.default_rng(1).normal(size=smooth.shape)
    fitted = lab.fit(y, same_step=True, hidden="auto", lags="auto", min_share="auto")
    assert fitted.n_hidden_ == 0
    assert {frozenset(edge[:2]) for edge in lab.edges(fitted)} >= {frozenset(e[:2]) for e in ring}


@pytest.mark.parametrize("seed", range(3))
def test_one_driver_is_found_among_few_series_in_a_short_table(lab, seed):
    y = driven(lab, [0.5], seed, {})[0][:300, :5]
    fitted = lab.fit(y, same_step=True, hidden="auto")
    assert (fitted.n_hidden_, lab.edges(fitted)) == (1, set())


@pytest.mark.parametrize("without", [set(), {"government"}])
def test_several_drivers_do_not_swallow_the_links_of_a_short_table(without):
    data = pd.read_csv(Path(__file__).parents[3] / "examples" / "us_macro.csv")
    fitted = AutoGraphEM().fit(data.drop(columns=list(without)))
    assert fitted.n_hidden_ <= 1
    into_gdp = fitted.edges_.query("target == 'gdp' and lag == 0")["source"]
    assert {"investment", "government"} - without <= set(into_gdp)


def test_a_driver_of_a_few_series_among_many_is_found(lab):
    rng = np.random.default_rng(0)
    driver = lab.run(lab.weights(1, {}, 0.8), rng.normal(size=(550, 1)))
    loadings = 0.5 * (np.arange(40) < 7)
    y = lab.run(lab.weights(40, {}), driver * loadings + rng.normal(size=(500, 40)))
    fitted = lab.fit(y, same_step=True, hidden="auto", min_share="auto")
    assert (fitted.n_hidden_, lab.edges(fitted)) == (1, set())


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_factor_of_many_series_is_a_driver_and_makes_no_links(lab, seed):
    rng = np.random.default_rng(seed)
    y = lab.run(lab.weights(18, {}), 0.27 * rng.normal(size=(450, 1)) + rng.normal(size=(450, 18)))
    fitted = lab.fit(y, same_step=True, hidden="auto", min_share="auto")
    assert (fitted.n_hidden_, lab.edges(fitted)) == (1, set())


def test_a_fit_with_a_driver_and_weighted_rows_converges(lab):
    rng = np.random.default_rng(0)
    storms = np.exp(0.25 * lab.run(lab.weights(1, {}, 0.98), rng.normal(size=(1100, 1))))
    driver = lab.run(lab.weights(1, {}, 0.9), rng.normal(size=(1100, 1)))
    y = lab.run(lab.weights(8, {}), 0.3 * driver + storms * rng.normal(size=(1050, 8)))
    fitted = lab.fit(y, hidden=1, volatility="shared", noise="state")
    assert fitted.converged_
    assert fitted.n_iter_ < 100


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_of_links_is_found_under_heavy_measurement_noise(lab, seed):
    tree = {(j, min(j + 1 + j % 2, 8), 0): 0.7 for j in range(8)}
    W, rng = lab.weights(9, tree, memory=0.8), np.random.default_rng(seed)
    W[1] -= 0.6 * W[0]
    x = lab.run(W, rng.normal(size=(2050, 9)) * np.where(W[0].any(1), 0.4, 1))
    y = x + 0.7 * x.std(0) * rng.normal(size=x.shape)
    fitted = lab.fit(y, same_step=True, hidden="auto", lags="auto", min_share="auto")
    assert {frozenset(edge[:2]) for edge in lab.edges(fitted)} == {frozenset(e[:2]) for e in tree}


def test_a_delayed_edge_scores_in_all_terms_but_that_of_the_first_lag(lab):
    y = lab.data(4, {(0, 1, 3): 0.5}, 4000, memory=0)
    z = 0.5 * np.sqrt(4000)
    assert lab.fit(y, lags="auto").edge_scores_[1, 0] == pytest.approx(3 / 5 * z, rel=0.1)


def test_a_link_turned_round_ranks_between_the_links_and_the_unlinked_pairs(lab):
    y = lab.data(6, CHAIN, 1500, memory=0, shocks="skewed")
    scores, true = lab.fit(y, same_step=True).edge_scores_, lab.weights(6, CHAIN)[0] != 0
    unlinked = ~(true | true.T | np.eye(6, dtype=bool))
    assert scores[true].min() > scores[true.T].max()
    assert scores[true.T].min() > scores[unlinked].max()


def test_measurement_noise_does_not_pose_as_a_strong_link(lab):
    shocks = np.random.default_rng(1).normal(size=(3050, 4))
    shocks[:, 1] = 0.9 * shocks[:, 0] + 0.44 * shocks[:, 1]
    y = lab.run(lab.weights(4, {(2, 3, 1): 0.25}), shocks)
    fitted = lab.fit(y, same_step=True, hidden="auto")
    assert lab.edges(fitted) == {(0, 1, 0), (1, 0, 0), (2, 3, 1)}


def test_an_update_learns_the_series_noise_alone_beside_inputs_and_drivers(lab):
    y = lab.data(5, {(4, 0, 1): 0.5}) * [1, 1, 1, 1, 5]
    fitted = lab.fit(y, noise={"transition_covariance": "scalar"}, inputs=[4], hidden=1)
    assert fitted.converged_
    (effect,) = fitted.input_effects_.query("target == 0 and lag == 1")["weight"]
    assert effect == pytest.approx(0.1, abs=0.02)


def test_far_more_series_than_rows_leave_the_information_positive(lab):
    y = np.random.default_rng(0).normal(size=(12, 30))
    fitted = lab.fit(y, same_step=True, hidden="auto")
    assert np.isfinite(fitted.edge_probabilities_).all()


class Pull(Prior):
    """Draws the lagged edge from series 2 to series 0 towards 0.3."""

    def value(self, matrix):
        return 1e4 * (matrix[0, 2] - 0.3) ** 2

    def gradient(self, matrix):
        return 2e4 * (matrix[0, 2] - 0.3) * np.outer([1, 0, 0], [0, 0, 1])


class Tangent(Prior):
    def value(self, matrix):
        return 1e4 * np.log1p(abs(matrix[0, 2]))

    def majorize(self, matrix):
        return Entrywise(l1=1e4 / (1 + abs(matrix[0, 2])) * np.outer([1, 0, 0], [0, 0, 1]))


@pytest.mark.parametrize(
    ("prior", "expected"), [(Range(-0.4, 0.4), 0.4), (Pull(), 0.3), (Tangent(), 0.0)]
)
def test_every_kind_of_prior_acts_on_the_lagged_edges(lab, prior, expected):
    y = lab.data(3, {(0, 1, 0): 0.9, (2, 0, 1): 0.8}, memory=0.2, shocks="laplace")
    fitted = lab.fit(y / y.std(0), same_step=True, priors=[prior], noise="state")
    assert fitted.transition_[0, 2] == pytest.approx(expected, abs=0.03)


def test_a_faint_sign_of_a_factor_among_many_series_is_not_worth_a_fit(monkeypatch):
    wide = SimpleNamespace(spec=SimpleNamespace(n_series=1000, task=SimpleNamespace(n_rows=10_000)))
    monkeypatch.setattr(search.scans, "factor_gain", lambda _: 300.0)
    assert not search._shows_driver(wide)
    monkeypatch.setattr(search.scans, "factor_gain", lambda _: 3000.0)
    assert search._shows_driver(wide)
    assert not search._shows_driver(wide, lead=30_000)


def test_measurement_noise_is_found_where_the_edges_act_late(lab):
    late = {(j, (j + 1) % 8, 2 + j % 3): 0.4 for j in range(8)}
    y = lab.data(8, late, 800, memory=0.5) + 0.7 * np.random.default_rng(1).normal(size=(800, 8))
    fitted = lab.fit(y, lags="auto", same_step=True, hidden="auto")
    assert (fitted.noise_, lab.edges(fitted)) == ("state+measurement", set(late))
