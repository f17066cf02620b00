"""The adjustments of a fitted model: what it takes to predict in the user's own units."""

from typing import Any, Self, cast

import attrs

from graphem_toolkit._adjustments.angles import Angles
from graphem_toolkit._adjustments.averages import PeriodMeans, RollingMeans
from graphem_toolkit._adjustments.baseline import Baseline
from graphem_toolkit._adjustments.bounds import Bounds
from graphem_toolkit._adjustments.clock import Clock
from graphem_toolkit._adjustments.codes import MissingCodes
from graphem_toolkit._adjustments.common_shocks import CommonShocks
from graphem_toolkit._adjustments.counters import Counters
from graphem_toolkit._adjustments.differencing import Differencing
from graphem_toolkit._adjustments.drift import Drift
from graphem_toolkit._adjustments.filled import Filled
from graphem_toolkit._adjustments.interface import Adjustment
from graphem_toolkit._adjustments.low_counts import LowCounts
from graphem_toolkit._adjustments.outliers import Outliers
from graphem_toolkit._adjustments.run_levels import RunLevels
from graphem_toolkit._adjustments.totals import References, Totals
from graphem_toolkit._adjustments.transform import Transform
from graphem_toolkit._adjustments.volatility import Volatility
from graphem_toolkit._common.node import Node


@attrs.frozen(eq=False, kw_only=True)
class Adjustments:
    """The clock of the fit, and every adjustment in the order in which it is applied."""

    clock: Clock
    codes: MissingCodes
    counters: Counters
    filled: Filled
    angles: Angles
    totals: Totals
    rolling_means: RollingMeans
    period_means: PeriodMeans
    bounds: Bounds
    transform: Transform
    low_counts: LowCounts
    baseline: Baseline
    common_shocks: CommonShocks
    differencing: Differencing
    drift: Drift
    run_levels: RunLevels
    outliers: Outliers
    volatility: Volatility
    references: References

    @property
    def scales(self) -> list[str]:
        """The scale that each series' weights are on, such as "x" or "changes of log(x)"."""
        pairs = zip(self.transform.formulas, self.differencing.series, strict=True)
        return [f"changes of {scale}" if differenced else scale for scale, differenced in pairs]

    def encode(self) -> dict[str, Any]:
        """As plain data, for JSON. A dot in a place leads into an object."""
        data: dict[str, Any] = {}
        for part in attrs.astuple(self, recurse=False):
            for place, value in part.encode().items():
                section, _, key = place.rpartition(".")
                (data.setdefault(section, {}) if section else data)[key] = value
        return data

    @classmethod
    def decode(cls, data: Any, n: int) -> Self:
        """From plain data, for n series. Whatever is wrong with it raises an InputError."""
        node = Node(data, "adjustments.applied")
        return cls(**{field.name: field.type.decode(node, n) for field in attrs.fields(cls)})


ADJUSTMENTS: dict[str, type[Adjustment]] = {
    field.name: cast(Any, field.type)
    for field in attrs.fields(Adjustments)
    if field.type is not Clock
}
TRAITS = {kind: trait for each in ADJUSTMENTS.values() for kind, trait in each.TRAITS.items()}
