"""What a user passes as data, as runs of numbers that remember their labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, as_floats
from graphem_core._sequences import is_several, refuse_infinities
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading import Arranged, arrange_frame


@attrs.frozen(eq=False)
class Run:
    """One recording, (K, n_series), in time order. A DataFrame's own `index` is kept beside it."""

    values: Array
    arranged: Arranged | None = None
    index: pd.Index | None = None

    def label(self, values: Array, names: Sequence[Hashable]) -> Any:
        """Give values for each step the rows and the type that the user passed."""
        if self.arranged is None:
            return values
        return pd.DataFrame(values[self.arranged.rows], index=self.index, columns=names)


@attrs.frozen(eq=False)
class Panel:
    """The runs of one set of series. The series of an array are named 0, 1, 2 and so on."""

    runs: list[Run]
    names: list[Hashable]
    several: bool

    @property
    def values(self) -> list[Array]:
        """The runs' numbers."""
        return [run.values for run in self.runs]

    def remarks(self, kind: str) -> list[str]:
        """The "notes" or "warnings" from reading the DataFrames, each once."""
        found = (getattr(run.arranged, kind) for run in self.runs if run.arranged)
        return list(dict.fromkeys(remark for remarks in found for remark in remarks))

    def unwrap(self, results: list[Any]) -> Any:
        """A list for a list of runs, and the one result otherwise."""
        return results if self.several else results[0]


def as_panel(data: Any, names: Sequence[Hashable] | None = None) -> Panel:
    """Check the data. If `names` are given, they must be its series, and set their order."""
    several = is_several(data) or (isinstance(data, list) and _are_series(data))
    parts = {f"data[{i}]": part for i, part in enumerate(data)} if several else {"data": data}
    runs = {label: _as_run(label, part) for label, part in parts.items()}
    # Names that are only positions, as a fit to an array leaves, match any labels.
    unnamed = names is not None and list(names) == list(range(len(names)))
    if names is None:
        first = min(runs.values(), key=lambda run: run.arranged is None)
        names = list(first.arranged.frame if first.arranged else range(first.values.shape[1]))
    aligned = [_aligned(label, run, names, unnamed=unnamed) for label, run in runs.items()]
    return Panel(aligned, list(names), several)


def _are_series(data: list[Any]) -> bool:
    return bool(data) and all(isinstance(part, pd.Series) for part in data)


def _as_run(label: str, part: Any) -> Run:
    if isinstance(part, str | bytes) or hasattr(part, "__fspath__"):
        raise InputError(f"{label} is a path; pass a table, such as pandas.read_csv({part!r}).")
    if isinstance(part, pd.Series):
        part = part.to_frame()
    if isinstance(part, pd.DataFrame):
        arranged = arrange_frame(part)
        return Run(arranged.frame.to_numpy(float), arranged, part.index)
    values = as_floats(label, part)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.size == 0:
        hint = ", such as list(data) if the runs are its first axis" if values.ndim == 3 else ""
        raise InputError(
            f"{label} has shape {values.shape}; pass a (steps, series) table, or a list with one "
            f"for each run{hint}."
        )
    refuse_infinities(label, values)
    return Run(values)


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
