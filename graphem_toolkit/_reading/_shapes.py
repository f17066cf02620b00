"""Tables that do not have a column for each series: with time across the columns, and long ones.

The first kind is stacked into the second, and that is spread.
"""

import re
from collections.abc import Hashable
from statistics import mode
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._calendar import MAX_REPEATS, find_copies, show
from graphem_toolkit._reading._column import Column, Columns, columns_of, names_of, without
from graphem_toolkit._reading._labels import Groups, label_texts
from graphem_toolkit._reading._log import Log, quoted
from graphem_toolkit._reading._names import has_columns, tidy_name, unique_names
from graphem_toolkit._reading._options import Options, check_size
from graphem_toolkit._reading._spelling import CLOCK, DATE, MONTH, SEASON
from graphem_toolkit._reading._steps import Integers
from graphem_toolkit._reading._time_columns import named_time
from graphem_toolkit._reading._values import to_series
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of

_MINUTES = {"s": 1 / 60, "sec": 1 / 60, "min": 1, "mins": 1, "h": 60, "hr": 60, "hrs": 60}
_MINUTES |= {"hpi": 60, "hours": 60, "d": 1440, "day": 1440, "days": 1440}
# 1960, X1960, 1960 [YR1960], time_40, 30 min; then a replicate, as in T30_R2
_NUMBERED = re.compile(
    rf"(\D*?)(-?\d+(?:[.,]\d+)?) ?({'|'.join(_MINUTES)})?(?: \[.*\])?"
    r"(?:[ _.-](?i:r|rep)[ _]?(\d+)|[ _]([1-9A-D]))?"
)
_CYCLE = re.compile(r"(h|hour|d|day)?[ _]?(23|24|31)", re.IGNORECASE)  # the last hour or day
# A flag or a subject beside hundreds of rows labels no series. But up to this share of the rows may
# repeat a label that is named like "variable".
_NAMED_REPEATS = 0.8
_SPELT = {DATE: "date", CLOCK: "time", MONTH: "month", SEASON: "month"}
_SPELT[re.compile("[Qq][1-4]")] = "quarter"


class Heads(NamedTuple):
    """The columns whose names may be times, with those times. ``sure`` names are nothing else."""

    times: dict[Hashable, Any]
    role: str
    sure: bool
    runs: dict[Hashable, str] | None = None


def time_heads(names: list[Hashable]) -> Heads | None:
    """Read the names of most columns as times."""
    enough = max(3, len(names) / 2 - 2)
    texts = {name: re.sub(r"^X(?=\d)", "", str(name)) for name in names}
    for pattern, role in _SPELT.items():
        found = {
            n: t if isinstance(n, str) else n for n, t in texts.items() if pattern.fullmatch(t)
        }
        if len(found) >= enough:
            return Heads(found, role, True)
    matches = {name: m for name, text in texts.items() if (m := _NUMBERED.fullmatch(text))}
    prefix = mode([match[1] for match in matches.values()] or [""])
    matches = {name: match for name, match in matches.items() if match[1] == prefix}
    units = {match[3] for match in matches.values()} - {None}
    scale = _MINUTES if len(units) > 1 else {}
    times = {n: float(m[2].replace(",", ".")) * scale.get(m[3], 1) for n, m in matches.items()}
    runs = {name: match[4] or match[5] or "1" for name, match in matches.items()}
    distinct = list(dict.fromkeys(times.values()))
    ordered = sorted(distinct)
    if len(times) < enough or len(distinct) < 3 or distinct not in (ordered, ordered[::-1]):
        return None
    years = ordered[0] >= 1700 and ordered[-1] <= 2200 and (len(prefix) < 3 or role_of(prefix))
    # T1, T2 and T3 are likelier thermometers.
    timed = names_time(prefix) and (prefix != "T" or (np.diff(distinct) != 1).any())
    replicates = runs if len(set(runs.values())) > 1 else None
    return Heads(times, "year" if years else "time", bool(years or units or timed), replicates)


