"""Inputs less their own cycles and trend, and the way back to a model of the inputs as they are.

Any series with a season seems to follow an input that has one. Only the input's departures from
its season show what it moves, so the fit sees those.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Self

import attrs
import numpy as np
from scipy.linalg import schur

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.baseline import Regression
from graphem_toolkit._adjustments.errors import FEWEST, standard
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.rows import Mask, Rows, ratio
from graphem_toolkit._adjustments.scans import Grid
from graphem_toolkit._adjustments.terms import CYCLES, Terms, design, owners
from graphem_toolkit._common.words import listed

# An input that repeats itself exactly in this share of the rows is a schedule, such as a stimulus.
_REPEATED = 0.9
# Departures with less of an input's variance than this may be only rounding or a lacking harmonic.
_LEAST = 0.002
# Over uneven steps, a term may miss its value of a row before by this share of its size.
_UNEVEN = 0.1


@attrs.frozen(eq=False)
class Departures:
    """What is subtracted from n inputs, as m regressors of time, of which the first is 1.

    Attributes
    ----------
    terms : with (n, m) weights.
    sizes : (n,), each input's standard deviation without them, as a share of that with them.
    back : (m, m), which turns the regressors of a row into those of the row before.
    moments : (m, m), their mean products.
    stuck : (n,), the inputs that keep a cycle or a trend, because it cannot be taken from them.
    """

    terms: Terms
    sizes: Array
    back: Array
    moments: Array
    stuck: Mask

    @classmethod
    def find(cls, u: Array, grid: Grid, options: Options, *, trend: bool) -> Self:
        """Search (n, T) inputs as the series are searched. Without `trend` they keep theirs."""
        rows, found = grid.rows, _search(u, grid, options)
        X, owner = design(found.terms, grid.clock), owners(found.terms)
        weights = found.weights
        stuck = np.var(u - weights @ X, axis=1) < _LEAST * np.var(u, axis=1)
        periods = {term.time / rows.step for term in found.terms if term.kind in CYCLES}
        lags = {round(k * period) for period in periods for k in range(1, 6)}
        weights = weights * ~(stuck | _repeats(u, rows, lags))[:, None]
        # The response to a term must itself be a sum of terms, or a model could not hold it.
        barred = np.isin(owner, owner[_step_back(X, rows)[1] > _UNEVEN])
        if not trend:
            barred[1:] |= np.array([found.terms[k].kind == "trend" for k in owner[1:]], bool)
        stuck |= weights[:, barred].any(1)
        weights[:, barred] = 0
        weights[:, 0] = -weights[:, 1:] @ X[1:].mean(1)
        terms = Terms(found.terms, weights).used()
        X = design(terms.terms, grid.clock)
        sizes = ratio(np.std(u - terms.weights @ X, axis=1), np.std(u, axis=1))
        sizes[~terms.weights.any(1)] = 1
        return cls(terms, sizes, _step_back(X, rows)[0], X @ X.T / X.shape[1], stuck)

    def notes(self, names: Sequence[Hashable]) -> Iterator[str]:
        """Say which inputs lost what."""
        for kinds, what in ((CYCLES, "cycle"), (("trend",), "trend")):
            if chosen := np.flatnonzero(self.terms.of(*kinds).any(1)).tolist():
                yield (
                    f"The effects of {listed([names[j] for j in chosen])} are judged without the "
                    f"input's own {what}, which any series with a {what} would seem to follow."
                )

    def doubts(self, names: Sequence[Hashable]) -> Iterator[str]:
        """Warn of the inputs that are `stuck`."""
        if chosen := np.flatnonzero(self.stuck).tolist():
            yield (
                f"The input {listed([names[j] for j in chosen])} was fitted with its cycle or "
                "trend, so a series with one of its own can seem to follow it. Trust those effects "
                "only where the series would have none without the input."
            )

    def undo(
        self, model: StateSpaceModel, adjustments: Adjustments, scales: Array
    ) -> tuple[StateSpaceModel, Adjustments]:
        """Turn a model of the departures into one of the whole inputs, whose units are `scales`.

        The states gain their steady response to the inputs' terms, and the baseline loses it. So
        the weights stay, and so does each prediction once the start of a run has faded.
        """
        states = _response(model, self.terms.weights * scales[:, None], self.back)
        series, summed = model.observation @ states, adjustments.levels.differenced
        # The response of a differenced series is that of its changes, and its baseline is not.
        offset = model.observation_offset - series[:, 0] * summed
        change = (np.eye(len(self.back)) - self.back)[1:, 1:]
        series[summed, 1:] = series[summed, 1:] @ np.linalg.pinv(change)
        series[summed, 0] = 0
        spread = np.tile(np.vecdot(states @ self.moments, states), model.n_lags)
        terms = adjustments.terms.plus(Terms(self.terms.terms, -series))
        return (
            model.replace(
                observation_offset=offset,
                initial_covariance=model.initial_covariance + np.diag(spread),
            ),
            attrs.evolve(adjustments, terms=terms),
        )


def _search(u: Array, grid: Grid, options: Options) -> Terms:
    """The cycles and trends that the series may lose, where an input clearly has them."""
    rows, (y, unit) = grid.rows, standard(u)
    y[_repeats(u, rows, {1}) | (u.shape[1] < FEWEST)] = np.nan
    if np.isnan(y).all():
        return Terms([], np.zeros((len(u), 1)))
    sought = (options.sought | options.forced) & {*CYCLES, "trend"}
    unforced = attrs.evolve(options, sought=sought, forced=frozenset(), periods=[])
    regression = Regression(
        y, np.ones(y.shape), y[:0], rows, grid, unforced, options.terms(grid),
        np.zeros(len(y), bool),
    )  # fmt: skip
    errors = regression.grow(regression.start()).errors
    weights = regression.fit(regression.terms, errors, prune=True).weights
    return Terms(regression.terms, weights * unit).used()


def _repeats(u: Array, rows: Rows, lags: set[int]) -> Mask:
    """The inputs that nearly always have the value that they had at one of these lags."""
    found = np.zeros(len(u), bool)
    for lag in lags:
        if (later := rows.position >= lag).mean() > 0.4:
            found |= (u == rows.lagged(u, lag))[:, later].mean(1) >= _REPEATED
    return found


def _step_back(X: Array, rows: Rows) -> tuple[Array, Array]:
    """The matrix that best turns each row's regressors into the last row's, and its (m,) errors."""
    now, before = (x[:, rows.position > 0] for x in (X, rows.lagged(X, 1)))
    back = np.linalg.lstsq(now.T, before.T, rcond=1e-6)[0].T
    return back, ratio(*(np.linalg.norm(x, axis=1) for x in (before - back @ now, before)))


def _response(model: StateSpaceModel, weights: Array, back: Array) -> Array:
    """The R with R = sum A_k R back^k + sum B_k weights back^k, by Schur's triangular form."""
    triangle, basis = schur(back, output="complex")
    n, p = model.n_states, model.n_lags
    powers = np.array([np.linalg.matrix_power(triangle, k) for k in range(p + 1)])
    pushes = model.transition_input @ np.vstack(weights @ basis @ powers)
    A, found = model.transition, np.zeros(pushes.shape, complex)
    for j in range(len(back)):
        known = A @ (powers[1:, :, j] @ found.T).ravel()
        feedback = powers[1:, j, j] @ A.reshape(n, p, n)
        found[:, j] = np.linalg.solve(np.eye(n) - feedback, pushes[:, j] + known)
    return np.asarray((found @ basis.conj().T).real)
