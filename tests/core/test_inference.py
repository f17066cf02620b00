"""Filtering, smoothing and simulation."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from graphem_core import (
    NumericalError,
    StateEstimates,
    StateSpaceModel,
    e_step,
    kalman_filter,
    simulate,
    smooth,
)
from graphem_core._kalman import compiled, unknowns
from graphem_core.testing import _dense, estep_problems
from graphem_core.testing._accuracy import require_close, sized_states
from graphem_core.testing._estep_problems import make_problem

MOMENTS = "means", "covariances", "log_likelihood"
MARGINALS = "means", "variances", "log_likelihood"


def dense_smoother(model, sequences):
    return sized_states(model, _dense.states(model, *sequences), *MOMENTS)


def dense_filter(model, sequences):
    [y] = sequences
    so_far = [_dense.states(model, y[: k + 1]) for k in range(len(y))]
    means = np.array([each.means[-1] for each in so_far])
    covariances = np.array([each.covariances[-1] for each in so_far])
    states = StateEstimates(means, covariances, so_far[-1].log_likelihood)
    return sized_states(model, states, *MOMENTS)


def sized_final(model, mean, covariance):
    shocks = np.tile(np.diag(model.transition_covariance), len(mean) // model.n_states)
    spread = np.sqrt(np.diag(covariance) + shocks)
    return {
        "final_mean": (mean, spread + np.abs(mean)),
        "final_covariance": (covariance, np.outer(spread, spread)),
    }


@given(estep_problems())
def test_smooth_conditions_on_all_rows(problem):
    model, sequences = problem
    for found, y in zip(smooth(model, sequences), sequences, strict=True):
        require_close(found, dense_smoother, model, [y])


@given(estep_problems(never=["long", "several"]))
def test_the_filter_conditions_on_the_rows_so_far(problem):
    model, [y] = problem
    require_close(kalman_filter(model, y), dense_filter, model, [y])


@given(estep_problems(always=["vague-start", "singular-noise"], never=["several"]))
def test_covariances_stay_symmetric_and_positive_semidefinite(problem):
    for estimate in (kalman_filter, smooth):
        P = estimate(problem[0], problem[1][0]).covariances
        np.testing.assert_array_equal(P, P.mT)
        values = np.linalg.eigvalsh(P)
        assert (values[:, 0] >= -1e-14 * values[:, -1]).all()


@pytest.mark.parametrize("kernel", [False, True])
@given(estep_problems(never=["several"]))
def test_marginals_are_those_of_the_dense_gaussian(kernel, problem):
    model, [y] = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "_BLOCK_FLOATS", 1)
        found = smooth(model, y, estep="compiled" if kernel else "plain", covariances=False)
    assert found.covariances is None
    np.testing.assert_array_equal(np.isnan(found.residuals), np.isnan(y))

    def reference(model, sequences):
        exact = _dense.states(model, *sequences)
        final = sized_final(model, exact.means[-1], exact.covariances[-1])
        return sized_states(model, exact, *MARGINALS) | final

    N = model.n_states
    newest = {
        "final_mean": found.final_mean[:N],
        "final_covariance": found.final_covariance[:N, :N],
    }
    require_close(attrs.evolve(found, **newest), reference, model, [y])


def assert_same_marginals(model, y):
    def reference(model, sequences):
        plain = smooth(model, *sequences)
        final = sized_final(model, plain.final_mean, plain.final_covariance)
        residuals = np.nan_to_num(plain.residuals)
        sized = sized_states(model, plain, *MARGINALS) | final
        return sized | {"residuals": (residuals, 1 + np.abs(residuals))}

    found = smooth(model, y, covariances=False)
    np.testing.assert_array_equal(np.isnan(found.residuals), np.isnan(y))
    require_close(
        attrs.evolve(found, residuals=np.nan_to_num(found.residuals)), reference, model, [y]
    )


@given(estep_problems(always=["long"], never=["several", "gaps", "missing-rows", "varying"]))
def test_marginals_of_complete_rows_are_those_of_the_plain_smoother(problem):
    assert_same_marginals(problem[0], problem[1][0])


@pytest.mark.parametrize("n_ahead", [0, 4])
@pytest.mark.parametrize("n_obs", [2, 3])
@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("lags", [1, 3])
def test_complete_rows_and_forecasts_need_no_row_by_row_smoother(
    monkeypatch, lags, noise, n_obs, n_ahead
):
    rng = np.random.default_rng(0)
    model = StateSpaceModel(
        transition=rng.normal(size=(3, 3 * lags)) / 4 / lags,
        transition_covariance=np.eye(3) + 0.3,
        observation=np.eye(n_obs, 3),
        observation_covariance=noise * np.eye(n_obs),
        transition_offset=rng.normal(size=(140, 3)),
        observation_offset=rng.normal(size=(140, n_obs)),
        initial_covariance=1e6 * np.eye(3),
    )
    y = simulate(model, 140, seed=0)[1]
    y[140 - n_ahead :] = np.nan
    monkeypatch.setattr(compiled, "marginals", lambda *_, **__: pytest.fail("went row by row"))
    assert_same_marginals(model, y)


@pytest.mark.parametrize("start", [0, 1, 1e8])
@pytest.mark.parametrize("n_obs", [9, 10])
@pytest.mark.parametrize("lags", [1, 3])
def test_exact_readings_with_gaps_need_no_filter_of_all_states(monkeypatch, lags, n_obs, start):
    rng = np.random.default_rng(0)
    units = np.logspace(-3, 3, 10)
    model = StateSpaceModel(
        transition=rng.normal(size=(10, 10 * lags))
        / 5
        / lags
        * np.tile(units[:, None] / units, lags),
        transition_covariance=(np.eye(10) + 0.3) * np.outer(units, units),
        observation=np.eye(n_obs, 10),
        observation_covariance=np.zeros((n_obs, n_obs)),
        transition_offset=rng.normal(size=(60, 10)) * units,
        observation_offset=rng.normal(size=n_obs) * units[:n_obs],
        initial_mean=units,
        initial_covariance=start * np.diag(units**2),
    )
    y = simulate(model.replace(initial_covariance=np.diag(units**2)), 60, seed=0)[1]
    y[:40][rng.random((40, n_obs)) < 0.1] = y[20] = y[-2:] = np.nan
    monkeypatch.setattr(unknowns, "_LARGE", 0)
    monkeypatch.setattr(compiled, "marginals", lambda *_, **__: pytest.fail("filtered all states"))
    assert_same_marginals(model, y)


def statsmodels_smoother(model, y):
    def time_last(array, ndim):
        return np.moveaxis(array, 0, -1).copy() if array.ndim > ndim else array.copy()

    A, Q, b = model.transition, model.transition_covariance, model.transition_offset
    smoother = KalmanSmoother(model.n_obs, model.n_states, tolerance=0)
    smoother.bind(y.copy())
    smoother["design"] = time_last(model.observation, 2)
    smoother["obs_cov"] = time_last(model.observation_covariance, 2)
    smoother["obs_intercept"] = time_last(model.observation_offset, 1)
    smoother["transition"], smoother["state_cov"], smoother["selection"] = A, Q, np.eye(len(A))
    # statsmodels starts at x_1, and its offset at row k drives row k + 1.
    b = np.broadcast_to(b, (len(y), len(A)))
    smoother["state_intercept"] = np.roll(b, -1, axis=0).T.copy()
    smoother.initialize_known(A @ model.initial_mean + b[0], A @ model.initial_covariance @ A.T + Q)
    return smoother.smooth()


@pytest.mark.parametrize("more", [[], ["gaps", "missing-rows"], ["varying", "gaps"]])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_statsmodels(more, seed):
    features = ["long", "full-noise", "rectangular", "offsets", *more]
    model, [y] = make_problem(features, np.random.default_rng(seed))
    theirs, ours = statsmodels_smoother(model, y), smooth(model, y)
    means, covariances = theirs.smoothed_state.T, theirs.smoothed_state_cov.T
    expected = sized_states(model, StateEstimates(means, covariances, theirs.llf), *MOMENTS)
    require_close(ours, lambda *_: expected, model, [y])

    driven = means - model.transition_offset
    for estep in ("plain", "compiled", "steady-state"):
        stats = e_step(model, y, estep)
        assert stats.log_likelihood == pytest.approx(theirs.llf, rel=1e-8)
        np.testing.assert_allclose(stats.psi, driven.T @ driven + covariances.sum(0), rtol=1e-8)

    spread = np.sqrt(np.diagonal(theirs.forecasts_error_cov))
    for kernel in (False, True):
        residuals = compiled.marginals(model, y, kernel=kernel).residuals
        seen = ~np.isnan(y)
        np.testing.assert_allclose(residuals[seen], theirs.forecasts_error.T[seen] / spread[seen])


def test_simulated_noise_has_the_moments_of_the_model(truth):
    model = truth.replace(
        transition=np.hstack([truth.transition, -0.2 * np.eye(3)]),
        transition_offset=[1, 2, 3],
        observation=[[1, 0, 2], [0, 1, 0], [1, 1, 1]],
        observation_offset=[-1, 0, 5],
    )
    x, y = simulate(model, 20_000, seed=0)
    q = x[2:] - np.hstack([x[1:-1], x[:-2]]) @ model.transition.T - [1, 2, 3]
    r = y - x @ model.observation.T - [-1, 0, 5]
    np.testing.assert_allclose(q.T @ q / len(q), model.transition_covariance, atol=0.05)
    np.testing.assert_allclose(r.T @ r / len(r), model.observation_covariance, atol=0.05)


def test_the_initial_mean_is_one_step_before_the_first_row(truth):
    model = truth.replace(initial_mean=[1e6, 0, 0])
    np.testing.assert_allclose(simulate(model, 1, seed=0)[0], [[8e5, 4e5, 0]], atol=10)


def test_the_seed_decides_the_simulation(truth):
    first, same, other = (simulate(truth, 5, seed=seed)[1] for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, same)
    assert (first != other).all()


def test_an_exploding_simulation_is_an_error(truth):
    with pytest.raises(NumericalError, match="spectral radius 10"):
        simulate(truth.replace(transition=10 * np.eye(3)), 500, seed=0)
