"""The columns that drive the series and are not modelled."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array, as_floats
from graphem_toolkit._common.words import count, listed
from graphem_toolkit._reading import arrange_frame, as_pandas, blaming, names_time, show
from graphem_toolkit._runs import screening
from graphem_toolkit._runs.panel import Panel, Run
from graphem_toolkit._runs.timeline import at_steps_ahead, kind_of_time


@attrs.frozen(eq=False)
class Inputs:
    """Their names, their places among the data's columns, their means and their deviations."""

    names: list[Hashable] = attrs.Factory(list)
    places: list[int] = attrs.Factory(list)
    means: Array = attrs.Factory(lambda: np.zeros(0))
    scales: Array = attrs.Factory(lambda: np.ones(0))

    @classmethod
    def find(cls, panel: Panel, names: Sequence[Hashable]) -> Self:
        """Measure the named columns, and refuse those whose effects cannot be told."""
        if not names:
            return cls()
        if unknown := [name for name in names if name not in panel.names]:
            raise InputError(
                f"inputs names {unknown[0]!r}, but the columns are {listed(panel.names)}."
            )
        places = [panel.names.index(name) for name in names]
        if len(places) == len(panel.names):
            raise InputError("inputs names every column; leave at least one series to model.")
        means, scales = screening.moments(panel)
        # Of two columns that are the same, the later one is at fault.
        order = [j for j in range(len(means)) if j not in places] + places
        for j, why in screening.faults(panel.take(order)).items():
            if order[j] in places:
                raise InputError(
                    f"The input {panel.names[order[j]]!r} {why}, so its effect cannot be told; "
                    "remove the column."
                )
        return cls([panel.names[j] for j in places], places, means[places], scales[places])

    def among(self, series: Sequence[Hashable]) -> list[Hashable]:
        """All the data's columns, in their order."""
        columns = list(series)
        for place, name in sorted(zip(self.places, self.names, strict=True)):
            columns.insert(place, name)
        return columns

    def own_offset(self, model: StateSpaceModel) -> Array:
        """A context's level: the model's offset, without the part that takes the means away."""
        means = np.tile(self.means, model.n_lags + 1)
        return np.asarray(model.transition_offset + model.transition_input @ means)

    def split(self, panel: Panel) -> Panel:
        """The series alone. Each run keeps its inputs, with straight lines across their gaps."""
        if not self.names:
            return panel
        runs = [attrs.evolve(run, inputs=self._filled(run)) for run in panel.runs]
        series = [j for j in range(len(panel.names)) if j not in self.places]
        return attrs.evolve(panel, runs=runs).take(series)

    def _filled(self, run: Run) -> Array:
        u, steps = run.values.take(self.places, 1), np.arange(len(run.values))
        for name, column in zip(self.names, u.T, strict=True):
            if not (seen := ~np.isnan(column)).any():
                raise InputError(f"The input {name!r} has no value in a run; give it its values.")
            column[~seen] = np.interp(steps[~seen], steps[seen], column[seen])
        return u

    def gaps(self, panel: Panel) -> Iterator[str]:
        """Yield a warning if `split` fills any gap of this panel."""
        # The steps that a grid puts between the rows are no fault of the inputs.
        rows = (
            run.values[run.arranged.rows] if run.grid and run.arranged else run.values
            for run in panel.runs
        )
        gaps = np.isnan(np.concatenate([y[:, self.places] for y in rows])).sum(0)
        if gaps.any():
            names = screening.named(self.names, gaps)
            yield (
                f"An input needs a value at every step, so straight lines were drawn across "
                f"{count(gaps.sum(), 'gap')} in {names}. If a gap means something else, "
                "such as zero, fill it first."
            )

    def ahead(self, given: Any, runs: Sequence[Run], n_steps: int) -> list[Array | None]:
        """For each run, (n_steps, n_inputs), from one table for all runs or a list of tables."""
        if not self.names:
            if given is not None:
                raise InputError("inputs are given, but the model has none; leave them out.")
            return [None] * len(runs)
        if given is None:
            raise InputError(
                f"A forecast needs the future values of {listed(self.names)}; pass them as "
                f"inputs, with {count(n_steps, 'row')}."
            )
        tables = [given] * len(runs)
        if isinstance(given, list | tuple | np.ndarray) and len(given):
            first = as_pandas(given[0])
            if isinstance(first, Mapping) or np.ndim(first) == 2:
                tables = list(given)
        if len(tables) != len(runs):
            raise InputError(
                f"inputs holds {count(len(tables), 'table')} for {count(len(runs), 'run')}; pass "
                "one for each run, or a single one for all."
            )
        return [self._ahead(table, run, n_steps) for table, run in zip(tables, runs, strict=True)]

    def _ahead(self, table: Any, run: Run, n_steps: int) -> Array:
        n = len(self.names)
        if isinstance(table, pd.Series) and table.name is None and n == 1:
            table = table.to_frame(self.names[0])
        table = as_pandas(table)
        if isinstance(table, Mapping):
            try:
                steady = all(np.ndim(values) == 0 for values in table.values())
                table = pd.DataFrame(table, index=range(n_steps) if steady else None)
            except ValueError:
                raise InputError(f"inputs needs {count(n_steps, 'value')} for each name.") from None
        if isinstance(table, pd.DataFrame):
            if lacking := [name for name in self.names if name not in table.columns]:
                raise InputError(f"inputs lacks the column {lacking[0]!r}; add its future values.")
            table = self.by_time(table, run, n_steps)
        u = as_floats("inputs", table)
        u = u.reshape(-1, n) if u.ndim < 2 and u.size == n_steps * n and 1 in (n, n_steps) else u
        if u.shape != (n_steps, n):
            raise InputError(
                f"inputs has shape {u.shape}; pass ({n_steps}, {n}): a row for each step ahead, "
                f"with the values of {listed(self.names)}."
            )
        if not np.isfinite(u).all():
            raise InputError("inputs has a gap or an infinity; give every future value.")
        return u

    def by_time(
        self, table: pd.DataFrame, run: Run, n_steps: int, argument: str = "inputs"
    ) -> pd.DataFrame:
        """The rows of the steps ahead. Rows with no times like those of the run stay in order."""
        if run.times is None:
            return table[self.names]
        if (plan := self._timed(table, kind_of_time(run.arranged), argument)) is None:
            rows = table.index.get_indexer(run.ahead(n_steps)) if table.index.is_unique else [-1]
            return table[self.names].iloc[rows] if min(rows) >= 0 else table[self.names]
        plan = at_steps_ahead(plan, run, n_steps)
        for k, j in np.argwhere(plan.isna().to_numpy()):
            raise InputError(
                f"{argument} has no value of {self.names[j]!r} for {show(plan.index[k])}, which is "
                f"step {k + 1} ahead. Rows with times are matched by them; give every future value."
            )
        return plan

    def _timed(self, table: pd.DataFrame, kind: str | None, argument: str) -> pd.DataFrame | None:
        """The inputs by their times, if the table has one run with times of this kind."""
        times = [name for name in table if names_time(name) or table[name].dtype.kind == "M"]
        if kind is None or table.empty:
            return None
        with blaming(argument):
            plan, *others = arrange_frame(
                table[list(dict.fromkeys(times + self.names))], self.names
            )
        return None if others or kind_of_time(plan) != kind else plan.frame[self.names]
