"""Time is found, ordered and filled, however it is written."""

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError

DAYS = pd.date_range("1999-12-20", periods=30)
HOURS = pd.date_range("2021-03-27 10:00", periods=30, freq="h")
HALVES = pd.date_range("2021-03-27 16:00", periods=30, freq="30min")
MONTHS = pd.period_range("1998-11", periods=30, freq="M")
QUARTERS = pd.period_range("1998Q3", periods=30, freq="Q")
STARTS = MONTHS.to_timestamp()
ENDS = pd.date_range("1998-11-30", periods=30, freq="ME")
WEEKDAYS = pd.bdate_range("2021-03-01", periods=30)
WEEKS = pd.date_range("2020-10-05", periods=30, freq="7D")
YEARS = pd.date_range("1955", periods=30, freq="YS")
BERLIN = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")
AUTUMN = pd.date_range("2021-11-06 18:00", periods=30, freq="h", tz="UTC")
STEPS = pd.Index(np.arange(30))

DAY_FORMATS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%Y%m%d"]
DAY_FORMATS += ["%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%a %d %B %Y", "%Y-%m-%d 00:00:00"]
FORMS = {
    **{form: ({"date": DAYS.strftime(form)}, DAYS) for form in DAY_FORMATS},
    **{
        form: ({"month": MONTHS.strftime(form)}, MONTHS)
        for form in ("%Y-%m", "%YM%m", "%m/%Y", "%b %Y", "%b-%y", "%Y %B", "%Y%m")
    },
    **{
        form: ({"period": QUARTERS.strftime(form)}, QUARTERS)
        for form in ("%YQ%q", "%Y-Q%q", "Q%q %Y")
    },
    **{
        form: ({"when": HOURS.strftime(form)}, HOURS)
        for form in ("%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p")
    },
    "offsets across summer time": ({"when": BERLIN}, BERLIN.tz_convert("UTC")),
    "midnights across summer time": ({"when": WEEKDAYS.tz_localize("Europe/Berlin")}, WEEKDAYS),
    "offsets after other dates": (
        {"when": BERLIN.strftime("%d/%m/%Y %H:%M:%S %z")},
        BERLIN.tz_convert("UTC"),
    ),
    "offsets behind UTC, in autumn": (
        {"when": AUTUMN.tz_convert("America/St_Johns").strftime("%b %d, %Y %I:%M %p %z")},
        AUTUMN,
    ),
    "midnights with offsets after other dates": (
        {"when": WEEKDAYS.tz_localize("Europe/Berlin").strftime("%d.%m.%Y %H:%M%z")},
        WEEKDAYS,
    ),
    "spreadsheet days": ({"date": 36514 + STEPS}, DAYS),
    "digits to the hour": ({"MESS_DATUM": HOURS.strftime("%Y%m%d%H")}, HOURS),
    "digits to the minute": (
        {"START": HALVES.strftime("%Y%m%d%H%M"), "END": HALVES.shift().strftime("%Y%m%d%H%M")},
        HALVES,
    ),
    "unix seconds": ({"timestamp": HOURS.as_unit("s").asi8}, HOURS),
    "unix milliseconds": ({"time": HOURS.as_unit("ms").asi8}, HOURS),
    "month starts": ({"DATE": STARTS}, STARTS),
    "month ends": ({"": ENDS}, ENDS),
    "weekdays": ({"date": WEEKDAYS}, WEEKDAYS),
    "weeks": ({"date": WEEKS}, WEEKS),
    "two-digit years before 1969": ({"date": YEARS.strftime("%d-%b-%y")}, YEARS),
    "year.month": ({"Date": MONTHS.strftime("%Y.%m")}, MONTHS),
    "year and month": ({"Year": MONTHS.year, "Month": MONTHS.month}, MONTHS),
    "month name and year": ({"mon": MONTHS.strftime("%b"), "yr": MONTHS.year}, MONTHS),
    "two-digit year and month": ({"yy": MONTHS.year % 100, "mm": MONTHS.month}, MONTHS),
    "year and quarter": ({"year": QUARTERS.year, "quarter": QUARTERS.strftime("Q%q")}, QUARTERS),
    "year and week": (dict(WEEKS.isocalendar()[["year", "week"]].reset_index(drop=True)), WEEKS),
    "year and week as one": ({"epiweek": WEEKS.strftime("%G%V")}, WEEKS),
    "seasons of three months": (
        {"SEAS": ["DJFMAMJJASONDJ"[m - 1 : m + 2] for m in MONTHS.month], "YR": MONTHS.year},
        MONTHS,
    ),
    "a decimal date too": (
        {"year": STARTS.year, "month": STARTS.month, "decimal date": 1998 + STEPS**1.1 / 12},
        MONTHS,
    ),
    "year and day of year": ({"year": DAYS.year, "doy": DAYS.day_of_year}, DAYS),
    "year to hour": ({p: getattr(HOURS, p) for p in ("year", "month", "day", "hour")}, HOURS),
    "date and clock": ({"Date": HOURS.date, "Time": HOURS.time}, HOURS),
    "dotted clock": ({"Date": HOURS.date, "Time": HOURS.strftime("%H.%M.%S")}, HOURS),
    "dotted date and clock": ({"when": HOURS.strftime("%d.%m.%Y %H.%M.%S")}, HOURS),
    "clock as a number": ({"date": HALVES.date, "time": HALVES.strftime("%H%M")}, HALVES),
    "clock with a point": ({"date": HALVES.date, "time": HALVES.strftime("%H.%M")}, HALVES),
    "day number and hour": (
        {"day": STEPS // 6, "hour": STEPS % 6 * 4},
        pd.to_timedelta(4 * STEPS, "h"),
    ),
    "weeks of epidemiology": (
        {"year": [2014] * 14 + [2015] * 16, "week": np.r_[40:54, 1:17]},
        pd.date_range("2014-09-28", periods=30, freq="7D"),
    ),
    "date and hour": ({"date": HOURS.date, "hour": HOURS.hour}, HOURS),
    "date with its parts": ({"date": STARTS, "year": STARTS.year, "month": STARTS.month}, STARTS),
    "clock past midnight": ({"time": HOURS.time}, HOURS - HOURS[0].normalize()),
    "years": ({"year": 1990 + STEPS}, 1990 + STEPS),
    "steps": ({"step": STEPS}, STEPS),
    "seconds": ({"Time (s)": STEPS / 4}, STEPS / 4),
}


def timed(clean, **columns):
    return pd.concat([pd.DataFrame(columns), clean], axis=1)


@pytest.mark.parametrize("form", FORMS)
def test_a_time_is_read_put_oldest_first_and_its_skipped_steps_become_gaps(form, clean, read, same):
    columns, expected = FORMS[form]
    table = read(timed(clean, **columns).drop([3, 17, 18]).iloc[::-1])
    clean.iloc[[3, 17, 18]] = np.nan
    same(table, clean)
    assert list(table.runs[0].index) == list(expected)
    assert table.warnings == []
    assert "newest first" in " ".join(table.notes)


def test_rounded_decimal_years_are_regular(clean, read, same):
    table = read(timed(clean, year=(1990 + STEPS.to_numpy() / 12).round(3)).drop(5))
    same(table, clean.drop(5).reindex(STEPS))


def test_last_trading_days_are_monthly(clean, read, same):
    table = read(timed(clean, date=pd.date_range("2020", periods=30, freq="BME")).drop(5))
    same(table, clean.drop(5).reindex(STEPS))


def test_dates_and_clocks_split_by_spaces_are_joined(clean, read, same):
    table = read(timed(clean, time=HOURS).to_string(index=False))
    same(table, clean)
    assert list(table.runs[0].index) == list(HOURS)


@pytest.mark.parametrize(
    "columns",
    [
        {"a": DAYS},
        {"a": STEPS},
        {"a": DAYS.strftime("%Y%m%d")},
        {"a": MONTHS.year, "b": MONTHS.month},
        {"a": QUARTERS.year, "b": QUARTERS.quarter},
        {"a": DAYS.year, "b": DAYS.month, "c": DAYS.day},
        {"a": HOURS.year, "b": HOURS.day_of_year, "c": HOURS.hour},
        {"a": HOURS.year, "b": HOURS.month, "c": HOURS.day, "d": HOURS.hour},
    ],
)
def test_a_plain_time_is_found_without_a_header(columns, clean, read, same):
    table = read(timed(clean, **columns).to_csv(index=False, header=False))
    same(table, clean.set_axis(["x1", "x2", "x3"], axis=1))


def test_shuffled_rows_are_sorted_with_a_warning(clean, read, same):
    table = read(timed(clean, date=DAYS).sample(frac=1, random_state=0).to_csv())
    same(table, clean)
    assert "not in time order" in table.warnings[0]


def test_blank_rows_between_dates_add_nothing(clean, read, same):
    lines = timed(clean, date=DAYS).to_csv(index=False).splitlines()
    same(read("\n".join([*lines[:9], ",,,", *lines[9:]])), clean)


def test_day_and_month_that_could_be_either_are_settled_by_an_option(clean, read):
    text = timed(clean[:10], date=STARTS[2:12].strftime("%d/%m/%Y"))
    with pytest.raises(InputError, match=r"'01/02/1999'.*--date-order dmy"):
        read(text)
    assert list(read(text, date_order="dmy").runs[0].index) == list(STARTS[2:12])
    assert read(text, date_order="mdy").runs[0].index[-1] == pd.Timestamp("1999-01-10")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_only_order_with_even_steps_is_used_and_said(form, clean, read):
    table = read(timed(clean, date=STARTS.strftime(form)))
    assert list(table.runs[0].index) == list(STARTS)
    assert "--date-order" in table.warnings[0]


def test_a_repeated_time_is_reported_and_kept(clean, read, same):
    table = read(timed(clean, date=DAYS[:29].insert(5, DAYS[4])))
    same(table, clean)
    assert "repeated in 1 row, first at 1999-12-24" in table.warnings[0]


def test_many_repeated_times_ask_for_the_run(clean, read, same):
    panel = timed(clean, date=DAYS[:15].repeat(2), shop=[1, 2] * 15)
    with pytest.raises(InputError, match=r"repeated.*--run"):
        read(panel)
    np.testing.assert_array_equal(read(panel, run="shop").runs[1], clean[1::2])
    same(read(panel.drop(columns="shop"), time="none"), clean)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS[0] + pd.to_timedelta(np.random.default_rng(0).integers(5, 40, 30).cumsum(), "D"),
        DAYS[:29].append(pd.DatetimeIndex(["2200-01-18"])),
    ],
)
def test_irregular_times_are_reported_and_left_without_gaps(dates, clean, read, same):
    table = read(timed(clean, date=dates))
    same(table, clean)
    assert "irregular" in table.warnings[0]


