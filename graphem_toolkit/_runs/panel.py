"""What a user passes as data, as runs of numbers that remember their labels."""

from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, as_floats, is_several, refuse_infinities
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading import (
    Arranged,
    arrange_frame,
    as_pandas,
    blaming,
    differing_steps,
    future_index,
    to_zone,
)
from graphem_toolkit._runs.grid import Grid


@attrs.frozen(eq=False)
class Run:
    """One recording, (K, n_series), in time order. A DataFrame's own `index` is kept beside it.

    `part` is the place in the user's list of the table that it came from, and `stacked` says that
    this was an array of runs. `inputs` is (K, n_inputs), once they are split off. `zone` is that
    of the user's times. If a `Timeline` has moved the user's rows, `readings` holds them as they
    were, and `grid` is the one that the steps are cells of, if any.
    """

    values: Array
    arranged: Arranged | None = None
    index: pd.Index | None = None
    part: int = 0
    stacked: bool = False
    inputs: Array | None = None
    readings: pd.DataFrame | None = None
    zone: Any = None
    grid: Grid | None = None

    @property
    def times(self) -> pd.Index | None:
        """The label of each step, if it came from a DataFrame."""
        return self.arranged.frame.index if self.arranged else None

    def ahead(self, n_steps: int) -> pd.Index:
        """The labels of the next steps of a DataFrame, on its calendar and in the user's zone."""
        assert self.arranged
        index = future_index(self.arranged.frame.index, n_steps, self.arranged.calendar)
        return to_zone(index, self.zone)

    def head(self, n_steps: int) -> "Run":
        """The first steps, to compute with. They cannot be labelled."""
        arranged = self.arranged and attrs.evolve(
            self.arranged, frame=self.arranged.frame.iloc[:n_steps]
        )
        inputs = None if self.inputs is None else self.inputs[:n_steps]
        return Run(self.values[:n_steps], arranged, inputs=inputs)

    def label(self, values: Array, names: Sequence[Hashable]) -> Any:
        """Give values for each step the rows and the type that the user passed."""
        if self.arranged is None:
            return values
        return pd.DataFrame(values[self.arranged.rows], index=self.index, columns=names)


@attrs.frozen(eq=False)
class Panel:
    """The runs of one set of series. The series of an array are named 0, 1, 2 and so on.

    `several` says that the user passed a list. One table may hold several runs too.
    """

    runs: list[Run]
    names: list[Hashable]
    several: bool

    @property
    def values(self) -> list[Array]:
        """The runs' numbers."""
        return [run.values for run in self.runs]

    @property
    def times(self) -> list[pd.Index] | None:
        """The runs' times, if all have some."""
        times = [run.times for run in self.runs if run.times is not None]
        return times if len(times) == len(self.runs) else None

    def with_values(self, values: Sequence[Array]) -> "Panel":
        """The same runs with other numbers."""
        runs = [attrs.evolve(run, values=y) for run, y in zip(self.runs, values, strict=True)]
        return attrs.evolve(self, runs=runs)

    def take(self, places: Sequence[int]) -> "Panel":
        """Some of the series, by their positions."""
        taken = self.with_values([y.take(places, 1) for y in self.values])
        return attrs.evolve(taken, names=[self.names[j] for j in places])

    def remarks(self, kind: str) -> list[str]:
        """The "notes" or "warnings" from reading the DataFrames, each once."""
        runs = [run.arranged for run in self.runs if run.arranged]
        found = [getattr(run, kind) for run in runs]
        if kind == "warnings" and not all(run.as_read for run in runs):
            found.append(differing_steps(runs))
        return list(dict.fromkeys(str(remark) for remarks in found for remark in remarks))

    def unwrap(self, results: list[Any]) -> Any:
        """Turn a result for each run into one for each table that the user passed."""
        parts = groupby(zip(self.runs, results, strict=True), lambda pair: pair[0].part)
        joined = [_joined(*zip(*pairs, strict=True)) for _, pairs in parts]
        return joined if self.several else joined[0]


