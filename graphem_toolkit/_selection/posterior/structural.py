"""Models with links inside a step, inputs and weighted rows, in a form that core's EM fits.

With B the links inside a step, ``x_k = B x_k + A z_{k-1} + q_k``. While B has no cycle, each row
is a regression on [x_k; z_{k-1}]. So the structural form is written as a model with the transition
[B A] and the inputs among its states. `StructuralEStep` smooths the reduced form, and gives that
model the statistics.
"""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core import EStep, NumericalError, StateSpaceModel, Statistics, e_step
from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.information import with_history
from graphem_toolkit._selection.posterior.products import SmoothedRows

# The key of `Statistics.extra` that takes the smoothed means through `fit`.
MEANS = "graphem.means"
# Without its means, a longer run than this is smoothed through its products, whatever its length.
_LONG_RUN = 20_000
# A state that grows by more than this factor during a gap of more than so many rows leaves the
# smoother too few digits. It then overflows, or takes minutes.
_MOST_GROWTH, _LONG_GAP = 1e3, 10


def solved(weights: Array, shock_covariance: Array) -> tuple[Array, Array, Array]:
    """From the weights [B A]: ``(I - B)^-1``, and the reduced form's transition and covariance."""
    S = len(weights)
    spread = np.linalg.inv(np.eye(S) - weights[:, :S])
    Q = spread @ shock_covariance @ spread.T
    return spread, spread @ weights[:, S:], (Q + Q.T) / 2


def reduced_form(
    structural: StateSpaceModel,
    inputs: slice,
    used: Mask | slice = slice(None),
    like: StateSpaceModel | None = None,
) -> StateSpaceModel:
    """Solve a model with the transition [B A] for x_k, by multiplying with (I - B)^-1.

    Its states at `inputs` become the inputs of the result, as `with_history` lays them out. Only
    the `used` columns of those are kept. A reduced form `like` it lends its checked start.
    """
    M, L = structural.n_states, structural.n_lags
    states = np.delete(np.arange(M), inputs)
    weights = structural.transition.reshape(M, L, M)[states]
    shocks = structural.transition_covariance[np.ix_(states, states)]
    spread, transition, Q = solved(weights[..., states].reshape(len(states), -1), shocks)
    learned = {
        "transition": transition,
        "transition_input": spread @ weights[:, :, inputs].reshape(len(states), -1)[:, used],
        "transition_covariance": Q,
        "observation_covariance": structural.observation_covariance,
    }
    if like:
        return like.replace(**learned)
    past = (M * np.arange(1, L)[:, None] + states).ravel()
    return StateSpaceModel(
        **learned,
        observation=structural.observation[:, states],
        initial_covariance=structural.initial_covariance[np.ix_(past, past)],
    )


def explodes_in_gaps(model: StateSpaceModel, longest_gaps: Array) -> bool:
    """Whether the feedback among the series with long gaps would swamp the smoother's digits."""
    n, unseen = model.n_states, np.flatnonzero(longest_gaps > _LONG_GAP)
    if not len(unseen):
        return False
    stacked = (n * np.arange(model.n_lags)[:, None] + np.r_[unseen, model.n_obs : n]).ravel()
    radius = np.abs(np.linalg.eigvals(model.companion[np.ix_(stacked, stacked)])).max()
    return bool(radius > _MOST_GROWTH ** (1 / longest_gaps.max()))


