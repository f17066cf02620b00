"""The log-likelihood of each unit to second order, for each target in turn."""

import functools
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.scores import Scores
from graphem_toolkit._contexts.structural import Parameters, Smoothed, Structural
from graphem_toolkit._selection.information import lag_window
from graphem_toolkit._terms.table import Indices

# Beside its terms in the pooled graph, a target may gain any of this many others.
_CANDIDATES = 16
# Smoothed shocks are correlated over a few rows, so autocovariances are summed with these weights.
_WINDOW = lag_window(8)


@attrs.frozen(eq=False, slots=False)
class Slots:
    """The c parameters of each of the N targets, in (N, c) arrays.

    The last two are logarithms of factors: on both of its variances, and on its noise's alone.
    The others are weights, at these `places` among the scores' columns. A slot that is not `used`
    only fills the array. `weights` are all those of the pooled fit.
    """

    weights: Array
    scores: Scores
    places: Indices
    used: Mask

    @classmethod
    def of(cls, scores: Scores, system: Structural, design: Design) -> Self:
        """Where the series are many, keep the terms whose scores differ most between the units."""
        U, V = scores.sums(design.units)
        promise = np.where(scores.held, np.inf, scores.free - 1.0)
        promise[scores.between] += np.maximum(U**2 / V - 1, 0).sum(0)
        n = min(scores.held.sum(1).max() + _CANDIDATES, scores.free.sum(1).max())
        places = np.argsort(-promise, axis=1, kind="stable")[:, :n]
        used = np.take_along_axis(scores.free, places, 1)
        used = np.c_[used, used.any(1), used.any(1) & system.noisy]
        return cls(system.pooled.weights, scores, places, used)

    @functools.cached_property
    def columns(self) -> Indices:
        """(N, c - 2). The weights' columns in the structural model."""
        return self.scores.columns[self.places]

    @property
    def sources(self) -> Indices:
        """(N, c). The series that each weight starts from, and zeros for the variances."""
        return np.pad(self.columns % len(self.weights), [(0, 0), (0, 2)])

    def among(self, terms: Any, elsewhere: Any = False) -> Any:
        """(N, c). From an array over the scores' terms, (N, J)."""
        weights = np.where(self.used[:, :-2], np.take_along_axis(terms, self.places, 1), elsewhere)
        return np.pad(weights, [(0, 0), (0, 2)], constant_values=elsewhere)

    @property
    def pooled(self) -> Array:
        """(N, c). The pooled fit."""
        return np.asarray(self.among(self.weights[: len(self.used), self.scores.columns], 0.0))

    def parameters(self, values: Array, level: Array | float = 0.0) -> Parameters:
        """The pooled parameters, with these (N, c) values in the slots."""
        weights, (target, slot) = self.weights.copy(), np.nonzero(self.used[:, :-2])
        weights[target, self.columns[target, slot]] = values[target, slot]
        return Parameters(weights, np.exp(log_variances(values)), level + np.zeros(len(values)))


def log_variances(values: Array) -> Array:
    """(..., 2, N). Those of the shocks and of the noise, from the (..., N, c) slots."""
    return np.cumsum(values[..., -2:], -1).mT


class Quadratics(NamedTuple):
    """``score @ w - w @ information @ w / 2``, for each unit and target."""

    score: Array  # (U, N, c), the gradient at zero
    information: Array  # (U, N, c, c)


def expand(
    system: Structural, slots: Slots, design: Design, values: Array, units: list[Smoothed]
) -> tuple[Quadratics, Array, Array]:
    """Expand at the (U, N, c) values that the units were smoothed with.

    Each context's level is profiled out. The means of its shocks, (U, N), and of its sources,
    (U, N, c - 2), follow the quadratics.
    """
    weights = [system.row_weights[rows] for rows in design.members]
    tables = [
        np.hstack([u.shock_scores, u.noise_scores, u.shocks, u.noise, u.states]) for u in units
    ]
    sums = np.array([np.r_[w.sum(), w @ table] for w, table in zip(weights, tables, strict=True)])
    sums = design.context_sums(sums)
    means, N = sums[:, 1:] / sums[:, :1], len(slots.used)
    parts = [
        _quadratic((table - mean) * np.sqrt(w)[:, None], unit, slots, system)
        for table, mean, w, unit in zip(tables, means, weights, units, strict=True)
    ]
    gradient, information = map(np.array, zip(*parts, strict=True))
    both = slots.used[:, :, None] & slots.used[:, None]
    sizes, directions = np.linalg.eigh(information * both)
    information = directions * np.abs(sizes)[..., None, :] @ directions.mT * both
    # So far the last but one slot has stood for the shocks alone.
    chain = np.eye(values.shape[-1])
    chain[-1, -2] = 1
    information = chain.T @ information @ chain * both
    score = (gradient * slots.used) @ chain + np.matvec(information, values)
    return Quadratics(score, information), means[:, 2 * N : 3 * N], means[:, 4 * N + slots.columns]


