"""From a table with names, of a file or a DataFrame, to runs of series in time order."""

import re
from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._calendar import Integers, place_rows
from graphem_toolkit._reading._columns import look_up, to_series
from graphem_toolkit._reading._dates import holds_dates
from graphem_toolkit._reading._labels import group, label_texts
from graphem_toolkit._reading._log import Log, blaming
from graphem_toolkit._reading._numbers import floats, warn_of_codes
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._roles import find_roles
from graphem_toolkit._reading._shapes import spread, stack
from graphem_toolkit._reading._vocabulary import names_time

_MAX_CODE_ROWS = 6


@attrs.frozen(eq=False)
class Arranged:
    """One run's series, oldest row first, with a row of NaN for each skipped time.

    Row ``source[i]`` of the input is row ``rows[i]`` of ``frame``. Where the table was reshaped,
    ``source`` is None and ``rows`` are all the rows. ``labels`` are those of the run, by column.
    """

    frame: pd.DataFrame
    rows: Integers
    source: Integers | None
    name: str
    labels: dict[Hashable, Hashable]
    step: str | None
    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)


def arrange(
    frame: pd.DataFrame,
    options: Options,
    log: Log,
    *,
    levels: Sequence[Hashable] = (),
    known: Sequence[Hashable] = (),
) -> list[Arranged]:
    """Find the shape, the roles of the columns and the time.

    The columns ``levels`` came from an index, and are never series. The ``known`` ones always are.
    """
    stacked = None if set(known) & set(frame.columns) else stack(frame, options, log)
    if stacked:
        (frame, options), levels, known = stacked, (), ()
    blank = frame.isna().all(axis=1).to_numpy()
    keep = ~(blank | _code_rows(frame, options, log)) | blank.all()
    table = frame if keep.all() else frame[keep]
    roles = find_roles(table, list(levels), set(known), options, log)
    if roles.times is None and not (roles.runs or roles.names) and blank.any():
        keep |= blank & _are_gaps(frame.index[blank], options, log)
        table = frame[keep]
    if options.columns and not (roles.names or roles.chosen):
        look_up(options.columns, table, "--columns")
    series = to_series(table[roles.values], options, log, chosen=roles.chosen)
    runs, times = table[roles.runs], roles.times
    if stacked:
        # A header of years runs on before and after the data.
        seen = series.notna().any(axis=1).to_numpy()
        series, runs, table = series[seen], runs[seen], table[seen]
        times = None if times is None else times[seen]
    if roles.names:
        series, runs, times = spread(series, table[roles.names], runs, times, log)
        if options.columns and (options.values or not roles.chosen):
            series = series[look_up(options.columns, series, "--columns")]
    _warn_of_oddities(series, log)
    source = None if stacked or roles.names else np.flatnonzero(keep)
    return split(series, runs, times, source, options, log)


def _code_rows(frame: pd.DataFrame, options: Options, log: Log) -> NDArray[np.bool_]:
    """The first rows, if they have a word like "Transform:" in a column of times."""
    found = np.zeros(len(frame), bool)
    if options.time == "none" or frame.shape[1] < 2:
        return found
    for j, (name, kind) in enumerate(frame.dtypes.items()):
        if kind.kind != "O" or not (j == 0 or names_time(name)):
            continue
        head = frame.iloc[: _MAX_CODE_ROWS + 1, j]
        n = int(np.argmax([bool(re.search(r"\d", str(cell))) for cell in head]))
        words, below = head.iloc[:n].dropna(), frame.iloc[n : n + 50, j]
        counted = j == 0 and names_time(name) and floats(below).notna().all()
        if len(words) and (holds_dates(below) or counted):
            found[:n] = True
            log.notes.append(
                f"Set aside {count(n, 'row')} of codes under the header: {some(map(quote, words))}."
            )
        break
    return found


def _are_gaps(blank: pd.Index, options: Options, log: Log) -> bool:
    """With no time to go by, a row of empty cells may be a step at which nothing was measured."""
    if options.blank_rows is None:
        log.warnings.append(
            f"Found {count(len(blank), 'row')} with no values, the first at {log.unit} {blank[0]}. "
            "Each was kept as a gap in time; if they are only spacing, pass --blank-rows skip."
        )
    return options.blank_rows != "skip"


