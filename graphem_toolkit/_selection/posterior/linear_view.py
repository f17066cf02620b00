"""A fit's linear terms as the user sees them, with each long delay at its own lag."""

import numpy as np

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior.candidate import Candidate


class LinearView:
    """Its `nodes` are the series, the inputs and the hidden drivers."""

    def __init__(self, fit: Candidate) -> None:
        self._table, self._held = fit.spec.terms, fit.nonzero
        self._reach = fit.spec.task.reach or 0
        self._late = self._held & (self._table.delays > 0)
        self.nodes = np.flatnonzero(~self._table.nonlinear)
        self.weights = self.of(np.where(self._held, fit.weights, 0))

    @property
    def delays(self) -> Mask:
        """Which of the `weights` are long delays."""
        return self.of(self._late) > 0

    def of(self, array: Array | Mask) -> Array:
        """From an array over all the fit's terms, one like `weights`."""
        target, lag, node = np.nonzero(self._late)
        lag, linear = lag + self._table.delays[node], array[self.nodes][..., self.nodes]
        more = max(lag.max(initial=self._reach) + 1 - linear.shape[1], 0)
        linear = np.pad(1.0 * linear, [(0, 0), (0, more), (0, 0)])
        linear[target, lag, self._table.sources[node]] = array[self._late]
        return np.asarray(linear, float)

    def covariance(self, target: int, whole: Array) -> Array:
        """From that of all of a target's weights, that of the linear ones, by lag and source."""
        table, (lag, node) = self._table, np.nonzero(self._held[target])
        order = np.lexsort([table.sources[node], lag + table.delays[node]])
        order = order[(~table.nonlinear | (table.delays > 0))[node[order]]]
        return np.asarray(whole[np.ix_(order, order)])