def _runs_across(rows: Groups, others: Columns, heads: Heads, down: Columns) -> bool:
    """Whether names that may be times are: each row then has a label, and no time of its own."""
    first = str(next(iter(heads.times)))
    bare = first.lstrip("X-")[:1].isdigit()
    if down:  # but a year may have its months across, and a day its hours
        months = bare and list(heads.times.values()) == list(range(1, 13))
        if [column.role for column in down] == ["year"]:
            return months or heads.role in ("month", "quarter")
        return bool(CLOCK.fullmatch(first)) and len(down) == 1
    labels = [column for column in others if column.kind or column.is_text]
    if heads.role in ("date", "year"):
        return bool(labels) or heads.role == "date" or len(heads.times) > len(rows.codes)
    named = any(label.kind in ("variable", "item") or label.role == "time" for label in labels)
    if not labels or rows.by(labels).repeats >= (_NAMED_REPEATS if named else MAX_REPEATS):
        return False
    if heads.sure:  # Q1 to Q4 are likelier questions
        return heads.role != "quarter"
    times = np.unique(list(heads.times.values()))
    numbering = (np.diff(times) == 1).all()
    # Times start near zero, unlike wavelengths.
    from_zero = bare and not numbering and times[0] <= 5 * np.diff(times).min()
    return bool(from_zero or (named and (bare or not numbering)))


def _warn_if_sideways(frame: pd.DataFrame, down: Columns, log: Log) -> None:
    """Point out numbered columns that may be the hours of days, or the times of named rows."""
    numbers = [int(m[0]) for name in frame.columns[1:] if (m := re.search(r"\d+", str(name)))]
    if len(numbers) < max(4, frame.shape[1] - 3):
        return
    first = Column(frame.iloc[:, 0])
    if down:
        doubtful = log.from_file and _CYCLE.fullmatch(str(frame.columns[-1])) and len(numbers) > 23
    else:
        doubtful = (np.diff(numbers) != 1).any() and first.is_text and first.cells.is_unique
    if doubtful and (down or not named_time(Groups.of(frame[[]]), columns_of(frame))):
        advice = log.advice(flag="pass --across", python="transpose the table")
        log.warnings.append(
            f"The columns {some(frame.columns[-len(numbers) :], 3)} were read as series, and the "
            f"rows as steps. If the columns are times, {advice}."
        )


def stack(frame: pd.DataFrame, options: Options, log: Log) -> tuple[pd.DataFrame, Options] | None:
    """If time runs across the columns, return a long table and the options that read it."""
    down_given = options.time or has_columns(options.columns, frame)
    if options.across is False or (down_given and not options.across):
        return None
    heads, rows, down = time_heads(list(frame)), Groups.of(frame[[]]), []
    if options.across and not heads:
        numbers = [c.name for c in columns_of(frame) if not (c.is_text or c.kind or c.role)]
        heads = Heads({name: i + 1 for i, name in enumerate(numbers)}, "step", True)
    if heads:
        others = columns_of(frame.drop(columns=list(heads.times)))
        down = named_time(rows, others)
        down = down if len(rows.by(down)) > 1 else []
    if not heads or not (options.across or _runs_across(rows, others, heads, down)):
        _warn_if_sideways(frame, down, log)
        return None
    down = [] if heads.role in ("year", "date") else down
    cells = to_series(frame[list(heads.times)], options, log, chosen=False)
    span = " to ".join(quote(show(name)) for name in cells.columns[[0, -1]])
    log.notes.append(f"Time runs across the columns, from {span}.")
    filled = cells.notna().any(axis=1).to_numpy()
    if not filled.any():
        raise InputError("every value in it is missing.")
    if not filled.all():
        log.notes.append(f"Set aside {count(int((~filled).sum()), 'row')} with no values.")
    labels = _row_labels(frame.loc[filled, names_of(others)], names_of(down), options, log)
    # Month names with no year count in the order in which they stand.
    counted = heads.role in ("month", "quarter") and not down
    times = pd.Index([i if counted else heads.times[n] for i, n in enumerate(cells.columns, 1)])
    row, column = np.indices((len(labels), len(times))).reshape(2, -1)
    values = cells.to_numpy()[filled].ravel()
    long = labels.iloc[row].assign(**{heads.role: times[column]}, value=values)
    if heads.runs:
        long["replicate"] = np.array([heads.runs[name] for name in cells.columns])[column]
    time = [*map(str, down), heads.role]
    # A water year goes on past December.
    if list(map(role_of, time)) == ["year", "month"]:
        wraps = Column(pd.Series(times)).part("month").diff() == -11
        long[time[0]] = Column(long[time[0]]).numbers + wraps.cumsum().to_numpy()[column]
    long = long.dropna(subset="value") if down else long  # not every month has a 31st
    names, first = options.names, labels.columns[0]
    if not (names or options.run or down) and 1 in labels.shape and kind_of(first) != "run":
        names = [first]
    return long, attrs.evolve(options, time=time, names=names, values=None, across=True)


