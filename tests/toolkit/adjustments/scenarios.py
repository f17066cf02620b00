"""Small simulated tables whose right treatment is known. Each function says whether it is given."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import butter, filtfilt, lfilter

from graphem_core import StateSpaceModel
from graphem_toolkit._adjustments.autoregression import correlation
from graphem_toolkit._adjustments.finding import find
from graphem_toolkit._adjustments.predicting import Predictor
from graphem_toolkit._adjustments.rows import Rows

draw = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/traits.py"))["draw"]
TIME = np.arange(400)[:, None]


def noise(rng, n_steps=400, n_series=4):
    return rng.standard_normal((n_steps, n_series))


def filtered(shocks, *coefficients):
    return lfilter([1], [1, *-np.array(coefficients)], shocks, axis=0)


def ar(rng, n_steps=400, n_series=4, rho=0.5):
    return filtered(noise(rng, n_steps, n_series), rho)


def wave(period, n_steps=400, n_series=4):
    return np.sin(2 * np.pi * np.arange(n_steps)[:, None] / period + np.arange(n_series))


def linked(rng, *traits, n_series=6, n_steps=400):
    return draw(rng.integers(1000), traits, n_series=n_series, n_steps=n_steps)[0][0].to_numpy()


def adjust(y, times=None, **options):
    runs = y if isinstance(y, list) else [y]
    return find(runs, times, range(runs[0].shape[1]), **options)


def series(found, kind):
    return set(found.table.query("kind == @kind")["series"])


def only(kind, y, n_series=None, **options):
    found = adjust(y, **options)
    return set(found.table["kind"]) == {kind} and n_series in (None, len(series(found, kind)))


def untouched(y, **options):
    found = adjust(y, **options)
    return found.table.empty and not found.warnings


def recovered(y, clean, likeness, **options):
    left = pd.DataFrame(adjust(y, **options).runs[0])
    return left.corrwith(pd.DataFrame(clean)).min() > likeness


def gaps_are(y, bad):
    return np.array_equal(np.isnan(adjust(y).runs[0]), bad)


def warns(y, text, **options):
    return any(text in warning for warning in adjust(y, **options).warnings)


def predictor(found, rho=0.5):
    N = found.runs[0].shape[1]
    model = StateSpaceModel(
        transition=rho * np.eye(N),
        transition_covariance=np.eye(N),
        observation_covariance=np.zeros((N, N)),
        observation_offset=np.nanmean(found.runs[0], axis=0),
    )
    return Predictor(found.adjustments, model, range(N))


# Tables that need nothing.


def clean_and_short(rng):
    return untouched(ar(rng, 60, 6, 0.7))


def clean_with_a_very_long_memory(rng):
    return untouched(ar(rng, 600, 8, 0.98))


def clean_and_linked(rng):
    return untouched(linked(rng, n_series=12, n_steps=200))


def a_long_memory_in_every_third_row(rng):
    y = np.where(np.arange(900) % 3, np.nan, ar(rng, 900, rho=0.9).T)
    return np.allclose(correlation(y, Rows.of([900], None)), 0.9, atol=0.05)


def a_slow_hidden_driver(rng):
    return untouched(ar(rng) + 0.5 * ar(rng, rho=0.95))


def a_dozen_skewed_values(rng):
    return untouched(np.exp(2 * ar(rng, 12)))


def feedback_that_swings(rng):
    return untouched(filtered(noise(rng), 1.7, -0.98) + 3 * noise(rng))


def the_response_to_an_experiment(rng):
    return untouched(ar(rng, 45) + TIME[:45] / 4, transform=None, outliers=None, volatility=None)


def short_runs_that_start_wildly(rng):
    return untouched(
        [noise(rng, 25) * (1 + 2 * (TIME[:25] < 10)) for _ in range(10)], outliers=None
    )


def runs_at_one_level(rng):
    return untouched([ar(rng, 40) for _ in range(8)])


def short_runs_with_a_long_memory(rng):
    runs = [ar(rng, 160, rho=0.9)[100:] / 3 + noise(rng, 60) for _ in range(30)]
    return not series(adjust(runs), "drift")


def crashes_that_leave_no_trace(rng):
    return untouched(noise(rng, 400, 8) - 12 * (TIME == 200) * (np.arange(8) < 5))


def shocks_that_spread(rng):
    return untouched(linked(rng, "student"))


def spiky_noise_is_no_fault(rng):
    return len(adjust(ar(rng, 800, rho=0.9) + rng.standard_t(2.5, (800, 4))).outliers) < 8


def a_weak_cycle(rng):
    return untouched(noise(rng, 4000, 2) + 0.3 * wave(7, 4000, 2))


def slight_volatility(rng):
    return untouched(noise(rng, 4000, 2) * np.exp(0.2 * wave(400, 4000, 2)))


def mild_skew(rng):
    y = np.exp(0.11 * ar(rng, 2000, 2))
    y[1000] = 3
    return not series(adjust(y), "transform")


def noise_that_grows_with_the_level(rng):
    return not series(adjust((3 + wave(50)) * (1 + 0.08 * noise(rng))), "transform")


def skew_in_a_narrow_range(rng):
    return not series(adjust(10 + np.exp(noise(rng)) / 2), "transform")


def a_narrow_range_with_one_outlier(rng):
    y = 10 + np.exp(noise(rng)) / 2
    y[200] = 1
    return not series(adjust(y, outliers=None), "transform")


# Transforms.


def small_counts(rng):
    y = np.ceil(np.exp(1.5 + ar(rng)))
    return all(scale.startswith("log(x + ") for scale in adjust(y).adjustments.scales)


def skewed_values_with_a_zero(rng):
    clean = ar(rng)
    y = np.exp(clean)
    y[9], y[10] = 0, 1e-12
    return recovered(y, clean, 0.9, transform="log", outliers=None)


def positive_values_with_outliers(rng):
    return not series(adjust(6 + ar(rng) + 30 * (TIME == 200)), "transform")


def counts_that_are_often_zero(rng):
    return warns(np.floor(np.exp(ar(rng))), "are zero")


def low_counts_with_no_trend(rng):
    return not np.isnan(adjust(np.floor(np.exp(ar(rng))), outliers=None).runs[0]).any()


# Baselines.


def a_cycle(rng):
    return only("cycle", ar(rng) + 1.5 * wave(23.7), 4)


def a_cycle_with_a_sharp_peak(rng):
    x = ar(rng)
    return recovered(x + 6 * (TIME % 16 < 3), x, 0.93, baseline=16)


def a_slow_cycle_with_harmonics(rng):
    x = ar(rng)
    return recovered(x + 2 * wave(150) + 2 * wave(75) + 2 * wave(50), x, 0.9)


def a_cycle_of_whole_steps(rng):
    return {c.time for c in adjust(ar(rng) + wave(9)).adjustments.baseline.components} == {9}


def a_cycle_and_no_harmonic(rng):
    return adjust(ar(rng) + 2 * wave(24)).spent.tolist() == [2] * 4


def one_swing(rng):
    days = [pd.date_range("2001", periods=400)]
    return not series(adjust(ar(rng) + 3 * wave(330), days), "cycle")


def a_cycle_under_wild_shocks(rng):
    shocks = noise(rng) + 40 * (rng.random((400, 4)) < 0.01)
    return len(series(adjust(filtered(shocks, 0.5) + 1.5 * wave(11.3)), "cycle")) == 4


def two_floods(rng):
    floods = np.exp(-(((TIME - 100) / 40) ** 2)) + np.exp(-(((TIME - 290) / 40) ** 2))
    y = 100 * floods + filtered(noise(rng), 0.99)
    return not series(adjust(y, transform=None), "cycle")


def two_years_of_months(rng):
    months, inputs = [pd.date_range("2001", periods=24, freq="MS")], [noise(rng, 24, 2)]
    return not series(adjust(ar(rng, 24, 6), months, inputs=inputs), "cycle")


def a_jump_in_a_walk(rng):
    return only("difference", ar(rng, rho=1) + 60 * (TIME >= 200))


def a_small_shift_in_many_series(rng):
    return only("shift", ar(rng, 400, 8) + 1.2 * (TIME >= 200))


def two_shifts(rng):
    y = ar(rng) + 3 * (TIME >= 150) - 3 * (TIME >= 230)
    return sorted(set(adjust(y).shifts["time"])) == [150, 230]


def wild_last_rows(rng):
    return not series(adjust(ar(rng) + 9 * (TIME >= 398), outliers=None, volatility=None), "shift")


def a_clock(rng):
    return warns(np.c_[ar(rng), TIME], "Next to nothing")


def a_trend_that_stops(rng):
    y = ar(rng) + np.minimum(TIME, 200) / 10
    mean = predictor(adjust(y[:200])).forecast(y, pd.RangeIndex(400), 1, 0.9)[0]
    return abs(mean.mean() - 20) < 3


def runs_too_short_to_centre(rng):
    return warns([ar(rng, 3) for _ in range(50)], "should not be trusted", baseline="runs")


def two_runs_at_their_own_levels(rng):
    return only("runs", [ar(rng, 200), ar(rng, 200) + 2], 4)


def two_short_runs_with_a_memory(rng):
    return untouched([ar(rng, 25, 6, 0.8) + noise(rng, 25, 6) for _ in range(2)])


def one_series_with_run_levels(rng):
    runs = [ar(rng, 40) + rng.normal(0, 3) * np.array([1, 0, 0, 0]) for _ in range(8)]
    return only("runs", runs, 1)


# Inputs.


def _inputs_stay(rng, u, times=None):
    found = adjust(ar(rng), times, inputs=[u])
    return np.array_equal(found.inputs[0], u)


def a_stimulus_with_a_few_lapses(rng):
    return _inputs_stay(rng, (TIME % 6 < 3) * (rng.random((400, 1)) > 0.05) * 1.0)


def an_input_that_is_all_cycle(rng):
    return _inputs_stay(rng, wave(23.7, 400, 1) + noise(rng, 400, 1) / 1000)


def a_weekly_input_without_sundays(rng):
    days = pd.bdate_range("2001", periods=400, freq="C", weekmask="1111110")
    u = 3 * np.cos(2 * np.pi * days.day_of_week.to_numpy() / 7)[:, None] + noise(rng, 400, 1)
    return _inputs_stay(rng, u, [days])


# Drift and unit roots.


def drifts(rng):
    return only("drift", ar(rng, 600) + 0.15 * ar(rng, 600, rho=1), 4, baseline="auto")


def a_drift_is_removed(rng):
    drift = pd.DataFrame(0.15 * ar(rng, 1000, rho=1))
    left = pd.DataFrame(adjust(noise(rng, 1000) + drift.to_numpy(), baseline="drift").runs[0])
    return left.corrwith(drift - drift.rolling(60, center=True).mean()).mean() < 0.12


def a_drift_with_gaps(rng):
    x = noise(rng, 600)
    y = np.where(rng.random(x.shape) < 0.4, np.nan, x + 0.15 * ar(rng, 600, rho=1))
    return recovered(y, x, 0.85, baseline="drift")


def drifts_under_a_driver(rng):
    y = ar(rng, 600, 6) + 2 * ar(rng, 600, 1, 0.9) + 0.15 * ar(rng, 600, 6, 1)
    return only("drift", y, 6)


def drifts_under_own_slow_drivers(rng):
    y = ar(rng, 2000, 2) + 0.6 * ar(rng, 2000, 2, 0.9) + 0.15 * ar(rng, 2000, 2, 1)
    return only("drift", y, 2)


def one_drift_among_steady_series(rng):
    y = ar(rng, 600, 6)
    y[:, :1] += 0.3 * ar(rng, 600, 1, 1)
    return only("drift", y, 1)


def walks(rng):
    return only("difference", ar(rng, 400, 6, 1), 6)


def many_short_walks(rng):
    return only("difference", ar(rng, 150, 30, 1))


def drifts_are_no_baseline(rng):
    found = adjust(noise(rng, 600, 6) + 0.15 * ar(rng, 600, 6, 1))
    return not found.adjustments.baseline.components


def a_long_memory_in_a_long_table(rng):
    return untouched(noise(rng, 4000, 2) + 0.2 * ar(rng, 4000, 2, 0.985))


def drifts_under_a_driver_and_noise(rng):
    y = 2 * noise(rng, 600, 6) + ar(rng, 600, 1, 0.95) + 0.2 * ar(rng, 600, 6, 1)
    return only("drift", y, 6)


def faint_drifts_in_many_series(rng):
    return bool(series(adjust(ar(rng, 600, 8) + 0.04 * ar(rng, 600, 8, 1)), "drift"))


def most_series_drift(rng):
    return only("drift", ar(rng, 600, 6) + 0.2 * ar(rng, 600, 6, 1) * [1, 1, 1, 1, 0, 0], 6)


def one_series_with_a_history(rng):
    y = ar(rng, 600, 8)
    y[:, 0] += 10 / (1 + np.exp((np.arange(600) - 120) / 6))
    return series(adjust(y, baseline="auto"), "drift") == {0}


def walks_under_a_driver(rng):
    return only("difference", linked(rng, "unit_root", "hidden", n_series=12, n_steps=600), 4)


def a_flickering_digit(rng):
    y = np.round(wave(400) * 50 + ar(rng, rho=0.9) / 50, 1) + 0.6 * (rng.random((400, 4)) < 0.01)
    return adjust(y, baseline=None).outliers.empty


def heavy_rain(rng):
    y = (rng.random((400, 4)) < 0.1) * np.exp(ar(rng))
    return len(set(adjust(y).adjustments.scales)) == 1


def short_runs_at_wandering_levels(rng):
    days = pd.date_range("2001", periods=800)
    runs = [ar(rng, 20) + TIME[:20] * np.sin(k / 2.9) / 6 + rng.normal(0, 3, 4) for k in range(40)]
    return only("runs", runs, times=[days[k : k + 20] for k in range(0, 800, 20)])


def a_weak_line(rng):
    return bool(series(adjust(ar(rng, 400, 2) + 0.7 * wave(9.3, 400, 2)), "cycle"))


# Outliers.


def _with_bad(rng, y, size=12, share=0.01):
    bad = rng.random(y.shape) < share
    return gaps_are(y + bad * size * rng.choice([-1, 1], y.shape), bad)


def bad_readings(rng):
    return _with_bad(rng, linked(rng))


def bad_readings_of_any_size(rng):
    return _with_bad(rng, linked(rng), rng.uniform(15, 500, (400, 6)), 0.03)


def many_bad_readings(rng):
    return warns(ar(rng) + 20 * (rng.random((400, 4)) < 0.08), "More than 5 %")


def one_bad_reading_in_white_noise(rng):
    bad = (TIME == 200) & (np.arange(4) == 0)
    return gaps_are(noise(rng) + 9 * bad, bad)


def a_fault_that_lasts(rng):
    bad = (abs(TIME - 200) < 2) & (np.arange(4) == 0)
    return gaps_are(ar(rng) + 9 * bad, bad)


def a_code(rng):
    bad = (abs(TIME - 200) < 20) & (np.arange(4) == 0)
    return gaps_are(np.where(bad, -50, ar(rng)), bad)


def a_single_peak(rng):
    return untouched(noise(rng, 400, 8) - 30 * (TIME == 200))


def outliers_under_a_cycle(rng):
    return _with_bad(rng, ar(rng) + 20 * wave(5), 9)


# Values that were not measured.


def held(y, kept):
    return pd.DataFrame(y).where(np.broadcast_to(kept, y.shape)).ffill().to_numpy()


def rounded_values(rng):
    return not series(adjust(ar(rng, 200, 40).round(4), baseline=None), "filled")


def a_few_filled_values_among_chance_ties(rng):
    lost = rng.random((4000, 1)) < 0.1
    gaps = np.isnan(adjust(held(ar(rng, 4000, 1).round(1), ~lost), baseline=None).runs[0])
    return (gaps & ~lost).sum() <= gaps.sum() / 10


def a_coarse_gauge_that_lingers(rng):
    y = np.round(filtered(noise(rng) * np.where(TIME % 200 < 50, 0.2, 100), 1))
    return not series(adjust(y), "filled")


def a_gear_that_is_sometimes_kept(rng):
    return not series(adjust(held(rng.integers(1, 8, (400, 4)), TIME % 80 < 30)), "filled")


def a_set_point(rng):
    return not series(adjust(held(ar(rng, 600), rng.random((600, 4)) < 0.06)), "filled")


def monthly_readings_among_days(rng):
    firsts = (pd.date_range("2001", periods=900).day == 1)[:, None]
    return gaps_are(held(ar(rng, 900, 1), firsts), ~firsts)


def lines_between_rounded_values(rng):
    y = pd.DataFrame(ar(rng, 401, 8)).where(np.tile(np.arange(401)[:, None] % 4 == 0, 8))
    return np.isnan(adjust((50 * y).interpolate().round(1).to_numpy()).runs[0]).mean(0).min() > 0.7


# Kinds of value.


def rare_events_are_no_counters(rng):
    return not series(adjust((TIME % 5 == 0) * np.exp(noise(rng))), "counter")


def an_angle_around_north(rng):
    x = 25 * ar(rng)
    return recovered(x % 360, x, 0.999)


def a_phase_that_turns(rng):
    return only("angle", (40 * ar(rng, rho=1)) % 360, baseline=None) and warns(
        (40 * ar(rng, rho=1)) % 360, "no prevailing direction"
    )


def values_that_fill_the_scale_of_an_angle(rng):
    return not series(adjust(360 * rng.beta(0.7, 0.7, (400, 4))), "angle")


def two_noisy_levels(rng):
    return not series(adjust(12 + 310 * (TIME % 40 < 25) + 3 * ar(rng)), "angle")


def values_that_happen_to_stay_under_100(rng):
    return untouched(80 + 3 * ar(rng))


def smooth_swings(rng):
    return not series(adjust(filtfilt(*butter(4, 0.1), ar(rng), axis=0)), "rolling")


def a_mild_filter(rng):
    found = adjust(lfilter(*butter(1, 0.5), ar(rng), axis=0), baseline=None)
    return any("low-pass" in text for text in found.warnings)


def rounded_percentages(rng):
    y = np.exp(ar(rng) / 2)
    return len(series(adjust(np.round(100 * y / y.sum(1, keepdims=True))), "total")) == 4


def a_quiet_channel_under_a_common_reference(rng):
    y = ar(rng, 400, 3) * [1, 1, 0.01]
    return adjust(y - y.mean(1, keepdims=True)).runs[0].std(0).min() > 0.1


# Panels.


def _panel(runs):
    return adjust(runs, [pd.RangeIndex(1, len(runs[0]) + 1)] * len(runs))


def two_runs_that_move_together(rng):
    shared = ar(rng, 100)
    return not series(_panel([ar(rng, 100) + shared for _ in range(2)]), "common")


def a_panel_with_nothing_in_common(rng):
    return _panel([ar(rng, 30) for _ in range(5)]).table.empty


def a_large_panel_with_little_in_common(rng):
    shared = 0.15 * noise(rng, 30)
    return _panel([ar(rng, 30) + shared for _ in range(150)]).table.empty


def a_few_short_runs_keep_their_own_movement(rng):
    runs = [ar(rng, 12, 8) + rng.normal(0, 5, 8) for _ in range(4)]
    return np.std([run.mean(0) for run in adjust(runs).runs], axis=0).max() < 1


# Volatility.


def _sizes(n_steps=400):
    return np.exp(wave(150, n_steps, 1))


def doubtful_volatility(rng):
    found = adjust(noise(rng) * _sizes() ** 0.15)
    return found.table.empty and found.row_weights is not None


def a_gauge_that_stands_still(rng):
    y = noise(rng) * np.where(TIME % 100 < 25, 1e-3, 1)
    weights = adjust(y, outliers=None, baseline=None).row_weights[0]
    return weights.max() < 50 * np.median(weights)


def a_gauge_that_mostly_stands_still(rng):
    y = noise(rng) * np.where(TIME % 200 < 140, 1e-3, 1)
    weights = adjust(y, outliers=None, baseline=None).row_weights[0]
    return weights.min() > 1e-4


def _volatile_predictor(rng):
    return predictor(adjust(filtered(noise(rng) * _sizes(), 0.5), volatility="own"))


def a_forecast_from_two_quiet_rows(rng):
    predict = _volatile_predictor(rng)
    y = predict.model.observation_offset + noise(rng, 2) / 100
    _, lower, upper = predict.forecast(y, None, 1, 0.9)
    return (upper - lower).min() > 1


def a_score_after_a_quiet_first_row(rng):
    y = ar(rng, 20)
    predict = _volatile_predictor(rng)
    y[0] = predict.model.observation_offset + 1e-3
    total, n = predict.log_likelihood(y, None)
    return total / n > -2


def a_burst_fades_from_the_forecast(rng):
    y = filtered(noise(rng) * np.where(TIME > 380, 8, 1), 0.5)
    _, lower, upper = _volatile_predictor(rng).forecast(y, None, 300, 0.9)
    return (upper - lower)[-1].mean() < (upper - lower)[0].mean() * 0.7