@pytest.mark.parametrize(
    ("name", "times", "cell"),
    [
        ("date", DAYS.astype(str), "2000-02-30"),
        ("date", DAYS.astype(str), "soon"),
        ("date", DAYS.astype(str), ""),
        ("date", DAYS.strftime("%Y%m%d"), "20000230"),
        ("date", DAYS.strftime("%Y%m%d"), ""),
        ("time", STEPS.astype(str), "soon"),
    ],
)
def test_a_bad_time_is_reported_by_line(name, times, cell, clean, read):
    with pytest.raises(InputError, match=f"line 7, column '{name}'"):
        read(timed(clean, **{name: times.where(STEPS != 5, cell)}))


@pytest.mark.parametrize("name", ["T", "time", "year", "day", "min", "N", "index", "Q", "run"])
def test_a_measurement_with_the_name_of_a_time_stays_a_series(name, clean, read, same):
    named = clean.rename(columns={"rain": name})
    same(read(named), named)


def test_months_with_no_year_neither_sort_nor_split_the_rows(clean, read, same):
    same(read(timed(clean, month=MONTHS.month)), clean)
    same(read(timed(clean, month=STEPS % 12 + 1)), clean)


def test_a_counter_of_unknown_name_is_kept_pointed_out_and_can_be_named(clean, read, same):
    counted = timed(clean, scan=STEPS * 2.0)
    table = read(counted)
    same(table, counted)
    assert "--time" in table.warnings[0]
    same(read(counted.iloc[::-1], time="scan"), clean)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"a": MONTHS.year, "b": MONTHS.month}, MONTHS),
        ({"a": WEEKS.isocalendar().year.array, "b": WEEKS.isocalendar().week.array}, WEEKS),
        ({"a": HOURS.date, "b": HOURS.time}, HOURS),
        ({"a": HOURS.strftime("%Y%m%d"), "b": HOURS.hour}, HOURS),
        ({"a": HALVES.year, "b": HALVES.day_of_year, "c": HALVES.strftime("%H%M")}, HALVES),
        ({"month": DAYS.month % 12 + 1, "day": DAYS.day}, STEPS + 1),
    ],
)
def test_time_columns_of_any_name_can_be_given(columns, expected, clean, read, same):
    table = read(timed(clean, **columns), time=list(columns))
    same(table, clean)
    assert list(table.runs[0].index) == list(expected)


