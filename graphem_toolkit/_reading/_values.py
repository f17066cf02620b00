"""Convert the columns that are series to floats, and report the cells that are suspect."""

import re
import shlex
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._log import Log, quoted
from graphem_toolkit._reading._names import look_up
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._spelling import CLOCK, DATE, MONTH, SWITCHES, is_number, parse_number
from graphem_toolkit._reading._time_columns import ROUNDING
from graphem_toolkit._reading._vocabulary import names_time, role_of

_UNIT = re.compile(r"(.*\d) ([^\W\d][^\s]*|°\w)")
_CODE = re.compile(r"-?9{2,}(\.9+)?|-9\.9+|-[1-9]00+|-?(8{4,}|7{4,}|3276[78])|-?[\d.]+e\+(20|3\d)")


def to_series(frame: pd.DataFrame, options: Options, log: Log, *, chosen: bool) -> pd.DataFrame:
    """Convert to floats. A file's columns of text are set aside, unless they were ``chosen``."""
    decimal = options.decimal or "."
    if others := [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]:
        frame = _converted(frame.copy(deep=False), others, options, log, chosen=chosen)
    if frame.shape[1] == 0:
        raise InputError(
            log.advice(
                flag="no column is left as a series, beside the time, the labels and text."
                + log.unless_given("separator", " If the numbers are there, check --separator."),
                python="the DataFrame has only time columns or labels; it needs a series.",
            )
        )
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=bool(options.missing))
    for word in options.missing:
        if (code := parse_number(word, decimal if "," in word else ".")) is not None:
            # The tolerance is for codes that were stored in single precision.
            near = np.isinf(values) if np.isinf(code) else np.isclose(values, code, 6e-8, 0)
            values[near] = np.nan
    series = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    advice = log.advice(flag="pass --missing inf", python="replace it with NaN")
    log.refuse(np.isinf(series), f" is infinite; correct it, or {advice} to make it a gap.")
    return series


def with_plain_times(frame: pd.DataFrame, decimal: str) -> pd.DataFrame:
    """Make numbers of times like 1,087, so that they are judged as other numbers are."""
    for name in [n for n, kind in frame.dtypes.items() if kind.kind == "O" and names_time(n)]:
        cells = frame[name].dropna()
        if len(cells) and is_number(str(cells.iloc[0])):
            numbers = _text_numbers(frame[name], decimal)
            if numbers is not None and np.isfinite(numbers).sum() == len(cells):
                frame = frame.assign(**{name: numbers})
    return frame


def _converted(
    frame: pd.DataFrame, names: list[str], options: Options, log: Log, *, chosen: bool
) -> pd.DataFrame:
    """Convert in place the columns that are not of a type for numbers."""
    strays, decimal = [], options.decimal or "."
    wanted = names if chosen else look_up(options.keep or (), frame)
    if options.switches and not log.from_file:  # a DataFrame has no column to set aside
        wanted = names
    for name in names:
        column = frame[name]
        if column.dtype.kind == "m":
            log.notes.append(f"{quote(name)} holds durations, and was read in seconds.")
            frame[name] = column.dt.total_seconds()
        elif (states := _switch(column, name in wanted, options, log)) is not None:
            frame[name] = states
        elif not log.from_file:
            frame[name] = _object_numbers(column, log)
        elif (numbers := _text_numbers(column, decimal)) is not None:
            strays.append(column[np.isnan(numbers) & column.notna()])
            frame[name] = numbers
        elif chosen:
            raise InputError(f"{quote(name)} was chosen as a series, but holds no numbers.")
        else:
            _report_text(frame.pop(name), log)
    if strays := [cells for cells in strays if len(cells)]:
        raise InputError(_describe_strays(strays, log))
    return frame


def _switch(column: pd.Series, wanted: bool, options: Options, log: Log) -> Array | None:
    """Read words like ON and OFF as 1 and 0. One word throughout is a series only if `wanted`."""
    if not (wanted or options.switches):
        return None
    codes, cells = pd.factorize(column.astype("string"))
    words = [cell.strip().lower() for cell in cells]
    distinct = set(words)
    for off, on in SWITCHES.items():
        if distinct == {off, on} or (wanted and distinct in ({off}, {on})):
            log.notes.append(f"In {quote(column.name)}, {on!r} is 1 and {off!r} is 0.")
            return np.asarray(np.array([*(word == on for word in words), np.nan])[codes])
    return None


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
        "pandas.to_numeric. If it holds groups or conditions, by compares them."
    )


