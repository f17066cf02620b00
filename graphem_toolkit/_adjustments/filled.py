"""Values that were never measured: carried forward, stuck, or joined by straight lines.

A series that was filled repeats its value, or its change, far more often than its rounding
explains. Each stretch of repeats gets a p-value, and those that pass the false discovery rate of
Benjamini and Hochberg (1995) become gaps.
"""

from typing import ClassVar, Self

import attrs
import numpy as np
from scipy.ndimage import median_filter
from scipy.special import pdtrc

from graphem_core._checks import Array
from graphem_toolkit._adjustments.autoregression import FEWEST
from graphem_toolkit._adjustments.interface import NewRun, Recording, Search, Trait
from graphem_toolkit._adjustments.rows import Mask, Rows, as_mask, n_seen, ratio, rounding
from graphem_toolkit._common.words import count

# The chance of a false alarm in a series, and then the share of its gaps that may be false.
_ALARM, _FALSE_SHARE = 1e-6, 0.05
# A value that is repeated by chance more often than this is a state, which may last.
_STATE = 0.1
# The usual size of a step is the median of this many, since calm stretches round to ties.
_NEARBY = 9
# A measured series moves on at once from at least this share of its values. A set point does not.
_MOVING = 0.2
# Or this share of its values last equally long, to within the days by which months differ.
_REGULAR, _MONTHS = 0.7, 0.11


@attrs.frozen(eq=False)
class Filled(Recording):
    """Which series had values carried forward, and which had them interpolated."""

    TRAITS: ClassVar = {
        "filled": Trait(
            "Values that were not measured in {}{example}, which fake edges",
            "Took values that were not measured as missing in {}",
            "outliers",
        )
    }
    SAVED: ClassVar = {key: f"recording.{key}" for key in ("carried", "interpolated")}

    carried: Mask = attrs.field(converter=as_mask)
    interpolated: Mask = attrs.field(converter=as_mask)

    @classmethod
    def find(cls, search: Search) -> Self:
        y, rows, asked = search.values, search.rows, search.options.outliers
        counts, doubtful = np.zeros((2, len(y)), np.intp), np.zeros(len(y), bool)
        for order in (0, 1) if asked else ():
            cells, sure = np.zeros(y.shape, bool), np.zeros(len(y), bool)
            # A counter that stands still has counted nothing.
            for j in np.flatnonzero(~search.recoded):
                cells[j], sure[j] = _filled(y[j], order, rows)
            sure |= asked == "always"
            doubtful |= ~sure & (2 * cells.sum(1) > n_seen(y))
            cells[~sure] = False
            if order == 0 and cells.any():
                cells |= _stalled(y, cells, rows) & sure[:, None]
            y[cells], counts[order] = np.nan, cells.sum(1)

        def detail(j: int) -> str:
            ways = zip(counts[:, j].tolist(), ("repeated", "interpolated"), strict=True)
            parts = (count(n, f"{way} value") for n, way in ways if n)
            return f"{' and '.join(parts)} taken as missing"

        search.describe("filled", counts.sum(0), detail)
        search.warn(
            doubtful,
            "The values of {} hold still or run straight for uneven stretches, and were taken to "
            "be set that way. If they only fill the time between readings, pass outliers=True.",
        )
        return cls(*counts)

    def apply(self, run: NewRun) -> None:
        rows = Rows.of([run.n_rows], None)
        for order, known in enumerate((self.carried, self.interpolated)):
            sought = known | (run.fitted.outliers.sought & ~run.fitted.counters.series)
            for j in np.flatnonzero(sought):
                cells, sure = _filled(y := run.values[j, : run.n_rows], order, rows)
                y[cells & (sure or known[j])] = np.nan


def _stalled(y: Array, found: Mask, rows: Rows) -> Mask:
    """The cells of rows that repeat whole, which shows even in coarse values.

    The chance of such a row is the product of the series' rates of ties. Since calm spells break
    that rule, most of the cells that were `found` one series at a time must lie in these rows too.
    """
    steps = rows.changes(y)
    ties = (steps == 0) & (y != 0)
    whole, rates = ties & ~(np.abs(steps) > 0).any(0), ratio(ties.sum(1), n_seen(steps))
    chances = np.where(whole, rates[:, None], 1).prod(0)
    return np.asarray(whole & _discoveries(chances) & (whole[found].mean() > 1 / 2))


def _filled(y: Array, order: int, rows: Rows) -> tuple[Mask, bool]:
    """The cells that repeat a value (order 0) or lie on a line (1), and whether that is sure."""
    # Rounding leaves a second difference of up to two units.
    x, width = (rows.changes(y), 2.5 * rounding(y)) if order else (y, 0.0)
    repeats = np.abs(rows.changes(x)) <= width
    fresh = ~repeats & ~np.isnan(x)
    if not repeats.any() or fresh.sum() < 3:
        return np.zeros(len(y), bool), False
    values, stretch = x[fresh], fresh.cumsum() - 1
    lengths, steps = np.bincount(stretch[repeats], minlength=len(values)), np.diff(values)
    usual, unit = np.median(lengths), rounding(y)
    regular = usual > 0 and np.mean(np.abs(lengths - usual) <= _MONTHS * (usual + 1)) >= _REGULAR
    # A staircase, such as a column of years, is regular too.
    regular = regular and np.ptp(steps) > 2 * unit
    chances = _chances(values, lengths > 1, 2 * width, 2 * width or unit * regular)
    # At zero, and at either end of its range, a series rests.
    rests = np.isin(values, [0, values.min(), values.max()])
    found = _discoveries(np.where(rests | (chances > _STATE), 1, chances**lengths))
    if 2 * found.sum() > np.count_nonzero(lengths):  # so any repeat is more likely filled than not
        found = ~rests | regular
    moving = np.mean(lengths == 0) >= _MOVING and steps.min() < 0 < steps.max()
    sure = len(values) >= FEWEST and (regular or moving)
    return np.roll(repeats & found[stretch], -order), bool(sure)


def _chances(values: Array, held: Mask, width: float, spacing: float) -> Array:
    """For each stretch, the chance that the series repeats its value, to within a `width`.

    That is the `spacing` of the values over the reach of a step both ways. By default the spacing
    is measured at each value, since a gauge's may vary. Where the series keeps coming to a value,
    or to rest at it, the chance is that value's share of the visits or the rests within reach.
    """
    steps = np.abs(np.diff(values))
    reach = np.maximum(median_filter(np.r_[steps[0], steps], _NEARBY), width)
    distinct, place = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    spacings = spacing or np.maximum(gaps[:-1], gaps[1:])[place]
    chances = spacings / np.maximum(reach, 1e-300) / 2
    for counted in (held, np.ones_like(held)):
        others = np.sort(values[counted])
        same, near = (
            others.searchsorted(values + d, "right") - others.searchsorted(values - d) - counted
            for d in (width, reach)
        )
        chances = np.maximum(chances, same / np.maximum(near, 1))
    return np.asarray(np.minimum(chances, 1))


def _discoveries(p: Array) -> Mask:
    """The smallest p-values, if there are far more of them than Poisson's law allows."""
    ordered, ranks = np.sort(p), np.arange(1, len(p) + 1)
    expected = len(p) * ordered
    passes = (expected <= _FALSE_SHARE * ranks) & (pdtrc(ranks - 1, expected) < _ALARM)
    return np.asarray(p <= ordered[passes].max(initial=-1))
