"""States for the levels that a model of adjusted series lacks."""

from collections.abc import Hashable, Sequence
from typing import Self

import attrs
import numpy as np
from scipy.linalg import block_diag

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import Mask, zeroed

# The variances of an unknown level, and of the steps of a constant one, in units of a shock's.
# They stand for infinity and zero, and leave the filter enough digits.
_VAGUE, _JITTER = 1e6, 1e-9


@attrs.define(eq=False)
class Levels:
    """What is known of the level of each of N series.

    A level takes random `steps` of this variance, from a start that is `unknown` or has the
    variance `spread`. That of a `summed` series adds up what the model observes, without noise.
    """

    steps: Array
    spread: Array
    unknown: Mask
    summed: Mask

    @classmethod
    def fixed(cls, n: int) -> Self:
        """Levels that the model already has."""
        return cls(np.zeros(n), np.zeros(n), np.zeros(n, bool), np.zeros(n, bool))

    @property
    def free(self) -> Mask:
        """The series that need a state for their level."""
        return self.unknown | (self.steps > 0) | (self.spread > 0)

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
