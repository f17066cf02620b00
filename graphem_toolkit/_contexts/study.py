"""What the data say of their runs, groups and times, and what the options ask of those."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, Mask
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading._tags import Tags
from graphem_toolkit._runs.panel import Panel, Run
from graphem_toolkit._task.settings import is_auto
from graphem_toolkit._terms.table import Indices

# The work grows with the cube of the number of contexts.
MOST_CONTEXTS = 24
# A period or a group must have so many rows for its weights to be told at all.
FEWEST_ROWS = 10
# So many of the columns that were set aside are tried as groups.
_MOST_TRAITS = 5
# A level that moves by so many standard deviations takes a source to another part of a curve.
_SHIFT = 0.5
# A run is known by so many of its first rows. On a scale of a few points, one row often recurs.
_OPENING_ROWS = 10


@attrs.frozen
class Comparisons:
    """The options. `changes` is None, "auto" or a list, and `per_run` True, False or "auto".

    `min_share` is None where it is left to the data. The last two say whether a difference may lie
    at further lags, and inside a step.
    """

    changes: Any = None
    by: Hashable | None = None
    per_run: bool | str = False
    stable: bool = False
    min_share: float | None = None
    fdr: float | None = None
    chooses_lags: bool = False
    same_step: bool = False


@attrs.frozen(eq=False)
class Roster:
    """The runs of a fit, and how to know them again.

    `names` come from the `columns` that label the runs, or are their positions. `openings` is
    (n_runs, n, N), each run's first n rows from its first value on, with zeros in the gaps.
    """

    names: list[Hashable]
    columns: list[Hashable]
    openings: Array

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Names that repeat, as those of several tables may, give way to the positions."""
        columns = tags_of(panel.runs[0]).keys
        names = [tags_of(run).name or _label(run, columns) for run in panel.runs]
        if None in names or len(set(names)) < len(names):
            names, columns = list(range(len(names))), []
        openings = [_opening(run) for run in panel.runs]
        n = min(map(len, openings))
        return cls(names, columns, np.nan_to_num([each[:n] for each in openings]))

    def starting_like(self, run: Run) -> int | None:
        """The run that begins with the same values, if just one does."""
        own = _opening(run)[: self.openings.shape[1]]
        same = np.isclose(self.openings[:, : len(own)], own, rtol=1e-6, atol=0) | np.isnan(own)
        alike = same.all((1, 2))
        return int(alike.argmax()) if alike.sum() == 1 else None

    def find(self, run: Run) -> int | None:
        """Know a run by its label, or by its first values if it has none."""
        label = _label(run, self.columns)
        return self.starting_like(run) if label is None else position(self.names, label)