def _row_labels(
    rows: pd.DataFrame, down: list[Hashable], options: Options, log: Log
) -> pd.DataFrame:
    """The columns that say what each row is. No two rows are left with the same labels."""
    columns, all_named = columns_of(rows), options.names or options.run
    keep = [c for c in columns if all_named or c.name in down or c.is_text or c.kind]
    keep = keep or [c for c in columns[:1] if c.cells.is_unique]
    log.set_aside(without(columns, keep), "neither a time nor a label")
    if not keep:
        return pd.DataFrame({"series": [f"x{i + 1}" for i in range(len(rows))]}, rows.index)
    labels, first = rows[names_of(keep)].rename(columns=str), str(keep[0])
    if not down and labels.duplicated().any():
        labels[first] = unique_names(label_texts(labels[[first]], ""), log)
    # A corner that says "time" is about the header, not about the labels under it.
    is_corner = keep[0].name not in down and (keep[0].role or keep[0].kind == "value")
    if is_corner and "series" not in labels and not options.names:
        return labels.rename(columns={first: "series"})
    return labels


def _series_of_rows(names: pd.DataFrame, log: Log) -> tuple[Integers, list[str]]:
    """The number of each row's series, and the names of the series."""
    nameless = names.isna().all(axis=1).to_frame(names.columns[0])
    log.refuse(nameless, ": the name of the series is missing; every row needs one.")
    spellings = Groups.of(names).codes
    texts = label_texts(names.iloc[np.unique(spellings, return_index=True)[1]], " ")
    numbers, heads = pd.factorize(pd.Index(map(tidy_name, texts)))
    alike = heads.str.normalize("NFKC").str.casefold().str.rstrip(".").duplicated(keep=False)
    if alike.any():
        log.warnings.append(
            f"{quoted(heads[alike])} were read as separate series; check them for a slip."
        )
    return numbers[spellings], list(heads)


def spread(
    values: pd.DataFrame, names: pd.DataFrame, runs: pd.DataFrame, times: pd.Index | None, log: Log
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Index | None]:
    """Give each name its columns. Return the series, and the run and the time of each new row."""
    column, heads = _series_of_rows(names, log)
    order = np.zeros(len(values), int) if times is None else times.factorize(sort=True)[0]
    cell = pd.DataFrame({"run": Groups.of(runs).codes, "time": order})
    if times is not None:
        kept, _ = find_copies(values, pd.MultiIndex.from_frame(cell.assign(name=column)), log)
        values, runs, cell = (table.iloc[kept] for table in (values, runs, cell))
        column, times, cell = column[kept], times[kept], cell.copy()
    cell["turn"] = cell.groupby(["run", "time", column]).cumcount()
    row = cell.groupby(["run", "time", "turn"]).ngroup().to_numpy()
    first, width = np.unique(row, return_index=True)[1], np.bincount(row)
    # When the clocks go back, all the series repeat a time. One that repeats alone is a fault,
    # except in a log of events, whose series seldom share a time.
    alone = (cell["turn"].to_numpy() > 0) & (2 * width[row] <= len(heads))
    if times is not None and alone.any() and 2 * np.median(width) > len(heads):
        i = int(alone.argmax())
        run = "".join(f" of run {quote(text)}" for text in label_texts(runs.iloc[[i]], "/") if text)
        raise InputError(
            f"{log.unit} {values.index[i]}: {quote(heads[column[i]])}{run} has a second value at "
            f"{show(times[i])}; remove one, or add the column that tells them apart to "
            + log.advice(flag="--names or --run.", python="the names.")
        )
    check_size(len(first), len(heads) * values.shape[1])
    wide = np.full((len(first), values.shape[1], len(heads)), np.nan)
    wide[row, :, column] = values.to_numpy()
    log.notes.append(f"The series are named in {quoted(names.columns)}.")
    if values.shape[1] > 1:
        heads = [f"{value} {head}" for value in values.columns for head in heads]
    series = pd.DataFrame(wide.reshape(len(first), -1), values.index[first], heads)
    return series, runs.iloc[first], None if times is None else times[first]
