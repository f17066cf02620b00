"""States for the levels that a model of adjusted series lacks."""

from collections.abc import Hashable, Sequence
from typing import Self

import attrs
import numpy as np
from scipy.linalg import block_diag

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import Indices, Mask, zeroed

# The variances of an unknown level, and of the steps of a constant one, in units of a shock's.
# They stand for infinity and zero, and leave the filter enough digits.
_VAGUE, _JITTER = 1e6, 1e-9


@attrs.define(eq=False)
class Levels:
    """What is known of the level of each of N series.

    A level takes random `steps` of this variance, from a start that is `unknown` or has the
    variance `spread`. That of a `summed` series adds up what the model observes, without noise.
    A series with a number in `widths` is seen only as its mean over so many steps.
    """

    steps: Array
    spread: Array
    unknown: Mask
    summed: Mask
    widths: Indices

    @classmethod
    def fixed(cls, n: int) -> Self:
        """Levels that the model already has."""
        return cls(
            np.zeros(n), np.zeros(n), np.zeros(n, bool), np.zeros(n, bool), np.zeros(n, np.intp)
        )

    @property
    def free(self) -> Mask:
        """The series that need a state for their level."""
        return self.unknown | (self.steps > 0) | (self.spread > 0)

    @property
    def moved(self) -> Mask:
        """The series that the model's own states do not give directly."""
        return self.free | (self.widths > 0)

    def averaged(self, x: Array) -> Array:
        """The trailing means of (N, T) values, whose first stands in for those before it."""
        x = x.copy()
        for j in np.flatnonzero(self.widths):
            padded = np.pad(x[j], (self.widths[j] - 1, 0), "edge")
            x[j] = np.convolve(padded, np.ones(self.widths[j]) / self.widths[j], "valid")
        return x

    def with_windows(self, model: StateSpaceModel) -> StateSpaceModel:
        """The model of the means, with each window's steps as its last states, newest first."""
        if not self.widths.any():
            return model
        H, R, n, p = model.observation, model.observation_covariance, model.n_states, model.n_lags
        owner, plain = np.repeat(np.arange(len(H)), self.widths), self.widths == 0
        size, pick = n + len(owner), np.eye(len(H))[owner]
        newest = np.diff(owner, prepend=-1) > 0
        adding = pick * newest[:, None]
        lift, states = np.vstack([np.eye(n), adding @ H]), np.kron(np.eye(p), np.eye(n, size))
        steps, ageing = np.eye(len(owner), size * p, n), np.eye(len(owner), k=-1) * ~newest[:, None]
        jitter = _JITTER * np.diagonal(H @ model.transition_covariance @ H.T + R)[owner]
        first = np.diagonal(H @ model.initial_covariance[:n, :n] @ H.T + R)[owner]
        return StateSpaceModel(
            transition=lift @ model.transition @ states + steps.T[:size] @ ageing @ steps,
            transition_covariance=lift @ model.transition_covariance @ lift.T
            + block_diag(np.zeros((n, n)), adding @ R @ adding.T + np.diag(jitter)),
            transition_offset=model.transition_offset @ lift.T,
            observation=np.hstack([H * plain[:, None], pick.T / self.widths[owner]]),
            observation_covariance=R * np.outer(plain, plain),
            observation_offset=model.observation_offset,
            initial_mean=model.initial_mean @ states + pick @ H @ model.initial_mean[:n] @ steps,
            initial_covariance=states.T @ model.initial_covariance @ states
            + steps.T * first @ steps,
        )

    def added_to(
        self, model: StateSpaceModel, x: Array, names: Sequence[Hashable]
    ) -> StateSpaceModel:
        """The model of the (N, T) series x, with the levels as its last states (Harvey 1989).

        l_k = l_{k-1} + step_k and x_k = y_k + l_k; or if summed, l_k = l_{k-1} + y_k and x_k = l_k.
        """
        for j in np.flatnonzero(self.unknown & np.isnan(x).all(1)).tolist():
            raise InputError(
                f"The series {names[j]!r} has no value in a run, so the model cannot tell its "
                "level, which moves; give it at least one."
            )
        H, R, n, p = model.observation, model.observation_covariance, model.n_states, model.n_lags
        free, summed, pick = self.free, self.summed, np.eye(len(x))[self.free]
        size, adding = n + len(pick), pick * summed
        shock = np.diagonal(H @ model.transition_covariance @ H.T + R)[free]
        lift, states = np.vstack([np.eye(n), adding @ H]), np.kron(np.eye(p), np.eye(n, size))
        levels = np.eye(len(pick), size * p, n)
        steps = adding @ R @ adding.T + np.diag(self.steps[free] + _JITTER * shock)
        offset = model.observation_offset * ~summed
        first = zeroed((x - np.atleast_2d(offset).T)[np.arange(len(x)), np.isnan(x).argmin(1)])
        start = np.where(self.unknown[free], _VAGUE * shock, self.spread[free])
        return StateSpaceModel(
            transition=lift @ model.transition @ states + np.eye(size, len(pick), -n) @ levels,
            transition_covariance=lift @ model.transition_covariance @ lift.T
            + block_diag(np.zeros((n, n)), steps),
            transition_offset=model.transition_offset @ lift.T
            + np.insert(model.observation_offset @ adding.T, [0] * n, 0, axis=-1),
            observation=np.hstack([H * ~summed[:, None], pick.T]),
            observation_covariance=R * np.outer(~summed, ~summed),
            observation_offset=offset,
            initial_mean=model.initial_mean @ states + (first * self.unknown)[free] @ levels,
            initial_covariance=states.T @ model.initial_covariance @ states
            + levels.T * start @ levels,
        )