def _warn_of_oddities(series: pd.DataFrame, log: Log) -> None:
    """Point out codes for missing values, and series that are really counters."""
    warn_of_codes(series, log)
    moves = np.diff(series.iloc[:200].to_numpy(), axis=0)
    if len(moves) < 5:
        return
    ramps = series.columns[(np.abs(moves - moves[0]) < 1e-6 * np.abs(moves[0])).all(axis=0)]
    if len(ramps):
        advice = log.advice(flag="name it with --time", python="make it the index")
        log.warnings.append(
            f"{some(map(quote, ramps))} moves in equal steps, but was kept as a series."
            + log.unless_given("time", f" If it is the time, {advice}.")
        )


def split(
    series: pd.DataFrame,
    labels: pd.DataFrame,
    times: pd.Index | None,
    source: Integers | None,
    options: Options,
    log: Log,
) -> list[Arranged]:
    """Part the rows into runs, by their labels or where the time restarts, and order each."""
    groups, names = _groups(labels, log), some(map(quote, labels.columns))
    if len(groups) > 1:
        log.notes.append(f"The runs are told apart by {names}.")
    elif names:
        log.notes.append(f"Set aside {names}: the label of the only run.")
    elif times is not None and options.run != "none":
        labels = _restarts(times, log)
        groups = _groups(labels, log)
    firsts = (
        labels.iloc[[rows[0] for rows in groups]] if labels.shape[1] else pd.DataFrame({"run": [1]})
    )
    runs = []
    for name, key, rows in zip(
        label_texts(firsts, "/"), firsts.to_numpy(object), groups, strict=True
    ):
        part, step = series.iloc[rows] if len(groups) > 1 else series, None
        places: Integers = np.arange(len(rows))
        own, title = log.fresh(), name if len(groups) > 1 else None
        if times is not None:
            with blaming(title and f"run {title}"):
                part, places, step = _on_calendar(part, times[rows], own)
            log.absorb(own, title and f"Run {title}", alike=True)
        elif log.from_file or title or source is None:
            part = part.reset_index(drop=True)
        found = dict(zip(firsts.columns, key, strict=True))
        if source is None:
            runs.append(Arranged(part, np.arange(len(part)), None, name, found, step))
        else:
            runs.append(Arranged(part, places, source[rows], name, found, step))
    return runs


def _restarts(times: pd.Index, log: Log) -> pd.DataFrame:
    """Label runs where the time goes back to its first value, if it only rises in between."""
    starts = np.asarray(times == times[0])
    runs = np.cumsum(starts)
    rising = (times[1:] > times[:-1]) | starts[1:]
    if runs[-1] == 1 or np.bincount(runs)[1:].min() < 3 or not rising.all():
        return pd.DataFrame(index=range(len(times)))
    log.warnings.append(
        f"The time starts again {count(runs[-1] - 1, 'time')}, so the rows were read as "
        f"{runs[-1]} separate runs of the same series."
    )
    return pd.DataFrame({"run": runs})


def _groups(labels: pd.DataFrame, log: Log) -> list[Integers]:
    """The positions of each run's rows, in order of first appearance."""
    for name in labels.columns:
        if labels[name].hasnans:
            place = log.place(labels[name].isna().idxmax(), name)
            raise InputError(f"{place}: the run is missing; every row needs one.")
    codes = group(labels, labels.columns)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    lone = [labels.index[rows[0]] for rows in groups if len(rows) == 1 and labels.shape[1]]
    if len(lone) == len(labels) > 1:
        raise InputError(f"{quote(labels.columns[0])} differs in every row; a run needs several.")
    if lone:
        log.warnings.append(
            f"A run has only one row ({log.unit} {some(lone)}); check its label for a slip."
        )
    return groups


def _on_calendar(
    series: pd.DataFrame, times: pd.Index, log: Log
) -> tuple[pd.DataFrame, Integers, str | None]:
    """Index float series by their times; also return where each row went, and the step."""
    index, rows, step = place_rows(
        times, series.notna().any(axis=1).to_numpy(), series.shape[1], log
    )
    if np.array_equal(rows, np.arange(len(index))):
        return series.set_axis(index), rows, step
    values = np.full((len(index), series.shape[1]), np.nan)
    values[rows] = series.to_numpy()
    return pd.DataFrame(values, index=index, columns=series.columns, copy=False), rows, step
