"""Choosing the terms: a regression on them whose errors follow their own past."""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import chdtri

from graphem_core._checks import Array
from graphem_toolkit._adjustments import scans
from graphem_toolkit._adjustments.errors import Errors, fit_errors, price, solve, tamed
from graphem_toolkit._adjustments.levels import differing_runs
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, batches, ratio, zeroed
from graphem_toolkit._adjustments.terms import CYCLES, Term, design, owners

MOST_SHIFTS, MOST_CYCLES = 15, 6
# How often an input that moves nothing is taken to move something.
_BY_CHANCE = 0.02


class Fit(NamedTuple):
    """The weights of terms and inputs, (N, m), run levels, (N, R), what they leave, its errors."""

    weights: Array
    levels: Array
    left: Array
    errors: Errors


@attrs.define(eq=False)
class Regression:
    """The search for the terms of standardised series y, whose rows have `weights`.

    While it lasts every series has every term. `centred` says which have a level for each run.
    """

    y: Array
    weights: Array
    inputs: Array
    rows: Rows
    grid: scans.Grid
    options: Options
    terms: list[Term]
    centred: Mask

    def start(self) -> Fit:
        """The fit of the forced terms and the inputs."""
        if self.terms or len(self.inputs) or self.centred.any():
            return self.fit(self.terms, None)
        means = ratio(zeroed(self.y).sum(1), (~np.isnan(self.y)).sum(1))[:, None]
        levels, left = np.zeros((len(means), len(self.rows.lengths))), self.y - means
        return Fit(means, levels, left, fit_errors(left, self.weights, self.rows))

    def explained(self, fit: Fit) -> Array:
        """The terms, inputs and run levels at every row, also in gaps."""
        X = np.vstack([design(self.terms, self.grid.clock), self.inputs])
        return np.asarray(fit.weights @ X + self.rows.spread(fit.levels))

    def grow(self, fit: Fit) -> Fit:
        """Add run levels and terms, one at a time, for as long as one pays its price."""
        while True:
            if "runs" in self.options.sought and not self.centred.any():
                self.centred = differing_runs(fit.left, self.rows)
                if self.centred.any():
                    # Terms found so far may have stood in for the levels.
                    self.terms = self.options.terms(self.grid)
                    fit = self.fit(self.terms, None)
            weights = self.weights * tamed(fit.errors.shocks * np.sqrt(self.weights))
            paying = (one for one in self._proposals(fit) if self._pays(one, weights))
            if (proposal := next(paying, None)) is None:
                return fit
            self.terms = self.terms + proposal.terms
            fit = self.fit(self.terms, None, weights=weights)

    def _proposals(self, fit: Fit) -> Iterator[scans.Proposal]:
        sought, kinds = set(self.options.sought), [term.kind for term in self.terms]
        if len({term.time for term in self.terms if term.kind == "cycle"}) >= MOST_CYCLES:
            sought.discard("cycle")
        if sought:
            # What is much slower than a run is part of that run's level.
            longest = (
                3 * np.median(self.rows.lengths) * self.rows.step if self.centred.any() else np.inf
            )
            # Not the shocks themselves: an autoregression can cancel a cycle altogether.
            changes = zeroed(fit.left - fit.errors.memory * zeroed(self.rows.lagged(fit.left, 1)))
            # Weights let a weak line show through storms, but they smear a strong one.
            for weights in [np.ones(changes.shape), self.weights][: 1 + (self.weights != 1).any()]:
                z = changes * weights * tamed(changes * np.sqrt(weights))
                yield from scans.cycles(z, self.grid, self.terms, sought, float(longest))
        u, seen = zeroed(fit.left), self.weights * ~np.isnan(fit.left)
        if "shift" in sought and kinds.count("shift") < MOST_SHIFTS:
            yield from scans.shifts(u, seen, self.grid, self.terms)
        if "trend" in sought and "trend" not in kinds:
            yield from scans.trend(u, seen, self.grid)

    def _pays(self, proposal: scans.Proposal, weights: Array) -> bool:
        """Whether one of the most promising series gains more than the price."""
        kind, have = proposal.terms[0].kind, self.terms
        if kind in self.options.forced and all(term.kind != kind for term in have):
            return True
        if kind == "cycle" and self._scheduled(proposal.terms[0].time):
            return False
        best = np.argsort(-proposal.promise)[: 1 if self.y.shape[1] > 20_000 else 4]
        if kind == "shift" and all(term.kind != "trend" for term in have):
            # Or a trend would be cut into steps.
            have = [*have, Term("trend", float(self.grid.clock.max()))]
        without, with_them = (
            self.fit(terms, None, best, weights) for terms in (have, have + proposal.terms)
        )
        n, width = (~np.isnan(self.y[best])).sum(1), sum(term.width for term in proposal.terms)
        enough = n > 5 * (len(owners(have)) + width + len(self.inputs))
        gains = with_them.errors.log_likelihood - without.errors.log_likelihood
        least = price(n, width, len(self.y) * proposal.n_tried)
        left = ratio(np.nansum(with_them.left**2, 1), np.nansum(without.left**2, 1))
        if kind in CYCLES:
            # With under a tenth of the variance of values and shocks, it fakes no real edge.
            enough &= (left < 0.9) | (gains > 0.05 * n)
        else:
            # Slow terms gain by chance more than BIC allows for, above all in short series.
            least = least + (3 if kind == "trend" else 1) + 200 / np.maximum(n, 1)
            # In a series that wanders they can fit the changes, and yet lead away from the values.
            enough &= left < 0.95
        if kind == "shift":
            # Where nothing fades, as in a flood, a jump that lasts is a shock like any other.
            enough &= with_them.errors.memory[:, 0] < 0.97
            # Four series that shift together need under two thirds of the gain each.
            if (gains * enough).sum() > 2.5 * least.max():
                return True
        return bool((enough & (gains > least)).any())

    def _scheduled(self, period: float) -> bool:
        """Whether an input repeats exactly after a few such periods, so that it is their cause."""
        u = self.inputs[np.ptp(self.inputs, axis=1) > 0]
        lags = np.rint(np.arange(1, 6) * period / self.rows.step).astype(int)
        return any(
            np.isclose(u, self.rows.lagged(u, lag))[:, later].all(1).any()
            for lag in lags.tolist()
            if (later := self.rows.position >= lag).mean() > 0.5
        )

    def fit(
        self,
        terms: list[Term],
        errors: Errors | None,
        series: Indices | slice = slice(None),
        weights: Array | None = None,
        *,
        prune: bool = False,
    ) -> Fit:
        """Alternate twice between the terms' weights and the errors' dynamics.

        New terms start from no `errors`, since those that stood in for them would keep their place.
        """
        y, centred = self.y[series], self.centred[series]
        weights = (self.weights if weights is None else weights)[series]
        X, seen = np.vstack([design(terms, self.grid.clock), self.inputs]), ~np.isnan(y)
        for last in (False, True):
            grams = self._grams(X, y, weights, centred, errors)
            kept = np.ones((len(y), len(X)), bool)
            kept[centred, 0] = False
            if prune and last:
                self._prune(grams, kept, seen.sum(1))
            found = _solved(grams, kept)[0]
            left = y - found @ X
            levels = self.rows.means(zeroed(left), seen) * centred[:, None]
            left -= self.rows.spread(levels)
            errors = fit_errors(left, weights, self.rows)
        assert errors
        return Fit(found, levels, left, errors)

    def followed(self, fit: Fit, n_inputs: int) -> Mask:
        """The inputs that some series follows beyond chance. Each is several regressors."""
        X = np.vstack([design(self.terms, self.grid.clock), self.inputs])
        grams = self._grams(X, self.y, self.weights, self.centred, fit.errors)
        n, first = (~np.isnan(self.y)).sum(1), len(X) - len(self.inputs)
        width = len(self.inputs) // n_inputs
        # Terms that a series has no use for must not stand in for an input.
        terms = fit.weights[:, :first] != 0

        def deviance(inputs: Mask) -> Array:
            found = _solved(grams, np.hstack([terms, np.tile(inputs, (len(n), width))]))[0]
            left = grams[:, -1, -1] - np.vecdot(found, grams[:, -1, :-1])
            return np.asarray(n * np.log(np.maximum(left, 1e-16)))

        # One at a time, since each of two inputs that are alike is idle beside the other.
        kept = np.ones(n_inputs, bool)
        for j in range(n_inputs):
            loss = deviance(kept & (np.arange(n_inputs) != j)) - deviance(kept)
            kept[j] = loss.max() > chdtri(width, _BY_CHANCE / len(n))
        return kept

    def _grams(
        self, X: Array, y: Array, weights: Array, centred: Mask, errors: Errors | None
    ) -> Array:
        return np.concatenate(
            [
                self._gram(X, y[some], weights[some], centred[some], errors and errors[some])
                for some in batches(len(y), X.size)
            ]
        )

    def _gram(
        self, X: Array, y: Array, weights: Array, centred: Mask, errors: Errors | None
    ) -> Array:
        """The weighted products of the whitened regressors and, last, the whitened series."""
        seen = ~np.isnan(y)
        both = np.concatenate([np.broadcast_to(X, (len(y), *X.shape)), zeroed(y)[:, None]], axis=1)
        if centred.any():
            both[centred] -= self.rows.spread(self.rows.means(both[centred], seen[centred, None]))
        both = errors.whiten(both, seen, self.rows) if errors else both * seen[:, None]
        return np.asarray(both * weights[:, None] @ both.mT)

    def _prune(self, grams: Array, kept: Mask, n: Indices) -> None:
        """Take from each series its weakest term, until every one left pays BIC's price."""
        owner = owners(self.terms)
        free = {
            k: np.flatnonzero(owner == k)
            for k, term in enumerate(self.terms)
            if not self.options.keeps(term, self.rows.step)
        }
        while free:
            found, inverse = _solved(grams, kept)
            variance = ratio(grams[:, -1, -1] - np.vecdot(found, grams[:, -1, :-1]), n) + 1e-16
            margins = []
            for own in free.values():
                drop = np.vecdot(
                    found[:, own], solve(inverse[:, own][:, :, own], found[:, own, None])[..., 0]
                )
                margins.append(
                    np.where(kept[:, own[0]], drop / variance / 2 - price(n, len(own)), np.inf)
                )
            weakest, losing = np.array(list(free))[np.argmin(margins, 0)], np.min(margins, 0) < 0
            if not losing.any():
                # A term that was only standing in for a later one may linger in a series by chance.
                most = np.where(np.isinf(margins), 0, margins).max(1)
                idle = np.array(list(free))[most < np.log(len(kept)) + 1]
                kept[:, : len(owner)] &= ~np.isin(owner, idle)
                return
            kept[:, : len(owner)] &= ~(losing[:, None] & (owner == weakest[:, None]))


def _solved(grams: Array, kept: Mask) -> tuple[Array, Array]:
    """The weights of the kept regressors, and the inverse of their products."""
    products, identity = grams[:, :-1, :-1], np.eye(kept.shape[1])
    kept = kept & (np.diagonal(products, axis1=1, axis2=2) > 1e-12)
    both = kept[:, None] & kept[..., None]
    inverse = solve(np.where(both, products, identity), identity) * both
    return np.vecdot(inverse, grams[:, None, -1, :-1]), inverse
