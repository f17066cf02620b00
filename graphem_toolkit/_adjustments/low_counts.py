"""Counts that a trend has led to zero. They cannot fall further, so they follow nothing."""

from typing import Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.components import SHORTEST
from graphem_toolkit._adjustments.interface import Adjustment, Search
from graphem_toolkit._adjustments.rows import mean, n_seen

# A series is left whole unless its trend spans this many mean distances from the baseline.
_STEEP = 4
# No transform makes a series Gaussian if more than this share of it is zero.
_MOST_ZEROS = 0.2


@attrs.frozen
class LowCounts(Adjustment):
    """In the lower half of a steep trend, rows whose baseline is under one count become gaps."""

    @classmethod
    def revise(cls, search: Search) -> None:
        regression, options = search.regression, search.options
        grid = regression.grid
        allowed = "trend" in options.sought | options.forced and grid.size >= SHORTEST
        if not (allowed and search.zeros.any()):
            return
        # The zeros bend the trend, so the search may have missed it.
        components = [*(c for c in regression.components if c.kind != "trend"), grid.trend]
        fit = regression.estimate(components, weights=np.ones(regression.y.shape))
        X = grid.design(components)
        course: Array = fit.coefficients[:, : len(X)] @ X * regression.unit
        course = search.undo(course + mean(search.values - course + 0 * fit.residuals))
        slopes = fit.coefficients[:, len(X) - 1, None]
        steep = np.abs(slopes) > _STEEP * mean(np.abs(fit.residuals))
        counts = np.where(search.zeros, np.nan, search.undo(search.values))
        low = course < np.fmin.reduce(counts, axis=1, keepdims=True)
        low &= (
            steep & search.zeros.any(1, keepdims=True) & (slopes * (X[-1] - np.median(X[-1])) < 0)
        )
        regression.update(y=np.where(low, np.nan, regression.y))

    @classmethod
    def find(cls, search: Search) -> Self:
        y = search.regression.y
        low = np.isnan(y) & ~np.isnan(search.values) & (n_seen(y) > 0)[:, None]
        search.values = np.where(low, np.nan, search.values)
        search.warn(
            (search.zeros & ~low).sum(1) > _MOST_ZEROS * n_seen(search.values),
            "More than a fifth of the values of {} are zero, which no transform makes Gaussian. "
            "Their edges are less sure than their probabilities say; sum over longer steps.",
        )
        search.warn(
            low.sum(1) > 0,
            "The trends of {} lead so low that mostly zeros are left, which say little. "
            "The fit took those readings as missing.",
        )
        return cls()