def test_a_year_and_its_months_are_known_by_their_values(clean, read):
    assert list(read(timed(clean, rok=MONTHS.year, mesic=MONTHS.month)).runs[0].index) == list(
        MONTHS
    )


def test_measured_durations_are_not_the_time(clean, read, same):
    seconds = np.random.default_rng(0).integers(60, 3000, 30)
    same(read(timed(clean, lap=[f"0:{s // 60:02}:{s % 60:02}" for s in seconds])), clean)
    table = read(clean.assign(lap=pd.to_timedelta(seconds, "s")).to_parquet())
    same(table, clean.assign(lap=seconds))


def test_dates_of_an_unknown_form_are_pointed_out(clean, read, same):
    table = read(timed(clean, Datum=[f"März {1990 + i}" for i in STEPS]))
    same(table, clean)
    assert "not a known form of time" in table.warnings[0]


def test_a_rounded_decimal_year_of_unknown_name_is_pointed_out(clean, read):
    assert "equal steps" in read(timed(clean, when=np.round(1990 + STEPS / 12, 3))).warnings[0]


def test_only_a_leap_year_has_a_day_366(clean, read):
    days = pd.date_range("2020-12-10", periods=30)
    table = read(timed(clean, year=days.year, doy=days.day_of_year))
    assert list(table.runs[0].index) == list(days)
    with pytest.raises(InputError, match=r"doy.*'366' is not a day of that year"):
        read(timed(clean, year=days.year + 1, doy=days.day_of_year))


def test_two_digit_years_go_on_past_the_century(clean, read):
    table = read(timed(clean, year=(1985 + STEPS) % 100))
    assert list(table.runs[0].index) == list(range(1985, 2015))
