"""The table of fitted terms, and the views of it."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from graphem_toolkit import GraphEM
from graphem_toolkit._selection.whittle import Parameters, whittle_information
from graphem_toolkit._terms.fitted import FittedTerms


def test_the_model_and_the_graph_each_get_their_own_rows():
    """Series 0 and 1 are linked without direction, 0 -> 2 is an echo, and node 3 is a driver."""
    structure, edges = np.zeros((4, 2, 4)), np.zeros((3, 2, 3))
    structure[1, 0, 0], structure[2, 1, 0], structure[2, 0, 3], structure[3, 1, 3] = (
        0.5,
        -0.3,
        2,
        0.9,
    )
    edges[1, 0, 0], edges[0, 0, 1] = 0.5, 0.4
    weak, echoes = np.zeros((2, 3, 3), bool)
    weak[1, 2] = echoes[2, 0] = True
    terms = FittedTerms.from_arrays(
        structure,
        np.eye(4),
        np.eye(3),
        edges=edges,
        undirected=edges.any(1),
        weak=weak,
        echoes=echoes,
    )
    assert_array_equal(terms.structure, structure)
    assert terms.shown[["source", "target", "weight", "directed"]].to_numpy().tolist() == [
        [1, 0, 0.4, False],
        [0, 1, 0.5, False],
        [3, 2, 2.0, True],
    ]
    left_out = terms.left_out[["source", "target", "status"]].to_numpy().tolist()
    assert left_out == [[2, 1, "weak"], [0, 2, "echo"]]


def test_a_tuned_penalty_gives_the_same_table_without_z_or_probability():
    y = np.random.default_rng(0).normal(size=(200, 2))
    y[1:, 1] += y[:-1, 0]
    estimator, shared = GraphEM(noise="state").fit(y), ["source", "target", "lag", "weight"]
    assert [0, 1] in estimator.terms_[["source", "target"]].to_numpy().tolist()
    assert estimator.terms_[shared].equals(estimator.edges_[shared])
    assert estimator.terms_[["partner", "z", "probability"]].isna().all(axis=None)


def test_the_information_of_an_autoregression_is_the_textbook_one():
    weights, Q, R = np.array([[[0.0], [0.6]]]), np.array([[3.0]]), np.zeros((1, 1))
    (found,) = whittle_information(weights, Q, np.eye(1), R, Parameters.where(weights, Q, R), 32)
    assert_allclose(found, np.diag([1 / (1 - 0.6**2), 1 / (2 * 3**2)]), atol=1e-10)
