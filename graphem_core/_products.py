"""Matrix products that use the zeros of large matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]

# From this size on and below this share of nonzeros, a sparse product beats BLAS.
_LARGE, _SPARSE = 128, 0.03


def is_diagonal(matrix: Array) -> bool:
    """Whether every entry off the diagonal is exactly zero, in a matrix or a stack of them."""
    present = matrix != 0  # which NumPy counts much faster than numbers
    return bool(np.count_nonzero(present) == np.count_nonzero(present.diagonal(0, -2, -1)))


def times(left: Array, right: Array) -> Array:
    """left @ right, with less work where they are large, and either is diagonal or sparse."""
    if min(*np.shape(left), *np.shape(right)) < _LARGE:
        return left @ right
    if len(right) == right.shape[1] and is_diagonal(right):
        return left * right.diagonal()
    if len(left) == left.shape[1] and is_diagonal(left):
        return left.diagonal()[:, None] * right
    if (sparse := _sparse(left)) is not None:
        return np.asarray(sparse @ right)
    if (sparse := _sparse(right.T)) is None:
        return left @ right
    product = np.empty((len(left), right.shape[1]))
    for k in range(0, len(left), 32):  # a few rows at a time are transposed within the cache
        product[k : k + 32] = (sparse @ left[k : k + 32].T).T
    return product


def _sparse(matrix: Array) -> Any:
    """The matrix in compressed rows, or None if BLAS would multiply it sooner."""
    present = matrix != 0
    if np.count_nonzero(present) > _SPARSE * matrix.size:
        return None
    from scipy.sparse import csr_array

    places = np.divmod(np.flatnonzero(present), matrix.shape[1])
    return csr_array((matrix[places], places), shape=matrix.shape)
