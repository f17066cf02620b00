"""What the estimator takes as data, and how its results are labelled."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from graphem_core import InputError
from graphem_toolkit import GraphEM
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import as_panel

DAYS = pd.date_range("2021-03-10", periods=30, name="date")


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


def xarray(frame):
    pytest.importorskip("xarray")
    return (frame.set_index("date") if "date" in frame else frame).to_xarray()


LIBRARIES = {
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow types": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "arrow index": lambda f: f.convert_dtypes(dtype_backend="pyarrow").set_index("date"),
    "arrow days": lambda f: f.astype({"date": "date32[pyarrow]"}),
    "dask": lambda f: pytest.importorskip("dask.dataframe").from_pandas(f, npartitions=2),
    "polars": polars,
    "lazy polars": lambda f: polars(f).lazy(),
    "dataset": xarray,
    "series by time": lambda f: xarray(f).to_dataarray(),
    "time by series": lambda f: xarray(f).to_dataarray().T,
}


@pytest.mark.parametrize("form", LIBRARIES)
def test_any_data_frame_keeps_its_names_and_its_time(form, clean):
    given = LIBRARIES[form](clean.assign(date=DAYS).iloc[::-1].reset_index(drop=True))
    for panel in (as_panel(given), as_panel([given, given])):
        assert panel.names == list(clean)
        np.testing.assert_array_equal(panel.values[-1], clean)
        assert list(panel.runs[0].arranged.frame.index) == list(DAYS)


def test_polars_needs_no_arrow(clean, monkeypatch):
    given = polars(clean.assign(date=DAYS).iloc[::-1])

    def refuse(_):
        raise ImportError

    monkeypatch.setattr(type(given), "to_pandas", refuse)
    np.testing.assert_array_equal(as_panel(given).values, [clean])


def stacked(frame, keys=("u", "v"), names=("subject", "time")):
    return pd.concat([frame, 2 * frame], keys=keys, names=names)


STACKS = {
    "named levels": stacked,
    "time first": lambda f: stacked(f).swaplevel().sort_index(),
    "dates": lambda f: stacked(f.set_axis(DAYS), (7, 9), (None, None)).swaplevel().sort_index(),
    "dates and numbers": lambda f: (
        stacked(f.set_axis(DAYS), (0, 1), ("pen", "on")).swaplevel().sort_index()
    ),
    "unnamed levels": lambda f: stacked(f, (1, 2), (None, None)),
    "unnamed, time first": lambda f: stacked(f, names=(None, None)).swaplevel().sort_index(),
    "row numbers and dates": lambda f: pd.concat({k: (k * f).assign(on=DAYS) for k in (1, 2)}),
    "columns": lambda f: stacked(f).reset_index(),
    "categories": lambda f: stacked(f).reset_index().astype({"subject": "category"}),
    "an index of subjects": lambda f: stacked(f).droplevel("time"),
    "three axes": lambda f: np.stack([f, 2 * f]),
    "three dimensions": lambda f: xarray(stacked(f)).to_dataarray(),
}


@pytest.mark.parametrize("form", STACKS)
def test_one_table_may_hold_several_runs(form, clean):
    panel = as_panel(STACKS[form](clean))
    np.testing.assert_array_equal(panel.values, [clean, 2 * clean])
    assert panel.remarks("warnings") == []


def test_a_level_that_only_describes_the_time_is_neither_a_run_nor_a_series(clean):
    given = clean.set_axis(pd.MultiIndex.from_arrays([DAYS.day_name(), DAYS], names=["on", "date"]))
    np.testing.assert_array_equal(as_panel(given).values, [clean])


def test_levels_that_could_be_either_are_pointed_out(clean):
    panel = as_panel(stacked(clean, (1, 2), (None, None)).swaplevel())
    np.testing.assert_array_equal(panel.values, [clean, 2 * clean])
    assert "taken as the time" in panel.remarks("warnings")[0]


def test_a_run_from_a_file_is_put_in_order_again_after_sorting_or_filtering(clean, read):
    (run,) = read(clean.assign(date=DAYS)).runs
    for changed in (run.iloc[::-1], run.sort_values("rain"), run.reset_index().iloc[::-1]):
        np.testing.assert_array_equal(as_panel(changed).values, [clean])
    gappy = clean.drop(4).reindex(range(30))
    np.testing.assert_array_equal(as_panel(run.drop(DAYS[4])).values, [gappy])
    assert len(as_panel(pd.concat({"u": run, "v": run})).runs) == 2


def test_a_reversed_run_with_no_time_is_pointed_out(clean, read):
    (run,) = read(clean).runs
    assert "not in the order" in as_panel(run.iloc[::-1]).remarks("warnings")[0]


def test_a_column_that_was_fitted_as_a_series_stays_one(clean):
    given = clean.assign(step=np.arange(30))
    assert as_panel(given, list(given)).values[0].shape == (30, 4)
    assert as_panel(given, keep=["step"]).names == list(given)


@pytest.fixture(scope="module")
def fitted():
    values = np.random.default_rng(0).normal(size=(2, 30, 2))
    runs = [pd.DataFrame(run, DAYS, ["a", "b"]) for run in values]
    runs[1].iloc[4, 0] = np.nan
    return GraphEM(weight=1.0).fit(runs), runs


def test_results_for_stacked_runs_have_the_rows_that_were_passed(fitted):
    estimator, runs = fitted
    keys = {"keys": ["u", "v"], "names": ["subject"]}
    given = pd.concat(runs, **keys).swaplevel().sort_index()
    filled = pd.concat(estimator.impute(runs), **keys).swaplevel().sort_index()
    pd.testing.assert_frame_equal(estimator.impute(given), filled)
    pd.testing.assert_frame_equal(
        estimator.impute(given.reset_index()), filled.reset_index(drop=True)
    )
    assert estimator.smooth(given).upper.index.equals(given.index)
    ahead = pd.concat([each.mean for each in estimator.forecast(runs, 2)], **keys)
    pd.testing.assert_frame_equal(estimator.forecast(given, 2).mean, ahead)


def test_one_run_of_a_panel_can_be_predicted_with_its_label_and_its_traits(fitted):
    estimator, (run, _) = fitted
    ahead = estimator.forecast(run.assign(country="Chad", area=1.28)).mean
    pd.testing.assert_frame_equal(ahead, estimator.forecast(run).mean)


def test_results_for_a_long_table_have_a_column_for_each_series(fitted):
    estimator, (_, run) = fitted
    given = run.reset_index().melt("date").dropna()
    pd.testing.assert_frame_equal(estimator.impute(given), estimator.impute(run), check_freq=False)


def test_results_for_an_array_of_runs_are_one(fitted):
    estimator, runs = fitted
    np.testing.assert_array_equal(estimator.impute(np.stack(runs)), estimator.impute(runs))
    assert estimator.forecast(np.stack(runs), 4).lower.shape == (2, 4, 2)


def test_a_series_with_no_name_gives_the_future_of_the_only_input(clean):
    panel = as_panel(clean.set_axis(DAYS)[:28])
    inputs, future = Inputs.find(panel, ["rain"]), pd.Series(np.arange(30.0), DAYS)
    for given in (future, [future], pd.Series([28, 29])):
        np.testing.assert_array_equal(inputs.ahead(given, panel.runs, 2), [[[28], [29]]])
    with pytest.raises(InputError, match="lacks the column 'rain'"):
        inputs.ahead(future.rename("flow"), panel.runs, 2)
