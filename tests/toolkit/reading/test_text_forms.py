"""A file as people save it gives the same table as the clean one."""

import re

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def inserted(frame, at, line, **options):
    lines = csv(frame, **options).splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]]) + "\n"


def grouped(frame, thousands, decimal, sep=";"):
    marks = str.maketrans({",": thousands, ".": decimal})
    return csv(frame.map(lambda x: f"{x:,.2f}".translate(marks)), sep=sep)


FORMS = {
    "clean": csv,
    "tabs": lambda f: csv(f, sep="\t"),
    "spaces": lambda f: csv(f, sep=" "),
    "aligned": lambda f: f.to_string(index=False),
    "aligned with row numbers": lambda f: f.to_string(),
    "aligned with tabs": lambda f: csv(f, sep="\t").replace("\t", "\t\t").replace("\n", "\t\n"),
    "bars": lambda f: csv(f, sep="|"),
    "semicolons": lambda f: csv(f, sep=";"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "decimal commas and tabs": lambda f: csv(f, sep="\t", decimal=","),
    "decimal commas and spaces": lambda f: csv(f, sep=" ", decimal=","),
    "decimal commas in quotes": lambda f: csv(f, decimal=","),
    "thousands commas": lambda f: grouped(f, ",", ".", sep=","),
    "thousands points": lambda f: grouped(f, ".", ","),
    "thousands spaces": lambda f: grouped(f, "\N{NO-BREAK SPACE}", ","),
    "thousands apostrophes": lambda f: grouped(f, "'", "."),
    "exponents": lambda f: csv(f, float_format="%.6E"),
    "fortran exponents": lambda f: csv(f, float_format="%.6E").replace("E", "D"),
    "minus signs": lambda f: csv(f).replace("-", "\N{MINUS SIGN}"),
    "brackets": lambda f: re.sub(r"-([\d.]+)", r"(\1)", csv(f)),
    "currency": lambda f: csv(f.assign(flow=f.flow.map("${:,.2f}".format))),
    "per cent": lambda f: csv(f.assign(rain=f.rain.map("{}%".format))),
    "units in cells": lambda f: csv(f.assign(rain=f.rain.map("{} mm".format))),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: csv(f).encode("utf-16-be"),
    "utf-32": lambda f: csv(f).encode("utf-32"),
    "windows line ends": lambda f: csv(f, lineterminator="\r\n"),
    "doubled line ends": lambda f: csv(f, lineterminator="\r\r\n"),
    "mac line ends": lambda f: csv(f, lineterminator="\r"),
    "title": lambda f: "River survey, 2020\n\n" + csv(f),
    "title touching the header": lambda f: "River survey\n" + csv(f),
    "padded title": lambda f: "River survey,,\n,,\n" + csv(f),
    "title of as many words": lambda f: "The river survey\n" + csv(f, sep=" "),
    "export details": lambda f: "Station,1234\nExported,2024-01-31\n\n" + csv(f),
    "padded export details": lambda f: "Station,1234,\nRows,30,\n" + csv(f),
    "a year as the title": lambda f: "2024,,\n" + csv(f),
    "long preamble": lambda f: "".join(f"note {i}: see page {i}\n" for i in range(80)) + csv(f),
    "comments": lambda f: "# made, by, hand\n" + inserted(f, 9, "# gauge moved, 2, 3"),
    "commented header": lambda f: "# a survey\n# " + csv(f, sep=" "),
    "separator line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "groups above the names": lambda f: "water,water,other\n" + csv(f),
    "units below the names": lambda f: inserted(f, 1, "mm,m3/s,l/s"),
    "rule below the names": lambda f: inserted(f, 1, "---- ---- -----", sep=" "),
    "blank lines": lambda f: "\n" + inserted(f, 9, "\n  ") + "\n\n",
    "bare separators below": lambda f: csv(f) + ",,\n,,\n",
    "mixed separators below": lambda f: csv(f, sep=";") + ";;\n" * 40 + ";;,,,\n,,,,\n",
    "record numbers": lambda f: csv(f.assign(RECORD=np.r_[7041:7061, 0:10])),
    "counter of any name": lambda f: csv(f.assign(lfd=range(512, 542))),
    "totals": lambda f: csv(f) + "Total,90000,400\n",
    "footnote": lambda f: csv(f) + "\nSource: the river board, 2021\n",
    "unnamed index": lambda f: csv(f, index=True),
    "unnamed index saved twice": lambda f: csv(f.reset_index(names="Unnamed: 0"), index=True),
    "row names of R": lambda f: csv(f.set_axis(range(1, 31)), index=True, index_label=False),
    "stray spaces": lambda f: csv(f).replace(",", " , ").replace("\n", " \n "),
    "all in quotes": lambda f: csv(f, quoting=1),
    "trailing separator": lambda f: csv(f).replace("\n", ",\n"),
    "trailing separator in rows": lambda f: csv(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "column of text": lambda f: csv(f.assign(remark='wet, "cold"\nand windy')),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_table_without_warning(form, clean, read, same):
    table = read(FORMS[form](clean))
    same(table, clean)
    assert table.warnings == []


def test_a_windows_code_page_is_read_and_named(clean, read, same):
    table = read(csv(clean).encode("cp1252"))
    same(table, clean)
    assert "--encoding" in table.warnings[0]
    russian = clean.rename(columns={"débit": "сток"})
    same(read(csv(russian).encode("cp1251"), encoding="cp1251"), russian)


@pytest.mark.parametrize("above", ["", "River survey\n\n"])
@pytest.mark.parametrize("sep", [",", " "])
def test_without_a_header_no_row_is_lost(above, sep, clean, read, same):
    table = read(above + csv(clean, header=False, sep=sep))
    same(table, clean.set_axis(["x1", "x2", "x3"], axis=1))


@pytest.mark.parametrize("index", [False, True])
def test_the_numbered_header_of_pandas_is_not_data(index, clean, read, same):
    numbered = clean.set_axis(["0", "1", "2"], axis=1)
    same(read(csv(numbered, index=index)), numbered)


def test_other_numbers_as_names_are_pointed_out_and_settled_by_an_option(clean, read, same):
    bands = clean.set_axis(["400", "450", "520"], axis=1)
    assert "--header" in read(bands).warnings[0]
    same(read(bands, header=True), bands)


def test_names_may_start_with_a_number(clean, read, same):
    depths = clean.set_axis(["10 m", "20 m", "30 m"], axis=1)
    same(read(depths), depths)


def test_repeated_names_are_numbered_without_a_clash(clean, read, same):
    table = read(clean.set_axis(["a", "a", "a_2"], axis=1))
    same(table, clean.set_axis(["a", "a_3", "a_2"], axis=1))


def test_fixed_width_numbers_that_touch_are_parted(clean, read, same):
    expected = clean.assign(flow=-99.9).rename(columns={"débit": "Expl. Var."})
    rows = [f"{1990 + i} {a:6.2f}{b:6.2f}{c:8.1f}" for i, (a, b, c) in enumerate(expected.values)]
    text = "INDICES (1981-2010)\ncolumn 1: Year\n\nyyyy rain flow    Expl. Var.\n\n"
    same(read(text + "\n".join(rows)), expected)


@pytest.mark.parametrize(
    "word", ["", "NA", "n/a", "NaN", "nan", "NULL", "None", "#N/A", ".", " - "]
)
@pytest.mark.parametrize("row", [0, 7, 29])
def test_the_usual_words_for_missing_are_gaps(word, row, clean, read, same):
    clean.iloc[row, 0] = np.nan
    same(read(csv(clean, na_rep=word)), clean)


@pytest.mark.parametrize("code", [-99.9, -200, -999, -9999, 99999, 1e20])
def test_a_code_is_pointed_out_and_can_be_declared(code, clean, read, same):
    clean.iloc[[3, 4], 1] = np.nan
    (warning,) = read(clean.fillna(code)).warnings
    assert f"--missing={code}" in warning
    assert "'flow'" in warning
    table = read(clean.fillna(code), missing=[str(code)])
    same(table, clean)
    assert table.warnings == []


def test_a_code_and_the_name_of_a_column_may_be_passed_as_numbers(read, same):
    table = read(
        "a,400\n1.5,2.5\n0.5,-99\n2.5,3.5\n", missing=np.int64(-99), columns=[400], header=True
    )
    same(table, pd.DataFrame({"400": [2.5, np.nan, 3.5]}))


def test_a_plausible_99_is_not_called_a_code(read):
    assert read("a,b\n97,1\n99,5\n90,2\n95,3\n").warnings == []


@pytest.mark.parametrize("row", [0, 7, 29])
@pytest.mark.parametrize("column", [0, 2])
def test_a_stray_word_is_reported_by_line_and_column(row, column, clean, read, same):
    clean.iloc[row, column] = np.nan
    text = "A title\n\n" + csv(clean, na_rep="broken")
    place = f"line {row + 4}, column '{clean.columns[column]}': 'broken'.*--missing"
    with pytest.raises(InputError, match=place):
        read(text)
    same(read(text, missing="broken"), clean)


@pytest.mark.parametrize("sep", [",", "\t"])
def test_a_row_of_empty_cells_is_a_gap_unless_declared_spacing(sep, clean, read, same):
    text = inserted(clean, 6, 2 * sep, sep=sep)
    table = read(text)
    same(table, clean.reindex([*range(5), -1, *range(5, 30)]))
    assert "--blank-rows" in table.warnings[0]
    same(read(text, blank_rows="skip"), clean)


def test_an_empty_line_in_a_single_series_is_a_gap(read, same):
    same(read("a\n1.5\n\n2.5\n0.5\n"), pd.DataFrame({"a": [1.5, np.nan, 2.5, 0.5]}))


def test_empty_and_constant_columns_are_kept(clean, read, same):
    wider = clean.assign(empty=np.nan, constant=2.0)
    same(read(wider), wider)


def test_a_mostly_empty_first_row_is_data(clean, read, same):
    clean.iloc[:2, 1:] = np.nan
    same(read(clean), clean)


def test_what_is_set_aside_is_said(clean, read):
    notes = " ".join(read("Survey\n" + csv(clean.assign(site="north")) + "Total,1,2,\n").notes)
    for word in ("3 series over 30 steps", "'Survey'", "'site'", "Total"):
        assert word in notes


@pytest.mark.parametrize(("decimal", "first"), [(".", 1234), (",", 1.234)])
def test_a_mark_that_could_be_either_is_settled_by_an_option(decimal, first, read):
    text = "a;b\n1,234;5\n2,500;7\n3,125;6\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal=decimal).runs[0].iloc[0, 0] == first


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n1 2 3\n", "line 3 has 2 cells"),
        ("a,b\n1.5,2,3\n3.5,4,5\n6.5,7,9\n", "line 1 has 2 names"),
        ("a\n1,5\n2,25\n3,5\n", "--separator"),
        ('a,b\n1,2\n"3,4\n5,6\n7,8\n', "line 3 opens a quote"),
        ("a,b\n1,2\n3,-inf\n5,6\n", "line 3, column 'b' is infinite"),
        ("a;b\n1,5;2,5\n3,5;4.25\n5,5;6,5\n", "line 3, column 'b'.*decimal mark"),
        ("a;b\n1,5;2.25\n3,5;4.25\n5,5;6\n", "line 2, column 'b'.*decimal mark"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "line 4, column 'a'"),
        pytest.param("a\n" + "1.25\n" * 999 + "3\0\n5\n", "line 1001 has a zero byte", id="zero"),
        ("t,a\n1,2.5\n2,0.5\n3,1.5\nt,a\n4,3.5\n", "line 5, column 't': the header starts again"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
    ],
)
def test_a_broken_table_is_refused_with_its_cause(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_all_stray_words_are_listed_at_once_and_the_advice_works(clean, read, same):
    text = clean.astype(object)
    text.iloc[3, 0], text.iloc[9, 0], text.iloc[5, 2] = "Ice", "no flow", "Eqp"
    with pytest.raises(InputError, match="in 'rain', 'débit'") as error:
        read(text)
    assert "--missing Ice --missing 'no flow' --missing Eqp " in str(error.value)
    clean.iloc[[3, 9], 0] = clean.iloc[5, 2] = np.nan
    same(read(text, missing=["Ice", "no flow", "Eqp"]), clean)


@pytest.mark.parametrize(
    ("text", "options", "flag"),
    [
        ("a,b\n1,2\n<0.5,4\n5,6\n", {}, "--missing"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", {}, "--missing"),
        (
            "date,a\n" + "".join(f"2020-01-0{1 + k % 2},{k}.5\n" for k in (3, 8, 1, 6, 5, 2)),
            {},
            "--time none",
        ),
        (
            "g,date,a\n" + "".join(f"{g},2020-01-01,{k}.5\n" for k, g in enumerate("uvuvuv")),
            {"run": "g"},
            "--run",
        ),
        ("a;b\n1,5;2,5\n3,5;4.25\n5,5;6,5\n", {"decimal": ","}, "--decimal"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", {"separator": ","}, "--separator"),
        ("é,b\n1,2\n", {"encoding": "ascii"}, "--encoding"),
    ],
)
def test_no_option_is_advised_that_would_misread_or_was_given(text, options, flag, read):
    with pytest.raises(InputError) as error:
        read(text, **options)
    assert flag not in str(error.value)


def test_numbers_with_many_leading_zeros_keep_every_digit(clean, read, same):
    same(read(csv(clean * 1e-18, float_format="%.35f")), clean * 1e-18)


def test_a_short_last_row_is_pointed_out(clean, read):
    assert "Line 32 has 2 cells" in read(csv(clean) + "0.5,31").warnings[0]


def test_options_override_what_would_be_found(clean, read, same):
    same(read("1,2,3\n4,5,6\n" + csv(clean), skip=2), clean)
    same(read(csv(clean, sep=":"), separator=":"), clean)
    same(read(csv(clean[["rain"]], sep=";", decimal=","), separator=";"), clean[["rain"]])
    same(read(clean, columns="FLOW,rain"), clean[["flow", "rain"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["flwo"]}, "--columns names 'flwo'.*Did you mean 'flow'"),
        ({"time": "when"}, "--time names 'when'"),
        ({"run": "who"}, "--run names 'who'"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"encoding": "zip"}, "--encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"separator": "::"}, "--separator"),
        ({"decimal": ";"}, "--decimal"),
        ({"date_order": "first"}, "--date-order"),
        ({"names": "rain", "run": "rain"}, "cannot name the series"),
        ({"values": "rain"}, "--names"),
        ({"header_rows": 0}, "--header-rows"),
        ({"header_rows": 99}, "no rows of data"),
        ({"run": "flow"}, "differs in every row"),
        ({"skip": -1}, "--skip"),
        ({"skip": 99}, "--skip"),
    ],
)
def test_a_bad_option_is_named(options, message, clean, read):
    with pytest.raises(InputError, match=message):
        read(clean, **options)
