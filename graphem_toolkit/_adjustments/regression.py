"""The regression on which the adjustments are judged: components, inputs and run levels."""

from typing import NamedTuple, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.components import Component, Grid, owners
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, batches, n_seen, ratio, zeroed


class Fit(NamedTuple):
    """The (N, m) coefficients, the (N, R) run levels, and the (N, T) values that they give."""

    coefficients: Array
    levels: Array
    fitted: Array
    residuals: Array
    errors: ar.Autoregression


@attrs.define(eq=False)
class Regression:
    """y = B [components; inputs] + the run's level + u, where u follows its own past.

    It is fitted by feasible generalised least squares (Cochrane and Orcutt 1949).

    Attributes
    ----------
    y : (N, T), in multiples of `unit`. A series with too few values to judge is all gaps.
    weights, masked : (N, T), the precision of each shock, and the cells that are left out.
    components : until they are pruned, every series has them all.
    centred : (N,), the series that have a level for each run.
    """

    y: Array
    unit: Array
    inputs: Array
    grid: Grid
    options: Options
    weights: Array
    masked: Mask
    components: list[Component]
    centred: Mask
    fit: Fit = attrs.field(init=False)

    @classmethod
    def start(cls, values: Array, inputs: Array, rows: Rows, options: Options) -> Self:
        """Fit the forced components, and (n, T) inputs with their past, as responses linger."""
        (y, unit), grid = ar.standard(values), Grid(rows)
        y[(n_seen(y) < ar.FEWEST) | (unit[:, 0] == 0)] = np.nan
        if len(inputs):
            inputs = zeroed(ar.standard(inputs)[0])
            inputs = np.vstack([*ar.with_past(inputs, rows)])
        centred = np.full(len(y), "runs" in options.forced and len(rows.lengths) > 1)
        weights, masked = np.ones(y.shape), np.zeros(y.shape, bool)
        self = cls(
            y, unit, inputs, grid, options, weights, masked, options.components(grid), centred
        )
        self.fit = self.estimate(self.components)
        return self

    @property
    def observed(self) -> Array:
        """y, with gaps where it is masked."""
        return np.where(self.masked, np.nan, self.y)

    @property
    def robust_weights(self) -> Array:
        """The weights, lowered where a shock is wild."""
        return self.weights * ar.huber_weights(self.fit.errors.shocks * np.sqrt(self.weights))

    @property
    def structure(self) -> tuple[int, int]:
        """The numbers of components and of centred series."""
        return len(self.components), int(self.centred.sum())

    def update(self, **changes: Array | Mask) -> None:
        """Fit again if these attributes differ from what they were."""
        if any(not np.array_equal(getattr(self, k), new, True) for k, new in changes.items()):
            for name, new in changes.items():
                setattr(self, name, new)
            self.fit = self.estimate(self.components, self.fit.errors)

    def estimate(
        self,
        components: list[Component],
        errors: ar.Autoregression | None = None,
        *,
        series: Indices | slice = slice(None),
        weights: Array | None = None,
        prune: bool = False,
    ) -> Fit:
        """Alternate twice between the coefficients and the errors' dynamics.

        New components should start from no `errors`, which may have stood in for them.
        """
        y = np.where(self.masked[series], np.nan, self.y[series])
        centred, rows = self.centred[series], self.grid.rows
        weights = (self.weights if weights is None else weights)[series]
        X, seen = np.vstack([self.grid.design(components), self.inputs]), ~np.isnan(y)
        levels: Array = np.zeros((len(y), len(rows.lengths)))
        # A mean alone gains nothing from the errors' dynamics.
        for last in (False, True) if len(X) > 1 else (True,):
            grams = np.concatenate([
                _gram(X, y[k], weights[k], centred[k], errors and errors[k], rows)
                for k in batches(len(y), X.size * (ar.N_TERMS if errors else 1))
            ])  # fmt: skip
            kept = np.ones((len(y), len(X)), bool)
            kept[centred, 0] = False
            if prune and last:
                self._prune(grams, kept, seen.sum(1))
            coefficients = _solved(grams, kept)[0]
            fitted = coefficients @ X
            if centred.any():
                levels = rows.means(zeroed(y - fitted), seen) * centred[:, None]
                fitted += rows.spread(levels)
            errors = ar.Autoregression.fit(residuals := y - fitted, weights, rows)
        assert errors
        return Fit(coefficients, levels, fitted, residuals, errors)

    def _prune(self, grams: Array, kept: Mask, n: Indices) -> None:
        """Backward elimination: drop each series' weakest component until all gain BIC's penalty.

        The gain of coefficients b with covariance V is Wald's b' V^-1 b / 2.
        """
        owner, step = owners(self.components), self.grid.rows.step
        free = [k for k, c in enumerate(self.components) if not self.options.keeps(c, step)]
        while free:
            b, inverse = _solved(grams, kept)
            variance = ratio(grams[:, -1, -1] - np.vecdot(b, grams[:, -1, :-1]), n) + 1e-16
            margins = []
            for own in (np.flatnonzero(owner == k) for k in free):
                scaled = ar.solve(inverse[:, own][:, :, own], b[:, own, None])[..., 0]
                margin = np.vecdot(b[:, own], scaled) / variance / 2 - ar.penalty(n, len(own))
                margins.append(np.where(kept[:, own[0]], margin, np.inf))
            weakest, losing = np.array(free)[np.argmin(margins, 0)], np.min(margins, 0) < 0
            if not losing.any():
                return
            kept[:, : len(owner)] &= ~(losing[:, None] & (owner == weakest[:, None]))


def _gram(
    X: Array, y: Array, weights: Array, centred: Mask, errors: ar.Autoregression | None, rows: Rows
) -> Array:
    """The weighted products of the whitened regressors and, last, the whitened series."""
    seen = ~np.isnan(y)
    both = np.concatenate([np.broadcast_to(X, (len(y), *X.shape)), zeroed(y)[:, None]], axis=1)
    for j in np.flatnonzero(centred):
        both[j] -= rows.spread(rows.means(both[j], seen[j]))
    both = errors.whiten(both, seen, rows) if errors else both
    both *= (np.sqrt(weights) * seen)[:, None]
    return np.asarray(both @ both.mT)


def _solved(grams: Array, kept: Mask) -> tuple[Array, Array]:
    """The coefficients of the kept regressors, and the inverse of their products."""
    products, identity = grams[:, :-1, :-1], np.eye(kept.shape[1])
    kept = kept & (np.diagonal(products, axis1=1, axis2=2) > 1e-12)
    both = kept[:, None] & kept[..., None]
    inverse = ar.solve(np.where(both, products, identity), identity) * both
    return np.vecdot(inverse, grams[:, None, -1, :-1]), inverse
