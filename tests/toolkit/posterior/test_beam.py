import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

from graphem_toolkit._selection.posterior import beam


def problem(seed, correlation, groups):
    rng, c = np.random.default_rng(seed), len(groups)
    X = rng.normal(size=(80, c))
    X[:, 1] = correlation * X[:, 0] + np.sqrt(1 - correlation**2) * X[:, 1]
    y = X[:, [0, 3]] @ [0.5, 0.3] + rng.normal(size=80)
    fields = X.T @ X, X.T @ y, np.full(c, 6.0), np.zeros(c), np.full(c, -1.0), np.full(c, -1.5)
    return beam.Rows(*(x[None] for x in (*fields, np.array(groups), np.arange(c) == c - 1)))


def enumerated(rows):
    H, h, precision, _, odds, opening, groups, held = (field[0] for field in rows)
    sets = np.array([s for s in itertools.product([False, True], repeat=len(h)) if s[-1]])
    scores = []
    for s in sets:
        inner = H[s][:, s] + np.diag(precision[s])
        evidence = h[s] @ np.linalg.solve(inner, h[s]) - np.linalg.slogdet(inner)[1]
        prior = odds[s & ~held].sum() + opening[0] * len(set(groups[s]))
        scores.append((evidence + np.log(precision[s]).sum()) / 2 + prior)
    shares = special.softmax(scores)
    return shares @ sets, shares @ (sets @ (groups[:, None] == groups) > 0), sets[shares.argmax()]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("correlation", [0, 0.995])
@pytest.mark.parametrize("groups", [range(9), [0, 1, 1, 2, 2, 2, 3, 3, 4]])
def test_the_beam_agrees_with_enumerating_every_set(seed, correlation, groups):
    rows = problem(seed, correlation, list(groups))
    entries, pairs, best = enumerated(rows)
    found = beam.posterior(rows, np.zeros((1, 9), bool), 16)
    np.testing.assert_allclose(found.entries[0, :-1], entries[:-1], atol=0.04)
    np.testing.assert_allclose(found.groups[0, :-1], pairs[:-1], atol=0.04)
    assert (found.best[0] == best).all()


def test_twin_sources_share_the_probability_of_one():
    rows = problem(0, 1.0, list(range(9)))
    entries = beam.posterior(rows, np.zeros((1, 9), bool), 16).entries[0]
    assert entries[0] == pytest.approx(entries[1], abs=0.01)
    assert 0.5 < entries[0] < 0.65


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_bayes_factor_is_the_integral_over_the_slab(order):
    pull, information, precision = 7.0, 20.0, 9.0

    def slab(w):
        return w ** (2 * order) * stats.norm.pdf(w, scale=precision**-0.5)

    weighted = integrate.quad(lambda w: slab(w) * np.exp(pull * w - information * w**2 / 2), -5, 5)
    expected = np.log(weighted[0] / integrate.quad(slab, -5, 5)[0])
    assert beam.log_factor(pull, information + precision, precision, order) == pytest.approx(
        expected
    )
