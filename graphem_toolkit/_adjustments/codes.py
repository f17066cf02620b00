"""Numbers such as -999 that stand for a missing value. They would hide every other trait."""

from typing import Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.autoregression import FEWEST
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search
from graphem_toolkit._adjustments.rows import Mask, quantile

# A value that recurs is a code if it lies this many times further out than any other reading.
_RECURRING = 6
# One that comes only once may be the peak of a flood, so it must lie further out still.
_SINGLE = 20


@attrs.frozen
class MissingCodes(Adjustment):
    """Codes become gaps, and are listed among the outliers."""

    ON_VALUES = True

    @classmethod
    def find(cls, search: Search) -> Self:
        if search.options.outliers:
            search.outliers |= _codes(search.values)
            search.values = np.where(search.outliers, np.nan, search.values)
        return cls()

    def apply(self, run: NewRun) -> None:
        if run.fitted.outliers.sought:
            codes = _codes(run.values[:, : run.n_rows])
            # A first wild value in the last row may be real: only the next row can tell.
            codes[:, -1] &= codes[:, :-1].any(1)
            run.values[:, : run.n_rows][codes] = np.nan


def _codes(y: Array) -> Mask:
    """The cells with a series' lowest or highest value, if that is absurdly far from all others."""
    found = np.zeros(y.shape, bool)
    middle, spread = quantile(y, 1 / 2)[:, 0], (quantile(y, 2 / 3) - quantile(y, 1 / 3))[:, 0]
    for end in (np.fmin, np.fmax):
        extreme = end.reduce(y, axis=1)
        rare = (spread > 0) & (np.abs(extreme - middle) > _RECURRING * spread)
        # A common value is a state, such as a machine at rest, unless it is all nines.
        nines = [f"{abs(x):.7g}".startswith("99") and not f"{x:.7g}".strip("-.9") for x in extreme]
        for j in np.flatnonzero(rare | nines):
            cells = y[j] == extreme[j]
            if len(rest := y[j, ~cells & ~np.isnan(y[j])]) >= FEWEST:
                extent = max(np.abs(end.reduce(rest) - np.median(rest)), rest.std())
                far = _RECURRING if cells.sum() > 1 else _SINGLE
                found[j] |= cells & (np.abs(rest - extreme[j]).min() > far * extent > 0)
    return found
