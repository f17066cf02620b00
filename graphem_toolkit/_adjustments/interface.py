"""What an adjustment is, and the two kinds of data that it works on."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.levels import Levels
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.regression import Regression
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows
from graphem_toolkit._adjustments.unit_roots import UnitRoots, find_unit_roots
from graphem_toolkit._common.node import Node
from graphem_toolkit._common.words import listed

if TYPE_CHECKING:
    from graphem_toolkit._adjustments.adjustments import Adjustments


class Trait(NamedTuple):
    """What a trait does to a graph if it stays, what was done to it, and the option that did it.

    `{}` is for the series. A trait with no `harm` gets no warning where its option is off.
    """

    harm: str
    remedy: str
    option: str = "baseline"


@attrs.define(eq=False, kw_only=True)
class Search:
    """The (N, T) table of a fit, which each adjustment changes and reports on in its turn.

    The fit will see `values` less `removed`, which took `spent` parameters from each series, and
    the changes of the series that are `differenced`. `undo` leads back to the data's units, and
    `zeros` marks those of the transformed series. It does not undo series that are `recoded`.
    A share has its upper bound in `wholes`, and each of the `groups` has a constant total.
    """

    rows: Rows
    times: pd.Index | None
    names: Sequence[Hashable]
    options: Options
    values: Array
    removed: Array
    spent: Indices
    differenced: Mask
    outliers: Mask
    zeros: Mask
    recoded: Mask
    wholes: Array
    groups: list[Mask] = attrs.Factory(list)
    undo: Callable[[Array], Array] = np.asarray
    regression: Regression = attrs.field(init=False)
    row_weights: Array | None = None
    volatility_probability: float = 0.0
    descriptions: list[tuple[int, str, str]] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    @functools.cached_property
    def unit_roots(self) -> UnitRoots:
        """The random walks in what the regression leaves."""
        return find_unit_roots(self.regression.fit.residuals, self.rows)

    @property
    def unclaimed(self) -> Mask:
        """The series whose kind of value, and so whose scale, is still to be found."""
        return np.array([isinstance(c, str) and c == "auto" for c in self.options.transform])

    def claim(self, series: Mask, scale: str | None = None) -> None:
        """Settle the scale of these series."""
        for j in np.flatnonzero(series):
            self.options.transform[j] = scale

    def describe(
        self, kind: str, series: Array | Indices | Mask, detail: Callable[[int], str]
    ) -> None:
        """Add a row to `adjustments_` for each of these series."""
        self.descriptions += [(j, kind, detail(j)) for j in np.flatnonzero(series).tolist()]

    def warn(self, series: Mask, text: str) -> None:
        """Warn of these series, if there are any. Their names replace `{}`."""
        if names := [self.names[j] for j in np.flatnonzero(series).tolist()]:
            self.warnings.append(text.format(listed(names)))

    def when(self, row: int) -> str:
        """The time of a row, in words."""
        if self.times is None:
            return f"step {self.rows.position[row] + 1}"
        return str(self.times[row]).removesuffix(" 00:00:00")


@attrs.define(eq=False, kw_only=True)
class NewRun:
    """A run to predict from, which each adjustment changes in its turn.

    The (N, K + steps ahead) `values` lie at `times` on the fit's clock, which are only a guess
    unless the run is `placed`. The `model` will see `values` less
    `baseline`, with a state for each of the `levels` that it must estimate. `doubt` is the
    variance of what the baseline lacks.
    """

    fitted: "Adjustments"
    names: Sequence[Hashable]
    n_rows: int
    values: Array
    times: Array
    placed: bool
    model: StateSpaceModel
    baseline: Array
    doubt: Array
    levels: Levels


class Adjustment:
    """One thing that is done to the series. An instance holds what predictions need of it.

    A new adjustment is a subclass in a file of its own, and a field of `Adjustments`.
    """

    # The kinds of row that it adds to `adjustments_`.
    TRAITS: ClassVar[Mapping[str, Trait]] = {}
    # Whether it acts on the values themselves, before `Search.regression` exists.
    ON_VALUES: ClassVar[bool] = False
    # The place in a saved model of each field that has a number from 0 up for every series.
    SAVED: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def revise(cls, search: Search) -> None:
        """Improve the regression. Traits hide each other, so this has several turns."""

    @classmethod
    def find(cls, search: Search) -> Self:
        """Decide, change the table, and say what was done."""
        raise NotImplementedError

    def apply(self, run: NewRun) -> None:
        """Do the same to new data."""

    def restore(self, parts: Array) -> None:
        """Keep predictions possible: (3, N, T) means, lower and upper ends in the data's units."""

    def encode(self) -> dict[str, Any]:
        """Plain data for a saved model, by place."""
        return {place: getattr(self, name).tolist() for name, place in self.SAVED.items()}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        """Read it back, for n series."""
        return cls(**{name: node.at(place).amounts(n) for name, place in cls.SAVED.items()})


class Recording(Adjustment):
    """A trait of how values were recorded. A saved model leaves out fields of zeros."""

    ON_VALUES = True

    def encode(self) -> dict[str, Any]:
        return {place: values for place, values in super().encode().items() if any(values)}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        fields: dict[str, Array] = {name: np.zeros(n) for name in cls.SAVED}
        for name, place in cls.SAVED.items():
            section, key = place.split(".")
            if section in node.value and key in node[section].of(dict):
                fields[name] = node.at(place).array((n,))
        return cls(**fields)
