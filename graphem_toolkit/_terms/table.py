"""The table of all the terms that a model may hold, with their prior odds and bounds."""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from graphem_core import Entrywise
from graphem_core._checks import Array, Mask

Indices = NDArray[np.intp]
# A term's source is another series, its own target, or an input or a hidden driver.
CROSS, OWN, EXOGENOUS = range(3)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class TermTable:
    """A term is a weight times the value of one of M nodes, some steps ago.

    The nodes are the N series, the inputs, the columns of the features, and the hidden drivers.
    Arrays over the terms are (M, p + 1, M), as ``[target, lag, node]`` with lags from 0. Arrays
    over the pairs are (M, M), as ``[target, source]``, where a feature counts for its series.

    Attributes
    ----------
    n_series : int
    first_lag : 0 or 1
        The earliest lag at which any term may exist.
    sources : (M,)
        The node that each node is a function of. Only a feature's differs from itself.
    partners : (M,)
        The second series of a feature that has two, and otherwise the same as `sources`.
    delays : (M,)
        The steps by which a node is the past of its source. It is zero for all but long delays.
    leaders : (M,)
        The first of the nodes that are selected together with each node.
    variances : (M,)
        A typical variance of each node's shocks.
    allowed, required : (M, p + 1, M)
        The terms that may exist, and those that selection leaves alone.
    penalty : Entrywise
        The bounds of the weights, and their l1 and l2 penalties: numbers, or one for each term.
    prior_log_odds : (M, M)
        That a pair is linked. NaN leaves them to be learned from the data.
    """

    n_series: int
    first_lag: int
    sources: Indices
    partners: Indices
    delays: Indices
    leaders: Indices
    variances: Array
    allowed: Mask
    required: Mask
    penalty: Entrywise
    prior_log_odds: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array over the terms."""
        return self.allowed.shape

    @functools.cached_property
    def kinds(self) -> Indices:
        """CROSS, OWN or EXOGENOUS, for each term."""
        own = self.sources == np.arange(len(self.sources))[:, None]
        kinds = np.where(own, OWN, np.where(self.sources < self.n_series, CROSS, EXOGENOUS))
        return np.broadcast_to(kinds[:, None], self.shape)

    @functools.cached_property
    def nonlinear(self) -> Mask:
        """(M,). The nodes that are columns of a feature."""
        return np.asarray(self.sources != np.arange(len(self.sources)))

    @property
    def feature_columns(self) -> list[Indices]:
        """The nodes of each feature, in the order of the features."""
        leaders = np.unique(self.leaders[self.nonlinear])
        return [np.flatnonzero(self.leaders == leader) for leader in leaders]

    @functools.cached_property
    def optional(self) -> Mask:
        """The terms of the pairs of different series that selection decides on."""
        required = self.by_pair(self.required)[:, None, self.sources]
        return np.asarray(self.allowed & (self.kinds == CROSS) & ~required)

    @functools.cached_property
    def in_use(self) -> tuple[Indices, Indices]:
        """The rows and the columns of `flat` that belong to the series, or hold any term."""
        series = np.arange(self.shape[0]) < self.n_series
        held = self.flat(self.allowed | (series[:, None, None] & series))
        return np.flatnonzero(held.any(1)), np.flatnonzero(held.any(0))

    @functools.cached_property
    def units(self) -> Array:
        """A weight times this is the target's response to a shock of the node, both typical."""
        spread = np.sqrt(self.variances)
        return np.broadcast_to((spread / spread[:, None])[:, None], self.shape)

    @property
    def imagined_counts(self) -> Array:
        """(p + 1,). The terms at each lag that a learned rate counts beside the real ones."""
        return np.asarray(1 / np.maximum(np.arange(self.shape[1]), 1) ** 2)

    def by_pair(self, values: Any, *, partners: bool = True) -> Any:
        """The greatest of each pair's values, which must not be negative.

        A feature of two series counts for both, or without `partners` for the first alone.
        """
        pairs = values.max(1)
        if (nodes := np.flatnonzero(self.nonlinear)).size:
            for series in (self.sources, self.partners)[: 1 + partners]:
                np.maximum.at(pairs.T, series[nodes], pairs.T[nodes])
            pairs[:, nodes] = 0
        return pairs

    def by_term(self, pairs: Any) -> Any:
        """Give each term the value of its pair."""
        return np.broadcast_to(pairs[:, None, self.sources], self.shape)

    def completed(self, support: Mask) -> Mask:
        """Add the other columns of each feature, and the linear terms that hold its mean slopes."""
        support = support[..., self.leaders]
        for node in np.flatnonzero(self.nonlinear & (self.delays == 0)):
            support[..., [self.sources[node], self.partners[node]]] |= support[..., [node]]
        return support

    def beside(self, linear: Mask) -> Mask:
        """For each term, whether these linear terms include those that hold its mean slopes."""
        return np.asarray(
            (linear[..., self.sources] & linear[..., self.partners]) | (self.delays > 0)
        )

    def flat(self, array: Any) -> Any:
        """An array over the terms as a transition matrix, which starts at the first lag."""
        return np.broadcast_to(array, self.shape)[:, self.first_lag :].reshape(self.shape[0], -1)

    def whole(self, transition: Any) -> Any:
        """Undo `flat`."""
        array = np.zeros(self.shape, transition.dtype)
        array[:, self.first_lag :] = transition.reshape(len(array), -1, len(array))
        return array