@attrs.frozen(eq=False, slots=False)
class StructuralEStep(EStep):
    """Runs `estep` for a model whose transition starts at `first_lag`, and keeps the means.

    Row k of a run has the noise covariances over its weight. While the weights change slowly the
    smoothed means do not depend on them, so only the means' share of each sum is weighted. That
    is exact for complete data without measurement noise. The moments cover only the `used` lags of
    the inputs, (p + 1, n_inputs).
    """

    estep: EStep
    first_lag: int
    weights: Sequence[Array] | None
    inputs: Sequence[Array] | None
    used: Mask
    longest_gaps: Array

    @functools.cached_property
    def _history(self) -> list[Array] | None:
        p, used = len(self.used) - 1, self.used.ravel()
        return [with_history(each, p)[:, used] for each in self.inputs] if self.inputs else None

    @functools.cached_property
    def _memos(self) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """For the weighted and the plain products. A specification's runs never change."""
        return {}, {}

    @functools.cached_property
    def _last(self) -> list[Any]:
        """The start of the last model, which all steps of one fit share, and its reduced form."""
        return [None, None]

    @property
    def approximate(self) -> bool:
        return self.estep.approximate or self.weights is not None

    def statistics(self, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
        n_inputs = self.inputs[0].shape[1] if self.inputs else 0
        places, reduced = slice(model.n_obs, model.n_obs + n_inputs), model
        if self.first_lag == 0:
            start, last = self._last
            like = last if start is model.initial_covariance else None
            reduced = reduced_form(model, places, self.used.ravel(), like)
            self._last[:] = model.initial_covariance, reduced
        if explodes_in_gaps(reduced, self.longest_gaps):
            raise NumericalError(
                "the model explodes during a long gap; leave out the series that have such gaps."
            )
        u, plain = self._history, self.first_lag and self.weights is None
        lean = plain and max(map(len, sequences)) > _LONG_RUN and not self.approximate
        stats = e_step(reduced, sequences, self.estep, inputs=u, keep_means=not lean, n_jobs=1)
        if plain:
            return attrs.evolve(stats, extra={**stats.extra, MEANS: stats.means})
        joint = np.block([[stats.psi, stats.delta], [stats.delta.T, stats.phi]])
        changes: dict[str, Any] = {}
        if u or self.weights is not None:
            joint, changes = self._adjusted(joint, stats, reduced, sequences, u)
        changes["extra"] = {**stats.extra, MEANS: changes.get("means", stats.means)}
        M = model.n_states
        now, start = joint[:M].copy(), self.first_lag * M
        now[places] = 0  # an input is not explained, and has shocks of variance 1
        psi = now[:, :M].copy()
        psi[:, places] = stats.n_steps * np.eye(M)[:, places]
        return attrs.evolve(
            stats, psi=psi, delta=now[:, start:], phi=joint[start:, start:], **changes
        )

    def _adjusted(
        self,
        joint: Array,
        stats: Statistics,
        model: StateSpaceModel,
        runs: Sequence[Array],
        u: Sequence[Array] | None,
    ) -> tuple[Array, dict[str, Any]]:
        """Put the inputs among the states, and weigh the means' share of the moments.

        Return the moments, and the other fields of `stats` that change.
        """
        assert stats.means is not None
        (N, S), p, R = model.observation.shape, model.n_lags, model.observation_covariance
        starts = stats.initial_means or [np.zeros(S * p)] * len(runs)
        # Series that are seen whole and exactly have the same products at every step of EM.
        lasting = not (R.any() or self.estep.approximate or np.isnan(np.concatenate(runs)).any())
        rows = SmoothedRows(
            [start.reshape(p, S)[::-1] for start in starts],
            stats.means,
            np.concatenate(u) if u else None,
            N * lasting,
        )
        n, B = len(joint), model.transition_input
        products, changes = np.zeros((rows.width,) * 2), dict[str, Any]()
        if self.weights is not None:
            extra = np.concatenate(self.weights) - 1
            products += rows.products(extra, self._memos[0])
            shocks = np.hstack([np.eye(S), -model.transition, -B])  # times a row gives its shocks
            squares = np.vdot(
                np.linalg.solve(model.transition_covariance, shocks), shocks @ products
            )
            omega = np.zeros((N, N))
            if R.any():
                noise = np.nan_to_num(np.concatenate(runs) - np.concatenate(stats.means)[:, :N])
                omega = noise.T @ (extra[:, None] * noise)
                squares += np.trace(np.linalg.solve(R, omega))
            changes["omega"] = stats.omega + omega
            changes["log_likelihood"] = stats.log_likelihood - squares / 2
        if not (u and self.inputs and stats.means):
            return joint + products, changes

        def among(states: Array, inputs: Array) -> Array:
            return np.concatenate([states[..., :N], inputs, states[..., N:]], -1)

        plain = rows.products(np.ones(stats.n_steps), self._memos[1])
        products += plain
        # `joint` is of the states less the inputs' effects. Its means' share is replaced.
        plain[:S] -= B @ plain[n:]
        plain[:, :S] -= plain[:, n:] @ B.T
        products[:n, :n] += joint - plain[:n, :n]
        known = among(np.zeros((p + 1, S)), 1.0 + self.used).ravel()
        places = np.r_[np.flatnonzero(known == 0), np.flatnonzero(known == 2)]
        origins = np.zeros(len(known), np.intp)
        origins[places] = np.arange(len(places))
        moments, unused = products.take(origins, 0).take(origins, 1), np.flatnonzero(known == 1)
        moments[unused] = moments[:, unused] = 0
        moments[unused, unused] = stats.n_steps
        return moments, changes | {"means": tuple(map(among, stats.means, self.inputs))}
