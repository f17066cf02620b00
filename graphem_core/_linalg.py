"""Small pieces of linear algebra that do not depend on the units of the series."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from graphem_core._checks import Array, is_diagonal

LOG_2PI = float(np.log(2 * np.pi))
_Result = TypeVar("_Result")


def once_each(function: Callable[[Array], _Result]) -> Callable[[Array], _Result]:
    """Keep the result for each of a model's arrays, which cannot change, as long as that lives."""
    results: dict[int, _Result] = {}

    @functools.wraps(function)
    def call(array: Array) -> _Result:
        if array.flags.writeable:  # as in a model that was unpickled
            return function(array)
        if id(array) not in results:
            results[id(array)] = function(array)
            weakref.finalize(array, results.pop, id(array), None)
        return results[id(array)]

    return call


def symmetric(matrix: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return 0.5 * (matrix + matrix.mT)


def inverse(matrix: Array) -> Array:
    """Like np.linalg.inv, which takes twice as long on a small matrix."""
    if len(matrix) > 100:  # SciPy's BLAS threads would compete with NumPy's
        return np.linalg.inv(matrix)
    result, singular = dgetri(*dgetrf(matrix.T)[:2], overwrite_lu=True)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    return np.asarray(result.T)


def inverse_upper(upper: Array) -> Array:
    """The inverse of an upper triangular matrix, by halves: a quarter of the work."""
    if (h := len(upper) // 2) <= 32:
        return inverse(upper)
    first, last = inverse_upper(upper[:h, :h]), inverse_upper(upper[h:, h:])
    return np.block([[first, -first @ upper[:h, h:] @ last], [np.zeros((len(last), h)), last]])


def precision_of(covariance: Array) -> tuple[Array, float]:
    """The inverse of a positive definite matrix, and the log of that matrix's determinant."""
    variances = covariance.diagonal()
    if is_diagonal(covariance) and variances.all():
        return np.diag(1 / variances), float(np.log(variances).sum())
    scale = np.sqrt(variances)
    root = np.linalg.cholesky(covariance)
    whiten = inverse_upper(root.T / scale).T / scale
    return gram(whiten, whiten), float(2 * np.log(root.diagonal()).sum())


def square_root(covariance: Array) -> Array:
    """Return L with L L' = covariance, for one matrix or a stack, singular or not."""
    try:
        return np.asarray(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))[..., None]
        safe = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(covariance / safe / safe.mT)
        return np.asarray(scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def gram(left: Array, right: Array) -> Array:
    """Sum the outer products of the vectors along the last axis, over all other axes."""
    flat = left.reshape(-1, left.shape[-1])
    if right is left:
        # BLAS halves the work when it sees one array twice, but by a way that is slow when small.
        return flat.T @ (flat if min(flat.shape) > 24 else flat.copy())
    return flat.T @ right.reshape(-1, right.shape[-1])


def solve_semidefinite(matrix: Array, right: Array, sizes: Array | None = None) -> Array:
    """Solve matrix X = right, with no part of X along the directions where the matrix vanishes.

    It vanishes where it is rounding beside `sizes`, by default its own diagonal.
    """
    sizes = np.diagonal(matrix) if sizes is None else sizes
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = values > 1e-13 * len(values)
    basis = vectors[:, kept] / scale[:, None]
    return np.asarray(basis / values[kept] @ (basis.T @ right))
