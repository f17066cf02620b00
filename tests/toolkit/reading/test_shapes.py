"""Long tables, time across the columns, and headers of several rows give the clean table."""

import io

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit._reading import read_files
from graphem_toolkit._runs.panel import as_panel

DAYS = pd.date_range("2020-01-20", periods=30, name="date")
UNITS = {"rain": "mm", "flow": "l/s", "débit": "l/s"}


def long(frame, times=DAYS, name="variable", value="value"):
    return frame.set_axis(times).reset_index().melt(times.name, var_name=name, value_name=value)


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


LONG = {
    "by name": long,
    "by time": lambda f: long(f).sort_values("date"),
    "newest first": lambda f: long(f).iloc[::-1],
    "shuffled": lambda f: shuffled(long(f))[["value", "variable", "date"]],
    "any names": lambda f: long(f, name="what", value="x"),
    "places": lambda f: long(f, name="station", value="level"),
    "units": lambda f: long(f).assign(unit=lambda t: t.variable.map(UNITS)).iloc[:, ::-1],
    "flags and errors": lambda f: long(f).assign(flag=list("AAP") * 30, sd=np.arange(90) % 7 / 9),
    "empty flags": lambda f: long(f, name="geo", value="x").assign(flag=np.nan),
    "codes with gaps": lambda f: long(f, name="what", value="x").assign(
        code=np.repeat(["R", None, "D"], 30)
    ),
    "latitudes": lambda f: long(f, name="at", value="x").assign(lat=np.repeat([4.5, 5.1, 6.2], 30)),
    "shuffled years": lambda f: shuffled(long(f, pd.RangeIndex(1990, 2020, name="year"))),
    "shuffled steps": lambda f: shuffled(long(f, pd.RangeIndex(0, 150, 5, name="age"), "a", "b")),
    "no time": lambda f: f.melt(),
}


@pytest.mark.parametrize("form", LONG)
def test_a_long_table_gives_the_clean_one_from_a_file_and_in_memory(form, clean, read):
    given = LONG[form](clean)
    table, panel = read(given), as_panel(given)
    for (run,) in (table.runs, [run.arranged.frame for run in panel.runs]):
        assert sorted(run) == sorted(clean)
        np.testing.assert_array_equal(run[list(clean)], clean)
    assert table.warnings == panel.remarks("warnings") == []


@pytest.mark.parametrize("column", ["subject", "site", "unit", "tank"])
@pytest.mark.parametrize("labels", [("u", "v"), (17, 40)])
def test_a_long_table_may_hold_runs(column, labels, clean, read):
    parts = [long(n * clean).assign(**{column: label}) for n, label in enumerate(labels, 1)]
    table = read(shuffled(pd.concat(parts)))
    for n, label in enumerate(labels, 1):
        run = table.runs[table.run_names.index(str(label))]
        np.testing.assert_array_equal(run[list(clean)], n * clean)


def test_rows_that_a_long_table_lacks_are_gaps(clean, read, same):
    clean.iloc[[0, 9], 0] = clean.iloc[9, 1:] = np.nan
    same(read(long(clean).dropna()), clean)


def test_sodium_is_a_name_and_not_a_gap(clean, read, same):
    ions = clean.set_axis(["K", "Na", "Cl"], axis=1)
    same(read(long(ions)), ions)


def test_one_series_of_several_subjects_is_not_a_long_table(clean, read):
    for table in (read(long(clean, name="subject")), read(long(clean), names="none")):
        np.testing.assert_array_equal(np.hstack(table.runs), clean)


def test_several_values_are_runs_unless_the_names_are_given(clean, read, same):
    prices = long(clean, name="ticker", value="close").eval("high = 2 * close")
    table = read(prices)
    assert table.run_names == list(clean)
    assert "--names" in " ".join(table.notes)
    both = pd.concat([clean.add_prefix("close "), 2 * clean.add_prefix("high ")], axis=1)
    same(read(prices, names="ticker"), both)
    chosen = read(prices, names="ticker", values="high", columns="flow,rain")
    same(chosen, 2 * clean[["flow", "rain"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: pd.concat([t, t[40:41].assign(value=7)]),
            "line 92: 'flow' has a second value at 2020-01-30",
        ),
        (lambda t: t.assign(variable=t.variable.mask(t.index == 5)), "line 7.*name"),
    ],
)
def test_a_long_table_that_cannot_be_spread_is_refused(change, message, clean, read):
    with pytest.raises(InputError, match=message):
        read(change(long(clean)))


