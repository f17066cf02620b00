import numpy as np
import pandas as pd
import pytest

from graphem_toolkit import GraphEM
from graphem_toolkit._selection.posterior import spike_slab


def noisy(lab, seed, n_steps, n=12):
    edges = lab.random_edges(n, seed)
    y = lab.data(n, edges, n_steps, seed, memory=0.4)
    return y + np.random.default_rng([seed, 2]).normal(size=y.shape), edges


@pytest.fixture(scope="module")
def short(lab):
    tables = [noisy(lab, seed, 300) for seed in range(12)]
    return [(y, lab.weights(12, edges)[1], lab.fit(y)) for y, edges in tables]


def test_probabilities_come_true_at_their_rate(short):
    off = ~np.eye(12, dtype=bool)
    chances = np.concatenate([fitted.edge_probabilities_[off] for *_, fitted in short])
    true = np.concatenate([A[off] != 0 for _, A, _ in short])
    for low, high in [(0, 0.1), (0.1, 0.5), (0.5, 0.95), (0.95, 1.01)]:
        some = (low <= chances) & (chances < high)
        assert some.sum() >= 50
        assert true[some].mean() == pytest.approx(chances[some].mean(), abs=0.1)


def test_full_trust_in_the_quadratic_would_promise_more_edges_than_exist(lab, short, monkeypatch):
    monkeypatch.setattr(spike_slab, "_LEARNING_RATE", 1.0)
    off = ~np.eye(12, dtype=bool)
    sums = [[f.edge_probabilities_[off].sum() for f in (now, lab.fit(y))] for y, _, now in short]
    tempered, trusting = np.mean(sums, 0)
    assert abs(tempered - 24) < trusting - 24


def test_a_lower_false_discovery_rate_keeps_a_subset_that_meets_it(lab, short):
    y = short[0][0]
    strict, loose = (lab.fit(y, fdr=rate) for rate in (0.01, 0.3))
    assert lab.edges(strict) < lab.edges(loose)
    for fitted, rate in ((strict, 0.01), (loose, 0.3)):
        assert fitted.expected_false_edges_ <= rate * len(lab.edges(fitted))


def test_a_whole_choice_takes_under_a_hundred_e_steps(lab):
    y, edges = noisy(lab, 0, 1500)
    fitted = lab.fit(y)
    assert fitted.noise_ == "state+measurement"
    assert len(lab.edges(fitted) ^ set(edges)) <= 2
    assert fitted._fitted.n_esteps < 100
    assert "shared-state+measurement" not in fitted._fitted.noise_criteria


def test_z_is_that_of_least_squares_when_shocks_are_shared(lab):
    rng = np.random.default_rng(3)
    shocks = rng.normal(size=(2050, 2)) @ np.linalg.cholesky([[1, 0.9], [0.9, 1]]).T
    y = lab.run(lab.weights(2, {(0, 1, 1): 0.1, (1, 0, 1): 0.1}), shocks)
    fitted = lab.fit(y, required=[(0, 1), (1, 0)], noise="shared-state")
    y = y - y.mean(0)
    slopes, squares = np.linalg.lstsq(y[:-1], y[1:, 1])[:2]
    error = np.sqrt(squares[0] / len(y) * np.linalg.inv(y[:-1].T @ y[:-1])[0, 0])
    (z,) = fitted.edges_.query("source == 0 and target == 1")["z"]
    assert z == pytest.approx(slopes[0] / error, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"lags": "auto", "same_step": True, "hidden": "auto"}])
def test_units_and_the_order_of_columns_change_nothing(lab, options):
    edges = lab.random_edges(8, 1, 1) | {(0, 3, 0): 0.5, (3, 5, 0): 0.4, (2, 6, 2): 0.3}
    table = pd.DataFrame(lab.data(8, edges, 300, 1), columns=list("abcdefgh"))
    other = table[list("fchbagde")] * 10.0 ** np.arange(-4, 4) + 7
    first, second = (lab.fit(each, **options) for each in (table, other))
    assert lab.edges(first) == lab.edges(second)
    back = other.columns.get_indexer(table.columns)
    np.testing.assert_allclose(
        first.edge_probabilities_, second.edge_probabilities_[back][:, back], atol=1e-4
    )


