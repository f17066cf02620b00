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
from graphem_toolkit._adjustments.baseline import Baseline
from graphem_toolkit._adjustments.components import CYCLES, design, owners
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.proposals import add_components
from graphem_toolkit._adjustments.regression import Regression
from graphem_toolkit._adjustments.rows import REPEATED, UNEVEN, Mask, Rows, ratio
from graphem_toolkit._common.words import listed

# Departures with less of an input's variance than this may be only rounding or a lacking harmonic.
_LEAST = 0.002


@attrs.frozen(eq=False)
class Departures:
    """What is subtracted from n inputs, as m regressors of time, of which the first is 1.

    Attributes
    ----------
    baseline : with (n, m) coefficients.
    sizes : (n,), each input's standard deviation without them, as a share of that with them.
    back : (m, m), which turns the regressors of a row into those of the row before.
    moments : (m, m), their mean products.
    stuck : (n,), the inputs that keep a cycle or a trend, because it cannot be taken from them.
    """

    baseline: Baseline
    sizes: Array
    back: Array
    moments: Array
    stuck: Mask

    @classmethod
    def find(cls, u: Array, rows: Rows, options: Options, *, trend: bool) -> tuple[Self, Array]:
        """Search (n, T) inputs as the series are searched. Without `trend` they keep theirs.

        Also return the departures, at the size that the inputs had.
        """
        sought = (options.sought | options.forced) & {*CYCLES, "trend"}
        unforced = attrs.evolve(options, sought=sought, forced=frozenset(), periods=[])
        # An input that mostly stands still is a schedule too.
        moving = np.where((rows.changes(u) == 0).mean(1, keepdims=True) >= REPEATED, np.nan, u)
        regression = Regression.start(moving, u[:0], rows, unforced)
        regression.components = options.components(regression.grid)
        regression.fit = regression.estimate(regression.components)
        add_components(regression)
        found, clock = Baseline.pruned(regression), regression.grid.clock
        X, owner = design(found.components, clock), owners(found.components)
        stuck = np.var(u - found.at(clock), axis=1) < _LEAST * np.var(u, axis=1)
        periods = {c.time for c in found.components if c.kind in CYCLES}
        b = found.coefficients * ~(stuck | rows.repeating(u, periods))[:, None]
        # The response to a component must itself be a sum of them, or a model could not hold it.
        barred = np.isin(owner, owner[_step_back(X, rows)[1] > UNEVEN])
        barred |= np.isin(
            owner, [k for k, c in enumerate(found.components) if c.kind == "trend" and not trend]
        )
        stuck |= b[:, barred].any(1)
        b[:, barred] = 0
        b[:, 0] = -b[:, 1:] @ X[1:].mean(1)
        found = Baseline(found.components, b).used()
        X, left = design(found.components, clock), u - found.at(clock)
        sizes = np.where(b.any(1), ratio(np.std(left, axis=1), np.std(u, axis=1)), 1)
        self = cls(found, sizes, _step_back(X, rows)[0], X @ X.T / X.shape[1], stuck)
        return self, left / sizes[:, None]

    def notes(self, names: Sequence[Hashable]) -> Iterator[str]:
        """Say which inputs lost what."""
        for kinds, what in ((CYCLES, "cycle"), (("trend",), "trend")):
            if chosen := np.flatnonzero(self.baseline.of(*kinds).any(1)).tolist():
                yield (
                    f"The effects of {listed([names[j] for j in chosen])} are judged without the "
                    f"input's own {what}, which any series with a {what} would seem to follow."
                )

    def warnings(self, names: Sequence[Hashable]) -> Iterator[str]:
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

        The states gain their steady response to the inputs' baseline, and the series' loses it. So
        the weights stay, and so does each prediction once the start of a run has faded.
        """
        states = _response(model, self.baseline.coefficients * scales[:, None], self.back)
        series, summed = model.observation @ states, adjustments.differencing.series
        # The response of a differenced series is that of its changes, and its baseline is not.
        offset = model.observation_offset - series[:, 0] * summed
        change = (np.eye(len(self.back)) - self.back)[1:, 1:]
        series[summed, 1:] = series[summed, 1:] @ np.linalg.pinv(change)
        series[summed, 0] = 0
        spread = np.tile(np.vecdot(states @ self.moments, states), model.n_lags)
        baseline = adjustments.baseline.plus(Baseline(self.baseline.components, -series))
        return (
            model.replace(
                observation_offset=offset,
                initial_covariance=model.initial_covariance + np.diag(spread),
            ),
            attrs.evolve(adjustments, baseline=baseline),
        )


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
