"""Traits that hide each other, or that have another shape than the terms."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

TIME = np.arange(600)[:, None]


def series_with(found, kind):
    return found.table.query("kind == @kind")["series"].nunique()


def likeness(found, clean):
    return pd.DataFrame(found.runs[0], columns=clean.columns).corrwith(clean).min()


@pytest.mark.parametrize("seed", range(3))
def test_two_shifts_do_not_hide_each_other(ar, adjust, seed):
    table = ar(seed, n_series=6) + 3.3 * (TIME >= 200) + 3.3 * (TIME >= 270) * [1, -1, 1, 1, -1, 1]
    times = adjust(table).shifts["time"].unique()
    np.testing.assert_allclose(times, [200, 270], atol=1)


@pytest.mark.parametrize("period", [150, 220, 270, 700])
def test_a_cycle_that_comes_round_only_a_few_times_is_removed(ar, adjust, period):
    clean, angle = ar(3, n_series=8), 2 * np.pi * TIME / period + np.arange(8)
    found = adjust(clean + 2.4 * np.sin(angle) + 1.2 * np.sin(2 * angle + np.arange(8)))
    assert likeness(found, clean) > 0.85
    assert series_with(found, "cycle" if period < 300 else "drift") == 8


def test_series_that_are_smooth_at_every_speed_have_no_drift(ar, adjust):
    smooth = ar(0, 3000, rho=0.95).ewm(alpha=0.1).mean()
    assert not series_with(adjust(smooth), "drift")


def test_where_most_series_drift_all_are_filtered_alike(ar, adjust):
    walks = 0.2 * ar(1, n_series=6, rho=1)
    assert series_with(adjust(ar(0, n_series=6) + walks * [1, 1, 1, 1, 0, 0]), "drift") == 6
    assert series_with(adjust(ar(0, n_series=6) + walks * [1, 0, 0, 0, 0, 0]), "drift") < 3


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_hidden_driver_does_not_cover_a_drift(ar, adjust, seed):
    driven = ar(seed, n_series=8) + 2 * ar(seed + 10, n_series=1, rho=0.9).to_numpy()
    assert adjust(driven).table.empty
    assert series_with(adjust(driven + 0.15 * ar(seed + 20, n_series=8, rho=1)), "drift") == 8


def test_the_slow_response_to_a_repeated_stimulus_is_no_cycle(ar, adjust):
    stimulus = TIME // 20 % 2 * 1.0
    table = ar(0, shocks=lambda e: e + 3 * np.roll(stimulus, 6, axis=0))
    assert series_with(adjust(table), "cycle") == 4
    assert not series_with(adjust(table, inputs=[stimulus]), "cycle")


def test_counts_are_left_out_where_their_trend_has_led_them_to_zero(ar, adjust):
    clean, course = 0.6 * ar(0), 5 - TIME / 75 + np.sin(2 * np.pi * TIME / 7)
    found = adjust(pd.DataFrame(np.random.default_rng(0).poisson(np.exp(clean + course))))
    gaps = np.isnan(found.runs[0])
    assert gaps[500:].all()
    assert gaps[:300].mean() < 0.01
    assert any("took those readings as missing" in warning for warning in found.warnings)
    assert likeness(found, clean) > 0.7


@pytest.mark.parametrize(("value", "is_code"), [(-99.9, True), (-100, False)])
def test_a_value_that_fills_most_of_a_series_is_a_code_if_it_is_all_nines(
    ar, adjust, value, is_code
):
    table, off = ar(0), TIME[:, 0] % 12 > 2
    table.loc[off, "s0"] = value
    assert np.isnan(adjust(table).runs[0][off, 0]).all() == is_code


def test_one_series_that_falls_to_a_new_level_among_steady_ones_has_a_drift(ar, adjust):
    table = ar(1, n_series=12)
    table["s0"] += 10 / (1 + np.exp((TIME[:, 0] - 120) / 6))
    assert adjust(table).table.query("kind == 'drift'")["series"].tolist() == ["s0"]


def test_a_shift_too_small_to_show_in_one_series_is_found_in_many(ar, adjust):
    table = ar(5, n_series=8) + 1.1 * (TIME >= 300)
    np.testing.assert_allclose(adjust(table).shifts["time"].unique(), [300], atol=3)


def test_wild_shocks_that_last_do_not_excuse_a_reading_that_leaves_no_trace(adjust):
    shocks = np.random.default_rng(0).standard_t(2.5, (400, 4))
    y = pd.DataFrame(lfilter([1], [1, -1.3, 0.4], shocks, axis=0))
    y.iloc[200, 0] += 12
    assert adjust(y).outliers[["row", "series"]].to_numpy().tolist() == [[200, 0]]
