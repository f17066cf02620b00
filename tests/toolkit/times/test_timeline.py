"""A fit keeps its calendar, its step and its zone."""

import json

import numpy as np
import pandas as pd
import pytest

from graphem_core import GraphEMWarning, InputError
from graphem_toolkit import GraphEM, load_model, read_series, save_model

pytestmark = pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
HOURS = pd.date_range("2021-03-01", periods=480, freq="h", tz="America/New_York", name="time")
WEEKDAYS = pd.bdate_range("2021-01-04", periods=200)


def fit(data, **options):
    return GraphEM(penalty="spike-slab", noise="state", **options).fit(data)


def saved(estimator, folder):
    save_model(estimator, folder / "model.json")
    return load_model(folder / "model.json")


@pytest.fixture(scope="module")
def hourly(series):
    data = series(HOURS, 24)
    return data, fit(data, baseline="daily")


@pytest.fixture(scope="module")
def planned(series):
    data = series(pd.date_range("2021-01-01", periods=100))
    return data, fit(data, inputs=["a"])


def test_the_same_rows_in_another_zone_give_the_same_forecast(hourly, tmp_path):
    data, estimator = hourly
    data.to_csv(tmp_path / "data.csv")
    expected = estimator.forecast(data, 24).mean
    for model in (estimator, saved(estimator, tmp_path)):
        for given in (data.tz_convert("UTC"), read_series(tmp_path / "data.csv").runs[0]):
            found = model.forecast(given, 24).mean
            np.testing.assert_allclose(found, expected)
            assert str(found.index.tz) == "UTC"
            assert found.index[0] == HOURS[-1] + pd.Timedelta(hours=1)


@pytest.mark.parametrize("zone", ["dateutil/Asia/Tokyo", "+09:00"])
def test_a_zone_of_any_type_is_saved(zone, series, tmp_path):
    data = series(pd.date_range("2021", periods=120, freq="h", tz=zone), 24)
    estimator = fit(data, baseline="daily")
    found = saved(estimator, tmp_path).forecast(data.tz_convert("UTC"), 5).mean
    np.testing.assert_allclose(found, estimator.forecast(data, 5).mean)


def test_row_numbers_are_no_clock(series):
    data = series(pd.RangeIndex(400), 20)
    estimator, later = fit(data[:300], baseline=[20]), data[7:].reset_index(drop=True).tail(100)
    expected = estimator.forecast(later.to_numpy(), 10).mean
    np.testing.assert_allclose(estimator.forecast(later, 10).mean, expected)


def test_daily_rows_lie_24_steps_apart_for_an_hourly_fit(hourly):
    data, estimator = hourly
    daily = data[-1 - 24 * 4 :: 24]
    with pytest.warns(GraphEMWarning, match="24 or more steps apart"):
        found = estimator.forecast(daily, 3).mean
    assert found.equals(estimator.forecast(daily.asfreq("h"), 3).mean)
    assert estimator.smooth(daily).mean.index.equals(daily.index)


@pytest.mark.parametrize(
    ("index", "n_rows", "expected"),
    [
        (WEEKDAYS, 5, "2021-10-11"),
        (pd.date_range("2021-01-01", periods=60), 1, "2021-03-02"),
        (pd.date_range("2001-01-31", periods=62, freq="ME"), 1, "2006-03-31"),
        (pd.period_range("2001Q1", periods=60, freq="Q"), 1, "2016Q1"),
        (pd.Index(np.arange(60) * 5, name="time"), 1, "300"),
    ],
)
def test_a_plain_fit_keeps_its_calendar_in_version_1(index, n_rows, expected, series, tmp_path):
    data = series(index)
    estimator = saved(GraphEM(penalty=None, noise="state").fit(data), tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 1
    assert estimator.forecast(data.tail(n_rows)).mean.index.astype(str)[0] == expected


@pytest.mark.parametrize(
    ("fitted", "given"), [("D", "h"), ("h", "15min"), ("h", "90min"), ("B", "D"), ("MS", "W")]
)
def test_rows_off_the_calendar_are_refused(fitted, given, series):
    estimator = fit(series(pd.date_range("2021", periods=60, freq=fitted)))
    with pytest.raises(InputError, match="not on a step of its own"):
        estimator.forecast(series(pd.date_range("2030", periods=20, freq=given)))


@pytest.mark.parametrize(
    ("fitted", "times"),
    [
        ("D", pd.date_range("2020-03-20", periods=20, tz="Europe/London").tz_convert("UTC")),
        ("D", pd.date_range("2030", periods=20) + pd.to_timedelta([1, 0, -1, 0] * 5, "h")),
        ("MS", pd.date_range("2030", periods=20, freq="30D")),
    ],
)
def test_rows_a_step_apart_may_share_a_day_or_a_month(fitted, times, series):
    estimator, data = fit(series(pd.date_range("2021", periods=60, freq=fitted))), series(times)
    assert estimator.score(data) == pytest.approx(estimator.score(data.to_numpy()))
    assert estimator.smooth(data).mean.index.equals(times)


@pytest.mark.parametrize("period", [5, 3])
def test_a_period_counts_the_rows_of_weekdays(period, series):
    data = series(WEEKDAYS, period)
    found = fit(data, baseline=[period]).forecast(data, 10).mean
    expected = fit(data.to_numpy(), baseline=[period]).forecast(data.to_numpy(), 10).mean
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        lambda plan: plan[::-1],
        lambda plan: plan["a"][::-1],
        lambda plan: plan[::-1].rename_axis("date").reset_index().assign(remark="x"),
        lambda plan: plan.reindex(pd.date_range("2021-04-08", periods=9), fill_value=50),
    ],
)
def test_future_inputs_are_matched_by_date(form, planned):
    data, estimator = planned
    plan = pd.DataFrame({"a": [1.0, 5, 9]}, pd.date_range("2021-04-11", periods=3))
    expected = estimator.forecast(data, 3, inputs=plan.to_numpy()).mean
    assert estimator.forecast(data, 3, inputs=form(plan)).mean.equals(expected)


def test_future_inputs_that_are_a_day_early_are_refused(planned):
    data, estimator = planned
    plan = pd.DataFrame({"a": [1.0, 5, 9]}, pd.date_range("2021-04-10", periods=3))
    with pytest.raises(InputError, match="no value of 'a' for 2021-04-13"):
        estimator.forecast(data, 3, inputs=plan)


@pytest.mark.parametrize(
    "change",
    [{"kind": "x"}, {"zone": "../etc"}, {"calendar": {"unit": "day", "step": 0.5}}, {"grid": {}}],
)
def test_a_damaged_clock_is_refused(change, hourly, tmp_path):
    save_model(hourly[1], path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"clock": document["clock"] | change}))
    with pytest.raises(InputError, match=r"damaged .*clock"):
        load_model(path)
