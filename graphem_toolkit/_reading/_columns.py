"""Name the columns of a file, and convert those that are series."""

import unicodedata
from collections.abc import Hashable, Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._dates import CLOCK, DATE, MONTHS
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import MISSING, check_finite, parse_number, to_numbers
from graphem_toolkit._reading._text import Cells
from graphem_toolkit._reading._time import role_of


def named_frame(
    cells: Cells, missing: Sequence[str], log: Log, *, find_time: bool = True
) -> pd.DataFrame:
    """Trim the text, mark what is missing, and give each column a name of its own."""
    frame = cells.frame.copy(deep=False)
    words = MISSING | {word.lower() for word in missing}
    for j, kind in enumerate(frame.dtypes):
        if kind.kind in "OU" and not isinstance(kind, pd.PeriodDtype):
            frame.isetitem(j, _trimmed(frame[j], words))
    names = [_tidy(name) for name in cells.names or [""] * frame.shape[1]]
    # A separator at the start or the end of every line makes a column that is not there.
    filled = frame.notna().any().to_numpy()
    keep = [j for j, name in enumerate(names) if name or filled[j] or _inside(j, filled, cells)]
    frame, names = frame.iloc[:, keep], [names[j] for j in keep]
    if cells.names is None:
        time = _unnamed_time(frame) if find_time else []
        names = time + [f"x{j + 1}" for j in range(len(names) - len(time))]
        log.notes.append(f"There is no header, so the columns are called {some(names)}.")
    return frame.set_axis(_unique(names, log), axis=1)


def _inside(j: int, filled: np.ndarray[tuple[int], np.dtype[np.bool_]], cells: Cells) -> bool:
    """Whether an empty column of a table with no header has to keep its place in the count."""
    return cells.names is None and bool(filled[:j].any() and filled[j:].any())


def _trimmed(column: pd.Series, missing: frozenset[str]) -> pd.Series:
    codes, cells = pd.factorize(column)
    tidy = [cell.strip() if isinstance(cell, str) else cell for cell in cells.tolist()]
    tidy = [np.nan if isinstance(c, str) and c.lower() in missing else c for c in tidy]
    return pd.Series(np.array([*tidy, np.nan], dtype=object)[codes], column.index, dtype=object)


def _tidy(name: str) -> str:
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


def _unique(names: list[str], log: Log) -> list[str]:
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


def look_up(wanted: str | Sequence[str], frame: pd.DataFrame, flag: str) -> list[Hashable]:
    """Find the columns that an option names, as a list or with commas. Case may differ."""
    known = list(frame.columns)
    if isinstance(wanted, str):
        wanted = [wanted] if _tidy(wanted) in known else wanted.split(",")
    found: list[Hashable] = []
    for name in map(_tidy, wanted):
        matches = [name] if name in known else [k for k in known if k.lower() == name.lower()]
        if len(matches) != 1:
            close = "".join(f" Did you mean {quote(k)}?" for k in get_close_matches(name, known, 1))
            raise InputError(
                f"{flag} names {quote(name)}, but the columns are "
                f"{some(map(quote, known), 30)}.{close}"
            )
        found += matches
    return list(dict.fromkeys(found))


def to_series(
    frame: pd.DataFrame, decimal: str, missing: Sequence[str], log: Log, *, chosen: bool
) -> pd.DataFrame:
    """Convert to floats, and set aside the columns of text unless the user has ``chosen`` them."""
    frame = frame.copy(deep=False)
    texts = []
    for j, (name, kind) in enumerate(frame.dtypes.items()):
        if kind.kind in "biuf":
            continue
        numbers = to_numbers(frame[name], decimal, log)
        if numbers is None and chosen:
            raise InputError(f"--columns names {quote(name)}, which holds no numbers.")
        if numbers is None:
            texts.append(name)
            _report_text(frame[name], log)
        else:
            frame.isetitem(j, numbers)
    frame = frame.drop(columns=texts)
    if frame.shape[1] == 0:
        raise InputError(
            "no column is left as a series. If the numbers are there, check --separator, "
            "or pass --time none with --columns."
        )
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    for word in missing:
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
