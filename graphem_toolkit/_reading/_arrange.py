"""Turn a DataFrame into series in time order."""

from collections.abc import Hashable
from decimal import Decimal
from numbers import Real

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import Integers, place_rows
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import check_finite, warn_of_codes
from graphem_toolkit._reading._runs import find_run_columns
from graphem_toolkit._reading._time import Time, find_time, role_of, spare_columns

# The key in DataFrame.attrs of a run from a file. The user's options have decided what its columns
# are, and its warnings have been given, so neither is done again.
SETTLED = "graphem_settled"


@attrs.frozen(eq=False)
class Arranged:
    """A DataFrame's series, oldest row first, with a row of NaN for each skipped time.

    ``rows[i]`` is the position in ``frame`` of row ``i`` of the input.
    """

    frame: pd.DataFrame
    rows: Integers
    notes: list[str]
    warnings: list[str]


def arrange_frame(frame: pd.DataFrame) -> Arranged:
    """Find the time in a DataFrame, take it out of the series, and put the rows on its calendar.

    The time is the index, if that holds dates or is named like a time; else it is in the columns.
    With no time, the rows and their index stay as they are. The input is not modified.
    """
    log = Log(from_file=False)
    if frame.empty:
        raise InputError(f"the DataFrame has shape {frame.shape}; it needs rows and columns.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"several columns are named {quote(repeated)}; give each its own name.")
    if frame.attrs.get(SETTLED):
        return Arranged(_to_floats(frame, log), np.arange(len(frame)), [], [])
    time = _time_of(frame, log)
    series = _to_floats(frame.loc[:, [name not in time.columns for name in frame.columns]], log)
    warn_of_oddities(series, log)
    for name in find_run_columns(series):
        log.warnings.append(
            f"Column {quote(name)} was kept as a series, but looks like a label of runs. If it is, "
            "pass a list with one DataFrame for each run, without that column."
        )
    rows = np.arange(len(series))
    if time.index is not None:
        series, rows, _ = on_calendar(series, time.index, log)
    return Arranged(series, rows, log.notes, log.warnings)


def on_calendar(
    series: pd.DataFrame, times: pd.Index, log: Log
) -> tuple[pd.DataFrame, Integers, str | None]:
    """Index float series by their times; also return where each row went, and the step."""
    index, rows, step = place_rows(times, series.shape[1], log)
    if np.array_equal(rows, np.arange(len(index))):
        return series.set_axis(index), rows, step
    values = np.full((len(index), series.shape[1]), np.nan)
    values[rows] = series.to_numpy()
    return pd.DataFrame(values, index=index, columns=series.columns, copy=False), rows, step


def warn_of_oddities(series: pd.DataFrame, log: Log) -> None:
    """Point out codes for missing values, and series that are really counters."""
    warn_of_codes(series, log)
    moves = np.diff(series.iloc[:200].to_numpy(), axis=0)
    if len(moves) < 5:
        return
    ramps = series.columns[(np.abs(moves - moves[0]) < 1e-6 * np.abs(moves[0])).all(axis=0)]
    if len(ramps):
        advice = log.advice(flag="name it with --time", python="make it the index")
        log.warnings.append(
            f"{some(map(quote, ramps))} moves in equal steps, but was kept as a series. "
            f"If it is the time, {advice}."
        )


def _time_of(frame: pd.DataFrame, log: Log) -> Time:
    index = _time_in_index(frame.index, log)
    if index is not None:
        dates = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
        copies = [name for name in dates if index.equals(pd.Index(frame[name]))]
        return Time(index, copies + spare_columns(frame, [], index, log))
    return find_time(frame, None, log)


def _time_in_index(index: pd.Index, log: Log) -> pd.Index | None:
    if index.dtype.kind in "iuf" and role_of(index.name) in (None, "label"):
        return None
    names: list[Hashable] = [name or f"level {i}" for i, name in enumerate(index.names)]
    levels = index.to_frame(index=False, name=names if index.nlevels > 1 else index.name or "index")
    found = Log(from_file=False)
    times = find_time(levels, None, found).index
    if times is None:
        return None
    log.warnings += found.warnings
    return times.rename(index.name) if index.nlevels == 1 else times


def _to_floats(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    if frame.shape[1] == 0:
        raise InputError("the DataFrame has only time columns; it needs at least one series.")
    others = [j for j, kind in enumerate(frame.dtypes) if kind.kind not in "biuf"]
    if others:
        frame = frame.copy(deep=False)
        for j in others:
            frame.isetitem(j, _object_numbers(frame.iloc[:, j], log))
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    series = pd.DataFrame(values, index=frame.index, columns=frame.columns, copy=False)
    check_finite(series, log)
    return series


def _object_numbers(column: pd.Series, log: Log) -> pd.Series:
    cells = column.astype(object).where(column.notna(), np.nan)
    bad = cells[[not isinstance(cell, Real | Decimal | np.bool_) for cell in cells]]
    if bad.empty:
        return cells.astype(float)
    # Where one word has turned a whole column into text, that word is the one to show.
    i = pd.to_numeric(bad.astype(str), errors="coerce").isna().argmax()
    raise InputError(
        f"{log.place(bad.index[i], column.name)}: {quote(bad.iloc[i])} is a "
        f"{type(bad.iloc[i]).__name__}, not a real number; drop the column, or convert it with "
        "pandas.to_numeric."
    )