@attrs.frozen(eq=False, kw_only=True)
class Study:
    """The K rows of all runs, laid end to end.

    Attributes
    ----------
    options, roster
    labels, groups : list, (K,)
        The values of the column `by`, in their order, and the place of each row's among them.
    traits : dict of (n_runs,)
        The same places, for the other columns that part the runs into a few groups.
    axis, positions : Index, (K,)
        All the times that any run has, and the place of each row's among them.
    timed : bool
        False if the times are only the numbers of the rows in each run.
    given : list of int
        The positions of the changes that the user gave.
    readings : DataFrame
        The series before any adjustment.
    tags : list of Tags
        Those of the runs.
    """

    options: Comparisons
    roster: Roster
    labels: list[Hashable]
    groups: Indices
    traits: dict[Hashable, Indices]
    axis: pd.Index
    positions: Indices
    timed: bool
    given: list[int]
    readings: pd.DataFrame
    tags: list[Tags]

    @classmethod
    def of(cls, panel: Panel, options: Comparisons) -> Self:
        """Refuse groups and times that the data do not have."""
        roster, times = Roster.of(panel), [times_of(run) for run in panel.runs]
        own = [each for each in times if each is not None]
        if timed := len(own) == len(times) and len({each.dtype for each in own}) == 1:
            positions, axis = own[0].append(own[1:]).factorize(sort=True)
        else:
            positions = np.concatenate([np.arange(len(y)) for y in panel.values])
            axis = pd.RangeIndex(positions.max() + 1)
        labels, groups = _groups(panel, roster, options.by)
        given = [] if options.changes is None or is_auto(options.changes) else options.changes
        given = _given(given, axis, positions)
        if (n := max(len(labels), 1) * (len(given) + 1)) > MOST_CONTEXTS:
            raise InputError(
                f"by and changes ask for {n} graphs, but at most {MOST_CONTEXTS} can be compared; "
                "join some groups or periods, or use per_run for the graph of each run."
            )
        return cls(
            options=options,
            roster=roster,
            labels=labels,
            groups=groups,
            traits=_traits(panel) if options.by is None else {},
            axis=axis,
            positions=positions,
            timed=timed,
            given=given,
            readings=pd.DataFrame(np.concatenate(panel.values), columns=list(panel.names)),
            tags=list(map(tags_of, panel.runs)),
        )

    def stamps(self, positions: Any) -> dict[Hashable, str]:
        """The day and the prompt of the times at these positions, if the data are a diary."""
        times = self.axis[np.unique(np.asarray(positions, np.intp))]
        return {time: text for time in times if (text := stamp(self.tags, time))}

    def shifted(self, periods: Indices, names: Sequence[Hashable]) -> Mask:
        """(P - 1, N). The series whose level moves from each period to the next."""
        parts = self.readings.reindex(columns=list(names)).groupby(periods)
        steps = parts.mean().diff().abs() / np.sqrt(parts.var().mean())
        return np.asarray(steps[1:] > _SHIFT)


def tags_of(run: Run) -> Tags:
    """An array has none."""
    return run.arranged.tags if run.arranged else Tags()


def stamp(runs: Iterable[Tags], time: Any) -> str | None:
    """The day and the prompt of a diary's first row from this step on. None for other data."""
    own = [tags.stamps for tags in runs if tags.stamps is not None]
    if not (later := [each.loc[time:].head(1) for each in own if each.index[-1] >= time]):
        return None
    first = min(later, key=lambda row: row.index[0])
    cells = (f"{name} {_text(column.iloc[0])}" for name, column in first.items())
    return " ".join(cell.removesuffix(" 00:00:00") for cell in cells)


def own_rows(run: Run) -> Mask:
    """All rows, but for those that were put into a diary for its nights and absent prompts."""
    if (stamps := tags_of(run).stamps) is None or run.times is None or run.grid:
        return np.ones(len(run.values), bool)
    return np.asarray(run.times.isin(stamps.index))


def times_of(run: Run) -> pd.Index | None:
    """The run's dates, durations or named numbers. Other labels of rows are no times."""
    if (times := run.times) is None or not times.is_monotonic_increasing:
        return None
    numbered = times.dtype.kind == "f" or (times.dtype.kind in "iu" and times.name is not None)
    return (
        times if numbered or times.dtype.kind in "mM" or isinstance(times, pd.PeriodIndex) else None
    )


def conditions_of(run: Run, by: Hashable) -> pd.Series | None:
    """The label of each step in the column `by`. One without a label keeps that of the last."""
    tags, K = tags_of(run), len(run.values)
    if by in tags.constants:
        return pd.Series([tags.constants[by]] * K, dtype=object)
    if tags.conditions is None or not tags.conditions.count():
        return None
    assert run.arranged
    codes, cells = pd.factorize(tags.conditions)
    placed = np.full(max(K, run.arranged.rows.max() + 1), np.nan)
    placed[run.arranged.rows[codes >= 0]] = codes[codes >= 0]
    return pd.Series(cells[pd.Series(placed).ffill().bfill().to_numpy(int)[:K]], dtype=object)


def position(labels: Sequence[Hashable], wanted: Any) -> int | None:
    """The place of a label. Labels that were read from a file are text, so 3 matches "3"."""
    texts = [_text(label) for label in labels]
    return texts.index(_text(wanted)) if _text(wanted) in texts else None


