"""Values as instruments and people record them. The plain series behind them are known."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, filtfilt
from scipy.special import expit, softmax

from graphem_core import GraphEMWarning, InputError, StateSpaceModel
from graphem_toolkit import AutoGraphEM, GraphEM
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.predicting import Predictor

ROWS = np.arange(600)
Z90 = 1.6449


def kinds(found):
    return set(found.table["kind"])


def predictor(found, rho=0.5, variance=1.0):
    """With the dynamics of the `ar` fixture, and adjustments that have been through a file."""
    x = np.concatenate(found.runs)
    N = x.shape[1]
    model = StateSpaceModel(
        transition=rho * np.eye(N),
        transition_covariance=variance * np.eye(N),
        observation_covariance=np.zeros((N, N)),
        observation_offset=np.nanmean(x, axis=0),
    )
    saved = json.loads(json.dumps(found.adjustments.encode()))
    return Predictor(Adjustments.decode(saved, N), model, range(N))


def forecast(found, table, n_steps=1, **dynamics):
    return predictor(found, **dynamics).forecast(table.to_numpy(float), table.index, n_steps, 0.9)


@pytest.fixture(scope="module")
def record():
    folder = str(Path(__file__).parents[3] / "benchmarks")
    sys.path.insert(0, folder)
    try:
        return runpy.run_path(f"{folder}/recordings.py")["record"]
    finally:
        sys.path.remove(folder)


@pytest.mark.filterwarnings("ignore:The values of")
@pytest.mark.parametrize(
    "kind", ["counters", "stuck logger", "7-row means", "quarters", "common reference"]
)
def test_the_graph_behind_a_recording_is_found(record, kind):
    (table,), truth = record(kind, 0)
    estimator = AutoGraphEM(hidden=0, terms=None, noise="state").fit(table)
    found = (np.asarray(estimator.transition_) != 0) & ~np.eye(12, dtype=bool)
    assert np.sum(found != truth) <= 2


@pytest.mark.parametrize("fill", [pd.DataFrame.ffill, pd.DataFrame.interpolate])
@pytest.mark.parametrize("decimals", [4, 12])
def test_filled_values_become_the_gaps_that_they_were(ar, adjust, fill, decimals):
    table = ar(0, 601)
    table.loc[table.index % 6 > 0, "s0"] = np.nan
    filled = fill(table).round(decimals)
    found = adjust(filled)
    np.testing.assert_array_equal(np.isnan(found.runs[0]), table.isna())
    assert adjust(filled, outliers=None).table.query("kind == 'filled'").empty
    # In new data too, the filled values only get an estimate.
    _, lower, upper, _ = predictor(found).smooth(filled.to_numpy()[:31], None, 0.9)
    np.testing.assert_array_equal(upper - lower > 1, table[:31].isna())


def test_rows_that_repeat_whole_are_gaps_however_coarse_the_values(ar, adjust):
    lost = (np.random.default_rng(0).random(600) < 0.3) & (ROWS > 0)
    table = (20 + ar(1, n_series=6)).round(1).mask(np.tile(lost[:, None], 6)).ffill()
    gaps = np.isnan(adjust(table).runs[0])
    assert gaps[lost].all()
    assert gaps[~lost].mean() < 0.01


def test_uneven_holds_get_a_warning_and_the_option_settles_it(ar, adjust):
    read = np.isin(ROWS, np.random.default_rng(0).integers(3, 12, 100).cumsum() - 3) | (ROWS == 0)
    table = ar(2).assign(s0=lambda x: x["s0"].where(read).ffill())
    assert "outliers=True" in adjust(table).warnings[0]
    assert np.isnan(adjust(table, outliers=True).runs[0][~read, 0]).mean() > 0.9


def test_states_floors_and_schedules_keep_their_values(ar, adjust):
    x = ar(3, rho=0.9)
    table = pd.DataFrame(
        {
            "rain": x["s0"].clip(lower=0),
            "setting": np.where(ROWS % 100 < 20, 0.5, x["s1"]),
            "year": 1970 + ROWS // 12,
            "tariff": np.array([3.1, 4.7, 9.2, 6.4])[ROWS // 6 % 4],
            "rate": (x["s2"] / 2).round() / 4,
        }
    )
    assert not kinds(adjust(table)) & {"filled", "counter", "angle", "rolling"}


def test_a_counter_is_forecast_from_its_last_reading(ar, adjust):
    rates = 100 + ar(4)
    table = rates.groupby(ROWS // 170).cumsum()
    found = adjust(table)
    np.testing.assert_allclose(np.nanstd(found.runs[0] - rates.to_numpy(), axis=0), 0, atol=1e-6)
    expected = table.iloc[-1] + 100 + (rates.iloc[-1] - 100) / 2
    np.testing.assert_allclose(forecast(found, table)[0][0], expected, atol=0.2)
    assert (forecast(found, table, variance=1e4)[1] >= table.to_numpy()[-1]).all()


def test_a_counter_may_restart_twice_running(ar, adjust):
    rates = 100 + ar(4)
    rates.iloc[170], rates.iloc[171] = 101, 99
    found = adjust(rates.groupby(np.isin(ROWS, [170, 171, 400]).cumsum()).cumsum())
    assert found.adjustments.counters.series.all()


def test_an_imputed_counter_does_not_fall(adjust):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(0.5, (600, 2)).astype(float))
    table = counts.groupby(ROWS // 300).cumsum()
    y = table.to_numpy()[:300].copy()
    y[1:-1:4] = np.nan
    assert np.diff(predictor(adjust(table)).impute(y, None), axis=0).min() >= 0


@pytest.mark.parametrize(("lowest", "period"), [(0, 360), (-180, 360), (0, 2 * np.pi)])
def test_an_angle_is_forecast_across_its_cut(ar, adjust, lowest, period):
    x = ar(5) * period / 16
    table = x % period + lowest
    parts = np.array(forecast(adjust(table), table, variance=(period / 16) ** 2))[:, 0]
    expected = x.to_numpy()[-1] / 2 + Z90 * period / 16 * np.array([[0], [-1], [1]])
    assert ((parts >= lowest) & (parts <= lowest + period)).all()
    misses = (parts - lowest - expected + period / 2) % period - period / 2
    np.testing.assert_allclose(misses, 0, atol=period / 100)


def test_an_angle_is_held_on_the_near_side_of_its_cut(ar):
    x = ar(5, n_series=2)
    table = pd.DataFrame({"wind": 25 * x["s0"] % 360, "smoke": x["s1"] + x["s0"].shift(1).bfill()})
    estimator = AutoGraphEM(terms=None).fit(table)
    west, east = (estimator.forecast(table, 2, hold={"wind": d}).mean for d in (335, 25))
    assert (east - west)["smoke"].iloc[-1] == pytest.approx(2, abs=0.3)


def test_an_angle_that_a_grid_averages_gets_a_warning(ar):
    table = (30 * ar(5, n_series=2) % 360).set_axis(pd.date_range("2022", periods=600, freq="min"))
    with pytest.warns(GraphEMWarning) as caught:
        GraphEM(noise="state", weight=1, transform="auto", step="4min").fit(table)
    assert any("go round a circle" in str(each.message) for each in caught)


def test_a_machine_that_stops_is_no_angle(ar, adjust):
    assert "angle" not in kinds(adjust((345 + 3 * ar(6)).mul(ROWS % 40 < 25, axis=0)))


@pytest.mark.parametrize(("off", "on"), [(0.3, 5.7), (-2.8, 2.8), (12, 320)])
def test_two_noisy_levels_are_no_angle(ar, adjust, off, on):
    table = (on - off) / 100 * ar(6).add(100 * (ROWS % 40 < 25), axis=0) + off
    assert "angle" not in kinds(adjust(table))


def test_a_phase_that_only_advances_is_no_counter(ar, adjust):
    found = adjust(table := (20 + ar(6)).cumsum() % 360)
    assert "counter" not in kinds(found)
    assert np.max(forecast(found, table, 30)) <= 360


def test_rare_events_count_in_full_and_their_forecast_is_a_probability():
    rng = np.random.default_rng(0)
    link = rng.random(2000) < 0.03
    router = np.roll(link, 1) & (rng.random(2000) < 0.7) | (rng.random(2000) < 0.02)
    table = pd.DataFrame({"link": link, "router": router}).astype(float)
    estimator = AutoGraphEM(terms=None).fit(table)
    gain = router[1:][link[:-1]].mean() - router[1:][~link[:-1]].mean()
    weight = estimator.edges_.query("source != target")["weight"].item()
    assert weight == pytest.approx(gain, abs=0.02)
    assert set(estimator.adjustments_["kind"]) == {"switch"}
    parts = np.array(estimator.forecast(table, 3))
    assert parts.min() == 0
    assert parts.max() <= 1
    with pytest.warns(GraphEMWarning, match="'link' reaches 2"):
        estimator.forecast(2 * table, 1)


def test_a_switch_that_holds_still_gets_no_warning(ar):
    table = ar(7).assign(s0=1.0 * (ar(8, rho=0.97)["s0"] > 0))
    assert not AutoGraphEM(terms=None).fit(table).warnings_


@pytest.mark.parametrize("whole", [1, 100])
def test_a_share_near_its_bound_is_fitted_as_log_odds(ar, adjust, whole):
    x = ar(9)
    found = adjust(table := whole * expit(2 + x))
    assert pd.DataFrame(found.runs[0], columns=x.columns).corrwith(x).min() > 0.99
    parts = np.array(forecast(found, table, 5, variance=100))
    assert parts.min() >= 0
    assert parts.max() <= whole


def test_growth_that_is_cut_off_at_100_gets_a_warning(ar, adjust):
    table = (ar(9) / 2).add(np.linspace(10, 97, 600), axis=0)
    with pytest.warns(GraphEMWarning, match="stops at 100"):
        forecast(adjust(table), table, 100)


@pytest.mark.parametrize("shares", [True, False])
def test_columns_with_a_total_lose_their_false_links_and_keep_the_total(ar, adjust, shares):
    x = ar(10, 2000, 5) * [1, 1.5, 1, 0.7, 1] / 2
    own = x.to_numpy()[:, :4]
    table, total = x.copy(), 100 * shares
    table.iloc[:, :4] = 100 * softmax(own, 1) if shares else own - own.mean(1, keepdims=True)
    found = adjust(table)
    assert list(found.table.query("kind == 'total'")["series"]) == list(x)[:4]
    np.testing.assert_allclose(np.corrcoef(found.runs[0].T), np.eye(5), atol=0.1)
    np.testing.assert_allclose(forecast(found, table, 3)[0][:, :4].sum(1), total, atol=1e-9)
    y = table.to_numpy()[:50].copy()
    y[20, 1] = np.nan
    np.testing.assert_allclose(predictor(found).impute(y, None), table[:50], atol=1e-9)


def test_two_sets_of_shares_are_told_apart(ar, adjust):
    x = ar(11, n_series=7).to_numpy()
    table = pd.DataFrame(np.c_[softmax(x[:, :3], 1), 100 * softmax(x[:, 3:], 1)])
    np.testing.assert_allclose(adjust(table).adjustments.totals.totals, [1] * 3 + [100] * 4)


@pytest.mark.parametrize("width", [2, 7, 24])
def test_the_steps_behind_a_rolling_mean_come_back(ar, adjust, width):
    x = ar(12, 1200)
    table = x.rolling(width).mean()
    table.iloc[500, 0] = np.nan
    found = adjust(table)
    assert found.adjustments.rolling_means.widths.tolist() == [width] * 4
    assert pd.DataFrame(found.runs[0], columns=x.columns).corrwith(x).min() > 0.95
    assert bool(found.warnings) == (width == 2)


@pytest.mark.parametrize(("order", "cutoff", "width"), [(1, 0.5, 2), (4, 0.4, 3)])
def test_a_mild_filter_that_passes_for_a_mean_gets_a_warning(ar, adjust, order, cutoff, width):
    table = pd.DataFrame(filtfilt(*butter(order, cutoff), ar(12, 1000), axis=0)).round(3)
    found = adjust(table, baseline=None)
    assert found.adjustments.rolling_means.widths.max() == width
    assert any("low-pass" in text and "transform=None" in text for text in found.warnings)
    assert "rolling" not in kinds(adjust(table, baseline=None, transform=None))


@pytest.mark.parametrize("cutoff", [0.05, 0.2])
def test_a_smooth_series_is_no_rolling_mean(ar, adjust, cutoff):
    table = pd.DataFrame(filtfilt(*butter(4, cutoff), ar(12), axis=0))
    assert "rolling" not in kinds(adjust(table))


def test_a_rolling_mean_is_forecast_with_the_step_that_leaves_its_window(ar, adjust):
    x = ar(13)
    table = x.rolling(7).mean()
    mean, lower, upper = forecast(adjust(table), table, 2)
    np.testing.assert_allclose(mean[0], (x[-6:].sum() + x.iloc[-1] / 2) / 7, atol=0.05)
    # The first shock ahead counts 1 + 1/2 times in the second mean.
    np.testing.assert_allclose((upper - lower)[:, 1] / 2, Z90 * np.sqrt([1, 3.25]) / 7, rtol=0.03)


def test_a_rolling_mean_of_a_walk_is_forecast_too(ar, adjust):
    x = ar(14, rho=1)
    table = x.rolling(5).mean().dropna()
    found = adjust(table)
    assert kinds(found) == {"rolling", "difference"}
    expected = (x[-4:].sum() + x.iloc[-1]) / 5
    np.testing.assert_allclose(forecast(found, table, rho=0)[0][0], expected, atol=0.1)


@pytest.mark.parametrize("month", [0, 1, 2])
def test_a_quarterly_mean_stands_in_its_middle_month_whichever_its_date(ar, adjust, month):
    table = np.exp(ar(15).set_axis(pd.date_range("1970", periods=600, freq="MS")))
    means = table["s0"].groupby(ROWS // 3).transform("mean")
    table["s0"] = means.where(month == ROWS % 3)
    found = adjust(table)
    np.testing.assert_array_equal(np.isnan(found.runs[0][:, 0]), ROWS % 3 != 1)
    assert np.isfinite(predictor(found).log_likelihood(table.to_numpy(), table.index)[0])


@pytest.mark.parametrize("month", [0, 6, 11])
def test_a_yearly_mean_stands_in_july_whichever_its_date(ar, adjust, month):
    table = ar(15).set_axis(pd.date_range("1970", periods=600, freq="MS"))
    table["s0"] = table["s0"].groupby(ROWS // 12).transform("mean").where(month == ROWS % 12)
    found = adjust(table, baseline=None, outliers=None, volatility=None)
    np.testing.assert_array_equal(np.isnan(found.runs[0][:, 0]), ROWS % 12 != 6)


def test_a_walk_that_is_carried_forward_keeps_its_readings(ar, adjust):
    table = ar(19, rho=1)
    table["s0"] = table["s0"].where(ROWS % 5 == 0).ffill()
    found = adjust(table)
    np.testing.assert_array_equal(np.isnan(found.runs[0][:, 0]), ROWS % 5 > 0)
    assert any("too many gaps to be differenced" in text for text in found.warnings)


def test_shocks_common_to_all_runs_are_removed_and_widen_a_forecast(ar, adjust):
    shared, years = 2 * ar(16, 30, rho=0), pd.RangeIndex(1990, 2020)
    plain = [ar(seed, 30) for seed in range(20, 40)]
    runs = [(x + shared).set_axis(years) for x in plain]
    found = adjust(runs, baseline="common")
    assert np.corrcoef(np.ravel(found.runs), np.ravel(plain))[0, 1] > 0.95
    assert "common" in kinds(adjust(runs))
    assert "common" not in kinds(adjust([run.reset_index(drop=True) for run in runs]))
    mean, lower, upper = forecast(found, runs[0][:-1], 2)
    np.testing.assert_allclose(mean[0], shared.iloc[-1] + plain[0].iloc[-2] / 2, atol=0.7)
    assert ((upper - lower)[1] > 1.5 * (upper - lower)[0]).all()
    with pytest.raises(InputError, match="no two runs share a time"):
        adjust(runs[0], baseline="common")


@pytest.mark.parametrize(("level", "noise", "missing"), [(2, 0, 0), (2, 0, 0.2), (0, 0.7, 0)])
def test_four_waves_give_the_memory_without_bias(ar, adjust, level, noise, missing):
    rng = np.random.default_rng(0)
    x = ar(17, 4, 1600).to_numpy().reshape(4, 800, 2)
    y = x + level * rng.standard_normal((800, 2)) + noise * rng.standard_normal(x.shape)
    y[rng.random((4, 800)) < missing] = np.nan
    found = adjust([pd.DataFrame(y[:, i]) for i in range(800)])
    assert kinds(found) == ({"runs"} if level else set())
    z = np.array(found.runs)
    memory = pd.Series(z[:, 1:].ravel()).corr(pd.Series(z[:, :-1].ravel()))
    assert memory == pytest.approx(0.5 / (1 + 0.75 * noise**2), abs=0.05)


def test_a_plain_fit_warns_of_the_recording(ar):
    with pytest.warns(GraphEMWarning) as caught:
        GraphEM(noise="state", weight=1).fit(ar(18).rolling(7).mean().dropna())
    assert any("Rolling means in 's0'" in str(each.message) for each in caught)


def test_a_saved_window_that_no_fit_gives_is_refused(ar, adjust):
    saved = adjust(ar(18).rolling(7).mean()).adjustments.encode()
    saved["recording"]["windows"][0] = 10**9
    with pytest.raises(InputError, match="windows of rolling means"):
        Adjustments.decode(saved, 4)


def test_switches_beside_a_constant_column_are_fitted(ar):
    table = (ar(0, 200, 2) > 0).astype(float).assign(off=0.0)
    with pytest.warns(GraphEMWarning, match="'off' is constant"):
        fit = AutoGraphEM().fit(table)
    assert fit.adjustments_["kind"].tolist() == ["switch", "switch"]
