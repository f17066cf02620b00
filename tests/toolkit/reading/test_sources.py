"""Formats, runs, limits and matrices."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from graphem_core import InputError
from graphem_toolkit._reading import _options, _sources, _text, read_matrix, read_series

DAYS = pd.date_range("2020-01-01", periods=30, name="date")


def test_the_example_is_nine_quarterly_series():
    table = read_series(Path(__file__).parents[3] / "examples" / "us_macro.csv")
    assert table.runs[0].shape == (201, 9)
    assert str(table.runs[0].index[-1]) == "2009Q3"
    assert table.warnings == []


def test_a_workbook_with_a_cover_sheet_a_title_and_a_margin(clean, tmp_path, same):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="cover", index=False)
        clean.set_axis(DAYS).to_excel(book, sheet_name="river", startrow=3, startcol=1)
        book.sheets["river"]["A1"] = "River survey"
        (2 * clean).to_excel(book, sheet_name="twice")
    table = read_series(path)
    same(table, clean)
    assert list(table.runs[0].index) == list(DAYS)
    assert "--sheet" in table.warnings[0]
    same(read_series(path, sheet="twice"), 2 * clean)
    with pytest.raises(InputError, match="cover, river, twice"):
        read_series(path, sheet="lake")


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period().rename(None), pd.RangeIndex(30)])
def test_parquet_keeps_its_index_and_nullable_columns(index, clean, read, same):
    clean.iloc[4, 2] = np.nan
    table = read(clean.set_axis(index).convert_dtypes().to_parquet())
    same(table, clean)
    assert list(table.runs[0].index) == list(index)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_npy_is_steps_by_series(clean, read, same):
    clean.iloc[4] = np.nan
    table = read(npy(clean.to_numpy().astype(">f8")))
    same(table, clean.set_axis(["x1", "x2", "x3"], axis=1))
    assert table.warnings == []
    same(read(npy(clean["rain"].to_numpy())), clean[["rain"]].set_axis(["x1"], axis=1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.zeros((2, 3, 4, 5))), r"shape \(2, 3, 4, 5\)"),
        (npy(np.ones(4, complex)), "complex"),
        (npy(np.array([{}])), "npy array of numbers"),
        (npy(np.zeros((9, 9)))[:200], "npy"),
        (b"PK\x03\x04 cut short", "xlsx"),
        (b"PAR1\x15 cut short", "Parquet"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
    ],
    ids=["4-d", "complex", "pickled", "cut npy", "cut xlsx", "cut parquet", "xls"],
)
def test_a_file_that_cannot_be_used_is_named(content, message, read):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(content)


def test_a_path_that_is_not_a_file_is_named(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=f"{path.name}: cannot read"):
            read_series(path)


def test_standard_input(clean, monkeypatch, same):
    data = clean.to_csv(index=False).encode("utf-16")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    same(read_series("-"), clean)


def test_files_are_runs_whose_columns_are_matched_by_name(clean, save):
    paths = [save(clean[:12], "a.csv"), save(clean.iloc[12:, ::-1], "b.csv")]
    table = read_series(paths)
    assert table.run_names == [str(path) for path in paths]
    pd.testing.assert_frame_equal(pd.concat(table.runs, ignore_index=True), clean)
    with pytest.raises(InputError, match=r"c\.csv: .*'flow'.*--columns"):
        read_series([*paths, save(clean.drop(columns="flow"), "c.csv")])


def test_runs_with_different_steps_are_pointed_out(clean, save):
    paths = [save(clean.assign(time=n * np.arange(30)), f"{n}.csv") for n in (1, 5)]
    assert "different steps (1, 5)" in read_series(paths).warnings[0]


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"run": np.repeat([3, 1, 2], 10)}, ["3", "1", "2"]),
        ({"Subject": np.repeat(list("cab"), 10), "trial": np.tile(range(10), 3)}, list("cab")),
        (
            {"subject": np.repeat([1, 1, 2], 10), "trial": np.repeat([1, 2, 1], 10)},
            ["1/1", "1/2", "2/1"],
        ),
        ({"run": np.repeat([1, 2, 3], 10), "date": np.tile(DAYS[:10], 3)}, ["1", "2", "3"]),
        ({"Time": np.tile(range(0, 500, 50), 3)}, ["1", "2", "3"]),
    ],
)
def test_runs_in_one_file_are_found(columns, names, clean, read):
    table = read(clean.assign(**columns))
    assert table.run_names == names
    np.testing.assert_array_equal(table.runs, clean.to_numpy().reshape(3, 10, 3))


def test_a_slip_in_a_run_label_is_pointed_out(clean, read):
    assert "line 4" in read(clean.assign(run=["a", "a", "A"] + ["a"] * 27)).warnings[0]
    with pytest.raises(InputError, match="line 4, column 'run'"):
        read(clean.assign(run=["a", "a", ""] + ["a"] * 27))


def test_chunks_of_different_types_join(clean, read, same, monkeypatch):
    monkeypatch.setattr(_text, "_CHUNK_CELLS", 12)
    text = clean.astype(object)
    text.iloc[20, 1] = f"{clean.iloc[20, 1]:,}"
    same(read(text), clean)


@pytest.mark.parametrize(
    ("module", "limit"),
    [(_sources, "MAX_BYTES"), *((_options, f"MAX_{n}") for n in ("ROWS", "COLUMNS", "CELLS"))],
)
def test_a_table_past_a_limit_is_refused(module, limit, clean, read, monkeypatch):
    monkeypatch.setattr(module, limit, 2)
    for content in (clean, clean.to_parquet(), npy(clean.to_numpy())):
        with pytest.raises(InputError, match="limit"):
            read(content)


@pytest.mark.parametrize(
    "matrix",
    [[[1, 0.5], [0.5, 2]], [[0, 1], [0.5, 2]], [[1, 2, 3]], [[0.25]], [[1], [2]], np.eye(5)],
)
def test_a_matrix_is_read_with_or_without_labels(matrix, save):
    frame = pd.DataFrame(np.array(matrix, float))
    labelled = frame.add_prefix("s").add_prefix("s", axis=0)
    for content in (
        npy(matrix),
        frame.to_parquet(),
        frame.to_csv(index=False, header=False, sep=" ", float_format="%g"),
        frame.to_csv(),
        labelled.to_csv(),
        labelled.to_csv(index=False),
        labelled.to_csv(header=False),
        labelled.to_csv(sep=";", decimal=",", index_label="target"),
    ):
        np.testing.assert_array_equal(
            read_matrix(save(content)).values, np.array(matrix), str(content)
        )


def test_a_matrix_with_a_gap_is_refused(save):
    with pytest.raises(InputError, match=r"line 2.*missing"):
        read_matrix(save("1,0\n,1\n"))


def workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def test_a_label_like_number_seven_is_no_comment_in_a_workbook(clean, read, same):
    rows = [[f"#{i}" if i % 3 else f"s{i}", *row] for i, row in enumerate(clean.to_numpy())]
    same(read(workbook([["#", *clean], *rows[:9], ["# gauge moved"], *rows[9:]])), clean)


def test_a_typed_number_has_no_decimal_mark_to_guess(read, same):
    rows = [["dose", "b"], [1.125, "0,5"], [2.375, "-0,13"], [3, "1,25"], [4.625, "2,5"]]
    expected = pd.DataFrame({"dose": [1.125, 2.375, 3, 4.625], "b": [0.5, -0.13, 1.25, 2.5]})
    same(read(workbook(rows)), expected)
    same(read(workbook(rows), decimal=","), expected)


def test_formulas_with_no_saved_value_are_named(read):
    table = read(workbook([["a", "b"], [1.5, 2], [2.5, "=A3"], [0.5, None], [3.5, 4]]))
    assert "1 formula with no saved value (B3)" in table.warnings[0]


def test_parquet_with_arrow_types_lists_and_unnamed_levels(clean, read, same):
    typed = clean.assign(date=DAYS, run=1).convert_dtypes(dtype_backend="pyarrow")
    same(read(typed.iloc[::-1].to_parquet()), clean)
    same(read(clean.assign(tags=[[1, 2]] * 30).to_parquet()), clean)
    table = read(pd.concat({"u": clean, "v": 2 * clean}).to_parquet())
    assert table.run_names == ["u", "v"]
    np.testing.assert_array_equal(table.runs, [clean, 2 * clean])


def test_an_array_of_three_axes_is_runs(clean, read, save):
    runs = clean.to_numpy().reshape(3, 10, 3)
    np.testing.assert_array_equal(read(npy(runs)).runs, runs)
    assert "--across" in read(npy(runs.mT)).warnings[0]
    np.testing.assert_array_equal(read(npy(runs.mT), across=True).runs, runs)
    with pytest.raises(InputError, match="three axes"):
        read_matrix(save(npy(runs)))


def mat(**variables):
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


NAMES, SECONDS = np.array(["rain", "flow", "débit"], object), np.arange(30) / 4
MATLAB = {
    "names and time": lambda y: mat(y=y[::-1], t=SECONDS[::-1], labels=NAMES, fs=4),
    "channels by time": lambda y: mat(y=y.T, labels=NAMES),
    "a struct": lambda y: mat(rec={"data": y.T, "time": SECONDS, "names": NAMES}),
    "vectors": lambda y: mat(time=SECONDS, rain=y[:, 0], flow=y[:, 1], débit=y[:, 2]),
}


@pytest.mark.parametrize("form", MATLAB)
def test_a_matlab_file_gives_the_clean_table(form, clean, read, same):
    table = read(MATLAB[form](clean.to_numpy()))
    same(table, clean)
    assert table.warnings == []


def test_matlab_trials_are_runs(clean, read):
    runs = clean.to_numpy().reshape(2, 15, 3)
    cells = np.empty(2, object)
    cells[:] = [runs[0].T, runs[1].T]
    for content in (mat(y=runs), mat(y=runs.T, labels=NAMES), mat(trial=cells)):
        np.testing.assert_array_equal(read(content).runs, runs)


def test_one_of_several_matlab_matrices_can_be_chosen(clean, read):
    content = mat(big=clean.to_numpy(), small=clean.to_numpy()[:9])
    assert "not 'small'; --variable" in read(content).warnings[0]
    np.testing.assert_array_equal(read(content, variable="small").runs, [clean[:9]])
    for bad, message in (
        (content, "big, small"),
        (content[:200], "MATLAB"),
        (b"MATLAB 7.3", "-v7"),
    ):
        with pytest.raises(InputError, match=message):
            read(bad, variable="y")
