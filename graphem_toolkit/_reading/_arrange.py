"""From a table with names, of a file or a DataFrame, to runs of series in time order."""

from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._calendar import GRID_ADVICE, place_rows
from graphem_toolkit._reading._column import SAMPLE, Column
from graphem_toolkit._reading._labels import Groups, label_texts
from graphem_toolkit._reading._log import Log, blaming, quoted, without_spacing
from graphem_toolkit._reading._names import look_up
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._roles import find_roles
from graphem_toolkit._reading._shapes import spread, stack
from graphem_toolkit._reading._steps import Calendar, Integers
from graphem_toolkit._reading._tags import Tags, find_tags
from graphem_toolkit._reading._values import to_series, warn_of_oddities
from graphem_toolkit._reading._vocabulary import names_time
from graphem_toolkit._reading._waves import stack_waves

_MAX_CODE_ROWS = 6
# A time that starts again sooner than this is only repeated.
_SHORTEST_RUN = 3


@attrs.frozen(eq=False)
class Arranged:
    """One run's series, oldest row first, with a row of NaN for each skipped time.

    Row ``source[i]`` of the input is row ``rows[i]`` of ``frame``. Where the table was reshaped,
    ``source`` is None and ``rows`` are all the rows. ``labels`` are those of the run, by column.
    ``notes`` and ``warnings`` are those of the whole table. Unless the run is ``timed``, its index
    is only the labels that its rows had.
    """

    frame: pd.DataFrame
    rows: Integers
    source: Integers | None
    calendar: Calendar | None
    notes: list[str]
    warnings: list[str]
    name: str = "1"
    labels: dict[Hashable, Hashable] = attrs.Factory(dict)
    timed: bool = False
    as_read: bool = False  # it is a run of `read_series`, which has given its warnings
    tags: Tags = attrs.Factory(Tags)

    def unspaced(self) -> "Arranged":
        """The run without the rows that were put between its own, and the remarks on them."""
        own = np.unique(self.rows)
        if self.source is None and (seen := self.frame.notna().to_numpy().any(axis=1)).any():
            own = np.flatnonzero(seen)
        return attrs.evolve(
            self,
            frame=self.frame.iloc[own],
            rows=np.arange(len(own)) if self.source is None else np.searchsorted(own, self.rows),
            calendar=None,
            notes=without_spacing(self.notes),
            warnings=without_spacing(self.warnings),
        )


def shared_calendar(runs: Sequence[Arranged]) -> Calendar | None:
    """The calendar of the longest run, if all that have two times keep to it."""
    calendar = max(runs, key=lambda run: len(run.frame)).calendar
    others = (run.calendar for run in runs if len(run.frame) > 1)
    return calendar if calendar and all(map(calendar.matches, others)) else None


def differing_steps(runs: Sequence[Arranged]) -> list[str]:
    """A warning, if the runs are on different calendars."""
    steps = dict.fromkeys(str(run.calendar) for run in runs if run.calendar)
    if len(steps) < 2 or shared_calendar(runs):
        return []
    return [f"The runs have different steps ({some(steps)}), but share one model; {GRID_ADVICE}"]


def arrange(
    frame: pd.DataFrame, n_levels: int, known: Sequence[Hashable], options: Options, log: Log
) -> list[Arranged]:
    """Find the shape, the roles of the columns and the time.

    The first ``n_levels`` columns came from an index, and are never series. The ``known`` ones are.
    """
    upright = set(known) & set(frame.columns) and not options.across
    stacked = stack_waves(frame, known, options, log)
    if stacked := stacked or (None if upright else stack(frame, options, log)):
        (frame, options), n_levels, known = stacked, 0, known if upright else []
    blank = frame.isna().to_numpy().all(axis=1)
    is_code = np.arange(len(frame)) < _count_code_rows(frame, options, log)
    keep = ~(blank | is_code) | blank.all()
    table = frame if keep.all() else frame[keep]
    roles = find_roles(table, n_levels, known, options, log)
    is_plain = roles.times is None and not (roles.runs or roles.names)
    if is_plain and blank.any() and _are_gaps(frame.index[blank], options, log):
        table = frame[keep := keep | blank]
    if options.columns and not (roles.names or roles.chosen):
        look_up(options.columns, table, "--columns")
    series = to_series(table[roles.values], options, log, chosen=roles.chosen)
    times = roles.times
    if stacked and times is not None:  # a header of years runs on before and after the data
        seen = series.notna().any(axis=1).to_numpy()
        series, table, times = series[seen], table[seen], times[seen]
    runs = table[roles.runs]
    if roles.names:
        series, runs, times = spread(series, table[roles.names], runs, times, log)
        if options.columns and (options.values or not roles.chosen):
            series = series[look_up(options.columns, series, "--columns")]
    warn_of_oddities(series, log)
    source = None if stacked or roles.names else np.flatnonzero(keep)
    if not roles.runs and times is not None and options.run != "none":
        runs = _restarts(runs, times, log)
    elif len(Groups.of(runs)) > 1:
        log.notes.append(f"The runs are told apart by {quoted(roles.runs)}.")
    else:
        log.set_aside(roles.runs, "the label of the only run")
    if runs.shape[1]:
        found = _split(series, runs, times, source, log)
    else:
        found = [one_run(series, times, source, log)]
    tags = find_tags(frame.drop(columns=roles.values), found, options.by, roles.time_columns)
    return [attrs.evolve(run, tags=own) for run, own in zip(found, tags, strict=True)]


