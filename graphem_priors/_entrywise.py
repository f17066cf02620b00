"""Priors that treat each entry on its own."""

import abc
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from graphem_core import Entrywise, InputError, Prior
from graphem_core._checks import Array, frozen_array
from graphem_priors._fields import check_matrices, number_or_matrix, weights


def _weight(value: Any) -> Array | float:
    return weights("weight", value)


def _l1(value: Any) -> Array | float:
    return weights("l1", value)


def _l2(value: Any) -> Array | float:
    return weights("l2", value)


class _EntrywisePrior(Prior):
    @abc.abstractmethod
    def entrywise(self) -> Entrywise: ...

    def value(self, matrix: Array) -> float:
        return self.entrywise().value(matrix)

    def prox(self, matrix: Array, step: float) -> Array:
        return self.entrywise().prox(matrix, step)

    @property
    def exact_zeros(self) -> bool:
        return self.entrywise().exact_zeros

    def check_shape(self, shape: tuple[int, ...]) -> None:
        check_matrices(self, shape)


@attrs.frozen(eq=False)
class Laplace(_EntrywisePrior):
    """The sum of weight * abs(A): few edges. The weight is a number or a matrix.

    Parameters
    ----------
    weight : float or (N, N * p)
        Zero or more, on the scale of the log-likelihood summed over all steps.
    """

    weight: Array | float = attrs.field(converter=_weight)

    def entrywise(self) -> Entrywise:
        return Entrywise(l1=self.weight)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        return cp.sum(cp.multiply(self.weight, cp.abs(variable))), []


@attrs.frozen(eq=False)
class Gaussian(_EntrywisePrior):
    """weight / 2 times the squared Frobenius norm: small weights.

    Parameters
    ----------
    weight : float or (N, N * p)
        Zero or more, on the scale of the log-likelihood summed over all steps.
    """

    weight: Array | float = attrs.field(converter=_weight)

    def entrywise(self) -> Entrywise:
        return Entrywise(l2=self.weight)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(np.sqrt(self.weight), variable)) / 2, []


@attrs.frozen(eq=False)
class ElasticNet(_EntrywisePrior):
    """Laplace(l1) plus Gaussian(l2): few edges, shared among correlated sources.

    Parameters
    ----------
    l1, l2 : float or (N, N * p)
        The weights of the two parts, zero or more.
    """

    l1: Array | float = attrs.field(converter=_l1)
    l2: Array | float = attrs.field(converter=_l2)

    def entrywise(self) -> Entrywise:
        return Entrywise(l1=self.l1, l2=self.l2)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        parts = Laplace(self.l1), Gaussian(self.l2)
        return sum(part.cvxpy_form(variable)[0] for part in parts), []


def _lower(value: Any) -> Array | float:
    return number_or_matrix("lower", value, infinite=True)


def _upper(value: Any) -> Array | float:
    return number_or_matrix("upper", value, infinite=True)


@attrs.frozen(eq=False)
class Range(_EntrywisePrior):
    """lower <= A <= upper. Each is a number or a matrix, so signs and fixed entries too.

    Parameters
    ----------
    lower, upper : float or (N, N * p)
        The bounds, which may be infinite. Equal bounds fix an entry.
    """

    lower: Array | float = attrs.field(default=-np.inf, converter=_lower)
    upper: Array | float = attrs.field(default=np.inf, converter=_upper)

    def __attrs_post_init__(self) -> None:
        shapes = np.shape(self.lower), np.shape(self.upper)
        if all(shapes) and shapes[0] != shapes[1]:
            raise InputError(f"lower has shape {shapes[0]} but upper {shapes[1]}; match them.")
        if np.any((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)):
            raise InputError("lower and upper leave some entry no value; pass lower <= upper.")

    @property
    def is_constraint(self) -> bool:
        return True

    def entrywise(self) -> Entrywise:
        return Entrywise(lower=self.lower, upper=self.upper)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        return 0.0, self.entrywise().cvxpy_form(variable)[1]


def _mask(value: Any) -> NDArray[np.bool_]:
    numbers = frozen_array("mask", value)
    if numbers.ndim != 2:
        raise InputError(f"mask has shape {numbers.shape}; pass a matrix of true and false.")
    mask: NDArray[np.bool_] = numbers != 0
    mask.flags.writeable = False
    return mask


@attrs.frozen(eq=False)
class Support(_EntrywisePrior):
    """A is zero wherever mask[target, source] is false.

    Parameters
    ----------
    mask : (N, N * p) of bool
        True where an edge is allowed, with lag 1 first.
    """

    mask: NDArray[np.bool_] = attrs.field(converter=_mask)

    @property
    def is_constraint(self) -> bool:
        return True

    def entrywise(self) -> Entrywise:
        return Entrywise(
            lower=np.where(self.mask, -np.inf, 0), upper=np.where(self.mask, np.inf, 0)
        )

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        return 0.0, [] if self.mask.all() else [variable[~self.mask] == 0]
