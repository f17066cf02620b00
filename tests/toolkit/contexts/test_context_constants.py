"""Each tuned constant, on a case that goes wrong without it."""

import numpy as np
import pytest
from scipy.stats import norm

from graphem_core import StateSpaceModel
from graphem_toolkit import GraphEM
from graphem_toolkit._contexts import changes, heterogeneity, patterns, random_effects, scores
from graphem_toolkit._contexts.structural import Structural


def n_subgroups(n_runs, n_apart):
    weights = np.zeros((n_runs, 12))
    weights[:n_apart, :3] = 1
    noise = np.random.default_rng(0).standard_normal(weights.shape)
    return (
        heterogeneity.subgroups(100 * weights + 10 * noise, np.full(weights.shape, 100.0)).max() + 1
    )


def n_changes(z):
    """From the z scores of 48 blocks and 12 terms."""
    sums = scores.Sums(5 * z, np.full(z.shape, 25.0))
    return len(changes.Scan(np.arange(48), sums, np.ones(12)).search(23))


@pytest.mark.parametrize(
    ("name", "n_runs", "n_apart"), [("_FEWEST_RUNS", 12, 1), ("_LEAST_SHARE", 100, 4)]
)
def test_a_few_odd_runs_are_no_subgroup(monkeypatch, name, n_runs, n_apart):
    assert n_subgroups(n_runs, n_apart) == 1
    monkeypatch.setattr(heterogeneity, name, 0)
    assert n_subgroups(n_runs, n_apart) > 1


def test_chance_makes_no_change(monkeypatch):
    tables = np.random.default_rng(0).standard_normal((40, 48, 12))
    assert not any(map(n_changes, tables))
    monkeypatch.setattr(changes, "DOUBT", 0)
    assert sum(map(n_changes, tables)) > 2


def test_a_drift_shows_as_a_few_steps(monkeypatch):
    z = np.outer(np.linspace(-20, 20, 48), np.ones(12))
    assert n_changes(z) == 6
    monkeypatch.setattr(changes, "_MOST_CHANGES", 99)
    assert n_changes(z) > 6


def test_one_odd_block_is_no_period(monkeypatch):
    z = np.zeros((48, 12))
    z[0, :2] = 5
    assert not n_changes(z)
    monkeypatch.setattr(changes, "_STRETCH", 1)
    assert n_changes(z)


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_a_large_difference_is_not_shrunk(monkeypatch, weights, draw):
    table = draw([weights(ab=2)] * 30 + [weights(ab=-2)] * 30)

    def difference():
        found = GraphEM(changes=[30], noise="state").fit(table).differences_
        return found.query("source == 'a' and target == 'b'")["difference"].item()

    wide = difference()
    monkeypatch.setattr(patterns, "_WIDER", 1)
    assert abs(wide + 4) < abs(difference() + 4) - 0.1


def test_a_change_leaves_no_period_of_a_few_rows_but_a_wave_may_be_one():
    assert changes.apart(np.array([1, 200, 203, 999]), 1000).tolist() == [False, True, False, False]
    assert changes.apart(np.array([1, 8]), 9).all()


def test_long_and_short_runs_of_one_kind_are_in_one_subgroup():
    kinds, information = np.arange(40) % 2, np.repeat([100.0, 1600.0], 20)[:, None] * np.ones(12)
    weights = np.outer(kinds, np.arange(12) < 3) * 0.6
    noise = np.sqrt(information) * np.random.default_rng(0).standard_normal(weights.shape)
    found = heterogeneity.subgroups(information * weights + noise, information)
    assert found.tolist() == kinds.tolist()


def test_a_change_in_a_few_terms_is_found_among_many(monkeypatch):
    z = np.random.default_rng(0).standard_normal((48, 900))
    z[:, :3] += np.repeat([-0.8, 0.8], 24)[:, None]

    def found():
        sums = scores.Sums(5 * z, np.full(z.shape, 25.0))
        return changes.Scan(np.arange(48), sums, np.ones(900)).search(23)

    assert found() == pytest.approx([24], abs=1)
    monkeypatch.setattr(changes, "_CHANGED_TERMS", 900)
    assert not found()


def variation(departures, near):
    errors = np.full(departures.shape, 0.03**2)
    return random_effects._fitted(departures, errors, errors > 0, near=near)


def test_the_tail_of_a_wide_variation_holds_no_own_edges(monkeypatch):
    departures = np.random.default_rng(0).laplace(0, 0.25, (200, 10))
    assert variation(departures, np.eye(9))[1] == 0
    monkeypatch.setattr(random_effects, "_APART", 0)
    assert variation(departures, np.eye(9))[1] > 0


def test_one_term_may_vary_more_than_the_others_of_its_class():
    departures = np.random.default_rng(0).normal(0, [0.2] + [0.06] * 9, (100, 10))
    assert variation(departures, random_effects._NEAR)[0][0] == pytest.approx(0.2, abs=0.05)
    assert variation(departures, np.eye(9))[0][0] < 0.15


def test_an_own_edge_has_the_bayes_factor_of_its_two_normal_densities():
    estimates, wider = np.array([-0.5, 0, 0.1, 0.4]), np.hypot(0.1, 0.3 / 4)
    expected = (norm.pdf(estimates, 0.3, wider) + norm.pdf(estimates, -0.3, wider)) / 2
    found = random_effects._own_factors(estimates, np.full(4, 0.1**2), 0.3)
    assert found == pytest.approx(expected / norm.pdf(estimates, 0, 0.1))


@pytest.mark.parametrize(
    ("radius", "pooled", "explodes"),
    [(0.5, 0.5, False), (1.07, 0.5, False), (1.073, 0.5, True), (1.2, 1.2, False), (9, 1.2, True)],
)
def test_a_unit_explodes_if_a_shock_grows_a_thousandfold_and_more_than_in_the_pooled_fit(
    radius, pooled, explodes
):
    # The thousandfold growth in 100 rows is 1.0715 a row. The large weight only passes a shock on.
    model = StateSpaceModel(
        transition=pooled * np.eye(2),
        transition_covariance=np.eye(2),
        observation_covariance=np.eye(2),
    )
    weights = np.array([[0, 0, radius, 50], [0, 0, 0, 0.3]])
    assert Structural(None, model, None, None, None).explodes(weights, 100) == explodes


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_a_fit_that_nobody_asked_for_is_given_up_if_its_steps_grow(monkeypatch):
    """Switches, of which one stands still in each run."""
    rng, runs = np.random.default_rng(0), []
    for i in range(5):
        period, delays = rng.integers(8, 20), np.arange(4) * (1 + i % 2)
        runs.append(1.0 * ((np.arange(100)[:, None] - delays) % period < period / 2))
        runs[-1][:, rng.integers(4)] = 0

    def given_up(per_run):
        fit = GraphEM(per_run=per_run, noise="state+measurement").fit(runs)
        return "but all were given one" in str(fit._fitted.warnings)

    assert given_up("auto")
    assert not given_up(per_run=True)