def _quadratic(
    table: Array, unit: Smoothed, slots: Slots, system: Structural
) -> tuple[Array, Array]:
    """The gradient is exact, by Fisher's identity, and the information is its variance.

    Every score is a sum over the rows of a product a b of two columns of the table. By Bartlett's
    formula the covariance of two such sums adds up, over the shifts in time, the products of
    autocovariances ``(a, a')(b, b') + (a, b')(b, a')``.
    """
    (n, N), c = unit.shocks.shape, slots.used.shape[1]
    target = np.arange(N)[:, None]
    # Newton's step overshoots for a variance, so the fixed point of MacKay (1992) stands for it.
    freedom = np.maximum(unit.freedom.ravel(), 0) + 1
    ratios = (np.sum(table[:, : 2 * N] * table[:, 2 * N : 4 * N], 0).clip(0) + 1) / freedom
    table[:, : 2 * N] /= ratios
    table[:, 2 * N : 4 * N] /= 2
    # What the covariances add is free of the variances' common scale, so it keeps its size.
    gradient = table[:, :N].T @ table[:, 4 * N :] + unit.unseen
    of_variances = (freedom * np.log(ratios) / 2).reshape(2, N).T
    gradient = np.hstack([gradient[target, slots.columns], of_variances])

    # Each target has its own columns: the b of its c slots, and then the scores of its shocks and
    # of its noise. The first of those is the a of every slot but the last.
    columns = np.hstack([4 * N + slots.columns, target + N * np.array([2, 3, 0, 1])])
    window = _WINDOW[: 1 if system.seen_exactly else n] / (2 * n)
    padded = np.zeros((N, c + 2, n + len(window) - 1))
    x = padded[..., :n] = table.T[columns]
    moments = sliding_window_view(padded, n, -1).transpose(2, 0, 1, 3) @ x.mT
    # The formula holds where the gradient is zero, so what the weights have yet to explain is taken
    # from the products of the sources with each target's shocks and noise.
    own = moments[0, :, -4:]
    slopes = own[..., c] / (own[:, 2:3, c] + 1e-12)
    own[..., :-4] -= slopes[..., None] * gradient[:, None, :-2]
    moments[0, :, :-4, -4:] = own[..., :-4].mT
    a = c + (np.arange(c) == c - 1)
    first, second = moments.take(a, 2), moments[:, :, :c]
    products = first.take(a, 3) * second[..., :c] + first[..., :c] * second.take(a, 3)
    half = (window @ products.reshape(len(window), -1)).reshape(N, c, c)
    information = half + half.mT
    # Gaps make the formula too low for the variances, whose common factor has a known information.
    known, found = unit.seen.sum(0) / 2, information[:, -2:, -2:].sum((1, 2))
    factors = np.ones((N, c))
    factors[:, -2:] = np.sqrt(np.maximum(known / (found + 1e-12), 1))[:, None]
    information *= factors[:, :, None] * factors[:, None]
    # Where large shocks come with large sources, the scores vary more than the formula says.
    squares, used = x**2 + 1e-12, slots.used[:, :-2]
    shocks, sources = squares[:, c] * unit.seen.T, squares[:, :-4]
    joint, alone = np.matvec(sources, shocks), np.matvec(sources, 1.0 * unit.seen.T)
    excess = 2 * known[:, None] * joint / (shocks.sum(1)[:, None] * alone + 1e-100)
    # The mean over a target's terms counts less two standard errors, or chance would weaken them.
    n_terms = used.sum(1).clip(1)
    excess = np.maximum((excess * used).sum(1) / n_terms - np.sqrt(8 / (known * n_terms + 1)), 1)
    return gradient / excess[:, None], information / excess[:, None, None]
