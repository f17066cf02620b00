"""A level that wanders slowly beside the dynamics. A prediction estimates it again."""

from typing import ClassVar, Self

import attrs
import numpy as np
from scipy import fft

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.rows import Rows, n_seen, zeroed
from graphem_toolkit._adjustments.unit_roots import SLOW

# At its crossing a drift is still half of the spectrum, so the cut lies this many times higher.
_CUT = 1.5
# The rounds of refilling gaps and volatile rows from the slow part.
_ROUNDS = 8


@attrs.frozen(eq=False)
class Drift(Adjustment):
    """The variance of a step of each series' drift, or 0."""

    TRAITS: ClassVar = {
        "drift": Trait(
            "A slow drift in {}, and series that drift seem to drive each other",
            "Removed a slow drift from {}",
        )
    }
    SAVED: ClassVar = {"variances": "levels.drift"}

    variances: Array

    @classmethod
    def find(cls, search: Search) -> Self:
        regression, options, rows = search.regression, search.options, search.rows
        u, unit = regression.fit.residuals, regression.unit
        if "drift" not in options.sought | options.forced or "difference" in options.forced:
            return cls(np.zeros(len(u)))
        roots = search.unit_roots
        drifts = (
            n_seen(u) > 0 if "drift" in options.forced else roots.drifts
        ) & ~search.differenced
        if drifts.any():
            # One cut for all, since series that are filtered alike keep their links.
            crossings = roots.crossings[drifts & (roots.crossings > 0)]
            crossing = np.median(crossings) if len(crossings) else 0
            cut = _CUT * float(np.clip(crossing, 2 * np.pi / rows.lengths.max(), SLOW))
            slow, n_cosines = _low_pass(u[drifts], regression.weights[drifts], cut, rows)
            search.removed[drifts] += slow * unit[drifts]
            search.spent[drifts] += n_cosines - 1
        variances = roots.variances * drifts * unit[:, 0] ** 2
        detail = "its level wanders, by random steps of about {:.2g} up or down"
        search.describe("drift", drifts, lambda j: detail.format(variances[j] ** 0.5))
        return cls(variances)

    def apply(self, run: NewRun) -> None:
        run.levels.steps += self.variances
        run.levels.unknown |= self.variances > 0


def _low_pass(u: Array, weights: Array, cut: float, rows: Rows) -> tuple[Array, int]:
    """The weighted least-squares fit of each run's cosines up to `cut`, and their number."""
    x, trust = zeroed(u), np.minimum(weights, 1) * ~np.isnan(u)
    slow, n = ar.filled(u, ar.correlation(u, rows), rows), 0
    for where, w in rows.by_length():
        part = slow[:, where]
        for _ in range(1 if (trust == 1).all() else _ROUNDS):
            part = fft.idct(fft.dct(part + trust[:, where] * (x[:, where] - part)) * (w <= cut))
        slow[:, where], n = part, n + int((w <= cut).sum()) * len(where)
    return slow, n
