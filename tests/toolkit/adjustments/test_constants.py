"""Every tuned constant is needed: some table is treated rightly with it, and wrongly without it."""

import ast
import functools
import importlib
import runpy
from pathlib import Path

import numpy as np
import pytest

from graphem_toolkit import _adjustments

SCENARIOS = runpy.run_path(str(Path(__file__).with_name("scenarios.py")))
FILES = sorted(Path(_adjustments.__file__).parent.glob("[a-z]*.py"))
MODULES = {f.stem: importlib.import_module(f"{_adjustments.__name__}.{f.stem}") for f in FILES}
HUGE = 10**6
# The value that switches each constant off, a scenario, and a seed on which that shows.
TUNED = {
    "angles._ACROSS": (1, "an_angle_around_north", 0),
    "angles._FEWEST_CROSSINGS": (0.1, "values_that_fill_the_scale_of_an_angle", 0),
    "angles._LONGER": (HUGE, "two_noisy_levels", 0),
    "angles._LONG_STEP": (0.1, "an_angle_around_north", 0),
    "angles._PREVAILING": (0, "a_phase_that_turns", 0),
    "autoregression.FEWEST": (1, "a_dozen_skewed_values", 0),
    "autoregression.HUBER": (HUGE, "a_cycle_under_wild_shocks", 2),
    "autoregression._BULK": (0.999, "bad_readings", 0),
    "autoregression._LAGS": ((1,), "feedback_that_swings", 3),
    "autoregression._MARGIN": (0, "clean_and_short", 1),
    "autoregression._SELDOM": (0, "a_long_memory_in_every_third_row", 0),
    "autoregression._STUDENT": (HUGE, "positive_values_with_outliers", 0),
    "autoregression._WINDOWS": ((), "drifts_are_no_baseline", 0),
    "averages._BESIDE": (HUGE, "smooth_swings", 0),
    "averages._LIKE_A_FILTER": (0, "a_mild_filter", 0),
    "baseline._NEXT_TO_NOTHING": (0, "a_clock", 0),
    "baseline._TREND_AS_DRIFT": (0, "a_trend_that_stops", 0),
    "bounds._PRESSED": (HUGE, "values_that_happen_to_stay_under_100", 0),
    "codes._RECURRING": (HUGE, "a_code", 0),
    "codes._SINGLE": (6, "a_single_peak", 0),
    "common_shocks._FEWEST_RUNS": (2, "two_runs_that_move_together", 0),
    "common_shocks._LEAST_SHARE": (0, "a_large_panel_with_little_in_common", 0),
    "common_shocks._LEVEL": (1, "a_panel_with_nothing_in_common", 0),
    "components.SHORTEST": (0, "the_response_to_an_experiment", 5),
    "components._HARMONICS": (1, "a_cycle_with_a_sharp_peak", 0),
    "counters._RISES": (0, "rare_events_are_no_counters", 0),
    "departures._LEAST": (0, "an_input_that_is_all_cycle", 0),
    "differencing._ROWS_PER_SERIES": (0, "many_short_walks", 0),
    "differencing._SPURIOUS_GAIN": (0, "walks", 0),
    "drift._CUT": (1, "a_drift_is_removed", 0),
    "drift._ROUNDS": (1, "a_drift_with_gaps", 22),
    "filled._ALARM": (1, "rounded_values", 0),
    "filled._FALSE_SHARE": (HUGE, "a_few_filled_values_among_chance_ties", 3),
    "filled._MONTHS": (0, "monthly_readings_among_days", 0),
    "filled._MOVING": (0, "a_set_point", 0),
    "filled._NEARBY": (HUGE // 1000, "a_coarse_gauge_that_lingers", 0),
    "filled._REGULAR": (0, "a_set_point", 0),
    "filled._STATE": (1, "a_gear_that_is_sometimes_kept", 0),
    "finding._MOST_SPENT": (1, "runs_too_short_to_centre", 0),
    "finding._TURNS": (1, "outliers_under_a_cycle", 0),
    "intercepts._FEWEST_WAVES": (2, "runs_too_short_to_centre", 0),
    "intercepts._RUNS_PER_SERIES": (0, "a_few_short_runs_keep_their_own_movement", 6),
    "low_counts._MOST_ZEROS": (1, "counts_that_are_often_zero", 0),
    "low_counts._STEEP": (0, "low_counts_with_no_trend", 0),
    "outliers._CLEAR_RESPONSE": (0, "shocks_that_spread", 8),
    "outliers._COMMON_ODDS": (0, "crashes_that_leave_no_trace", 3),
    "outliers._CROWD": (HUGE, "crashes_that_leave_no_trace", 1),
    "outliers._ECHO_ERROR": (0, "shocks_that_spread", 8),
    "outliers._FLICKER": (0, "a_flickering_digit", 0),
    "outliers._LASTING": (1e-4, "a_fault_that_lasts", 0),
    "outliers._MANY": (1, "many_bad_readings", 0),
    "outliers._MOST_DOUBT": (HUGE, "bad_readings_of_any_size", 1),
    "outliers._PRIOR_BAD": (0.5, "one_bad_reading_in_white_noise", 4),
    "outliers._REACH": (1, "a_fault_that_lasts", 0),
    "outliers._SHOULDER": (0.5, "spiky_noise_is_no_fault", 1),
    "outliers._SUSPECT": (2, "bad_readings", 1),
    "outliers._WILD": (1, "one_bad_reading_in_white_noise", 0),
    "proposals._CLIP": (HUGE, "a_slow_cycle_with_harmonics", 1),
    "proposals._FAR": (5, "a_cycle", 0),
    "proposals._FEWEST_SWINGS": (0.5, "one_swing", 0),
    "proposals._FEW_SWINGS": (0, "two_floods", 5),
    "proposals._LEAST_SHARE": (0, "a_weak_cycle", 0),
    "proposals._LINE": (0, "feedback_that_swings", 0),
    "proposals._LINE_SHARE": (HUGE, "a_weak_line", 0),
    "proposals._NEAR": (0, "a_cycle", 0),
    "proposals._NO_FADING": (1, "a_jump_in_a_walk", 20),
    "proposals._POOLED": (HUGE, "a_small_shift_in_many_series", 12),
    "proposals._RUNS_PER_CYCLE": (HUGE, "short_runs_at_wandering_levels", 0),
    "proposals._SHARP": (0, "a_cycle_and_no_harmonic", 0),
    "proposals._SHIFTS_AT_ONCE": (1, "two_shifts", 3),
    "proposals._SHIFT_PENALTY": (0, "clean_and_linked", 2468),
    "proposals._SHORTEST_LEVEL": (1e-6, "wild_last_rows", 25),
    "proposals._SHORT_PENALTY": (0, "clean_and_short", 8),
    "proposals._SLIP": (0, "a_cycle_of_whole_steps", 1),
    "proposals._TREND_PENALTY": (0, "drifts", 5),
    "proposals._VALUES_PER_REGRESSOR": (0, "two_years_of_months", 0),
    "rows.REPEATED": (1, "a_stimulus_with_a_few_lapses", 0),
    "rows.UNEVEN": (HUGE, "a_weekly_input_without_sundays", 0),
    "rows._LARGEST": (1, "lines_between_rounded_values", 0),
    "run_levels._DEGREES": (0, "two_runs_at_their_own_levels", 1),
    "run_levels._SERIES_LEVEL": (1, "one_series_with_run_levels", 0),
    "run_levels._SHORTEST_BLOCK": (1, "two_short_runs_with_a_memory", 10),
    "run_levels._TABLE_LEVEL": (1, "runs_at_one_level", 2),
    "totals._LEAST_VARIANCE": (1e-9, "a_quiet_channel_under_a_common_reference", 1),
    "totals._ROUNDED": (1e-9, "rounded_percentages", 0),
    "transform._LEAST_GAIN": (0, "mild_skew", 0),
    "transform._LEAST_GAIN_WITHOUT_SKEW": (0, "noise_that_grows_with_the_level", 0),
    "transform._LEAST_RATIO": (1, "skew_in_a_narrow_range", 0),
    "transform._LEAST_WIDTH": (0, "heavy_rain", 1),
    "transform._NEAR_ZERO": (0, "small_counts", 0),
    "transform._SMALL": (0, "skewed_values_with_a_zero", 0),
    "transform._TAIL": (0, "a_narrow_range_with_one_outlier", 0),
    "unit_roots.SLOW": (4, "walks", 0),
    "unit_roots._FADINGS": (HUGE, "a_long_memory_in_a_long_table", 1),
    "unit_roots._FEEDBACK": (0, "one_series_with_a_history", 0),
    "unit_roots._FLAT": (-HUGE, "one_drift_among_steady_series", 5),
    "unit_roots._LARGE": (HUGE, "most_series_drift", 0),
    "unit_roots._LEAKING": (HUGE, "walks_under_a_driver", 0),
    "unit_roots._LONG_MEMORY": (1, "short_runs_with_a_long_memory", 0),
    "unit_roots._LOW": (3, "drifts", 1),
    "unit_roots._NARROW": (0, "drifts_under_own_slow_drivers", 0),
    "unit_roots._PLAUSIBLE": (5, "drifts", 0),
    "unit_roots._POOLED": (1, "faint_drifts_in_many_series", 9),
    "unit_roots._RETURNS": (HUGE, "clean_with_a_very_long_memory", 0),
    "unit_roots._RETURNS_SD": (0, "walks", 5),
    "unit_roots._SHARED": (1, "drifts_under_a_driver", 0),
    "unit_roots._SURE": (0, "a_slow_hidden_driver", 2),
    "unit_roots._SWING": (2, "drifts_under_a_driver_and_noise", 38),
    "volatility._CALMEST": (0, "a_gauge_that_stands_still", 0),
    "volatility._FADING": (HUGE, "a_burst_fades_from_the_forecast", 0),
    "volatility._GAP": (0, "shocks_that_spread", 2),
    "volatility._LEAST_GAIN": (0, "slight_volatility", 0),
    "volatility._POSSIBLE": (0.5, "doubtful_volatility", 8),
    "volatility._RECENT_TRUST": (1e-6, "a_score_after_a_quiet_first_row", 0),
    "volatility._SHORTEST_RUN": (0, "short_runs_that_start_wildly", 0),
    "volatility._TRUST": (0, "a_forecast_from_two_quiet_rows", 0),
    "volatility._TYPICAL": (0, "a_gauge_that_mostly_stands_still", 0),
    "volatility._WIDTHS": (np.ones(5, int), "doubtful_volatility", 8),
}
# Facts, grids, limits on the work, and guards against rounding.
NOT_TUNED = {
    "angles": "_SCALES _SLACK",
    "autoregression": "LONGEST_MEMORY N_TERMS",
    "averages": "_WIDEST _FEWEST_WINDOWS _ECHO",
    "baseline": "_PHASES",
    "components": "CALENDAR _PLACES_PER_ROW _REMEMBERED",
    "intercepts": "_MOST_WAVES _MOST_VALUES _STEPS _SETTLED _ROUNDS",
    "levels": "_VAGUE _JITTER",
    "outliers": "_EM_STEPS _DEGREES",
    "proposals": "MOST_SHIFTS _MOST_CYCLES _JUDGES",
    "rows": "YEAR _FEBRUARY _EPOCH _HOUR _SAMPLE _BATCH",
    "scale": "_NODES _BISECTIONS _STEP",
    "unit_roots": "_CROSSINGS _N_RIVALS _N_BINS",
    "volatility": "_DISPERSION _POWERS",
}


@functools.cache  # some constants share a table
def right_with_all_constants(scenario, seed):
    return SCENARIOS[scenario](np.random.default_rng(seed))


@pytest.mark.parametrize("constant", TUNED)
def test_the_right_answer_is_lost_without_the_constant(constant, monkeypatch):
    (off, scenario, seed), (home, name) = TUNED[constant], constant.split(".")
    assert right_with_all_constants(scenario, seed)
    for module in [MODULES[home]] if name.startswith("_") else MODULES.values():
        if hasattr(module, name):
            monkeypatch.setattr(module, name, off)
    with np.errstate(all="ignore"):
        assert not SCENARIOS[scenario](np.random.default_rng(seed))


def test_every_constant_is_listed():
    found = set()
    for file in FILES:
        for line in ast.parse(file.read_text()).body:
            numbers = (type(n.value) in (int, float) for n in ast.walk(line) if hasattr(n, "value"))
            if isinstance(line, ast.Assign) and any(numbers):
                names = (n.id for n in ast.walk(line.targets[0]) if isinstance(n, ast.Name))
                found |= {f"{file.stem}.{name}" for name in names}
    rest = {f"{module}.{name}" for module, names in NOT_TUNED.items() for name in names.split()}
    assert found == TUNED.keys() | rest
