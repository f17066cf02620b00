"""Models with links inside a step, inputs and weighted rows, in a form that core's EM fits.

With B the links inside a step, ``x_k = B x_k + A z_{k-1} + q_k``. While B has no cycle, each row
is a regression on [x_k; z_{k-1}]. So [B A] poses as the transition of a model with one more lag,
the inputs pose as states, and `Structural` gives that model the statistics of the true one.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from graphem_core import EStep, StateSpaceModel, Statistics, e_step
from graphem_core._checks import Array
from graphem_toolkit._selection.information import lagged

# The key of `Statistics.extra` that takes the smoothed means through `fit`.
MEANS = "graphem.means"


def reduced(posing: StateSpaceModel, inputs: slice) -> StateSpaceModel:
    """The ordinary model behind one with the transition [B A], of which some states are `inputs`.

    Its own inputs are those of `with_history`.
    """
    M, L = posing.n_states, posing.n_lags
    states = np.delete(np.arange(M), inputs)
    weights = posing.transition.reshape(M, L, M)[states]
    spread = np.linalg.inv(np.eye(len(states)) - weights[:, 0, states])
    Q = spread @ posing.transition_covariance[np.ix_(states, states)] @ spread.T
    past = (M * np.arange(1, L)[:, None] + states).ravel()
    return StateSpaceModel(
        transition=spread @ weights[:, 1:, states].reshape(len(states), -1),
        transition_input=spread @ weights[:, :, inputs].reshape(len(states), -1),
        transition_covariance=(Q + Q.T) / 2,
        observation=posing.observation[:, states],
        observation_covariance=posing.observation_covariance,
        initial_covariance=posing.initial_covariance[np.ix_(past, past)],
    )


def with_history(inputs: Array, lags: int) -> Array:
    """[u_k; ...; u_{k-lags}] for each row. Before the first row the inputs are zero."""
    return lagged(np.pad(inputs, [(lags, 0), (0, 0)]), 0, lags)


@attrs.frozen(eq=False)
class Structural(EStep):
    """Runs `estep` for a model whose transition starts at lag `first`, and keeps the means.

    Row k of a run has the noise covariances over its weight. While the weights change slowly the
    smoothed means do not depend on them, so only the means' share of each sum is weighted. That
    is exact for complete data without measurement noise.
    """

    estep: EStep
    first: int
    weights: Sequence[Array] | None
    inputs: Sequence[Array] | None

    @property
    def approximate(self) -> bool:
        return self.estep.approximate or self.weights is not None

    def statistics(self, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
        stats = self._posed(model, sequences)
        return attrs.evolve(stats, extra={**stats.extra, MEANS: stats.means})

    def _posed(self, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
        n_inputs = self.inputs[0].shape[1] if self.inputs else 0
        places = slice(model.n_obs, model.n_obs + n_inputs)
        true = reduced(model, places) if self.first == 0 else model
        u = [with_history(each, true.n_lags) for each in self.inputs] if self.inputs else None
        stats = e_step(true, sequences, self.estep, inputs=u, keep_means=True, n_jobs=1)
        if self.first and self.weights is None:
            return stats
        joint = np.block([[stats.psi, stats.delta], [stats.delta.T, stats.phi]])
        if u or self.weights is not None:
            joint, stats = self._adjusted(joint, stats, true, sequences, u)
        M = model.n_states
        now, start = joint[:M].copy(), self.first * M
        now[places] = 0  # an input is not explained, and has shocks of variance 1
        psi = now[:, :M].copy()
        psi[:, places] = stats.n_steps * np.eye(M)[:, places]
        return attrs.evolve(stats, psi=psi, delta=now[:, start:], phi=joint[start:, start:])

    def _adjusted(
        self,
        joint: Array,
        stats: Statistics,
        model: StateSpaceModel,
        runs: Sequence[Array],
        u: Sequence[Array] | None,
    ) -> tuple[Array, Statistics]:
        """Put the inputs among the states, and weigh the means' share of the moments."""
        assert stats.means is not None
        (N, S), p, R = model.observation.shape, model.n_lags, model.observation_covariance
        starts = stats.initial_means or [np.zeros(S * p)] * len(runs)
        table = np.concatenate(
            [
                lagged(np.vstack([start.reshape(p, S)[::-1], x]), 0, p)
                for start, x in zip(starts, stats.means, strict=True)
            ]
        )
        noise = np.nan_to_num(np.concatenate(runs) - table[:, :N])
        extra = np.concatenate(self.weights)[:, None] - 1 if self.weights else np.zeros((1, 1))
        driven = table
        if u:
            driven = table.copy()
            driven[:, :S] -= np.concatenate(u) @ model.transition_input.T
        shocks = driven[:, :S] - driven[:, S:] @ model.transition.T
        omega = noise.T @ (extra * noise)
        squares = np.vdot(np.linalg.inv(model.transition_covariance), shocks.T @ (extra * shocks))
        squares += np.trace(np.linalg.solve(R, omega)) if R.any() else 0
        stats = attrs.evolve(
            stats, omega=stats.omega + omega, log_likelihood=stats.log_likelihood - squares / 2
        )
        if not (u and self.inputs and stats.means):
            return joint + table.T @ (extra * table), stats

        def among(states: Array, inputs: Array) -> Array:
            return np.concatenate([states[..., :N], inputs, states[..., N:]], -1)

        K = len(table)
        whole = among(table.reshape(K, p + 1, S), np.concatenate(u).reshape(K, p + 1, -1))
        known = among(np.zeros((p + 1, S)), np.ones((p + 1, whole.shape[2] - S))).ravel() > 0
        whole = whole.reshape(K, -1)
        moments = whole.T @ ((extra + 1) * whole)
        moments[np.ix_(~known, ~known)] += joint - driven.T @ driven
        return moments, attrs.evolve(stats, means=tuple(map(among, stats.means, self.inputs)))
