"""A noise covariance whose inverse is sparse: the graphical lasso, as in DGLASSO."""

import attrs
import numpy as np

from graphem_core._checks import Array, check_number
from graphem_core._linalg import symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._noise import above, scatter_and_floor
from graphem_core._statistics import Statistics
from graphem_core._update import COVARIANCES, Update

_TOLERANCE = 1e-10
_MAX_ITER = 5000


@attrs.frozen
class SparsePrecision(Update):
    """weight times the sum of abs(C^-1) off the diagonal: few direct links between the noises.

    Over K steps, each update is the graphical lasso with alpha = 2 * weight / K.

    Parameters
    ----------
    weight : float
        Zero or more, on the scale of the log-likelihood summed over all steps.
    """

    weight: float

    def __attrs_post_init__(self) -> None:
        check_number("weight", self.weight)

    def refusal(self, name: str, model: StateSpaceModel) -> str | None:
        return None if name in COVARIANCES else "it learns only covariances"

    def penalty(self, value: Array) -> float:
        return float(2 * self.weight * np.abs(np.triu(np.linalg.inv(value), 1)).sum())

    def conform(self, value: Array) -> Array:
        return value

    def update(self, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
        scatter, floor = scatter_and_floor(name, model, stats)
        sample = above(scatter / stats.n_steps, floor)
        if not self.weight:
            return sample
        deviations = np.sqrt(np.diagonal(sample))
        units = np.outer(deviations, deviations)
        alpha = 2 * self.weight / stats.n_steps * (1 - np.eye(len(sample))) / units
        start = np.linalg.inv(getattr(model, name) / units)
        return symmetric(np.linalg.inv(_graphical_lasso(sample / units, alpha, start)) * units)


def _graphical_lasso(sample: Array, alpha: Array, start: Array) -> Array:
    """Minimise tr(sample P) - log det P + sum(alpha * abs(P)) by ADMM, to no worse than `start`."""

    def objective(P: Array) -> float:
        values = np.linalg.eigvalsh(P)
        linear = np.vdot(sample, P) + np.vdot(alpha, np.abs(P))
        return float(linear - np.log(values).sum()) if values[0] > 0 else np.inf

    # At the optimum, these multipliers are the right ones.
    sparse, dual, rho = start, np.clip(np.linalg.inv(start) - sample, -alpha, alpha), 1.0
    for n_iter in range(_MAX_ITER):
        values, vectors = np.linalg.eigh(rho * sparse - dual - sample)
        dense = symmetric(vectors * (values + np.sqrt(values**2 + 4 * rho)) @ vectors.T) / (2 * rho)
        target, before = rho * dense + dual, sparse
        dual = np.clip(target, -alpha, alpha)
        sparse = (target - dual) / rho
        apart = np.linalg.norm(dense - sparse) / np.linalg.norm(dense)
        moved = rho * np.linalg.norm(sparse - before) / np.linalg.norm(sample)
        if max(apart, moved) <= _TOLERANCE:
            break
        if n_iter % 5 == 4:
            rho *= 2.0 if apart > 3 * moved else 0.5 if moved > 3 * apart else 1.0
    # Once EM has settled the two differ by rounding, and only `sparse` surely has its zeros.
    return sparse if objective(sparse) <= objective(start) + 1e-12 * len(start) else start
