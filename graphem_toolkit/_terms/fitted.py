"""The table of fitted terms, of which every table and matrix of a result is a view."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core._checks import Array, Mask
from graphem_toolkit._terms.features import Feature

LINEAR, DELAY, NO_PARTNER = "linear", "delay", -1
# Where a term is. The model holds every row's weight, except that of a REVERSE.
SHOWN = "shown"  # in the graph
REVERSE = "reverse"  # in the graph, as the other way of a link without direction
ECHO = "echo"  # its pair is left out of the graph, since it only cancels an indirect path
WEAK = "weak"  # its pair is left out for explaining too little; the weight is usually zero
UNSHOWN = "unshown"  # in the model alone, like the memory of a hidden driver
STATUSES = (SHOWN, REVERSE, ECHO, WEAK, UNSHOWN)
PLACE = ["target", "lag", "source"]
# Beyond this many pairs, their scores and probabilities keep seven digits, which halves a file.
LARGE = 200**2


class NonlinearTerm(NamedTuple):
    """``feature.values(y)[k - lag] @ coefficients``, a known input of the target's equation.

    `covariance` is that of the coefficients, and `z` the normal score of their Wald test.
    """

    feature: Feature
    target: int
    lag: int
    coefficients: Array
    covariance: Array
    z: float
    probability: float


@attrs.frozen(eq=False)
class Curve:
    """The function of its sources that a nonlinear term adds, and the covariance of its fit."""

    feature: Feature
    coefficients: Array
    covariance: Array

    def __call__(self, *sources: Array) -> Array:
        """Its value at the values of its source and any partner, in any shape. A gap gives zero."""
        x = np.stack(np.broadcast_arrays(*sources), -1)
        values = self.feature.at(x.reshape(-1, len(sources))) @ self.coefficients
        return values.reshape(x.shape[:-1])

    def of(self, y: Array) -> Array:
        """Its value for each row of an array (..., N) of all the series."""
        return self(*(y[..., j] for j in self.feature.sources))


@attrs.frozen(eq=False, kw_only=True)
class FittedTerms:
    """The structural model ``x_k = sum of terms + shock``, and the evidence for its graph.

    Its M nodes are the N series, then the inputs, then the hidden drivers. Inputs are no targets.

    Attributes
    ----------
    rows : DataFrame
        One for each term; the linear ones come first, in the order of `PLACE`. `target`, `source`
        and `partner` are positions of nodes. `form` is `LINEAR`, `DELAY` or the name of another
        term plugin, whose `weight` is the root mean square of what the term adds. `z` and
        `probability` are NaN where selection gave none. `share` is what the pair explains of its
        target. `status` is one of `STATUSES`. The others are `lag`, `directed`, and a nonlinear
        term's `curve`.
    n_lags : int
        p. It covers the long delays, which lie beyond the lags of the fit's state.
    n_inputs : int
    scores : (N, p, N) or (N, 1, N)
        The ranking of all possible edges, kept or not: at each lag from 1, or of whole pairs.
    probabilities : (N, N) or None
        That each pair is linked at any lag, whether or not it was kept.
    shock_covariance : (M, M)
    covariances : list of M square matrices, or None
        For each node, that of its entries of `structure` that are not zero, in their order.
    kurtosis : (N,) or None
        The excess kurtosis of each series' shocks, if it was measured.
    """

    rows: pd.DataFrame
    n_lags: int
    n_inputs: int
    scores: Array
    probabilities: Array | None
    shock_covariance: Array
    covariances: list[Array] | None
    kurtosis: Array | None = None

    @classmethod
    def from_arrays(
        cls,
        structure: Array,
        shock_covariance: Array,
        scores: Array,
        *,
        n_inputs: int = 0,
        edges: Array | None = None,
        z: Array | None = None,
        probabilities: Array | None = None,
        linked: Array | None = None,
        undirected: Mask | None = None,
        shares: Array | None = None,
        weak: Mask | None = None,
        echoes: Mask | None = None,
        covariances: list[Array] | None = None,
        nonlinear: Sequence[NonlinearTerm] = (),
        delays: Mask | None = None,
    ) -> Self:
        """Make the table from arrays over ``[target, lag, source]``, with lags from 0.

        Parameters
        ----------
        structure : (M, p + 1, M)
            Every linear weight of the model. Zero is no term.
        scores : (N, N), or (N, N * p) if each lag has its own
        edges : (N, p + 1, N), default all of `structure` among the series
            The weights that the graph shows. A link without direction has one each way.
        z : (N, p + 1, M) or (M, p + 1, M)
        probabilities : (N, N), or wider to cover inputs and hidden drivers as sources
        linked : (N, N), default `probabilities`
            That a pair is linked however weakly, which the pairs that are left out are given.
        undirected : (N, N)
            The links at lag 0 whose direction is unknown, both ways.
        shares, weak, echoes : (N, N)
            What each pair explains, and the probable pairs that the graph leaves out.
        nonlinear : list of NonlinearTerm
            Each needs the edge of its own target, lag and source, which holds its mean slope.
        delays : (N, p + 1, N)
            The terms that a fit holds as known inputs, and not among the lags of its state.
        shock_covariance, n_inputs, covariances
            As the attributes.
        """
        N, scores = len(scores), _rounded(scores)
        probabilities = None if probabilities is None else _rounded(probabilities)
        edges = structure[:N, :, :N] if edges is None else edges
        held = structure != 0
        present = held.copy()
        present[:N, :, :N] |= edges != 0
        if weak is not None:  # a pair that the model lacks too still needs a row
            present[:N, 1, :N] |= weak & ~present[:N, :, :N].any(1)
        target, lag, source = at = np.nonzero(present)
        edge = _pick(edges, at, 0.0)
        shown = (edge != 0) | ((target < N) & (source >= N))
        pair = target, source
        reasons = [shown & held[at], shown, _pick(echoes, pair, False), _pick(weak, pair, False)]
        rows = pd.DataFrame(
            {
                "target": target,
                "lag": lag,
                "source": source,
                "partner": NO_PARTNER,
                "form": np.where(_pick(delays, at, False), DELAY, LINEAR).astype(object),
                "weight": np.where(held[at], structure[at], edge),
                "z": _pick(z, at, np.nan),
                "probability": np.where(
                    shown | (linked is None),
                    *(_pick(x, pair, np.nan) for x in (probabilities, linked)),
                ),
                "directed": (lag > 0) | ~_pick(undirected, pair, False),
                "share": _pick(shares, pair, np.nan),
                "status": np.select(reasons, STATUSES[:4], UNSHOWN),
                "curve": None,
            }
        )
        return cls(
            rows=rows,
            n_lags=structure.shape[1] - 1,
            n_inputs=n_inputs,
            scores=scores.reshape(N, -1, N),
            probabilities=None if probabilities is None else probabilities[:N, :N],
            shock_covariance=shock_covariance,
            covariances=covariances,
        ).with_nonlinear(nonlinear)

    def with_nonlinear(self, terms: Sequence[NonlinearTerm]) -> Self:
        """Add a row for each of these terms. It has the status of the linear term beside it."""
        if not terms:
            return self
        own = pd.DataFrame(terms)[["target", "lag", "z", "probability"]].assign(
            curve=[Curve(term.feature, term.coefficients, term.covariance) for term in terms],
            source=[term.feature.sources[0] for term in terms],
            partner=[(*term.feature.sources, NO_PARTNER)[1] for term in terms],
            form=[term.feature.name for term in terms],
            weight=[np.linalg.norm(term.coefficients) for term in terms],
        )
        rows = own.merge(self.linear[[*PLACE, *self.rows.columns.difference(own.columns)]])
        if len(rows) < len(own) or not own["lag"].all():
            raise ValueError("A nonlinear term needs a lag from 1, and a linear term beside it.")
        return attrs.evolve(self, rows=pd.concat([self.rows, rows], ignore_index=True))

    @property
    def n_series(self) -> int:
        """N."""
        return len(self.scores)

    @property
    def states(self) -> NDArray[np.intp]:
        """The nodes that are modelled: all but the inputs."""
        N = self.n_series
        return np.delete(np.arange(len(self.shock_covariance)), slice(N, N + self.n_inputs))

    @property
    def linear(self) -> pd.DataFrame:
        """The rows that are a weight times a node's value."""
        return self.rows[self.rows["curve"].isna()]

    @property
    def nonlinear(self) -> pd.DataFrame:
        """The rows that have a `Curve`."""
        return self.rows[self.rows["curve"].notna()]

    @property
    def bends(self) -> pd.DataFrame:
        """The same, with a second row for a term of two series, in which they change places."""
        two = (rows := self.nonlinear)[rows["partner"] != NO_PARTNER]
        return pd.concat([rows, two.assign(source=two["partner"], partner=two["source"])])

    @property
    def delays(self) -> pd.DataFrame:
        """The linear rows that the fit's state-space model lacks."""
        return self.rows[self.rows["form"] == DELAY]

    @property
    def shown(self) -> pd.DataFrame:
        """The rows of the graph, with the effects of inputs and hidden drivers."""
        return self.rows[self.rows["status"].isin([SHOWN, REVERSE])]

    @property
    def slopes(self) -> pd.DataFrame:
        """The linear rows of the graph: one for each target, lag and source that has any term."""
        return (shown := self.shown)[shown["curve"].isna()]

    @property
    def edges(self) -> pd.DataFrame:
        """The `slopes` whose source is a series."""
        return (slopes := self.slopes)[slopes["source"] < self.n_series]

    @property
    def left_out(self) -> pd.DataFrame:
        """A row for each probable pair that the graph leaves out, as an `ECHO` or as `WEAK`."""
        rows = self.rows[self.rows["status"].isin([ECHO, WEAK])]
        return rows.drop_duplicates(["target", "source"]).sort_values(["target", "source"])

    @property
    def structure(self) -> Array:
        """(M, p + 1, M). Every linear weight of the model."""
        return self.dense((linear := self.linear)[linear["status"] != REVERSE])

    @property
    def undirected(self) -> Mask:
        """(N, N). The links at lag 0 whose direction is unknown, both ways."""
        return self.pairs(self.rows[~self.rows["directed"]])

    def pairs(self, rows: pd.DataFrame) -> Mask:
        """(N, N). The pairs of series that have any of these rows."""
        found = np.zeros((self.n_series,) * 2, bool)
        found[rows["target"], rows["source"]] = True
        return found

    def dense(self, rows: pd.DataFrame, column: str = "weight") -> Array:
        """(M, p + 1, M). A column of some rows, each at its place, and zero elsewhere."""
        M = len(self.shock_covariance)
        array = np.zeros((M, self.n_lags + 1, M))
        array[rows["target"], rows["lag"], rows["source"]] = rows[column]
        return array

    def rescaled(self, scales: Array, shifts: Array) -> Self:
        """The same terms for M nodes that are now given as ``scales * node + shifts``."""
        rows, covariances = self.rows.copy(), self.covariances
        targets, sources = scales[rows["target"]], scales[rows["source"]]
        rows["weight"] *= targets / np.where(rows["curve"].isna(), sources, 1)
        for i, row in self.nonlinear.iterrows():
            size, curve = scales[row["target"]], row["curve"]
            feature = curve.feature.rescaled(scales, shifts)
            rows.at[i, "curve"] = Curve(
                feature, curve.coefficients * size, curve.covariance * size**2
            )
        if covariances is not None:
            units = (scales[i] / scales[np.nonzero(row)[1]] for i, row in enumerate(self.structure))
            covariances = [C * np.outer(u, u) for C, u in zip(covariances, units, strict=True)]
        shocks = self.shock_covariance * np.outer(scales, scales)
        return attrs.evolve(self, rows=rows, shock_covariance=shocks, covariances=covariances)


def by_lag(transition: Array) -> Array:
    """An (N, N * p) matrix as ``[target, lag, source]``, with zeros at lag 0."""
    N = len(transition)
    return np.pad(transition.reshape(N, -1, N), [(0, 0), (1, 0), (0, 0)])


def _pick(array: Any, places: tuple[Any, ...], missing: float) -> Any:
    """The entries at these places, and `missing` for those that the array does not cover."""
    values = np.full(len(places[0]), missing)
    if array is not None:
        inside = np.all([axis < n for axis, n in zip(places, array.shape, strict=True)], 0)
        values[inside] = array[tuple(axis[inside] for axis in places)]
    return values


def _rounded(pairs: Array) -> Array:
    return pairs.astype("f4").astype(float) if len(pairs) ** 2 > LARGE else pairs
