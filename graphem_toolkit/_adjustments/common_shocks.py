"""Shocks that hit every run of a panel at one time: the time effects of a two-way model."""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import fdtrc

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.rows import Indices, mean, n_seen, ratio
from graphem_toolkit._common.node import Node

# With fewer runs at a usual time, their mean holds too much of each one's own movement.
_FEWEST_RUNS = 4
# The false alarms of the F-test in a table.
_LEVEL = 1e-4
# The common part must be this share of the shocks' variance, or it could fake no edge.
_LEAST_SHARE = 0.05


@attrs.frozen(eq=False)
class CommonShocks(Adjustment):
    """The (N, M) effects at M sorted `times` of the fit's clock. M is 0 if there are none."""

    TRAITS: ClassVar = {
        "common": Trait(
            "Shocks that hit all runs at once in {}, and these look like edges",
            "Removed the shocks that the runs share from {}",
        )
    }

    times: Array
    effects: Array

    @classmethod
    def find(cls, search: Search) -> Self:
        rows, regression, options = search.rows, search.regression, search.options
        none = cls(np.zeros(0), np.zeros((len(search.names), 0)))
        forced = "common" in options.forced
        if not (forced or ("common" in options.sought and len(rows.lengths) >= _FEWEST_RUNS)):
            return none
        times, at, n_runs = np.unique(rows.clock, return_inverse=True, return_counts=True)
        if forced and n_runs.max() < 2:
            raise InputError("baseline has 'common', but no two runs share a time; leave it out.")
        # Rows that are only counted from zero in each run need not be simultaneous.
        timed = rows.dated or (rows.unit == "numbers" and times[0] != 0)
        shared = timed and np.median(n_runs[at]) >= _FEWEST_RUNS
        if not (forced or (shared and _differ(regression.fit.errors.shocks, at))):
            return none
        # All series lose them, because the edges pass one's common shocks on to the others.
        u = regression.fit.residuals
        sums, counts = _by_time(u - mean(u), at)
        effects = ratio(sums, counts) * (counts > 1)
        regression.fit = regression.fit._replace(residuals=u - effects[:, at])
        effects *= regression.unit
        search.removed += effects[:, at]
        search.spent += effects.any(1)
        detail = "the runs' mean at each time, with a standard deviation of {:.3g}"
        search.describe("common", effects.std(1), lambda j: detail.format(effects[j].std()))
        return cls(times - times[0], effects)

    def apply(self, run: NewRun) -> None:
        if len(self.times):
            slack = run.fitted.clock.step / 1000
            at = np.minimum(self.times.searchsorted(run.times - slack), len(self.times) - 1)
            known = run.placed & (np.abs(self.times[at] - run.times) < slack)
            run.baseline += self.effects[:, at] * known
            run.doubt += np.outer(self.effects.var(1), ~known) * np.isnan(run.values)

    def encode(self) -> dict[str, Any]:
        parts = {"common.times": self.times.tolist(), "common.effects": self.effects.tolist()}
        return parts if len(self.times) else {}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        if "common" not in node.value:
            return cls(np.zeros(0), np.zeros((n, 0)))
        times = node.at("common.times").amounts(len(node.at("common.times").entries()))
        return cls(times, node.at("common.effects").array((n, len(times))))


def _by_time(x: Array, at: Indices) -> tuple[Array, Array]:
    """The sum and the number of each series' values at each time."""
    times = pd.DataFrame(x.T).groupby(at)
    return times.sum().to_numpy().T, times.count().to_numpy(float).T


def _differ(shocks: Array, at: Indices) -> bool:
    """Whether any series' shocks differ between times, by an analysis of variance."""
    sums, counts = _by_time(shocks := shocks - mean(shocks), at)
    between, n_times = ratio(sums**2, counts).sum(1), (counts > 0).sum(1)
    above, below = np.maximum(n_times - 1, 1), np.maximum(n_seen(shocks) - n_times, 1)
    F = ratio(between / above, (np.nansum(shocks**2, axis=1) - between) / below + 1e-12)
    large = (F - 1) * above > _LEAST_SHARE * below
    return bool((large & (fdtrc(above, below, F) < _LEVEL / len(shocks))).any())