def as_time(given: Any, like: pd.Index, argument: str) -> Any:
    """A time that the user gave, as the index has its own."""
    try:
        if isinstance(like, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
            if isinstance(given, int | float | np.number) and not isinstance(given, np.timedelta64):
                raise TypeError
            if isinstance(like, pd.TimedeltaIndex):
                time = pd.Timedelta(given)
            elif isinstance(like, pd.PeriodIndex):
                time = pd.Period(given, like.freq)
            elif (time := pd.Timestamp(given)).tz is None or like.tz is None:
                time = time.tz_localize(like.tz)
        else:
            time = float(given)
        if not pd.isna(time):
            return time
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{argument} has {given!r}, which is no time like {like[0]}; pass one that is."
    )


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return "/".join(map(_text, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _label(run: Run, columns: list[Hashable]) -> Hashable | None:
    cells = tags_of(run).constants
    if not columns or not cells.keys() >= set(columns):
        return None
    return tuple(cells[name] for name in columns) if len(columns) > 1 else cells[columns[0]]


def _opening(run: Run) -> Array:
    return run.values[np.isnan(run.values).all(1).argmin() :][:_OPENING_ROWS]


def _sorted_codes(
    cells: Any, categories: Sequence[Hashable] = ()
) -> tuple[list[Hashable], Indices]:
    """The labels are in the order of any categories, or else sorted."""
    codes, labels = pd.factorize(pd.Series(cells, dtype=object), sort=True)
    places = [position(categories, label) for label in labels]
    order = np.argsort([len(categories) if k is None else k for k in places], kind="stable")
    return labels[order].tolist(), np.argsort(order)[codes]


def _groups(panel: Panel, roster: Roster, by: Hashable | None) -> tuple[list[Hashable], Indices]:
    if by is None:
        return [], np.zeros(sum(map(len, panel.values)), np.intp)
    cells = [conditions_of(run, by) for run in panel.runs]
    lacking = [name for name, own in zip(roster.names, cells, strict=True) if own is None]
    if len(lacking) == len(cells):
        raise InputError(
            f"by is {by!r}, but the data have no such column with a label for each row; pass a "
            "table that has one. In a long table, a run must keep one label throughout."
        )
    if lacking:
        raise InputError(f"by is {by!r}, but run {lacking[0]!r} has no label there; give it one.")
    labels, groups = _sorted_codes(pd.concat(cells), tags_of(panel.runs[0]).categories)
    if not 1 < len(labels) <= MOST_CONTEXTS:
        raise InputError(
            f"by is {by!r}, which holds {listed(labels)}; name a column with 2 to {MOST_CONTEXTS} "
            "different labels."
        )
    seen = np.bincount(groups, ~np.isnan(np.concatenate(panel.values)).all(1))
    if seen.min() < FEWEST_ROWS:
        raise InputError(
            f"by is {by!r}, but its label {labels[seen.argmin()]!r} has fewer than {FEWEST_ROWS} "
            "rows of values; check it for a slip, or join it with another."
        )
    return labels, groups


def _traits(panel: Panel) -> dict[Hashable, Indices]:
    tags, found = [tags_of(run).constants for run in panel.runs], {}
    for name in tags[0] if len(tags) > 1 else ():
        if all(name in own for own in tags):
            labels, codes = _sorted_codes([own[name] for own in tags])
            if 1 < len(labels) <= MOST_CONTEXTS and np.bincount(codes).min() > 1:
                found[name] = codes
    return dict(list(found.items())[:_MOST_TRAITS])


def _given(times: list[Any], axis: pd.Index, positions: Indices) -> list[int]:
    places = sorted({int(np.sum(axis < as_time(time, axis, "changes"))) for time in times})
    sizes = np.bincount(np.searchsorted(places, positions, "right"), minlength=len(places) + 1)
    if places and sizes.min() < FEWEST_ROWS:
        raise InputError(
            f"changes has {listed(times)}, which leaves a period of fewer than {FEWEST_ROWS} rows; "
            f"pass times that lie apart, well between {axis[0]} and {axis[-1]}."
        )
    return places
