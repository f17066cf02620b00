import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from graphem_core import GraphEMWarning
from graphem_toolkit import AutoGraphEM
from graphem_toolkit._runs.pace import averaged, rows_to_average


def slow(rng, n_series, n_steps=3000):
    """Smooth series of variance 1, whose memory lasts about a hundred steps."""
    x = lfilter([1], np.poly([0.985, 0.985]), rng.normal(size=(n_steps + 500, n_series)), axis=0)
    return x[500:] / x[500:].std(0)


def delayed_pairs(seed):
    """Series 3 to 5 follow series 0 to 2, 30 steps later, under heavy noise."""
    rng = np.random.default_rng(seed)
    x = slow(rng, 3, 3030)
    return np.c_[x[30:], x[:-30]] + 0.7 * rng.normal(size=(3000, 6))


def test_means_skip_gaps_and_runs_that_are_too_short():
    run = np.array([[1, np.nan], [3, np.nan], [5, 2], [np.nan, 4], [9, 9]])
    (means,) = averaged([run, run[:3]], 2)
    np.testing.assert_array_equal(means, [[2, np.nan], [5, 3]])


@pytest.mark.parametrize("step", [0.03, 0.1, 0.2])
def test_a_walk_under_noise_is_averaged_where_theory_puts_the_least_allan_variance(step):
    rng = np.random.default_rng(0)
    y = step * rng.normal(size=(20_000, 5)).cumsum(0) + rng.normal(size=(20_000, 5))
    assert rows_to_average([y]) == 2 ** round(np.log2(np.sqrt(3) / step))


@pytest.mark.parametrize(("memory", "drift"), [(0, 0), (0.3, 0), (0.3, 0.1), (0.95, 0), (-0.9, 1)])
def test_white_noise_and_series_with_a_memory_of_their_own_are_not_averaged(memory, drift):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -memory], rng.normal(size=(2000, 4)), axis=0)
    assert rows_to_average([y + drift * rng.normal(size=y.shape).cumsum(0)]) == 1


def test_a_few_long_means_of_white_noise_may_differ_by_chance():
    tables = (np.random.default_rng(seed).normal(size=(2048, 2)) for seed in range(40))
    assert {rows_to_average([y]) for y in tables} == {1}


@pytest.mark.parametrize("seed", range(3))
def test_links_too_slow_for_one_step_get_a_warning_and_the_top_ranks(seed):
    with pytest.warns(GraphEMWarning, match=r"Fit the means of every (8|16) rows"):
        scores = AutoGraphEM(lags=1).fit(delayed_pairs(seed)).edge_scores_
    true = np.eye(6, k=-3, dtype=bool)
    assert scores[true].min() > scores[~true & ~np.eye(6, dtype=bool)].max()


def test_gaps_do_not_hide_the_slow_movement():
    y = delayed_pairs(0)
    y[np.random.default_rng(0).random(y.shape) < 0.3], y[:1500, 2] = np.nan, np.nan
    assert rows_to_average([y]) == 16


def test_the_advice_finds_the_links():
    (means,) = averaged([delayed_pairs(0)], 16)
    with warnings.catch_warnings(action="ignore"):
        edges = AutoGraphEM().fit(means).edges_.query("source != target")
    assert set(zip(edges["source"], edges["target"], strict=True)) == {(0, 3), (1, 4), (2, 5)}


def test_a_cycle_under_white_noise_is_no_slow_link():
    rng = np.random.default_rng(0)
    y = np.sin(np.arange(2000)[:, None] / 30 + np.arange(3)) + 0.7 * rng.normal(size=(2000, 3))
    assert rows_to_average([y]) > 1
    with warnings.catch_warnings(action="error"):
        assert set(AutoGraphEM().fit(y).adjustments_["kind"]) == {"cycle"}