def test_names_that_differ_by_a_slip_are_joined_or_pointed_out(clean, read, same):
    table = long(clean)
    table.loc[70, "variable"] = "de\N{COMBINING ACUTE ACCENT}bit"
    same(read(table), clean)
    table.loc[5, "variable"] = "Rain"
    assert "'rain', 'Rain'" in read(table).warnings[0]


def test_a_unit_that_changes_is_pointed_out(clean, read):
    assert "'unit' changes" in read(long(clean).assign(unit=["mm"] * 80 + ["in"] * 10)).warnings[0]


def across(frame, heads, corner="gene"):
    return frame.set_axis(list(heads)).T.rename_axis(corner).reset_index()


YEARS, TENS = range(1990, 2020), range(0, 300, 10)
MONTHS = pd.period_range("2019-05", periods=30, freq="M")
HEADS = {
    "years": (YEARS, "country", YEARS),
    "years under no corner": (YEARS, "", YEARS),
    "years of R": ([f"X{year}" for year in YEARS], "place", YEARS),
    "years with codes": ([f"{year} [YR{year}]" for year in YEARS], "Series Name", YEARS),
    "months": (MONTHS.astype(str), "shop", MONTHS),
    "dates": (DAYS.strftime("%m/%d/%y"), "county", DAYS),
    "minutes": (TENS, "time", TENS),
    "minutes under any corner": (TENS, "well", TENS),
    "minutes with a unit": ([f"{t} min" for t in TENS], "well", TENS),
    "minutes with a prefix": ([f"time_{t}" for t in TENS], "identifier", TENS),
    "minutes of an experiment": ([f"alpha{t}" for t in TENS], "ORF", TENS),
    "steps": (range(1, 31), "gene", range(1, 31)),
}


@pytest.mark.parametrize("form", HEADS)
def test_time_may_run_across_the_columns(form, clean, read, same):
    heads, corner, times = HEADS[form]
    given = across(clean, heads, corner)
    table = read(given)
    same(table, clean)
    assert list(table.runs[0].index) == list(times)
    assert table.warnings == []
    np.testing.assert_array_equal(as_panel(given.set_index(corner)).values, [clean])


@pytest.mark.parametrize("padded", [False, True])
def test_a_download_with_a_preamble_codes_and_empty_years(padded, clean, read, same):
    rows = across(clean.assign(nowhere=np.nan).iloc[:, [3, 0, 1, 2]], YEARS, "Country Name")
    rows = rows.reindex(columns=["Country Name", *range(1985, 2023)])
    rows.insert(1, "Country Code", ["NOW", "RAI", "FLO", "DEB"])
    rows.insert(2, "Indicator Name", "Growth, yearly (%)")
    pad = "," * 38 * padded
    text = f'"Data Source","A bank",{pad}\n\n"Last Updated Date","2024-06-28",{pad}\n\n'
    text += rows.to_csv(index=False, quoting=1, lineterminator=",\n")
    same(read(text), clean)
    assert list(read(text).runs[0].index) == list(YEARS)
    assert list(read(text, names="Country Code", columns="FLO,RAI").runs[0]) == ["FLO", "RAI"]


@pytest.mark.parametrize("heads", [YEARS, TENS])
def test_times_across_may_run_backwards_to_the_labels(heads, clean, read, same):
    same(read(across(clean, heads).iloc[:, ::-1]), clean)


def test_dates_across_need_no_labels(clean, read, same):
    turned = clean.set_axis(DAYS[:3].astype(str), axis=1)
    same(read(turned), clean.T.set_axis([f"x{i + 1}" for i in range(30)], axis=1))


def test_indicators_of_several_countries_are_series_in_runs(clean, read):
    parts = [
        across(n * clean, YEARS, "Series Name").assign(Country=c) for n, c in ((1, "A"), (2, "B"))
    ]
    table = read(pd.concat(parts))
    assert table.run_names == ["A", "B"]
    np.testing.assert_array_equal(table.runs, [clean, 2 * clean])


def test_a_row_for_each_year_and_a_column_for_each_month_is_one_series(read):
    values = np.random.default_rng(0).normal(size=(5, 12)).round(2)
    months = pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    folded = pd.DataFrame(values, pd.RangeIndex(2000, 2005, name="Year"), months)
    (run,) = read(folded.assign(Annual=values.mean(1)).to_csv()).runs
    np.testing.assert_array_equal(run, values.reshape(60, 1))
    assert list(run.index) == list(pd.period_range("2000-01", "2004-12", freq="M"))
    assert read(folded.to_csv(), across=False).runs[0].shape == (5, 12)


