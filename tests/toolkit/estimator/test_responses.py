"""Impulse responses, against statsmodels and against the truth of simulations."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.stats import norm
from statsmodels.tsa.api import VAR

from graphem_core import InputError, NumericalError, StateSpaceModel, simulate
from graphem_toolkit import AutoGraphEM, GraphEM, load_model, save_model
from graphem_toolkit._result import system
from graphem_toolkit._result.responses import impulse_responses
from graphem_toolkit._terms.fitted import FittedTerms, by_lag

NAMES = ["a", "b", "c"]
TWO_LAGS = np.array([[0.5, 0, 0, -0.2, 0, 0], [0.4, 0.3, 0, 0, 0, 0], [0, 0, 0.4, 0, 0.4, 0]])
SHARED = np.array([[1, 0.6, 0.2], [0.6, 2, -0.5], [0.2, -0.5, 1]])


def sample(A, Q, R=0.0, n_steps=1000, seed=0):
    model = StateSpaceModel(
        transition=A, transition_covariance=Q, observation_covariance=R * np.eye(len(Q))
    )
    return pd.DataFrame(simulate(model, n_steps, seed)[1], columns=NAMES[: len(Q)])


def cube(table):
    """The means and the standard errors of a table at level 0.9, as [step, response, shock]."""
    shape = table["shock"].nunique(), table["response"].nunique(), -1
    errors = (table["upper"] - table["mean"]) / norm.ppf(0.95)
    return table["mean"].to_numpy().reshape(shape).T, errors.to_numpy().reshape(shape).T


@pytest.fixture(scope="module")
def shared():
    data = sample(TWO_LAGS, SHARED, n_steps=4000) * [1e-3, 1, 50]
    fitted = GraphEM(lags=2, penalty=None, noise="shared-state").fit(data)._fitted
    # statsmodels takes the shocks as Gaussian, where we measure their tails.
    return data, attrs.evolve(fitted, terms=attrs.evolve(fitted.terms, kurtosis=None))


@pytest.mark.parametrize("first", range(3))
def test_with_shared_shocks_the_shocked_series_moves_first(shared, first):
    data, fitted = shared
    order = np.roll(range(3), -first)
    peer, sizes = VAR(data.iloc[:, order].to_numpy()).fit(2).irf(6), data.std().to_numpy()[order]
    table = impulse_responses(fitted, 6, shocks=NAMES[first])
    means, errors = (part[:, order, 0] / sizes for part in cube(table))
    np.testing.assert_allclose(means, peer.orth_irfs[..., 0] / sizes, atol=0.004)
    np.testing.assert_allclose(errors, peer.stderr(orth=True)[..., 0] / sizes, rtol=0.03)
    assert "as if its series moved first" in table.attrs["notes"][1]


def test_the_changes_of_a_differenced_model_are_added_up(shared):
    data, fitted = shared
    peer, sizes = VAR(data.to_numpy()).fit(2).irf(6), data.std().to_numpy()
    table = impulse_responses(fitted, 6, shocks=["a"], differenced=True)
    means, errors = (part[..., 0] / sizes for part in cube(table))
    np.testing.assert_allclose(means, peer.orth_cum_effects[..., 0] / sizes, atol=0.01)
    np.testing.assert_allclose(errors, peer.cum_effect_stderr(orth=True)[..., 0] / sizes, rtol=0.03)
    assert any("added up" in note for note in table.attrs["notes"])


def test_separate_shocks_give_the_plain_responses_times_their_size():
    data = sample(TWO_LAGS, np.diag([1.0, 4, 0.25]), n_steps=4000)
    peer = VAR(data.to_numpy()).fit(2)
    sizes, plain = np.sqrt(np.diagonal(peer.sigma_u)), peer.irf(5)
    table = impulse_responses(GraphEM(lags=2, penalty=None, noise="state").fit(data)._fitted, 5)
    assert list(table) == ["shock", "response", "step", "mean", "lower", "upper"]
    means, errors = cube(table)
    np.testing.assert_allclose(means, plain.irfs * sizes, atol=0.005)
    # The size of a shock has a relative error of 1 / sqrt(2 K) of its own.
    expected = np.hypot(plain.stderr(), plain.irfs / np.sqrt(2 * len(data))) * sizes
    np.testing.assert_allclose(errors, expected, rtol=0.06)


def test_a_large_model_taken_row_by_row_has_about_the_same_intervals(shared, monkeypatch):
    together = cube(impulse_responses(shared[1], 3))[1]
    monkeypatch.setattr(system, "_MOST_JOINT", 0)
    np.testing.assert_allclose(cube(impulse_responses(shared[1], 3))[1], together, rtol=0.3)


def side_by_side(tables, pairs, **options):
    """Fit the tables at once, each with only these (source, target) pairs. Stack their cubes."""
    n, N = len(tables), tables[0].shape[1]
    possible = np.eye(N)
    possible[tuple(np.transpose(pairs))] = 1
    absent = list(map(tuple, np.argwhere(np.kron(np.eye(n), possible) == 0).tolist()))
    table = GraphEM(forbidden=absent, **options).fit(np.hstack(tables)).impulse_responses(4)
    return [np.einsum("kaiaj->akij", part.reshape(5, n, N, n, N)) for part in cube(table)]


def test_intervals_cover_the_truth_through_measurement_noise():
    A = np.array([[0.8, 0], [0.4, 0.6]])
    truth = np.array([np.linalg.matrix_power(A, k) for k in range(5)])
    tables = [sample(A, np.eye(2), 1.0, seed=seed) for seed in range(40)]
    means, errors = side_by_side(tables, [(0, 1)], penalty=None, noise="state+measurement")
    covered = np.abs(means - truth) <= norm.ppf(0.95) * errors
    assert 0.84 <= np.mean(covered, 0)[truth != 0].mean() <= 0.96
    assert np.mean(covered, 0)[0].diagonal().min() >= 0.8  # the size of the shocks
    assert np.all(np.array(covered)[:, truth == 0])


@pytest.mark.filterwarnings("ignore:.*discover handle this")
@pytest.mark.parametrize(
    ("shocks", "excess"),
    [(stats.laplace(0, 0.5**0.5), 3), (stats.uniform(-(3**0.5), 12**0.5), -1.2)],
    ids=["Laplace", "uniform"],
)
def test_the_size_of_a_shock_is_as_sure_as_its_tails_allow(shocks, excess, tmp_path):
    data = signal.lfilter([1], [1, -0.5], shocks.rvs((2000, 40), random_state=0), axis=0)
    others = [(i, j) for i in range(40) for j in range(40) if i != j]
    estimator = GraphEM(penalty=None, noise="state", forbidden=others).fit(data)
    save_model(estimator, tmp_path / "model.json")
    means, errors = (x[0].diagonal() for x in cube(load_model(tmp_path).impulse_responses(0)))
    assert errors.mean() == pytest.approx(np.sqrt((2 + excess) / 4 / 2000), rel=0.05)
    assert np.mean(np.abs(means - 1) < norm.ppf(0.95) * errors) >= 0.8


def linked(seed, n_steps=600):
    """Inside a step a moves b, which moves c a step later. Return the data and the responses."""
    spread = np.linalg.inv(np.eye(3) - [[0, 0, 0], [0.8, 0, 0], [0, 0, 0]])
    A = spread @ [[0.6, 0, 0], [0, 0.4, 0], [0, 0.5, 0.5]]
    truth = np.array([np.linalg.matrix_power(A, k) @ spread for k in range(5)])
    return sample(A, spread @ spread.T, n_steps=n_steps, seed=seed), truth


@pytest.mark.filterwarnings("ignore:.*discover handle this")  # among many draws, by chance
def test_intervals_cover_the_truth_through_a_link_inside_a_step():
    tables, (truth, *_) = zip(*map(linked, range(40)), strict=True)
    pairs = [(0, 1), (0, 2), (1, 2), (2, 0), (2, 1)]
    means, errors = side_by_side(tables, pairs, same_step=True, noise="state")
    covered = (np.abs(means - truth) <= norm.ppf(0.95) * errors)[:, truth != 0]
    assert 0.84 <= np.mean(covered) <= 0.96


def test_a_link_without_direction_is_crossed_from_either_end_as_in_statsmodels():
    data = sample(np.zeros((2, 2)), SHARED[:2, :2], n_steps=4000)
    estimator = GraphEM(same_step=True, noise="state").fit(data)
    assert not estimator.edges_.query("lag == 0")["directed"].any()
    means, errors = cube(estimator.impulse_responses(0))
    for order in ([0, 1], [1, 0]):
        peer = VAR(data.iloc[:, order].to_numpy()).fit(1).irf(1)
        np.testing.assert_allclose(means[0, order, order[0]], peer.orth_irfs[0, :, 0], rtol=0.01)
        expected = peer.stderr(orth=True)[0, :, 0]
        np.testing.assert_allclose(errors[0, order, order[0]], expected, rtol=0.06)


def test_the_size_of_a_shock_at_a_link_without_direction_covers_both_ways():
    data = sample(np.zeros((2, 2)), SHARED[:2, :2], n_steps=4000)
    table = GraphEM(same_step=True, noise="state").fit(data).impulse_responses(0, shocks="b")
    (crossed, own), following = table.itertuples(), np.sqrt(2 - 0.6**2)
    assert following - 0.06 < own.lower < following < np.sqrt(2) < own.upper
    assert crossed.lower == pytest.approx(0, abs=1e-9)


def test_a_saved_model_with_inputs_a_driver_and_a_logarithm_responds_alike(tmp_path):
    data, rng = linked(0)[0], np.random.default_rng(1)
    data = data.assign(u=rng.normal(size=600), d=rng.normal(size=600))
    data = data.assign(a=np.exp(data["a"]), c=data["c"] + data["u"])
    estimator = AutoGraphEM(inputs=["u"], hidden=1, lags=1, transform={"a": "log"}).fit(data)
    save_model(estimator, tmp_path / "model.json")
    table = load_model(tmp_path / "model.json").impulse_responses()
    pd.testing.assert_frame_equal(table, estimator.impulse_responses())
    assert set(table["shock"]) == set(table["response"]) == set("abcd")
    assert "Responses of 'a' are in logarithms, where 0.01 is about 1 %." in table.attrs["notes"]


def test_a_series_that_was_set_aside_has_no_shock():
    data = linked(0)[0]
    with pytest.warns(UserWarning, match="'twin'"):
        table = AutoGraphEM(lags=1).fit(data.assign(twin=data["a"])).impulse_responses()
    rows = table.query("shock == 'twin' or response == 'twin'")
    assert not rows[["mean", "lower", "upper"]].any(axis=None)
    assert any("set aside 'twin'" in note for note in table.attrs["notes"])


def test_a_known_model_has_shocks_of_the_given_size():
    A, H = np.array([[0.8, 0], [0.4, 0.6]]), np.random.default_rng(0).normal(size=(300, 3, 2))
    model = StateSpaceModel(
        transition=A,
        transition_covariance=np.diag([4.0, 1]),
        observation=H,
        observation_covariance=np.eye(3),
    )
    fitted = GraphEM(model=model).fit(simulate(model, 300, 0)[1])._fitted
    means, errors = cube(impulse_responses(fitted, 1))
    np.testing.assert_allclose([means[0], errors[0]], [np.diag([2, 1]), np.zeros((2, 2))])
    assert 0 < errors[1, 1, 0] < 0.2
    assert abs(means[1, 1, 0] - 0.8) < 3 * errors[1, 1, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shocks": "z"}, "shocks names 'z', but the series are 'a', 'b', 'c'"),
        ({"shocks": []}, "shocks is empty"),
        ({"n_steps": -1}, "n_steps"),
        ({"n_steps": 10**13}, "memory"),
        ({"level": 90}, "level is 90"),
    ],
)
def test_bad_arguments_are_named(shared, options, words):
    with pytest.raises(InputError, match=words):
        impulse_responses(shared[1], **options)


def test_responses_that_overflow_are_refused(shared):
    model = shared[1].model.replace(transition=50 * shared[1].model.transition)
    A, Q = model.transition, model.transition_covariance
    wild = attrs.evolve(shared[1], model=model, terms=FittedTerms.from_arrays(by_lag(A), Q, A))
    with pytest.raises(NumericalError, match="spectral radius"):
        impulse_responses(wild, 300, shocks="a")
