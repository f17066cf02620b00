"""A fit's edges, free of units."""

from collections.abc import Hashable

import attrs
import numpy as np
from numpy.typing import NDArray

from graphem_core._checks import Array
from graphem_toolkit._result.fitted import Fitted

Indices = NDArray[np.intp]


@attrs.frozen(eq=False)
class Network:
    """`strengths` is (p, N, N), ``[lag - 1, target, source]``: weight * sd(source) / sd(target)."""

    names: list[Hashable]
    strengths: Array

    @classmethod
    def of(cls, fitted: Fitted) -> "Network":
        """The network that a fit found."""
        N = len(fitted.names)
        return cls(fitted.names, fitted.strengths.reshape(N, -1, N).transpose(1, 0, 2))

    @property
    def between(self) -> Array:
        """The strengths without the self-links."""
        return np.asarray(self.strengths * (1 - np.eye(len(self.names))))

    def edges(self) -> Indices:
        """Rows of (lag - 1, target, source), strongest first, without the self-links."""
        between = self.between
        order = np.argsort(-np.abs(between[between != 0]), kind="stable")
        return np.asarray(np.argwhere(between)[order])

    def leading(self, most: int) -> Indices:
        """At most this many series, in the data's order: those with most strength in and out."""
        sizes = np.abs(self.between).sum(0)
        return np.sort(np.argsort(-(sizes.sum(0) + sizes.sum(1)), kind="stable")[:most])
