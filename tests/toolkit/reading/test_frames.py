"""DataFrames in memory, and the labels of future steps."""

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit._reading import _frames, future_index


def arrange_frame(frame):
    (run,) = _frames.arrange_frame(frame)
    return run


DAYS = pd.date_range("2021-03-10", periods=30)
MONTHS = pd.period_range("2019-05", periods=30, freq="M")
TIMED = {
    "dates as index": lambda f: f.set_axis(DAYS),
    "zoned dates as index": lambda f: f.set_axis(DAYS.tz_localize("Europe/Berlin")),
    "periods as index": lambda f: f.set_axis(MONTHS),
    "durations as index": lambda f: f.set_axis(DAYS - DAYS[0]),
    "text dates as index": lambda f: f.set_axis(DAYS.astype(str)),
    "named years as index": lambda f: f.set_axis(pd.RangeIndex(1990, 2020, name="year")),
    "two levels": lambda f: f.assign(year=MONTHS.year, mon=MONTHS.month).set_index(["year", "mon"]),
    "index and its parts": lambda f: f.set_axis(MONTHS).assign(year=MONTHS.year),
    "dates": lambda f: f.assign(when=DAYS),
    "date objects": lambda f: f.assign(when=DAYS.date),
    "text dates": lambda f: f.assign(when=DAYS.astype(str)),
    "digits": lambda f: f.assign(on=DAYS.strftime("%Y%m%d").astype(int)),
    "periods": lambda f: f.assign(when=MONTHS),
    "year and month": lambda f: f.assign(year=MONTHS.year, month=MONTHS.month),
    "nullable types": lambda f: f.assign(year=MONTHS.year, month=MONTHS.month).convert_dtypes(),
    "counter": lambda f: f.assign(t=np.arange(30)),
}


@pytest.mark.parametrize("form", TIMED)
def test_rows_go_to_their_place_in_time_and_the_input_is_left_alone(form, clean):
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(30), [4, 19]))
    given = TIMED[form](clean).iloc[kept]
    before = given.copy()
    arranged = arrange_frame(given)
    np.testing.assert_array_equal(arranged.rows, kept)
    np.testing.assert_array_equal(arranged.frame, clean.iloc[kept].reindex(range(30)))
    pd.testing.assert_frame_equal(given, before)
    pd.testing.assert_frame_equal(arrange_frame(arranged.frame).frame, arranged.frame)


@pytest.mark.parametrize("index", [range(60, 0, -2), [f"s{i % 7}" for i in range(30)]])
def test_a_plain_index_and_labels_that_are_not_text_are_left_as_they_are(index, clean):
    given = clean.set_axis(index).set_axis([7, ("a", 1), 0.5], axis=1)
    arranged = arrange_frame(given)
    pd.testing.assert_frame_equal(arranged.frame, given)
    np.testing.assert_array_equal(arranged.rows, np.arange(30))
    assert arranged.notes == arranged.warnings == []


@pytest.mark.parametrize("index", [range(30), DAYS, MONTHS])
def test_a_frame_of_plain_numbers_is_not_searched_for_roles(index, clean, monkeypatch):
    monkeypatch.delattr(_frames, "arrange")
    given = clean.set_axis(index)
    pd.testing.assert_frame_equal(arrange_frame(given).frame, given, check_freq=False)


def test_every_kind_of_missing_becomes_nan():
    given = pd.DataFrame(
        {
            "a": pd.array([1, None, 3], dtype="Int64"),
            "b": pd.array([True, False, None], dtype="boolean"),
            "c": [pd.NA, 2.5, None],
        }
    )
    expected = [[1, 1, np.nan], [np.nan, 0, 2.5], [3, np.nan, np.nan]]
    np.testing.assert_array_equal(arrange_frame(given).frame.to_numpy(), expected)


def test_what_was_read_from_a_file_is_not_arranged_again(clean, read):
    given = clean.assign(t=np.arange(30.0), date=DAYS).drop(7)
    for options in ({}, {"time": "none", "columns": "t,rain"}):
        (run,) = read(given, **options).runs
        pd.testing.assert_frame_equal(arrange_frame(run).frame, run)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(site="north"), "row 0, column 'site': 'north'"),
        (lambda f: f.assign(a=["1.5"] * 9 + ["oops"] * 21), "row 9, column 'a': 'oops'"),
        (lambda f: f.assign(a=[0] * 9 + [np.inf] * 21), "row 9, column 'a' is infinite"),
        (lambda f: f.assign(a=1j), "column 'a'.*complex"),
        (lambda f: f.set_axis(list("aab"), axis=1), "named 'a'"),
        (lambda f: f.set_axis(DAYS[:10].repeat(3)), "repeated.*list"),
        (lambda f: f.set_axis(DAYS.where(DAYS[3] != DAYS)), "row 3.*time is missing"),
        (lambda f: f[:3].assign(on=["01/02/2020", "01/03/2020", "01/04/2020"]), "to_datetime"),
        (lambda f: f[:0], "shape"),
        (lambda f: f[[]].assign(date=DAYS), "only time"),
    ],
)
def test_a_bad_frame_is_refused_in_the_words_of_python(change, message, clean):
    with pytest.raises(InputError, match=message) as error:
        arrange_frame(change(clean))
    assert "--" not in str(error.value)


def test_taking_a_column_for_the_time_is_said(clean):
    assert "'step'" in arrange_frame(clean.assign(step=range(30))).notes[0]


def test_codes_are_pointed_out(clean):
    clean.iloc[3, 0] = -999
    assert "-999 in 'rain'" in arrange_frame(clean).warnings[0]


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.date_range("2020-01-01", periods=24, freq=freq)
            for freq in ("D", "B", "W-FRI", "28D", "MS", "ME", "QE", "YS", "YE", "15min")
        ),
        pd.date_range("2021-03-08", periods=24, tz="Europe/Berlin"),
        pd.date_range("2021-03-27 06:00", periods=24, freq="h", tz="Europe/Berlin"),
        pd.period_range("2020Q1", periods=24, freq="Q"),
        pd.timedelta_range(0, periods=24, freq="250ms"),
        pd.RangeIndex(24),
        pd.Index(np.arange(1900, 2020, 5)),
        pd.Index(np.arange(24) / 4),
    ],
    ids=lambda index: str(getattr(index, "freqstr", index.dtype)),
)
def test_the_future_continues_the_calendar(index):
    assert list(future_index(pd.Index(list(index[:18])), 6)) == list(index[18:])


@pytest.mark.parametrize("labels", [list("abc"), [3, 1, 2], DAYS[[0, 7, 25]], [0.0, 1.0, 2.5]])
def test_the_future_of_anything_else_is_positions(labels):
    assert list(future_index(pd.Index(labels), 2)) == [3, 4]
