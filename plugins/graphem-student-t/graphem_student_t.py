"""An E-step for measurements with outliers: each reading has Student-t noise.

That is Gaussian noise whose variance is divided by a random weight. Variational Bayes alternates
between the states, by the built-in smoother, and the weights, which are small for wild readings.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from graphem_core import (
    EStep,
    StateEstimates,
    StateSpaceModel,
    Statistics,
    e_step,
    hookimpl,
    smooth,
)

_ROUNDS = 30
_SETTLED = 1e-3


@attrs.frozen
class StudentT(EStep):
    """Student-t measurement noise with dof degrees of freedom; R holds its squared scales."""

    dof: float = attrs.field(default=4.0, validator=attrs.validators.gt(0))

    approximate = True

    def refusal(self, model: StateSpaceModel, sequences: Sequence[np.ndarray]) -> str | None:
        H, R = model.observation, model.observation_covariance
        if R.ndim == 3 or not np.array_equal(R != 0, np.eye(len(R))):
            return "it needs a constant, diagonal, positive observation_covariance"
        if H.ndim == 3 or np.count_nonzero(H, axis=1).max() > 1:
            return "each column must measure one state"
        return None

    def statistics(self, model: StateSpaceModel, sequences: Sequence[np.ndarray]) -> Statistics:
        first, *rest = (self._statistics(model, y) for y in sequences)
        return sum(rest, first)

    def states(self, model: StateSpaceModel, y: np.ndarray) -> StateEstimates:
        return self._settle(model, y)[1]

    def _statistics(self, model: StateSpaceModel, y: np.ndarray) -> Statistics:
        weighted, states, squares = self._settle(model, y)
        return attrs.evolve(
            e_step(weighted, y, "compiled", keep_means=True),
            omega=np.diag(squares.sum(0)),
            log_likelihood=states.log_likelihood,
        )

    def _settle(
        self, model: StateSpaceModel, y: np.ndarray
    ) -> tuple[StateSpaceModel, StateEstimates, np.ndarray]:
        """The Gaussian model at the settled weights, its states, and the weighted E[r^2]."""
        H, scales, seen = model.observation, np.diag(model.observation_covariance), ~np.isnan(y)
        # A sequence may be shorter than a model that varies with time.
        offsets = {
            name: offset[: len(y)]
            for name in ("transition_offset", "observation_offset")
            if (offset := getattr(model, name)).ndim == 2
        }
        following = np.ones(y.shape)
        for _ in range(_ROUNDS):
            weights = following
            noise = (scales / weights)[:, :, None] * np.eye(len(scales))
            weighted = model.replace(observation_covariance=noise, **offsets)
            states = smooth(weighted, y, estep="compiled", covariances=False)
            errors = y - weighted.observation_offset - states.means @ H.T
            squares = np.where(seen, errors**2 + states.variances @ H.T**2, scales)
            following = (self.dof + 1) / (self.dof + squares / scales)
            if np.abs(following - weights).max() < _SETTLED:
                break
        bound = states.log_likelihood + self._evidence(weights[seen])
        return weighted, attrs.evolve(states, log_likelihood=bound), weights * squares

    def _evidence(self, weights: np.ndarray) -> float:
        """What the weights add to the variational lower bound on the log-likelihood."""
        half, shape = self.dof / 2, (self.dof + 1) / 2
        constant = math.lgamma(shape) - math.lgamma(half) + half * math.log(half)
        constant += shape - shape * math.log(shape)
        return float(np.sum(constant + half * (np.log(weights) - weights)))


@hookimpl
def graphem_esteps() -> dict[str, type[EStep]]:
    return {"student-t": StudentT}
