"""A fit's edges, free of units."""

import functools
from collections.abc import Hashable

import attrs
import numpy as np
from numpy.typing import NDArray

from graphem_core._checks import Array, Mask
from graphem_toolkit._result.fitted import CLEAR, Fitted

Indices = NDArray[np.intp]


@attrs.frozen(eq=False)
class Network:
    """The M nodes are the N series, and then the inputs and the hidden drivers.

    Attributes
    ----------
    kinds : for each node "series", "input" or "hidden".
    strengths : (p + 1, N, M), ``[lag, target, source]``: weight * sd(source) / sd(target). An edge
        with a form has no sign, and this is the root mean square of all its terms over sd(target).
    forms : those of the edges that are no straight lines, by (lag, target, source).
    undirected : (N, N), the links at lag 0 that have a strength each way and no direction.
    probabilities : (N, N), if the fit has them.
    clear : (p + 1, N, M - N), the effects of the other nodes that chance does not explain.
    """

    nodes: list[Hashable]
    kinds: list[str]
    strengths: Array
    forms: dict[tuple[int, ...], str]
    undirected: Mask
    probabilities: Array | None
    clear: Mask

    @classmethod
    def of(cls, fitted: Fitted) -> "Network":
        """The network that a fit found."""
        terms, inputs, drivers = fitted.terms, fitted.inputs, fitted.drivers
        N, slopes = len(fitted.names), terms.slopes
        scales = np.r_[fitted.scales, inputs.scales, np.ones(len(drivers))]
        strengths = terms.dense(slopes)[:N].swapaxes(0, 1) * (scales / fitted.scales[:, None])
        forms: dict[tuple[int, ...], str] = {}
        for at, rows in terms.shown.dropna(subset="curve").groupby(["lag", "target", "source"]):
            parts = rows["weight"] / scales[rows["target"]]
            strengths[at], forms[at] = (
                np.linalg.norm([strengths[at], *parts]),
                " + ".join(rows["form"]),
            )
        return cls(
            fitted.nodes,
            ["series"] * N + ["input"] * len(inputs.names) + ["hidden"] * len(drivers),
            strengths,
            forms,
            terms.undirected,
            terms.probabilities,
            np.abs(terms.dense(slopes, "z")[:N, :, N:]).swapaxes(0, 1) > CLEAR,
        )

    @property
    def names(self) -> list[Hashable]:
        """Those of the series."""
        return self.nodes[: len(self.undirected)]

    @functools.cached_property
    def between(self) -> Array:
        """(p + 1, N, N). The strengths among the series, without the self-links."""
        N = len(self.names)
        return np.asarray(self.strengths[:, :, :N] * ~np.eye(N, dtype=bool))

    def edges(self) -> Indices:
        """Rows of (lag, target, source), strongest first: no self-links, and each link once."""
        between = self.between.copy()
        between[0, np.triu(self.undirected)] = 0
        return _strongest_first(between)

    def effects(self) -> Indices:
        """Such rows for the clear effects of the other nodes, each at its strongest lag."""
        sizes = np.abs(self.strengths[:, :, len(self.names) :])
        # A driver's main loadings define it, though its lags may leave each with a small z.
        hidden = np.array(self.kinds[len(self.names) :], str) == "hidden"
        sizes *= self.clear | hidden & (sizes >= sizes.max((0, 1)) / 2)
        best = sizes.argmax(0) == np.arange(len(sizes))[:, None, None]
        return np.asarray(_strongest_first(sizes * best) + np.array([0, 0, len(self.names)]))

    def ranking(self) -> Indices:
        """The series, by falling strength in and out."""
        sizes = np.abs(self.between).sum(0)
        return np.argsort(-(sizes.sum(0) + sizes.sum(1)), kind="stable")

    def shocks(self, most: int) -> Indices:
        """The series with most strength going out, strongest first, if they have any."""
        sizes = np.abs(self.between).sum((0, 1))
        return np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]


def _strongest_first(strengths: Array) -> Indices:
    order = np.argsort(-np.abs(strengths[strengths != 0]), kind="stable")
    return np.asarray(np.argwhere(strengths)[order])
