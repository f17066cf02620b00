"""The prior that keeps or drops groups of entries together."""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from graphem_core import InputError, Prior
from graphem_core._checks import Array, frozen_array
from graphem_priors._fields import check_matrices, not_negative


def _labels(value: Any) -> NDArray[np.int64]:
    numbers = frozen_array("groups", value)
    if numbers.ndim != 2 or (numbers != np.round(numbers)).any():
        raise InputError("groups must be a matrix with one whole number for each entry.")
    labels = numbers.astype(np.int64)
    labels.flags.writeable = False
    return labels


@attrs.frozen(eq=False, slots=False)
class BlockLaplace(Prior):
    """weight times the sum of the groups' l2 norms; groups has an integer label per entry.

    Parameters
    ----------
    weight : float
        Zero or more, on the scale of the log-likelihood summed over all steps.
    groups : (N, N * p) of int
        Entries with the same label are kept or dropped together.
    """

    weight: float = attrs.field(validator=not_negative)
    groups: NDArray[np.int64] = attrs.field(converter=_labels)

    @functools.cached_property
    def _index(self) -> NDArray[np.intp]:
        return np.unique(self.groups.ravel(), return_inverse=True)[1]

    def _norms(self, matrix: Array) -> Array:
        return np.sqrt(np.bincount(self._index, np.square(matrix).ravel()))

    def value(self, matrix: Array) -> float:
        return float(self.weight * self._norms(matrix).sum())

    def prox(self, matrix: Array, step: float) -> Array:
        norms = self._norms(matrix)
        kept = np.maximum(norms - step * self.weight, 0) / np.where(norms > 0, norms, 1)
        return np.asarray(matrix * kept[self._index].reshape(matrix.shape) + 0.0)

    @property
    def exact_zeros(self) -> bool:
        return self.weight > 0

    def check_shape(self, shape: tuple[int, ...]) -> None:
        check_matrices(self, shape)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        norms = (cp.norm2(variable[self.groups == label]) for label in np.unique(self.groups))
        return self.weight * sum(norms), []
