"""What a table says of a run beside its series: its labels, and the condition of each row."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_toolkit._reading._labels import plain_label
from graphem_toolkit._reading._steps import COUNTED

# The key in DataFrame.attrs under which a command hands a run's tags on to the fit.
_KEY = "graphem_tags"


@attrs.frozen(eq=False)
class Tags:
    """The cells of one run in the columns that are no series.

    `constants` are those that hold one value throughout the run. `conditions` has a cell for each
    of the run's rows in the table, if the column that `by` names does not. `keys` are the columns
    that tell the runs apart. A command gives the `name`. If the column that `by` names is
    categorical, `categories` has its labels in their order. A diary's times are steps that count
    the nights too, so `stamps` has the day and the prompt of each of its rows, by their step.
    """

    constants: dict[Hashable, Hashable] = attrs.Factory(dict)
    conditions: pd.Series | None = None
    keys: list[Hashable] = attrs.Factory(list)
    name: str | None = None
    categories: list[Hashable] = attrs.Factory(list)
    stamps: pd.DataFrame | None = None

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # pandas copies a frame's attrs at every step

    def mark(self, run: pd.DataFrame, rows: Any, name: str | None) -> None:
        """Leave the tags on a run that was read. Row i of its table became row ``rows[i]``."""
        conditions = None if self.conditions is None else self.conditions.set_axis(run.index[rows])
        run.attrs[_KEY] = attrs.evolve(self, conditions=conditions, name=name)

    @classmethod
    def marked(cls, run: pd.DataFrame) -> "Tags":
        """Those that `mark` left, for the rows that the run has now."""
        tags: Tags = run.attrs.get(_KEY, cls())
        if (cells := tags.conditions) is None:
            return tags
        return attrs.evolve(tags, conditions=cells[~cells.index.duplicated()].reindex(run.index))


def find_tags(
    others: pd.DataFrame, runs: Sequence[Any], by: Hashable | None, time: list[Hashable]
) -> list[Tags]:
    """The tags of each `Arranged` run, from the columns of its table that are no series."""
    coded = {name: pd.factorize(cells) for name, cells in others.items()}
    found = []
    for run in runs:
        rows = run.source
        if rows is None:  # the table was reshaped, so only its labels tell a run's rows
            same = [others[name] == cell for name, cell in run.labels.items() if name in others]
            rows = np.flatnonzero(np.all([np.ones(len(others), bool), *same], 0))
        constants = {}
        for name, (codes, cells) in coded.items():
            if len(own := codes[rows][codes[rows] >= 0]) and own.min() == own.max():
                constants[name] = plain_label(cells[own[0]])
        varies = by in coded and by not in constants and run.source is not None
        conditions = others[by].iloc[rows].map(plain_label) if varies else None
        stamps = None
        if run.frame.index.name == COUNTED and run.source is not None and len(time) > 1:
            stamps = others[time].iloc[rows].set_axis(run.frame.index[run.rows]).sort_index()
        tags = Tags({**run.labels, **constants}, conditions, list(run.labels), stamps=stamps)
        found.append(tags)
    return found
