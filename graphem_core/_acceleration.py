"""Anderson acceleration of the EM map."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from graphem_core._checks import Array
from graphem_core._feasible import make_feasible
from graphem_core._linalg import symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._noise import Covariance
from graphem_core._prior import Prior
from graphem_core._update import COVARIANCES, Update, knows_its_set

_MEMORY = 10
# One extrapolation may change a log standard deviation, or any other coordinate, by this much.
_REACH = 1.0


class Anderson:
    """Proposes where the recent EM steps are heading. The caller checks that the loss falls.

    It works in coordinates that are free of units, of constraints and of the series' order: each
    matrix times its `units`, and each covariance then as its matrix logarithm. A part whose update
    cannot bring a guess back into its set just keeps the value that the EM step gave it.
    """

    def __init__(
        self, units: Mapping[str, Array], priors: Sequence[Prior], updates: Mapping[str, Update]
    ) -> None:
        self._priors, self._updates = priors, updates
        self._units = {
            name: value
            for name, value in units.items()
            if name not in updates or knows_its_set(updates[name])
        }
        self._targets: deque[Array] = deque(maxlen=_MEMORY + 1)
        self._residuals: deque[Array] = deque(maxlen=_MEMORY + 1)
        self._damping = 1e-4

    def propose(self, model: StateSpaceModel, stepped: StateSpaceModel) -> StateSpaceModel | None:
        """Record that EM maps `model` to `stepped`. Return a guess with its zeros, or None."""
        if not self._units:
            return None
        with np.errstate(all="ignore"):
            target = self._encode(stepped)
            residual = target - self._encode(model)
        if not np.isfinite(residual).all():  # a covariance is singular to rounding
            return None
        self._targets.append(target)
        self._residuals.append(residual)
        if len(self._targets) < 3:
            return None
        changes = np.diff(self._residuals, axis=0)
        products = changes @ changes.T
        ridge = self._damping * (np.diagonal(products) + residual @ residual) + 1e-300
        weights = np.linalg.solve(products + np.diag(ridge), changes @ residual)
        jump = -weights @ np.diff(self._targets, axis=0)
        return self._decode(target + jump * _REACH / max(np.abs(jump).max(), _REACH), stepped)

    def report(self, accepted: bool) -> None:
        """Grow bolder after a success and more careful after a failure."""
        self._damping = float(np.clip(self._damping * (0.3 if accepted else 10), 1e-10, 1e-1))

    def _is_diagonal(self, name: str) -> bool:
        update = self._updates.get(name)
        return isinstance(update, Covariance) and update.structure != "full"

    def _encode(self, model: StateSpaceModel) -> Array:
        parts = []
        for name, units in self._units.items():
            part = getattr(model, name) * units
            if self._is_diagonal(name):
                part = np.log(np.diagonal(part)) / 2
            elif name in COVARIANCES:
                part = _apply(np.log, part) / 2
            parts.append(part.ravel())
        return np.concatenate(parts)

    def _decode(self, vector: Array, like: StateSpaceModel) -> StateSpaceModel | None:
        changes = {}
        for name, units in self._units.items():
            if self._is_diagonal(name):
                part, vector = np.diag(np.exp(2 * vector[: len(units)])), vector[len(units) :]
            else:
                part, vector = vector[: units.size].reshape(units.shape), vector[units.size :]
                part = _apply(np.exp, 2 * part) if name in COVARIANCES else part
            if name in self._updates:
                changes[name] = np.array(self._updates[name].conform(part / units), dtype=float)
                continue
            A = make_feasible(part / units, self._priors, like.transition == 0, thorough=False)
            if A is None:
                return None
            changes[name] = A
        return like._with(**changes)


def _apply(function: Callable[[Array], Array], matrix: Array) -> Array:
    """A function of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return symmetric(vectors * function(values) @ vectors.T)