def _text_numbers(column: pd.Series, decimal: str) -> Array | None:
    """Convert a column that holds text, with NaN for a word; None if it has no number at all."""
    codes, cells = pd.factorize(column)
    values = [c if isinstance(c, int | float) else parse_number(str(c), decimal) for c in cells]
    if set(values) == {None}:
        units = [_UNIT.fullmatch(str(cell)) for cell in cells]
        if len({unit and unit[2] for unit in units}) == 1:
            values = [unit and parse_number(unit[1], decimal) for unit in units]
        if set(values) == {None} and not is_number(str(cells[0])):
            return None
    # A missing cell has the code -1, which picks the NaN at the end.
    return np.asarray(np.array([*values, None], float)[codes])


def _report_text(column: pd.Series, log: Log) -> None:
    cell, aside = str(column.dropna().iloc[0]), f"Set aside {quote(column.name)}:"
    is_time = DATE.match(cell) or CLOCK.match(cell) or MONTH.match(cell)
    if role_of(column.name) in ("date", "time", "month", "week") and not is_time:
        log.warnings.append(
            f"{aside} {quote(cell)} is not a known form of time, so it did not order the rows. "
            "Write dates like 2024-01-31."
        )
    else:
        # A cell like "<0.5" or "3.2*" is a measurement, and deserves more than a note.
        told = log.warnings if re.match(r"[-+<>~]*\d", cell) and not is_time else log.notes
        told.append(f"{aside} it holds no numbers, but cells like {quote(cell)}.")


def _describe_strays(strays: list[pd.Series], log: Log) -> str:
    """List the words among the numbers of some columns, all at once."""
    cell = str(strays[0].iloc[0])
    found = f"{log.place(strays[0].index[0], strays[0].name)}: {quote(cell)}"
    if is_number(cell):
        advice = log.unless_given("decimal", ", or pass --decimal")
        return f"{found} does not have the decimal mark of the rest; correct it{advice}."
    if any(cells.iloc[0] == cells.name for cells in strays):
        return f"{found} is where the header starts again; save each table as a file of its own."
    words = list(dict.fromkeys(str(word) for cells in strays for word in cells))
    found += " is not a number"
    if n_more := sum(map(len, strays)) - 1:
        found += f", nor are {count(n_more, 'more cell')}: {quoted(words, 20)} in "
        found += quoted((cells.name for cells in strays), 12)
    # A cell like "<0.5" or "3.2*" is a measurement, which --missing would throw away.
    codes = [word for word in words if not re.search(r"\d", word) or word[0] == "#"]
    flags = " ".join(f"--missing {shlex.quote(word)}" for word in codes[:20])
    advice = f"; or pass {flags} for what marks a missing value" if codes else ""
    leave = "of" if "columns" in log.given else "with"
    return f"{found}. Correct that{advice}; or leave the column out {leave} --columns."


def warn_of_oddities(series: pd.DataFrame, log: Log) -> None:
    """Point out values like -999 that lie far from the rest, and series that are counters."""
    values = series.to_numpy()
    found: dict[str, list[str]] = {}
    for extremes in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for j, extreme in enumerate(extremes):
            if _CODE.fullmatch(code := f"{extreme:.7g}") and _stands_apart(extreme, values[:, j]):
                found.setdefault(code, []).append(quote(series.columns[j]))
    for code, names in found.items():
        advice = log.advice(flag=f"pass --missing={code}", python="replace it with NaN")
        log.warnings.append(
            f"{code} in {some(dict.fromkeys(names))} looks like a code for a missing value. It "
            f"counts as a number unless it is taken for an outlier. If it is a code, {advice}."
        )
    moves = np.diff(values[:200], axis=0)
    if (
        len(moves) >= 5
        and (even := (abs(moves - moves[0]) < ROUNDING * abs(moves[0])).all(0)).any()
    ):
        advice = log.advice(flag="name it with --time", python="make it the index")
        log.warnings.append(
            f"{quoted(series.columns[even])} moves in equal steps, but was kept as a "
            "series." + log.unless_given("time", f" If it is the time, {advice}.")
        )


def _stands_apart(code: float, series: Array) -> bool:
    rest = series[(series != code) & ~np.isnan(series)]
    if rest.size == 0 or code < 0 <= rest.min():
        return True
    return bool(np.abs(rest - code).min() > np.ptp(rest) / 2)
