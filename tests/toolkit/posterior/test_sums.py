"""Each quick way to form a sum, against the plain one."""

import numpy as np
import pytest

from graphem_core import StateSpaceModel, e_step
from graphem_core._kalman import direct
from graphem_core._kalman.plain import PlainEStep
from graphem_toolkit._adjustments.rows import Rows, running
from graphem_toolkit._selection import information
from graphem_toolkit._selection.posterior.products import SmoothedRows
from graphem_toolkit._selection.posterior.structural import StructuralEStep


def plain_products(past, means, u, weights):
    rows = []
    for before, run in zip(past, means, strict=True):
        x, p = np.vstack([before, run]), len(before)
        rows += [x[k : k + p + 1][::-1].ravel() for k in range(len(run))]
    rows = np.array(rows) if u is None else np.hstack([rows, u])
    return rows.T @ (weights[:, None] * rows)


@pytest.mark.parametrize("n_lasting", [0, 2, 3])
@pytest.mark.parametrize("n_inputs", [0, 2])
@pytest.mark.parametrize("lengths", [[12], [9, 1, 2, 5], [1, 2]], ids=str)
def test_the_products_of_rows_are_right_at_every_step_of_em(lengths, n_inputs, n_lasting):
    """Each step has new states before the runs, and new values of those that do not last."""
    rng, memo = np.random.default_rng(0), {}
    means, weights = [rng.normal(size=(K, 3)) for K in lengths], rng.normal(size=sum(lengths))
    u = rng.normal(size=(sum(lengths), n_inputs)) if n_inputs else None
    for _ in range(3):
        past = [rng.normal(size=(2, 3)) for _ in lengths]
        for x in means:
            x[:, n_lasting:] = rng.normal(size=(len(x), 3 - n_lasting))
        found = SmoothedRows(past, means, u, n_lasting).products(weights, memo)
        np.testing.assert_allclose(found, plain_products(past, means, u, weights), atol=1e-12)
        found[:] = np.nan  # the caller may overwrite the result
    assert bool(memo) == (n_lasting > 0 and max(lengths) > 2)


def random_model(rng, n_states, n_lags, **fields):
    root = rng.normal(size=(n_states, n_states))
    defaults = {
        "transition": 0.15 * rng.normal(size=(n_states, n_states * n_lags)),
        "transition_covariance": root @ root.T + np.eye(n_states),
        "observation_covariance": np.zeros((n_states, n_states)),
    }
    return StateSpaceModel(**defaults | fields)


@pytest.mark.parametrize(("n_seen", "noise", "gap"), [(3, 0, 0), (2, 0, 0), (3, 1, 0), (3, 0, 1)])
def test_weighted_statistics_do_not_depend_on_the_models_before(n_seen, noise, gap):
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=(30, n_seen)), rng.uniform(0.5, 2, 30)
    y[10 : 10 + gap, 0] = np.nan
    sensors = {"observation": np.eye(n_seen, 3), "observation_covariance": noise * np.eye(n_seen)}
    first, second = (random_model(rng, 3, 2, **sensors) for _ in range(2))
    used, fresh = (
        StructuralEStep(PlainEStep(), 1, [weights], None, np.zeros((3, 0), bool), np.zeros(3))
        for _ in range(2)
    )
    used.statistics(first, [y])
    np.testing.assert_allclose(*(each.statistics(second, [y]).phi for each in (used, fresh)))


def test_the_information_over_bands_of_frequency_is_the_sum_over_shifts(lab, monkeypatch):
    """The model leaves the series' memory in its shocks, so the later shifts count."""
    y = lab.data(3, {(0, 1, 1): 0.3, (1, 2, 1): -0.3}, 3000, memory=0.6)
    model = StateSpaceModel(
        transition=np.zeros((3, 3)),
        transition_covariance=np.eye(3),
        observation_covariance=0 * np.eye(3),
    )

    def total(past, pulls):
        return sum(map(np.kron, pulls, past))

    past, pulls = information.autocovariances(model, [y[:1700], y[1700:]])
    np.testing.assert_allclose(past[0], y[:-1].T @ y[:-1] - np.outer(y[1699], y[1699]))
    monkeypatch.setattr(information, "_WORTH_CUTTING", 0)
    bands, spectra = information.autocovariances(model, [y[:1700], y[1700:]])
    np.testing.assert_allclose(bands.sum(0), past[0])
    exact = total(past, pulls)
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert np.abs((total(bands, spectra) - exact) / scale).max() < 0.03
    assert np.abs((total(past[:2], pulls[:2]) - exact) / scale).max() > 0.1


@pytest.mark.parametrize("n_inputs", [0, 2])
@pytest.mark.parametrize("vagueness", [1, 1e6])
def test_runs_of_unequal_length_are_summed_together_as_the_plain_smoother_would(
    monkeypatch, vagueness, n_inputs
):
    rng, lengths = np.random.default_rng(0), [7, 2, 3, 20, 7, 1, 11]
    fields = {"initial_mean": rng.normal(size=6), "initial_covariance": vagueness * np.eye(6)}
    fields |= {"transition_input": rng.normal(size=(2, n_inputs))} if n_inputs else {}
    model = random_model(rng, 2, 3, **fields)
    runs = [rng.normal(size=(K, 2)) for K in lengths]
    inputs = [rng.normal(size=(K, n_inputs)) for K in lengths] if n_inputs else None
    statistics, calls = direct.statistics, []

    def watched(model, batches, keep_means):
        calls.append(sorted(batch.y.shape[1] for batch in batches))
        return statistics(model, batches, keep_means)

    monkeypatch.setattr(direct, "statistics", watched)
    quick, plain = (
        e_step(model, runs, estep, inputs=inputs, keep_means=True, n_jobs=1)
        for estep in ("auto", "plain")
    )
    assert sorted(calls) == [[1], [2], [3, 7, 11, 20]]  # those shorter than the lags go alone
    for name in ("psi", "delta", "phi", "log_likelihood", "n_steps", "n_observed", "initial_means"):
        np.testing.assert_allclose(getattr(quick, name), getattr(plain, name), 1e-5, 1e-6)
    np.testing.assert_allclose(np.vstack(quick.means), np.vstack(runs))


@pytest.mark.parametrize("lengths", [[9], [4, 1, 6], [1]], ids=str)
def test_shifted_rows_stop_at_the_ends_of_their_run(lengths):
    rows, ends = Rows.of(lengths, None), np.cumsum(lengths)
    runs = [range(end - length, end) for end, length in zip(ends, lengths, strict=True)]
    x = np.random.default_rng(0).normal(size=(2, 3, ends[-1] + 1))
    for shift in 2 * [*range(-13, 14)]:  # the second time, the ends are remembered
        for last in (False, True):
            places = [min(max(t + shift, run[0]), run[-1] + last) for run in runs for t in run]
            found = rows._shifted(x if last else x[..., :-1], shift, last=last)
            np.testing.assert_array_equal(found, np.take(x, places, axis=-1))


def test_lags_and_windows_stay_within_their_run():
    rows, x = Rows.of([3, 4], None), np.array([1.0, 2, 3, 10, 20, 30, 40])
    np.testing.assert_array_equal(rows.lagged(x, 2), [1, 1, 1, 10, 10, 10, 20])
    np.testing.assert_array_equal(rows.sums(running(x), -2, -1), [0, 1, 3, 0, 10, 30, 50])
    np.testing.assert_array_equal(rows.sums(running(x), 0, 9), [6, 5, 3, 100, 90, 70, 40])