@pytest.mark.parametrize("penalty", ["auto", "spike-slab"])
@pytest.mark.parametrize("seed", range(3))
def test_white_noise_has_one_lag(lab, penalty, seed):
    y = np.random.default_rng(seed).normal(size=(600, 3))
    fitted = GraphEM(lags="auto", penalty=penalty).fit(y)
    assert fitted.lags_ == 1


def test_delays_are_found_at_their_lags_and_no_later(lab):
    edges = {(0, 1, 1): 0.4, (1, 2, 4): 0.4, (3, 0, 2): -0.4}
    fitted = lab.fit(lab.data(5, edges), lags="auto")
    assert (fitted.lags_, lab.edges(fitted)) == (4, set(edges))


def test_a_series_own_long_memory_makes_no_edge(lab):
    fitted = lab.fit(lab.data(4, {(j, j, 3): 0.35 for j in range(4)}), lags="auto")
    assert (fitted.lags_, lab.edges(fitted)) == (3, set())


def test_a_certain_but_faint_link_is_listed_and_left_out(lab):
    y = lab.data(4, {(0, 1, 1): 0.4, (2, 3, 1): 0.055}, 15_000)
    fitted = lab.fit(y, min_share="auto")
    assert (lab.edges(fitted), fitted.min_share_) == ({(0, 1, 1)}, 0.01)
    ((source, target, probability, share, reason),) = fitted.weak_edges_.itertuples(index=False)
    assert (source, target, reason) == (2, 3, "weak")
    assert probability > 0.99
    assert share == pytest.approx(0.055**2 / 0.75, rel=0.4)
    assert (2, 3, 1) in lab.edges(lab.fit(y, min_share=0))


def test_the_floor_rises_where_every_pair_shows_a_flaw(lab):
    strong = {(j, j + 1, 1): 0.6 for j in range(7)}
    rng = np.random.default_rng(0)
    flaws = {(j, i, 1): 0.035 * rng.normal() for i in range(8) for j in range(8) if i != j}
    y = lab.data(8, flaws | {(0, 5, 1): 0.16} | strong, 4000, memory=0.2)
    assert lab.edges(lab.fit(y, min_share="auto")) == set(strong)
    assert (0, 5, 1) in lab.edges(lab.fit(y, min_share=0.01))


def test_the_floor_rises_by_degrees(lab):
    strong, floors = {(j, j + 1, 1): 0.6 for j in range(19)}, []
    draws = np.random.default_rng(0).normal(size=(20, 20))
    for size in (0, 0.011, 0.03):
        flaws = {(j, i, 1): size * draws[i, j] for i in range(20) for j in range(20) if i != j}
        y = lab.data(20, flaws | strong, 2000, memory=0.2)
        floors.append(lab.fit(y, min_share="auto").min_share_)
    assert floors[0] == 0.01
    assert 0.02 < floors[1] < 0.8 * floors[2]


def test_a_weight_that_only_cancels_a_path_is_an_echo(lab):
    # Each series gets the last shock of the one before, and passes on only its own.
    e = np.random.default_rng(0).normal(size=(3001, 3))
    y = e[1:] + 0.8 * np.c_[np.zeros(3000), e[:-1, :2]]
    fitted = lab.fit(y, lags="auto")
    assert {edge[:2] for edge in lab.edges(fitted)} == {(0, 1), (1, 2)}
    assert fitted.weak_edges_[["source", "target", "reason"]].to_numpy().tolist() == [
        [0, 2, "echo"]
    ]


def test_a_noisy_state_does_not_pose_as_a_delay(lab):
    edges = {(0, 1, 1): 0.5, (0, 1, 2): 1.0, (0, 2, 1): 0.3}
    assert lab.edges(lab.fit(lab.data(3, edges, 600, memory=0), lags="auto")) == set(edges)


def test_errors_match_the_spread_of_a_weight_when_the_noise_is_learned(lab):
    found = []
    for seed in range(60):
        y = lab.data(2, {(0, 1, 1): 0.8}, 2000, seed, memory=0.5)
        y += np.random.default_rng([seed, 2]).normal(size=y.shape)
        fitted = lab.fit(y, noise="state+measurement", forbidden=[(1, 0)])
        found.append(fitted.edges_.query("source == 0 and target == 1")[["weight", "z"]].iloc[0])
    weights, z = np.transpose(found)
    assert np.mean(weights / z) == pytest.approx(weights.std(), rel=0.2)
