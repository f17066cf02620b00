"""Series that are random walks. The model is one of their changes."""

from typing import ClassVar, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.bounds import two_valued
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.rows import Mask, Rows, as_mask, n_seen, ratio

# By chance a regression on w walks gains up to about this times w, and their best mix twice that.
_SPURIOUS_GAIN = 2
# The test for ties needs this many rows for each series in it.
_ROWS_PER_SERIES = 10


@attrs.frozen(eq=False)
class Differencing(Adjustment):
    """Which series are replaced by their changes."""

    TRAITS: ClassVar = {
        "difference": Trait(
            "A unit root in {}, and edges among series that wander can be spurious unless their "
            "changes are fitted (data.diff(), or --difference)",
            "Modelled the changes of {}",
        )
    }
    SAVED: ClassVar = {"series": "levels.differenced"}

    series: Mask = attrs.field(converter=as_mask)

    @classmethod
    def find(cls, search: Search) -> Self:
        options, u = search.options, search.regression.fit.residuals
        counters = search.differenced.copy()
        if "difference" in options.forced:
            search.differenced |= n_seen(u) > 0
        elif "difference" in options.sought and "drift" not in options.forced:
            walks = search.unit_roots.walks & ~search.differenced & ~two_valued(search.values)
            scattered = walks & ~search.rows.adjacent(u)
            search.warn(
                scattered,
                "The series {} wander without a level, but have too many gaps to be differenced. "
                "Their edges are less sure than their probabilities say.",
            )
            walks &= ~scattered
            tied = bool(walks.any()) and _cointegrated(u, walks, search.rows)
            search.differenced |= walks & (not tied)
            search.warn(
                walks & tied,
                "The series {} wander without a level, but their levels are tied to others, so "
                "they were not differenced. Their edges are less sure than their probabilities "
                "say.",
            )
        detail = "it wanders with no level to return to, so its changes are modelled"
        search.describe("difference", search.differenced & ~counters, lambda _: detail)
        return cls(search.differenced)

    def apply(self, run: NewRun) -> None:
        run.levels.summed |= self.series
        run.levels.unknown |= self.series


def _cointegrated(u: Array, walks: Mask, rows: Rows) -> bool:
    """Whether the walks' levels predict any series, so that differencing would cut links.

    The error-correction regression takes each series, or its change if it is a walk, on the walks'
    last levels, two of their changes, and the other series. A tie can show in a mix of series and
    hardly in any one, so the largest eigenvalue of Johansen (1991) is tested too.
    """
    x = ar.filled(u, walks[:, None] * ar.LONGEST_MEMORY, rows)
    before = [rows.lagged(x, lag) for lag in (1, 2, 3)]
    w, usable = int(walks.sum()), rows.position > 0
    if (n := int(usable.sum())) < _ROWS_PER_SERIES * w:
        return False
    changes = (before[0] - before[1])[walks], (before[1] - before[2])[walks]
    rest = before[0][~walks & (n > _ROWS_PER_SERIES * len(u))]
    X = np.vstack([before[0][walks], *changes, rest, np.ones(len(usable))]) * usable
    targets = (x - before[0] * walks[:, None]) * usable * ~np.isnan(u)
    inverse = ar.solve(X @ X.T, np.eye(len(X)))
    b = targets @ X.T @ inverse
    left, explained = targets - b @ X, b[:, :w] @ ar.solve(inverse[:w, :w], b[:, :w].T)
    noise, among = left @ left.T / max(n - len(X), 1), np.ix_(walks, walks)
    single = ratio(np.diagonal(explained), np.diagonal(noise)).max() / 2
    joint = np.linalg.eigvals(ar.solve(noise[among], explained[among])).real.max() / 2
    chance = _SPURIOUS_GAIN * w
    return bool(max(single - chance, joint - 2 * chance) > ar.penalty(n, 2, len(u)))
