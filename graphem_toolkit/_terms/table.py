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
    def units(self) -> Array:
        """A weight times this is the target's response to a shock of the node, both typical."""
        spread = np.sqrt(self.variances)
        return np.broadcast_to((spread / spread[:, None])[:, None], self.shape)

    @property
    def imagined_counts(self) -> Array:
        """(p + 1,). The terms at each lag that a learned rate counts beside the real ones."""
        return np.asarray(1 / np.maximum(np.arange(self.shape[1]), 1) ** 2)

    def by_pair(self, values: Any) -> Any:
        """The greatest of each pair's values, which must not be negative."""
        pairs = values.max(1)
        for node in np.flatnonzero(self.nonlinear):
            source = self.sources[node]
            pairs[:, source], pairs[:, node] = np.maximum(pairs[:, source], pairs[:, node]), 0
        return pairs

    def by_term(self, pairs: Any) -> Any:
        """Give each term the value of its pair."""
        return np.broadcast_to(pairs[:, None, self.sources], self.shape)

    def completed(self, support: Mask) -> Mask:
        """Add the other columns of each feature, and the linear term that holds its mean slope."""
        support = support.copy()
        for node in np.flatnonzero(self.nonlinear):
            support[..., node] = support[..., self.leaders[node]]
            support[..., self.sources[node]] |= support[..., node]
        return support

    def flat(self, array: Any) -> Any:
        """An array over the terms as a transition matrix, which starts at the first lag."""
        return np.broadcast_to(array, self.shape)[:, self.first_lag :].reshape(self.shape[0], -1)

    def whole(self, transition: Any) -> Any:
        """Undo `flat`."""
        array = np.zeros(self.shape, transition.dtype)
        array[:, self.first_lag :] = transition.reshape(len(array), -1, len(array))
        return array