@pytest.mark.parametrize("head", ["T{t}_R{run}", "{t}h_rep{run}", "{t}"])
def test_replicates_across_the_columns_are_runs(head, clean, read):
    heads = [head.format(t=t, run=run) for t in TENS[:15] for run in (1, 2)]
    np.testing.assert_array_equal(read(across(clean, heads)).runs, [clean[::2], clean[1::2]])


def test_rows_may_be_labelled_by_numbers_or_under_no_name(clean, read, same):
    genes = clean.set_axis(["7157", "672", "1956"], axis=1)
    same(read(across(genes, TENS, "gene_id")), genes)
    same(read(clean.set_axis(TENS).T.to_csv(sep="\t", index_label=False)), clean)


def test_repeated_labels_of_rows_are_numbered(clean, read, same):
    table = read(across(clean.set_axis(list("aba"), axis=1), TENS))
    same(table, clean.set_axis(["a", "b", "a_2"], axis=1))


@pytest.mark.parametrize(
    "names", [(2001, 2002, 2003), ("T1", "T2", "T3"), ("OCT4", "SEPT2", "MAR1")]
)
def test_series_named_like_times_stay_series_beside_a_time(names, clean, read, same):
    named = clean.set_axis(list(map(str, names)), axis=1)
    same(read(named.set_axis(DAYS).to_csv(), header=True), named)


@pytest.mark.parametrize("names", [("t1", "t2", "t3"), ("Q1", "Q2", "Q3"), ("1h", "6h", "24h")])
def test_series_named_like_times_stay_series_if_the_rows_have_no_labels(names, clean, read, same):
    named = clean.set_axis(names, axis=1)
    same(read(named.assign(flag=["ok", "low"] * 15)), named)


def test_other_headers_are_turned_by_an_option(clean, read, same):
    bands = across(clean, range(400, 700, 10), "plot")
    assert "--across" in read(bands).warnings[0]
    same(read(bands, across=True), clean)
    bare = clean.T.to_csv(header=False, index=False)
    same(read(bare, across=True), clean.set_axis(["x1", "x2", "x3"], axis=1))


def body(frame, sep=",", **columns):
    table = pd.concat([pd.DataFrame(columns), frame], axis=1)
    return table.to_csv(index=False, header=False, sep=sep)


NAMES, PRICES = ["rain", "flow", "débit"], ["Close A", "Close B", "Open A"]
HEADERS = {
    "prices": ("Price,Close,Close,Open\nTicker,A,B,A\nDate,,,\n", PRICES),
    "merged cells": ("Date,Close,,Open\n,A,B,A\n", PRICES),
    "one ticker": ("Price,rain,flow,débit\nTicker,A,A,A\nDate,,,\n", NAMES),
    "depths": ("date,temp,temp,salt\n,5,20,5\n", ["temp 5", "temp 20", "salt 5"]),
    "units that differ": ("date,temp,temp,salt\n,(C),(F),\n", ["temp (C)", "temp (F)", "salt"]),
    "codes": ("sasdate,rain,flow,débit\nfactors,1,0,1\nTransform:,5,2,1\n", NAMES),
    "units and codes": ("date,rain,flow,débit\n,1,1,1\nTransform:,5,2,1\n", NAMES),
    "logger": (
        "TOA5,hill,CR6,412\nTIMESTAMP,rain,flow,débit\nTS,Volts,kPa,hPa\n,Tot,Avg,\n",
        NAMES,
    ),
}


@pytest.mark.parametrize("form", HEADERS)
def test_a_header_may_have_several_rows_in_text_and_in_a_workbook(form, clean, read, same):
    header, names = HEADERS[form]
    text, book = header + body(clean, date=DAYS), io.BytesIO()
    pd.read_csv(io.StringIO(text), header=None).to_excel(book, header=False, index=False)
    for table in (read(text), read(book.getvalue())):
        same(table, clean.set_axis(names, axis=1))
        assert list(table.runs[0].index) == list(DAYS)
        assert table.warnings == []


