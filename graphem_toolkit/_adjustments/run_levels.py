"""Runs that each have a level of their own. A prediction estimates it again."""

from typing import ClassVar, Self

import attrs
import numpy as np
from scipy.special import fdtrc

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.intercepts import intercepts, is_short_panel
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.rows import Mask, Rows, mean, n_seen, ratio, zeroed

# The false alarms of the F-test in a table, and in each series once the table has levels.
_TABLE_LEVEL, _SERIES_LEVEL = 0.005, 0.05
# Few runs are cut into more blocks, of at least this many rows, to give the test this many degrees.
_SHORTEST_BLOCK, _DEGREES = 10, 30


@attrs.frozen(eq=False)
class RunLevels(Adjustment):
    """For each series the variance of the runs' levels, or 0 if they share one."""

    TRAITS: ClassVar = {
        "runs": Trait(
            "Runs at different levels in {}, and such levels look like edges",
            "Removed each run's own level from {}",
        )
    }
    SAVED: ClassVar = {"variances": "levels.between_runs"}

    variances: Array

    @classmethod
    def revise(cls, search: Search) -> None:
        regression = search.regression
        if is_short_panel(len(search.names), search.rows):
            return
        if "runs" in search.options.sought and not regression.centred.any():
            regression.centred = _differing(regression.fit.residuals, search.rows)
            if regression.centred.any():
                # The components found so far may have stood in for the levels.
                regression.components = search.options.components(regression.grid)
                regression.fit = regression.estimate(regression.components)

    @classmethod
    def find(cls, search: Search) -> Self:
        short = is_short_panel(len(search.names), search.rows)
        variances = _remove_intercepts(search) if short else _centre(search)
        detail = "each run's own level, with a standard deviation of {:.3g}"
        search.describe("runs", variances, lambda j: detail.format(variances[j] ** 0.5))
        return cls(variances)

    def apply(self, run: NewRun) -> None:
        run.levels.spread += self.variances


def _remove_intercepts(search: Search) -> Array:
    """Remove the levels of short runs, and return their variances."""
    regression, rows, options = search.regression, search.rows, search.options
    u = regression.fit.residuals + rows.spread(regression.fit.levels)
    variances = np.zeros(len(u))
    used, forced = (n_seen(u) > 0) & ~search.differenced, "runs" in options.forced
    wanted = (forced or "runs" in options.sought) and used.any()
    if wanted and (found := intercepts(u[used], rows, forced=forced)):
        (means, draws, spreads), unit = found, regression.unit[used]
        search.removed[used] += rows.spread(means) * unit
        search.values[used] -= rows.spread(draws) * unit
        search.spent[used] += 1
        variances[used] = spreads * unit[:, 0] ** 2
    return variances


def _centre(search: Search) -> Array:
    """Remove the levels of longer runs, and return their variances."""
    regression, rows, u = search.regression, search.rows, search.regression.fit.residuals
    present = rows.means(np.ones(u.shape), ~np.isnan(u)) > 0
    centred = regression.centred & present.any(1) & ~search.differenced
    levels = np.where(present & centred[:, None], regression.fit.levels, np.nan)
    levels = zeroed(levels - mean(levels)) * regression.unit
    if centred.any():
        chance = _jackknife(u, rows) * regression.unit * centred[:, None]
        search.removed += rows.spread(levels)
        search.values = search.values + rows.spread(chance)
        search.spent += (present.sum(1) - 1) * centred
    return ratio(np.vecdot(levels, levels), present.sum(1) - 1)


def _differing(u: Array, rows: Rows) -> Mask:
    """The series whose runs differ more than the blocks of a run do: a nested analysis of variance.

    A response that rises and falls within a run, as in experiments on genes, is thus no level.
    """
    R, K = len(rows.lengths), int(np.median(rows.lengths))
    if R < 2 or K < 4:
        return np.zeros(len(u), bool)
    B = int(np.clip(1 + _DEGREES // R, 2, max(K // _SHORTEST_BLOCK, 2)))
    lengths = np.diff(rows.lengths[:, None] * np.arange(B + 1) // B)
    blocks, run = Rows(lengths[lengths > 0], rows.clock, rows.unit), np.nonzero(lengths)[0]
    x, seen = zeroed(u), ~np.isnan(u)
    n_run, n_block = (np.add.reduceat(seen, r.starts, axis=1, dtype=float) for r in (rows, blocks))
    means = rows.means(x, seen)
    between = np.vecdot(n_run, (means - mean(u)) ** 2)
    within = np.vecdot(n_block, (blocks.means(x, seen) - means[:, run]) ** 2)
    above = np.maximum((n_run > 0).sum(1) - 1, 1)
    below = np.maximum((n_block > 0).sum(1) - above - 1, 1)
    F = ratio(between / above, within / below + 1e-12)
    # What an AR(1) would give. Its memory is doubled, as noise and centring hide some.
    rho = np.sqrt(np.minimum(ar.correlation(u - rows.spread(means), rows)[:, 0], 1 - 1e-3))
    whole, part = (
        (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**n) / n / (1 - rho) ** 2 for n in (K, K / B)
    )
    found = fdtrc(above, below, F * (B * part - whole) / whole / (B - 1)) < _TABLE_LEVEL / len(u)
    return np.asarray(found.any() & (fdtrc(above, below, F) < _SERIES_LEVEL))


def _jackknife(u: Array, rows: Rows) -> Array:
    """Something with the covariance of what centring took from each run by chance, (N, R).

    Centring K steps biases the weights by about 1 / K (Nickell 1981), which many runs make
    significant. The contrast of a run's halves varies as its mean does, so adding it undoes that.
    """
    x, seen = zeroed(u), ~np.isnan(u)
    early = 2 * rows.position < rows.end - rows.first
    share = rows.means(early * np.ones(u.shape), seen)
    contrast = rows.means(x, seen & early) - rows.means(x, seen & ~early)
    return np.asarray(contrast * np.sqrt(share * (1 - share)))
