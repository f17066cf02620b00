import numpy as np
import pytest
from scipy.linalg import block_diag

from graphem_toolkit._contexts import patterns
from graphem_toolkit._contexts.design import Design

C, SLOTS = 3, 4
PATTERNS = patterns.Patterns.of(Design(np.arange(C), np.zeros(C, int), None))


@pytest.fixture
def quadratics():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((C, 20, SLOTS))
    return rng.standard_normal((C, SLOTS)), x.mT @ x


def test_a_slot_has_the_quadratic_that_a_dense_integration_of_the_others_leaves(quadratics):
    (score, information), roots = quadratics, PATTERNS.roots[[1, 0, 3, -1]]
    found = patterns._cavities(score[None], information[None], roots[None])
    F = np.einsum("gab,gh->agbh", information, np.eye(C)).reshape(SLOTS * C, -1)
    for slot in range(SLOTS):
        prior = block_diag(*(root @ root.T * (k != slot) for k, root in enumerate(roots)))
        left = np.linalg.inv(np.eye(len(F)) + F @ prior)
        own = slice(slot * C, slot * C + C)
        assert found[0][0, slot] == pytest.approx((left @ score.T.ravel())[own])
        assert found[1][0, slot] == pytest.approx((left @ F)[own, own])


def test_the_evidence_of_a_pattern_is_the_mean_likelihood_under_its_moment_prior():
    score, information = np.array([1.0, -0.5, 0.3]), np.eye(C) + 0.3
    found = PATTERNS.log_factors(score[None, None], information[None, None])[0, 0]
    draws = np.random.default_rng(0).standard_normal((100_000, C))
    assert found[0] == 0
    for root, log_factor in zip(PATTERNS.roots[1:], found[1:], strict=True):
        w = draws @ root.T
        likelihood = np.exp(w @ score - np.vecdot(w @ information, w) / 2)
        expected = np.mean(likelihood * np.mean(draws[:, root.any(0)] ** 2, 1))
        assert log_factor == pytest.approx(np.log(expected), abs=0.02)