def test_levels_of_columns_saved_by_pandas_are_joined(clean, read, same):
    columns = pd.MultiIndex.from_tuples([name.split() for name in PRICES])
    prices, book = clean.set_axis(DAYS).set_axis(columns, axis=1), io.BytesIO()
    prices.to_excel(book)
    for content in (prices.to_csv(), book.getvalue(), prices.to_parquet()):
        same(read(content), clean.set_axis(PRICES, axis=1))


def test_a_gauge_has_a_row_of_formats_and_the_number_of_its_site(clean, read, same):
    header = (
        "# A survey\nagency_cd\tsite_no\tdatetime\train\tflow\tdébit\n5s\t15s\t20d\t14n\t9n\t8n\n"
    )
    same(read(header + body(clean, "\t", agency="X", site="0123", date=DAYS)), clean)


def test_a_row_of_codes_is_set_aside_in_memory_too(clean):
    given = pd.read_csv(io.StringIO(HEADERS["codes"][0] + body(clean, date=DAYS) + ",,,\n"))
    np.testing.assert_array_equal(as_panel(given).values, [clean])


def test_the_rows_of_the_header_can_be_given(clean, read, same):
    table = read("temp,temp,salt\n5,20,5\n" + body(clean), header_rows=2)
    same(table, clean.set_axis(["temp 5", "temp 20", "salt 5"], axis=1))


SEASONS = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]
FOLDED = {
    "bare": ("", ""),
    "span and trailer": (" 2000 2004\n", "  -99.99\n An index\n 1981-2010 base period\n"),
    "months over no year": ("Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec\n", ""),
    "numbered months": ("Year 1 2 3 4 5 6 7 8 9 10 11 12\n", ""),
    "seasons": (" ".join(["Year", *SEASONS]) + "\n", ""),
}


@pytest.mark.parametrize("form", FOLDED)
def test_a_climate_index_with_a_row_for_each_year_is_one_series(form, read):
    values = np.random.default_rng(0).normal(size=(5, 12)).round(2)
    above, below = FOLDED[form]
    text = above + body(pd.DataFrame(values), " ", year=range(2000, 2005)) + below
    table = read(text)
    np.testing.assert_array_equal(table.runs, values.reshape(1, 60, 1))
    assert list(table.runs[0].index) == list(pd.period_range("2000-01", "2004-12", freq="M"))
    assert ("--no-across" in str(table.warnings)) == (form in ("bare", "span and trailer"))
    np.testing.assert_array_equal(read(text, across=False).runs, [values])


def test_a_water_year_goes_on_past_december(read):
    values = np.random.default_rng(0).normal(size=(5, 12)).round(2)
    header = "Year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep\n"
    table = read(header + body(pd.DataFrame(values), year=range(2000, 2005)))
    np.testing.assert_array_equal(table.runs, values.reshape(1, 60, 1))


@pytest.mark.parametrize(
    ("freq", "down", "part"), [("h", ["date"], "hour"), ("D", ["year", "month"], "day")]
)
def test_hours_or_days_across_are_pointed_out_and_the_advice_works(freq, down, part, read):
    times = pd.date_range("2021", periods=120, freq=freq)
    values = pd.Series(np.random.default_rng(0).normal(size=120).round(2))
    keys = [pd.Series(getattr(times, name), name=name) for name in [*down, part]]
    text = values.set_axis(keys).unstack().to_csv()
    assert "--across" in read(text).warnings[0]
    (run,) = read(text, across=True).runs
    np.testing.assert_array_equal(run["value"], values)
    assert list(run.index) == list(times)


@pytest.mark.parametrize(
    ("corner", "heads", "digits"),
    [
        ("well", (-10, 0, 10, 30, 40), 2),
        ("well", (0, 0.5, 1, 2, 2.5), 2),
        ("gene", (0, 5, 15, 20), 0),
    ],
)
def test_a_few_uneven_times_are_a_header(corner, heads, digits, clean, read):
    series = clean[: len(heads)].round(digits)
    (run,) = read(across(series, heads, corner)).runs
    np.testing.assert_array_equal(run.loc[list(heads)], series)


def test_series_to_keep_may_be_those_of_a_reshaped_table(clean, save, same):
    prices = save(long(clean, name="ticker", value="close").eval("high = 2 * close"))
    same(read_files(prices, keep=list(clean), names="ticker", columns="close"), clean)
    same(read_files(save(long(clean)), keep="débit", columns="rain,flow"), clean)
    bare, names = save(clean.T.to_csv(header=False, index=False)), ["x1", "x2", "x3"]
    same(read_files(bare, keep=names, across=True), clean.set_axis(names, axis=1))
