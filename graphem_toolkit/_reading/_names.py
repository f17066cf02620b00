"""Give the columns of a table plain types and names of their own, and find them by name."""

import unicodedata
from collections.abc import Hashable, Sequence
from difflib import get_close_matches
from itertools import count

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import MAX_REPEATS
from graphem_toolkit._reading._column import YEARS, Column
from graphem_toolkit._reading._log import Log, quoted
from graphem_toolkit._reading._options import Names, Options
from graphem_toolkit._reading._spelling import MISSING, MONTH, MONTHS
from graphem_toolkit._reading._times import coded_dates

_UNNAMED_PARTS = [["quarter"], ["month"], ["week"], ["day_of_year"], ["month", "day"]]
_UNNAMED_PARTS += [["day_of_year", "hour"], ["month", "day", "hour"]]


@attrs.frozen(eq=False)
class Cells:
    """A table as its file has it. The index is the place in the file."""

    frame: pd.DataFrame
    names: list[str] | None
    decimal: str = "."
    typed: bool = False  # the format stores types, so a row of NaN is never mere spacing
    n_levels: int = 0  # the first columns that were an index
    turned: bool = False  # time is known to run down the rows


def flatten(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """Give a DataFrame NumPy's types, and its index as its first columns. Return their names too.

    Plain row numbers stay out.
    """
    index, columns = frame.index, frame.columns.to_flat_index()
    unlabelled = index.nlevels == 1 and index.hasnans  # a message could not name such a row
    rows = pd.RangeIndex(len(index)) if unlabelled else index.set_names([None] * index.nlevels)
    table = frame.set_axis(columns, axis=1).set_axis(rows)
    table.attrs = {}
    levels: list[Hashable] = []
    for i, name in enumerate(index.names if index.name or index.dtype.kind not in "iuf" else []):
        values = pd.Series(index.get_level_values(i), table.index)
        if name in columns and name not in levels and values.equals(table[name]):
            table = table.drop(columns=[name])
        if name is None or name in table.columns:
            name = f"level {i}" if index.nlevels > 1 or "index" in columns else "index"
        table.insert(i, name, values, allow_duplicates=True)
        levels.append(name)
    for j, kind in enumerate(table.dtypes):
        if kind.kind == "f" and not isinstance(kind, np.dtype):
            table.isetitem(j, table.iloc[:, j].to_numpy(float, na_value=np.nan))
        elif isinstance(kind, pd.ArrowDtype | pd.CategoricalDtype) or hasattr(kind, "numpy_dtype"):
            cells = table.iloc[:, j].astype(object)
            table.isetitem(j, cells.where(cells.notna(), np.nan).infer_objects().array)
    return table, levels


def named_frame(cells: Cells, options: Options, log: Log) -> pd.DataFrame:
    """Trim the text, mark what is missing, and give each column a name of its own."""
    frame = cells.frame.copy(deep=False)
    words = MISSING | {word.lower() for word in options.missing}
    for j, kind in enumerate(frame.dtypes):
        if kind.kind in "OU" and not isinstance(kind, pd.PeriodDtype):
            frame.isetitem(j, _trimmed(frame.iloc[:, j], words))
    # A separator at the start or the end of every line makes a column that is not there.
    filled = np.flatnonzero(frame.notna().any())
    if filled.size == 0:
        raise InputError("every cell in it is missing.")
    if cells.names is None:
        frame = frame.iloc[:, filled[0] : filled[-1] + 1]
        names = [] if options.across else _unnamed_time(frame)
        if not options.given & {"across", "columns", "time"}:
            names = _unnamed_months(frame, log) or names
        names += [f"x{j + 1}" for j in range(frame.shape[1] - len(names))]
        log.notes.append(f"There is no header, so the columns are called {some(names)}.")
    else:
        kept = [j for j, name in enumerate(cells.names) if name.strip() or j in filled]
        frame, names = frame.iloc[:, kept], [tidy_name(cells.names[j]) for j in kept]
        if not names[0] and _are_years(frame.iloc[:, 0]) and any(map(MONTH.fullmatch, names)):
            names[0] = "year"
    return frame.set_axis(unique_names(names, log), axis=1)


def _trimmed(column: pd.Series, missing: frozenset[str]) -> pd.Series:
    codes, cells = pd.factorize(column)
    tidy = [cell.strip() if isinstance(cell, str) else cell for cell in cells.tolist()]
    if "Na" in tidy and Column(column).is_text:  # among names, it is sodium
        missing = missing - {"na"}
    tidy = [np.nan if isinstance(c, str) and c.lower() in missing else c for c in tidy]
    return pd.Series(np.array([*tidy, np.nan], dtype=object)[codes], column.index, dtype=object)


def tidy_name(name: str) -> str:
    """Write accents and spaces in one way."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _are_years(column: pd.Series) -> bool:
    return bool(column.isin(range(*YEARS)).all() and (abs(np.diff(column)) <= 1).all())


def _unnamed_time(frame: pd.DataFrame) -> list[str]:
    """Names for the first columns of a table with no header, if they are plainly the time."""
    frame = frame.iloc[:, : min(4, frame.shape[1] - 1)].dropna(how="all")
    if frame.shape[1] == 0 or len(first := frame.iloc[:, 0].dropna()) < 4:
        return []
    if not (column := Column(first)).is_numeric:
        return ["date"] if column.is_dated else []
    moves = np.diff(first)
    if moves[0] and np.allclose(moves, moves[0], rtol=1e-3, atol=0):
        return ["time"]
    if (moves.min() > 0 or moves.max() < 0) and coded_dates(column) is not None:
        return ["date"]
    # A year that repeats is followed by ever smaller parts, until the rows differ.
    for form in _UNNAMED_PARTS if _are_years(first) and not first.is_unique else []:
        parts = frame.iloc[:, : len(form) + 1].set_axis(["year", *form][: frame.shape[1]], axis=1)
        fits = all(role in parts and Column(parts[role]).part(role).notna().all() for role in form)
        if fits and parts.duplicated().mean() < MAX_REPEATS:
            return ["year", *form]
    return []


def _unnamed_months(frame: pd.DataFrame, log: Log) -> list[str]:
    """Climate indices come as a year, its twelve months, and at times their mean."""
    years = frame.iloc[:, 0]
    if frame.shape[1] not in (13, 14) or not (years.is_unique and _are_years(years)):
        return []
    log.warnings.append(
        "Each row was read as a year and the twelve months of one series. If the columns are "
        "separate series, pass --no-across."
    )
    return ["year", *map(str.title, MONTHS), "annual"][: frame.shape[1]]


def unique_names(names: list[str], log: Log) -> list[str]:
    """Name the blanks, and number the repeats."""
    names = [name or (f"column {j + 1}" if j else "Unnamed: 0") for j, name in enumerate(names)]
    taken, renamed = set(names), []
    for j in np.flatnonzero(pd.Index(names).duplicated()):
        names[j] = next(new for n in count(2) if (new := f"{names[j]}_{n}") not in taken)
        taken.add(names[j])
        renamed.append(quote(names[j]))
    if renamed:
        log.notes.append(f"Repeated names were numbered: {some(renamed)}.")
    return names


def listed_in(wanted: str | Sequence[str], frame: pd.DataFrame) -> list[str]:
    """The names in an option: a list, the name of one column, or names with commas between."""
    if isinstance(wanted, str):
        wanted = [wanted] if tidy_name(wanted) in list(frame.columns) else wanted.split(",")
    return [tidy_name(str(name)) for name in wanted]


def look_up(wanted: str | Sequence[str], frame: pd.DataFrame, flag: str = "") -> list[Hashable]:
    """Find columns by name; case may differ. One that is not there is refused, given a ``flag``."""
    known, found = list(frame.columns), []
    for name in listed_in(wanted, frame):
        matches = [name] if name in known else [k for k in known if str(k).lower() == name.lower()]
        if len(matches) == 1:
            found += matches
        elif flag:
            close = get_close_matches(name, map(str, known), 1)
            raise InputError(
                f"{flag} names {quote(name)}, but the columns are {quoted(known, 30)}."
                + (f" Did you mean {quote(close[0])}?" if close else "")
            )
    return list(dict.fromkeys(found))


def has_columns(wanted: Names, frame: pd.DataFrame) -> bool:
    """Whether an option names columns as they stand, and not the series of a reshaped table."""
    return bool(wanted and all(look_up([name], frame) for name in listed_in(wanted, frame)))
