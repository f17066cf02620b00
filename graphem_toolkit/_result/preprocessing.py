"""What was done to the series before the fit, as a result keeps it."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import attrs
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.finding import Adjusted
from graphem_toolkit._runs.timeline import Timeline

COLUMNS = {
    "table": ["series", "kind", "detail"],
    "outliers": ["run", "row", "time", "series", "value"],
    "shifts": ["time", "series", "size"],
}


@attrs.frozen(eq=False, kw_only=True)
class Preprocessing:
    """The parts of `Adjusted` that outlast the fit. A saved model has no `baselines`.

    `adjustments` is None where predictions have nothing to do. Every fit has a `timeline`.
    """

    adjustments: Adjustments | None = None
    table: pd.DataFrame = attrs.Factory(lambda: pd.DataFrame(columns=COLUMNS["table"]))
    outliers: pd.DataFrame = attrs.Factory(lambda: pd.DataFrame(columns=COLUMNS["outliers"]))
    shifts: pd.DataFrame = attrs.Factory(lambda: pd.DataFrame(columns=COLUMNS["shifts"]))
    baselines: list[Array] | None = None
    timeline: Timeline = attrs.Factory(Timeline)

    @classmethod
    def of(cls, adjusted: Adjusted | None) -> Self:
        """Keep what was found, if anything was."""
        if adjusted is None:
            return cls()
        lost = adjusted.departures and adjusted.departures.baseline.components
        if adjusted.table.empty and not (adjusted.adjustments.outliers.sought or lost):
            return cls()
        tables = {name: getattr(adjusted, name) for name in COLUMNS}
        kept = cls.keeping(adjusted.adjustments, tables)
        baselines = adjusted.baselines if adjusted.spent.any() else None
        return attrs.evolve(kept, baselines=baselines)

    @classmethod
    def keeping(cls, adjustments: Adjustments, tables: dict[str, pd.DataFrame]) -> Self:
        """Give the tables the same types, whether they were found or read."""
        typed: dict[str, Any] = {
            name: table.assign(series=table["series"].tolist())
            for name, table in tables.items()
            if len(table)
        }
        return cls(adjustments=adjustments, **typed)

    def on(self, timeline: Timeline, columns: Sequence[Hashable]) -> Self:
        """Add the timeline, and list its grid first among the adjustments of these columns."""
        table = self.table
        if rows := timeline.details(columns):
            rows += table[table["kind"] != "grid"].itertuples(index=False)
            table = pd.DataFrame(map(tuple, rows), columns=COLUMNS["table"])
        return attrs.evolve(self, timeline=timeline, table=table)

    def with_transform(self, choice: Any, names: Sequence[Hashable]) -> Self:
        """Offer the present value of the option `transform`, for plugins that a file only names."""
        if self.adjustments is None:
            return self
        transform = self.adjustments.transform.offered(choice, names)
        return attrs.evolve(self, adjustments=attrs.evolve(self.adjustments, transform=transform))