def _count_code_rows(frame: pd.DataFrame, options: Options, log: Log) -> int:
    """Count the first rows, if they have a word like "Transform:" in a column of times."""
    texts = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
    texts = [name for name in texts if name == frame.columns[0] or names_time(name)]
    if not texts or options.time == "none" or frame.shape[1] < 2:
        return 0
    column = frame[texts[0]]
    n = int(column.head(_MAX_CODE_ROWS + 1).map(str).str.contains(r"\d").argmax())
    words, below = column.iloc[:n].dropna(), Column(column.iloc[n : n + SAMPLE])
    counted = texts[0] == frame.columns[0] and names_time(texts[0]) and not below.numbers.hasnans
    if words.empty or not (counted or below.is_dated):
        return 0
    found = quoted(words)
    log.notes.append(f"Set aside {count(n, 'row')} of codes under the header: {found}.")
    return n


def _are_gaps(blank: pd.Index, options: Options, log: Log) -> bool:
    """With no time to go by, a row of empty cells may be a step at which nothing was measured."""
    if options.blank_rows is None:
        log.warnings.append(
            f"Found {count(len(blank), 'row')} with no values, the first at {log.unit} {blank[0]}. "
            "Each was kept as a gap in time; if they are only spacing, pass --blank-rows skip."
        )
    return options.blank_rows != "skip"


def _restarts(labels: pd.DataFrame, times: pd.Index, log: Log) -> pd.DataFrame:
    """Label runs where the time goes back to its first value, if it only rises in between."""
    starts = np.asarray(times == times[0])
    runs = np.cumsum(starts)
    long_enough = runs[-1] > 1 and np.bincount(runs)[1:].min() >= _SHORTEST_RUN
    if not (long_enough and ((times[1:] > times[:-1]) | starts[1:]).all()):
        return labels
    log.warnings.append(
        f"The time starts again {count(runs[-1] - 1, 'time')}, so the rows were read as "
        f"{runs[-1]} separate runs of the same series."
    )
    return labels.assign(run=runs)


def _split(
    series: pd.DataFrame,
    labels: pd.DataFrame,
    times: pd.Index | None,
    source: Integers | None,
    log: Log,
) -> list[Arranged]:
    """Part the rows into runs by their labels, in order of first appearance."""
    log.refuse(labels.isna(), ": the run is missing; every row needs one.")
    groups = list(labels.groupby(Groups.of(labels).codes).indices.values())
    if len(groups) == len(labels) > 1:
        raise InputError(f"{quote(labels.columns[0])} differs in every row; a run needs several.")
    if lone := [labels.index[rows[0]] for rows in groups if len(rows) == 1]:
        log.warnings.append(
            f"A run has only one row ({log.unit} {some(lone)}); check its label for a slip."
        )
    firsts, runs = labels.iloc[[rows[0] for rows in groups]], []
    names = label_texts(firsts, "/")
    for name, key, rows in zip(names, firsts.to_numpy(object), groups, strict=True):
        title = name if len(groups) > 1 else None
        part = series.iloc[rows].reset_index(drop=True) if title else series
        own_times, own_source = (x if x is None else x[rows] for x in (times, source))
        run = one_run(part, own_times, own_source, log, title)
        runs.append(attrs.evolve(run, name=name, labels=dict(zip(labels, key, strict=True))))
    return runs


def one_run(
    series: pd.DataFrame,
    times: pd.Index | None,
    source: Integers | None,
    log: Log,
    title: str | None = None,
) -> Arranged:
    """Put the rows of a run in order. With no time, those of a DataFrame keep their index."""
    rows, calendar, own = None, None, log.fresh()
    if times is not None:
        with blaming(title and f"run {title}"):
            series, rows, calendar = place_rows(series, times, own)
        log.absorb(own, title and f"Run {title}", alike=True)
    elif log.from_file or source is None:
        series = series.reset_index(drop=True)
    rows = np.arange(len(series)) if rows is None or source is None else rows
    return Arranged(
        series, rows, source, calendar, log.notes, log.warnings, timed=times is not None
    )
