"""Name the columns of a table, and convert those that are series."""

import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from numbers import Real

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._dates import CLOCK, DATE, MONTHS
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import (
    MISSING,
    check_finite,
    is_text,
    parse_number,
    refuse_strays,
    to_numbers,
)
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._text import Cells
from graphem_toolkit._reading._vocabulary import role_of


def flatten(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """Give a DataFrame NumPy's types, and its index as its first columns. Return their names too.

    Plain row numbers stay out.
    """
    index, columns = frame.index, frame.columns.to_flat_index()
    table = frame.set_axis(columns, axis=1).set_axis(index.set_names([None] * index.nlevels))
    table.attrs = {}
    if index.nlevels == 1 and index.hasnans:  # a message cannot name a row by its missing label
        table.index = pd.RangeIndex(len(table))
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
        if isinstance(kind, pd.ArrowDtype):
            table.isetitem(j, table.iloc[:, j].array.__arrow_array__().to_pandas().array)
        if (
            isinstance(kind, pd.ArrowDtype | pd.CategoricalDtype)
            and table.iloc[:, j].dtype == "category"
        ):
            table.isetitem(j, pd.Series(table.iloc[:, j].to_numpy(object)).infer_objects().array)
        elif kind.kind in "iuf" and not isinstance(kind, np.dtype):
            column = table.iloc[:, j]
            whole = kind.kind != "f" and not column.hasnans
            table.isetitem(
                j, column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
            )
    return table, levels


def named_frame(
    cells: Cells, missing: Sequence[str], log: Log, *, find_time: bool = True
) -> pd.DataFrame:
    """Trim the text, mark what is missing, and give each column a name of its own."""
    frame = cells.frame.copy(deep=False)
    words = MISSING | {word.lower() for word in missing}
    for j, kind in enumerate(frame.dtypes):
        if kind.kind in "OU" and not isinstance(kind, pd.PeriodDtype):
            frame.isetitem(j, _trimmed(frame[j], words))
    names = [tidy_name(name) for name in cells.names or [""] * frame.shape[1]]
    # A separator at the start or the end of every line makes a column that is not there.
    filled = frame.notna().any().to_numpy()
    keep = [j for j, name in enumerate(names) if name or filled[j] or _inside(j, filled, cells)]
    frame, names = frame.iloc[:, keep], [names[j] for j in keep]
    if cells.names is None:
        time = _unnamed_time(frame) if find_time else []
        names = time + [f"x{j + 1}" for j in range(len(names) - len(time))]
        log.notes.append(f"There is no header, so the columns are called {some(names)}.")
    return frame.set_axis(unique_names(names, log), axis=1)


def _inside(j: int, filled: np.ndarray[tuple[int], np.dtype[np.bool_]], cells: Cells) -> bool:
    """Whether an empty column of a table with no header has to keep its place in the count."""
    return cells.names is None and bool(filled[:j].any() and filled[j:].any())


def _trimmed(column: pd.Series, missing: frozenset[str]) -> pd.Series:
    codes, cells = pd.factorize(column)
    tidy = [cell.strip() if isinstance(cell, str) else cell for cell in cells.tolist()]
    if "Na" in tidy and is_text(column):  # among names, it is sodium
        missing = missing - {"na"}
    tidy = [np.nan if isinstance(c, str) and c.lower() in missing else c for c in tidy]
    return pd.Series(np.array([*tidy, np.nan], dtype=object)[codes], column.index, dtype=object)


def tidy_name(name: str) -> str:
    """Write accents and spaces in one way."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def _unnamed_time(frame: pd.DataFrame) -> list[str]:
    """Names for the first columns of a table with no header, if they are plainly the time."""
    first = frame.iloc[:, 0].dropna()
    if frame.shape[1] < 2 or len(first) < 4:
        return []
    if first.dtype.kind not in "iuf":
        return ["date"] if DATE.fullmatch(str(first.iloc[0])) else []
    moves = np.diff(first)
    if moves[0] and np.allclose(moves, moves[0], rtol=1e-3, atol=0):
        return ["time"]
    second = frame.iloc[:, 1].dropna()
    if first.isin(range(1000, 2200)).all() and np.isin(moves, (-1, 0, 1)).all():
        for name, n in (("quarter", 4), ("month", 12)):
            if set(second) == set(range(1, n + 1)):
                daily = frame.shape[1] > 3 and set(frame.iloc[:, 2].dropna()) == set(range(1, 32))
                return ["year", name, "day"] if daily else ["year", name]
    return []


def unique_names(names: list[str], log: Log) -> list[str]:
    """Name the blanks, and number the repeats."""
    names = [
        name or ("Unnamed: 0" if j == 0 else f"column {j + 1}") for j, name in enumerate(names)
    ]
    taken, seen, renamed = set(names), set(), []
    for j, name in enumerate(names):
        if name in seen:
            names[j] = next(
                new for n in range(2, len(names) + 2) if (new := f"{name}_{n}") not in taken
            )
            taken.add(names[j])
            renamed.append(quote(names[j]))
        seen.add(name)
    if renamed:
        log.notes.append(f"Repeated names were numbered: {some(renamed)}.")
    return names


def listed_in(wanted: str | Sequence[str], frame: pd.DataFrame) -> list[str]:
    """The names in an option: a list, the name of one column, or names with commas between."""
    if isinstance(wanted, str):
        wanted = [wanted] if tidy_name(wanted) in list(frame.columns) else wanted.split(",")
    return [tidy_name(name) for name in wanted]


def look_up(wanted: str | Sequence[str], frame: pd.DataFrame, flag: str = "") -> list[Hashable]:
    """Find columns by name; case may differ. One that is not there is refused, given a ``flag``."""
    known = list(frame.columns)
    found: list[Hashable] = []
    for name in listed_in(wanted, frame):
        matches = [name] if name in known else [k for k in known if str(k).lower() == name.lower()]
        if flag and len(matches) != 1:
            close = "".join(
                f" Did you mean {quote(k)}?" for k in get_close_matches(name, map(str, known), 1)
            )
            raise InputError(
                f"{flag} names {quote(name)}, but the columns are "
                f"{some(map(quote, known), 30)}.{close}"
            )
        found += matches
    return list(dict.fromkeys(found))


def has_columns(wanted: str | Sequence[str], frame: pd.DataFrame) -> bool:
    """Whether an option names columns as they stand, and not the series of a reshaped table."""
    try:
        return bool(look_up(wanted, frame, "--columns"))
    except InputError:
        return False


def to_series(frame: pd.DataFrame, options: Options, log: Log, *, chosen: bool) -> pd.DataFrame:
    """Convert to floats. A file's columns of text are set aside, unless they were ``chosen``."""
    frame, decimal = frame.copy(deep=False), options.decimal or "."
    texts, strays = [], []
    for j, (name, kind) in enumerate(frame.dtypes.items()):
        if kind.kind in "biuf":
            continue
        column = frame.iloc[:, j]
        if kind.kind == "m":
            log.notes.append(f"{quote(name)} holds durations, and was read in seconds.")
            frame.isetitem(j, column.dt.total_seconds())
        elif not log.from_file:
            frame.isetitem(j, _object_numbers(column, log))
        elif (numbers := to_numbers(column, decimal)) is not None:
            strays += [column[numbers.isna() & column.notna()]]
            frame.isetitem(j, numbers)
        elif chosen:
            raise InputError(f"{quote(name)} was chosen as a series, but holds no numbers.")
        else:
            texts.append(name)
            _report_text(column, log)
    refuse_strays([cells for cells in strays if len(cells)], log)
    frame = frame.drop(columns=texts)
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
        code = parse_number(word, "." if "," not in word else decimal)
        if code is not None:
            # The tolerance is for codes that were stored in single precision.
            low, high = sorted((code * (1 - 6e-8), code * (1 + 6e-8)))
            values[np.isinf(values) if np.isinf(code) else (values >= low) & (values <= high)] = (
                np.nan
            )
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


def _report_text(column: pd.Series, log: Log) -> None:
    cell = str(column.dropna().iloc[0])
    if role_of(column.name) in ("date", "time", "month") and not (
        DATE.match(cell) or CLOCK.match(cell) or cell[:3].lower() in MONTHS
    ):
        log.warnings.append(
            f"Set aside {quote(column.name)}: {quote(cell)} is not a known form of time, so it "
            "did not order the rows. Write dates like 2024-01-31."
        )
        return
    # A cell like "<0.5" or "3.2*" is a measurement, and leaving it out deserves more than a note.
    numeric = cell.lstrip("<>~+-")[:1].isdigit() and not (DATE.match(cell) or CLOCK.match(cell))
    (log.warnings if numeric else log.notes).append(
        f"Set aside {quote(column.name)}: it holds no numbers, but cells like {quote(cell)}."
    )
