"""Tables as surveys, loggers and scientific formats write them."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

from graphem_core import GraphEMWarning, InputError
from graphem_toolkit._reading import read_files, read_matrix
from graphem_toolkit._runs.panel import as_panel

DAYS = pd.date_range("2020-01-01", periods=30)
# 40 persons, 3 waves, 2 series
WAVES = np.random.default_rng(0).normal(size=(40, 3, 2)).round(3)


def wide(form, values=WAVES):
    names = [form.format(name, k + 1) for k in range(3) for name in ("worry", "sleep")]
    return pd.DataFrame(values.reshape(len(values), -1), columns=names)


@pytest.mark.parametrize("form", ["{}_T{}", "{}.{}", "{}{}", "{}W{}", "{}_201{}", "wave{1}_{0}"])
def test_waves_across_the_columns_are_runs(form, read):
    given = wide(form).assign(id=range(40), age=np.arange(40) % 7)
    table = read(given)
    assert list(table.runs[0]) == ["worry", "sleep"]
    np.testing.assert_array_equal(table.runs, WAVES)
    np.testing.assert_array_equal(as_panel(given).values, WAVES)


def test_marked_waves_need_no_label():
    np.testing.assert_array_equal(as_panel(wide("{}_t{}")).values, WAVES)


def test_numbered_sensors_stay_series_unless_across_is_given(read, same):
    walks = WAVES.cumsum(0).round(3)
    for given in (wide("{}_{}", walks), wide("{}_T{}", walks)):
        same(table := read(given), given)
        assert ("--across" in "".join(table.warnings)) == ("worry_T1" in given)
        np.testing.assert_array_equal(read(given, across=True).runs, walks)
    same(read(wide("{}_T{}")[:30].assign(date=DAYS)), wide("{}_T{}")[:30])


def test_rows_that_were_exported_twice_count_once(clean, read, same):
    given = clean.assign(date=DAYS).iloc[np.r_[0:20, 10:30]]
    same(table := read(given), clean)
    assert "Dropped 10 rows" in table.notes[-1]
    assert not table.warnings
    same(read(given.melt("date")), clean)
    (run,) = as_panel(given).runs
    assert run.label(run.values, list(clean)).equals(given[list(clean)])


def test_equal_rows_with_no_time_stay(clean, read, same):
    same(read(clean.iloc[np.r_[0:20, 10:30]]), clean.iloc[np.r_[0:20, 10:30]])


@pytest.mark.parametrize("words", [("OFF", "ON"), ("no", "Yes"), ("Closed", "Open")])
def test_the_words_of_a_switch_are_0_and_1(words, clean, read, same):
    states = np.arange(30) // 4 % 2
    given = clean.assign(pump=np.array(words)[states])
    same(read(given), clean.assign(pump=states))
    np.testing.assert_array_equal(as_panel(given).values[0][:, -1], states)
    same(read(given[:4]), clean[:4])
    same(read(given[:4], columns="pump"), pd.DataFrame({"pump": [0] * 4}))
    with pytest.raises(InputError, match="not a real number"):
        as_panel(given.replace(words[0], "broken"))


@pytest.mark.parametrize("cell", [[1], {"on": 1}, np.ones(2)])
def test_cells_that_hold_several_values_are_refused(cell, clean):
    with pytest.raises(InputError, match="not a real number"):
        as_panel(clean.assign(pump=[cell] * 30))


@pytest.mark.parametrize(("name", "scale"), [("time", 1), ("Sample_Time", 1), ("time", 100)])
def test_a_clock_in_digits_beside_the_dates_is_no_series(name, scale, clean, read, same):
    minutes = np.random.default_rng(0).integers(7 * 60, 15 * 60, 30)
    digits = 100 * (minutes // 60) + minutes % 60
    same(read(clean.assign(date=DAYS, **{name: digits / scale})), clean)
    same(read(clean.assign(date=DAYS, **{name: minutes})), clean.assign(**{name: minutes}))


def test_hours_of_sleep_in_halves_are_no_clock(clean, read, same):
    table = clean.assign(sleep_time=np.random.default_rng(0).integers(10, 19, 30) / 2)
    same(read(table.assign(date=DAYS)), table)


@pytest.mark.parametrize("hours", [1, 18])
@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss", "text", "pandas"])
def test_a_duration_goes_on_past_24_hours(form, hours, clean, read, same):
    elapsed, book = pd.to_timedelta(hours * np.arange(30), "h"), openpyxl.Workbook()
    book.active.append(["elapsed", *clean])
    for k, row in enumerate(clean.to_numpy().tolist()):
        book.active.append([datetime.timedelta(hours=hours * k), *row])
        book.active.cell(k + 2, 1).number_format = form
    book.save(stream := io.BytesIO())
    texts = {"text": [f"{hours * k}:00:00" for k in range(30)], "pandas": elapsed}
    table = read(clean.assign(elapsed=texts[form]) if form in texts else stream.getvalue())
    same(table, clean)
    assert list(table.runs[0].index) == list(elapsed)


def test_the_bounds_of_an_xarray_are_dropped(clean):
    data = xr.Dataset(clean.set_axis(DAYS.rename("time")))
    edges = ("time", "nv"), np.c_[DAYS, DAYS.shift(1)]
    named = data.assign(edges=edges).assign_coords(time=data.time.assign_attrs(bounds="edges"))
    for given in (data.assign(time_bnds=edges), data.assign_coords(time_bnds=edges), named):
        np.testing.assert_array_equal(as_panel(given).values, [clean])


@pytest.mark.parametrize("dim", ["obs", "sample"])
@pytest.mark.parametrize("times", [DAYS, np.arange(30) / 2])
def test_a_coordinate_that_is_no_dimension_orders_an_xarray(dim, times, clean):
    coords = {"time": (dim, times[::-1]), "name": list(clean)}
    array = xr.DataArray(clean[::-1].to_numpy(), coords, (dim, "name"))
    for given in (array, array.to_dataset("name")):
        np.testing.assert_array_equal(as_panel(given).values, [clean])


@pytest.mark.parametrize("other", ["units", "descr"])
def test_matlab_names_are_not_the_units(other, clean, read, same):
    texts = {other: ["mm", "l/s", "m3"], "varnames": list(clean)}
    cells = {key: np.array(value, object) for key, value in texts.items()}
    savemat(stream := io.BytesIO(), {"data": clean.to_numpy(), **cells})
    same(read(stream.getvalue()), clean)


@pytest.mark.parametrize("mark", [",", " "])
def test_a_time_may_have_thousands_separators(mark, clean, read, same):
    days = 100 * np.arange(30)
    table = read(clean.assign(day=[f"{day:,}".replace(",", mark) for day in days]))
    same(table, clean)
    assert list(table.runs[0].index) == list(days)


def test_a_time_of_spreadsheet_days_is_dates(clean, read):
    index = read(clean.assign(time=43831 + np.arange(30) / 24)).runs[0].index
    assert list(index) == list(pd.date_range("2020-01-01", periods=30, freq="h"))
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    index = read(clean.assign(time=43831 + (months - months[0]).days)).runs[0].index
    assert list(index) == list(months)
    assert read(clean.assign(time=43831 + np.arange(30) / 4)).runs[0].index[1] == 43831.25


def test_a_matrix_in_a_code_page_gets_a_warning(save):
    with pytest.warns(GraphEMWarning, match="names may be misread"):
        matrix = read_matrix(save(",débit,tok\ndébit,1.5,0\ntok,0,2.5\n".encode("cp1252")))
    np.testing.assert_array_equal(matrix.values, np.diag([1.5, 2.5]))


def test_a_grid_drops_the_remarks_on_spacing_whatever_the_columns_are_called(save, clean):
    name, gaps = "on the nearest step", np.random.default_rng(0).exponential(500, 30)
    times = DAYS[0] + pd.to_timedelta(gaps.cumsum().round(), "s")
    paths = [save(clean.assign(time=times, **{name: "some text"}), f"{k}.csv") for k in "ab"]
    plain, gridded = (read_files(paths, gridded=each) for each in (False, True))
    assert "irregular" in " ".join(plain.warnings)
    assert "irregular" not in " ".join(gridded.warnings)
    assert name in " ".join(gridded.notes + gridded.warnings)
