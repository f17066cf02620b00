import numpy as np
from scipy import stats

from graphem_core import StateSpaceModel, create, fit
from graphem_priors import Support
from graphem_toolkit._selection.posterior.structural import StructuralEStep


def test_em_through_it_is_weighted_least_squares_with_links_and_inputs(lab):
    rng = np.random.default_rng(0)
    u, w = rng.normal(size=(400, 1)), np.exp(rng.normal(size=400))
    y = lab.data(2, {(0, 1, 0): 0.7}, 400) + u * [1.0, 0.2]
    y[0] = 0  # so that the unknown state before it does not matter
    # The columns are series 0, series 1 and the input, at lag 0 and then at lag 1.
    mask = np.array([[0, 0, 1, 1, 0, 1], [1, 0, 1, 0, 1, 0], [0] * 6], bool)
    start = StateSpaceModel(
        transition=np.zeros((3, 6)),
        transition_covariance=np.eye(3),
        observation=np.eye(2, 3),
        observation_covariance=np.zeros((2, 2)),
        initial_covariance=1e-12 * np.eye(6),
    )
    estep = StructuralEStep(
        create("estep", "auto"), 0, [w], [u], np.ones((2, 1), bool), np.zeros(2)
    )
    learn = {"transition_covariance": "diagonal"}
    found = fit(start, y, [Support(mask)], learn=learn, estep=estep, tol=1e-8)

    nodes = np.hstack([y, u])
    X, root, total = np.hstack([nodes, np.r_[[[0, 0, 0]], nodes[:-1]]]), np.sqrt(w), 0.0
    for i in range(2):
        slopes = np.linalg.lstsq(X[:, mask[i]] * root[:, None], y[:, i] * root)[0]
        left = (y[:, i] - X[:, mask[i]] @ slopes) * root
        np.testing.assert_allclose(found.model.transition[i, mask[i]], slopes, atol=1e-6)
        np.testing.assert_allclose(found.model.transition_covariance[i, i], np.mean(left**2), 1e-6)
        total += stats.norm.logpdf(left, scale=np.sqrt(np.mean(left**2))).sum()
    np.testing.assert_allclose(found.statistics.log_likelihood, total, rtol=1e-7)