def _joined(runs: Sequence[Run], results: Sequence[Any]) -> Any:
    """Results for the user's own rows go back in their order. Others get the runs' labels."""
    if len(runs) == 1 and not runs[0].stacked:
        return results[0]
    if isinstance(results[0], tuple):
        return type(results[0])(*(_joined(runs, each) for each in zip(*results, strict=True)))
    arranged = [run.arranged for run in runs if run.arranged]
    if not arranged:
        return np.stack(results)
    sources = [each.source for each in arranged if each.source is not None]
    if sources and all(got.index.equals(run.index) for got, run in zip(results, runs, strict=True)):
        return pd.concat(results).iloc[np.argsort(np.concatenate(sources))]
    keys = [tuple(each.labels.values()) for each in arranged]
    return pd.concat(results, keys=keys, names=[*arranged[0].labels, results[0].index.name])


def as_panel(
    data: Any,
    names: Sequence[Hashable] | None = None,
    *,
    keep: Sequence[Hashable] = (),
    by: Hashable | None = None,
    switches: bool = True,
) -> Panel:
    """Check the data. If `names` are given, they must be its series, and set their order.

    Neither they nor the columns to `keep` are ever taken for a time, a label or a trait of a run.
    The column `by` is never taken for a series. Without `switches`, words like ON are refused.
    """
    data = [as_pandas(part) for part in data] if isinstance(data, list | tuple) else as_pandas(data)
    several = is_several(data)
    parts = {f"data[{i}]": part for i, part in enumerate(data)} if several else {"data": data}
    runs = [
        (label, attrs.evolve(run, part=i))
        for i, (label, part) in enumerate(parts.items())
        for run in _as_runs(label, part, [*(names or ()), *keep], by, switches)
    ]
    # Names that are only positions, as a fit to an array leaves, match any labels.
    unnamed = names is not None and list(names) == list(range(len(names)))
    if names is None:
        first = min((run for _, run in runs), key=lambda run: run.arranged is None)
        names = list(first.arranged.frame if first.arranged else range(first.values.shape[1]))
    aligned = [_aligned(label, run, names, unnamed=unnamed) for label, run in runs]
    return Panel(aligned, list(names), several)


def _as_runs(
    label: str, part: Any, known: Sequence[Hashable], by: Hashable | None, switches: bool
) -> list[Run]:
    if isinstance(part, str | bytes) or hasattr(part, "__fspath__"):
        raise InputError(f"{label} is a path; pass a table, such as pandas.read_csv({part!r}).")
    if isinstance(part, pd.DataFrame):
        with blaming(None if label == "data" else label):
            found = arrange_frame(part, known, by, switches)
        zone = getattr(found[0].frame.index, "tz", None)
        return [
            Run(one.frame.to_numpy(float), one, _rows_of(part, one), zone=zone) for one in found
        ]
    values = as_floats(label, part)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim not in (2, 3) or values.size == 0:
        raise InputError(
            f"{label} has shape {values.shape}; pass a (steps, series) table, a list with one for "
            "each run, or a (runs, steps, series) array."
        )
    if values.ndim == 2:
        refuse_infinities(label, values)
        return [Run(values)]
    for i, run in enumerate(values):
        refuse_infinities(f"{label}[{i}]", run)
    return [Run(run, stacked=True) for run in values]


def _rows_of(given: pd.DataFrame, run: Arranged) -> pd.Index:
    """The user's own labels for a run's rows; or its times, where the table was reshaped."""
    if run.source is None:
        return run.frame.index
    return given.index if len(run.source) == len(given) else given.index[run.source]


def _aligned(label: str, run: Run, names: Sequence[Hashable], *, unnamed: bool) -> Run:
    """Match a DataFrame's columns by name, and an array's by position."""
    values, have = run.values, list(run.arranged.frame) if run.arranged else []
    if have and (not unnamed or set(have) == set(names) or len(have) != len(names)):
        if odd := [name for name in [*names, *have] if (name in names) != (name in have)]:
            found = "lacks the column" if odd[0] in names else "has the unexpected column"
            hint = " A list holds runs; join series with pandas.concat(data, axis=1)."
            raise InputError(
                f"{label} {found} {odd[0]!r}; the series are {listed(names)}."
                + (hint if label != "data" and set(have).isdisjoint(names) else "")
            )
        values = values[:, [have.index(name) for name in names]]
    elif values.shape[1] != len(names):
        raise InputError(
            f"{label} has {values.shape[1]} columns but there are {len(names)} series; "
            "time is the first axis."
        )
    return attrs.evolve(run, values=np.ascontiguousarray(values))
