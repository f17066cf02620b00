"""Priors on a norm of the whole matrix."""

from typing import Any

import attrs
import numpy as np

from graphem_core import Prior
from graphem_core._checks import Array
from graphem_priors._fields import not_negative

# A projection lands on its bound only to rounding, so `value` allows this much more.
_SLACK = 1 + 1e-12


@attrs.frozen
class NuclearNorm(Prior):
    """weight times the sum of the singular values: low rank.

    Parameters
    ----------
    weight : float
        Zero or more, on the scale of the log-likelihood summed over all steps.
    """

    weight: float = attrs.field(validator=not_negative)

    def value(self, matrix: Array) -> float:
        return float(self.weight * np.linalg.svd(matrix, compute_uv=False).sum())

    def prox(self, matrix: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return np.asarray(left * np.maximum(values - step * self.weight, 0) @ right)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        return self.weight * cp.normNuc(variable), []


@attrs.frozen
class SpectralBound(Prior):
    """The largest singular value is at most bound. Below 1, with one lag, the model is stable.

    Parameters
    ----------
    bound : float
        Zero or more. It holds for the whole (N, N * p) matrix.
    """

    bound: float = attrs.field(validator=not_negative)

    def _holds(self, matrix: Array) -> bool:
        # A Cholesky factorisation answers at a small part of an SVD's cost.
        try:
            np.linalg.cholesky((self.bound * _SLACK) ** 2 * np.eye(len(matrix)) - matrix @ matrix.T)
        except np.linalg.LinAlgError:
            return not matrix.any()
        return True

    def value(self, matrix: Array) -> float:
        return 0.0 if self._holds(matrix) else np.inf

    def prox(self, matrix: Array, step: float) -> Array:
        if self._holds(matrix):
            return np.array(matrix, dtype=float)
        if np.vdot(matrix, matrix) < 100 * self.bound**2:
            # Half an SVD's time, and squaring costs no digits this near the bound.
            squares, axes = np.linalg.eigh(matrix @ matrix.T)
            kept = self.bound / np.sqrt(np.maximum(squares, self.bound**2))
            return np.asarray(axes * kept @ (axes.T @ matrix))
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return np.asarray(left * np.minimum(values, self.bound) @ right)

    @property
    def is_constraint(self) -> bool:
        return True

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        return 0.0, [cp.sigma_max(variable) <= self.bound]


@attrs.frozen
class EnergyBound(Prior):
    """The Frobenius norm is at most bound.

    Parameters
    ----------
    bound : float
        Zero or more. It holds for the whole (N, N * p) matrix.
    """

    bound: float = attrs.field(validator=not_negative)

    def value(self, matrix: Array) -> float:
        return 0.0 if np.linalg.norm(matrix) <= self.bound * _SLACK else np.inf

    def prox(self, matrix: Array, step: float) -> Array:
        norm = float(np.linalg.norm(matrix))
        return matrix * (self.bound / norm if norm > self.bound else 1.0)

    @property
    def is_constraint(self) -> bool:
        return True

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        return 0.0, [cp.norm(variable, "fro") <= self.bound]
