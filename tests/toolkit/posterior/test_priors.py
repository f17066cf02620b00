"""The user's constraints and penalties hold inside a step, and reach the probabilities."""

import numpy as np
import pytest
from graphem_acyclic import Acyclic
from graphem_nonconvex import MCP
from graphem_row_l1 import RowL1Bound

from graphem_core import GraphEMWarning, Prior
from graphem_priors import BlockLaplace, Laplace, NuclearNorm, Range, SpectralBound, Support
from graphem_toolkit import GraphEM
from graphem_toolkit._result.network import Network

OPTIONS = {"noise": "state", "same_step": True}
TRUTH = {(0, 1, 0): 0.6, (3, 4, 0): -0.5, (2, 3, 1): 0.25, (3, 2, 1): -0.3}


@pytest.fixture(scope="module")
def y(lab):
    return lab.data(5, TRUTH, 300)


@pytest.fixture(scope="module")
def pair(lab):
    """With normal shocks and no memory, nothing tells which way the link of 0 and 1 runs."""
    return lab.data(3, {(0, 1, 0): 0.6}, 300, memory=0)


def only(target, source, value, elsewhere, n=3):
    matrix = np.full((n, n), elsewhere)
    matrix[target, source] = value
    return matrix


def standardised(estimator, y):
    """[A_1 B] in the units that priors see, with the links that have a direction."""
    n, edges = y.shape[1], estimator.edges_.query("directed")
    matrix = np.zeros((n, 2 * n))
    matrix[edges["target"], edges["source"] + n * (edges["lag"] == 0)] = edges["weight"]
    return matrix * np.tile(y.std(0), 2) / y.std(0)[:, None]


def assert_every_probable_pair_is_listed(estimator):
    tables = estimator.edges_, estimator.weak_edges_
    listed = {pair for t in tables for pair in zip(t["target"], t["source"], strict=True)}
    assert set(map(tuple, np.argwhere(estimator.edge_probabilities_ > 0.5))) <= listed


def test_a_bound_on_the_sign_holds_at_every_lag(lab, y):
    assert lab.edges(lab.fit(y, **OPTIONS)) == set(TRUTH)
    bounded = lab.fit(y, priors="range:lower=0", **OPTIONS)
    assert lab.edges(bounded) == {(0, 1, 0), (2, 3, 1)}
    assert bounded.edge_probabilities_[[4, 3, 2], [3, 4, 3]].max() < 0.1


def test_a_stronger_penalty_lowers_a_probability_by_degrees(lab, y):
    fits = [lab.fit(y, priors=Laplace(only(3, 2, w, 0.0, 5)), **OPTIONS) for w in (0, 40, 50, 200)]
    chances = [fit.edge_probabilities_[3, 2] for fit in fits]
    assert chances[0] > 0.95 > chances[1] > chances[2] > 0.02 > chances[3]
    assert lab.edges(fits[-1]) == set(TRUTH) - {(2, 3, 1)}


@pytest.mark.parametrize("prior", [Laplace(1000), MCP(1000, 1.0), NuclearNorm(1000)])
def test_what_a_penalty_crushes_is_improbable_even_on_the_diagonal(lab, y, prior):
    crushed = lab.fit(y, priors=prior, **OPTIONS)
    assert crushed.edges_.empty
    assert crushed.edge_probabilities_.max() < 0.5


@pytest.mark.parametrize(
    ("prior", "norm"), [(RowL1Bound(0.7), np.inf), (SpectralBound(0.7), 2)], ids=["row", "spectral"]
)
def test_a_bound_on_a_norm_counts_the_links(lab, y, prior, norm):
    bounded = lab.fit(y, priors=prior, **OPTIONS)
    assert (0, 1, 0) in lab.edges(bounded)
    assert np.linalg.norm(standardised(bounded, y), norm) < 0.701
    assert_every_probable_pair_is_listed(bounded)


def test_no_cycle_is_left_beside_an_input_and_a_driver(lab, y):
    u, driver = np.random.default_rng(1).normal(size=(2, len(y), 1))
    table = np.hstack([y + driver + u * [1, 0, -1, 0, 0], u])
    fit = lab.fit(table, priors=Acyclic(), inputs=[5], hidden=1, **OPTIONS)
    graph = np.zeros((5, 5))
    for source, target, _ in lab.edges(fit):
        graph[target, source] = 1
    assert graph.any()
    assert not np.linalg.matrix_power(graph, 5).any()
    assert_every_probable_pair_is_listed(fit)


class NoEdge(Prior):
    """A constraint with only a value and a prox: one pair has no edge in any block of columns."""

    is_constraint = exact_zeros = True

    def __init__(self, target, source):
        self.place = target, slice(source, None, 3)

    def value(self, matrix):
        return np.inf if matrix[self.place].any() else 0.0

    def prox(self, matrix, step):
        matrix = matrix.copy()
        matrix[self.place] = 0
        return matrix


@pytest.mark.parametrize(("source", "target"), [(0, 1), (1, 0)])
@pytest.mark.parametrize(
    "against",
    [
        lambda i, j: Range(upper=only(i, j, 0, np.inf)),
        lambda i, j: Laplace(only(i, j, 1000.0, 0.0)),
        lambda i, j: Support(only(i, j, False, True)),
        NoEdge,
    ],
    ids=["range", "laplace", "support", "plugin"],
)
def test_a_prior_against_one_way_of_a_link_leaves_the_other(lab, pair, against, source, target):
    fit = lab.fit(pair, priors=against(source, target), **OPTIONS)
    assert lab.edges(fit) == {(source, target, 0)}
    assert fit.edge_probabilities_[target, source] > 0.9
    assert fit.edge_probabilities_[source, target] < 0.1


def test_a_forbidden_way_of_a_link_has_no_probability_at_all(lab, pair):
    assert lab.fit(pair, forbidden=[(1, 0)], **OPTIONS).edge_probabilities_[0, 1] == 0


@pytest.mark.parametrize("prior", [None, Laplace(20), MCP(50, 0.3)])
def test_a_prior_that_treats_both_ways_alike_gives_no_direction(lab, pair, prior):
    assert lab.edges(lab.fit(pair, priors=prior, **OPTIONS)) == {(0, 1, 0), (1, 0, 0)}


def test_both_ways_of_a_link_keep_to_their_bounds(lab, pair):
    links = lab.fit(pair, priors=Range(upper=0.3), **OPTIONS).edges_.query("lag == 0")
    spread = pair.std(0)
    assert len(links) == 2
    assert (links["weight"] * spread[links["source"]] / spread[links["target"]] < 0.301).all()


def test_a_prior_that_cannot_hold_inside_a_step_is_named(y):
    prior = BlockLaplace(5, np.arange(25).reshape(5, 5) // 2)
    with pytest.warns(GraphEMWarning, match="block-laplace suits only the matrix of lagged edges"):
        GraphEM(penalty="spike-slab", priors=prior, **OPTIONS).fit(y)


def test_a_link_without_direction_counts_once_with_its_greater_probability(lab, pair):
    fit = lab.fit(pair, edge_priors={(0, 1): 0.1, (1, 0): 0.3}, **OPTIONS)
    for table in (pair, pair[:, [1, 0, 2]]):
        fit.fit(table)
        lesser, greater = np.sort(fit.edge_probabilities_[[0, 1], [1, 0]])
        assert greater - lesser > 0.05
        assert fit.expected_false_edges_ == pytest.approx(1 - greater)
        assert Network.of(fit._fitted).edges["probability"].tolist() == [greater]
