"""Checks of arguments, made once at the boundary, and the types that they name.

This is the only private module that the other packages may import, so it also passes on the few
helpers that they share with core.
"""

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from graphem_core._errors import InputError
from graphem_core._errors import import_extra as import_extra
from graphem_core._errors import warn as warn
from graphem_core._products import is_diagonal as is_diagonal
from graphem_core._products import times as times
from graphem_core._resources import blas_threads as blas_threads
from graphem_core._resources import ensure_streams as ensure_streams
from graphem_core._resources import n_workers as n_workers
from graphem_core._resources import require_memory as require_memory

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Factories = Mapping[str, Callable[..., Any]]
_Result = TypeVar("_Result")

# What a covariance may be off by, relative to its diagonal, after being computed or printed.
_ROUNDING = 1e-8


class Reused(list[Any]):
    """Sequences that will not change, and that many E-steps will take.

    What those work out from the data alone is kept in `memo`. `fit` gives its E-step one of these.
    """

    def __init__(self, sequences: Iterable[Any]) -> None:
        super().__init__(sequences)
        self.memo: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Reused, (list(self),)  # a worker can make its own memo sooner than receive it


def remembered(memo: dict[Any, Any] | None, key: Any, work: Callable[[], _Result]) -> _Result:
    """The result of `work`, which is done only once if there is a memo."""
    if memo is None:
        return work()
    if key not in memo:
        memo[key] = work()
    return cast(_Result, memo[key])


def as_floats(name: str, value: Any) -> Array:
    """Convert to float64, copying only if needed. Masked entries become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex; pass real and imaginary parts separately")
        if isinstance(value, np.ma.MaskedArray):
            return np.where(value.mask, np.nan, np.asarray(value.data, dtype=np.float64))
        if value is None:
            raise TypeError("it is None")
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}.") from None


def frozen_array(name: str, value: Any, *, infinite: bool = False) -> Array:
    """Return a read-only copy that holds no NaN and, unless allowed, no infinity."""
    array = np.array(as_floats(name, value), order="C")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        place = f" at {list(where)}" if array.ndim else ""
        wanted = "a number" if infinite else "finite"
        raise InputError(f"{name} is {np.atleast_1d(array)[where]}{place}; it must be {wanted}.")
    array.flags.writeable = False
    return array


def check_covariance(name: str, matrix: Array, *, definite: bool) -> Array:
    """Check a covariance, or a stack of them, in any units. Return it exactly symmetric."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    if is_diagonal(matrix) and (variances > 0 if definite else variances >= 0).all():
        return matrix
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = matrix / scale[..., :, None] / scale[..., None, :]
    if np.abs(correlation - correlation.mT).max() > _ROUNDING:
        raise InputError(f"{name} is not symmetric; if that is rounding, pass (M + M.T) / 2.")
    # A series with no variance has no scale to be rounded in, and can covary with nothing.
    if matrix[variances <= 0].any() or not _above(correlation, 1e-14 if definite else -_ROUNDING):
        kind = "definite" if definite else "semidefinite"
        raise InputError(
            f"{name} is not positive {kind}: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix).min():.3g}; add a positive number to its diagonal."
        )
    symmetric: Array = (matrix + matrix.mT) / 2
    symmetric.flags.writeable = False
    return symmetric


def _above(matrix: Array, bound: float) -> bool:
    """Whether all eigenvalues exceed the bound. A Cholesky factor says so ten times sooner."""
    try:
        np.linalg.cholesky(matrix - bound * np.eye(matrix.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return True


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Check a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}; pass a whole number of at least {minimum}.")
    return int(value)


def check_number(name: str, value: Any) -> float:
    """Check a finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}; pass a number.")
    if not 0 <= float(value) < np.inf:
        raise InputError(f"{name} is {value}; pass a finite number that is not negative.")
    return float(value)


def check_choice(name: str, value: Any, known: Collection[str]) -> str:
    """Check an option against its known values."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(map(repr, known))}.")
    return value


def check_jobs(n_jobs: Any) -> None:
    """Check a number of workers, as joblib counts them."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise InputError(f"n_jobs is {n_jobs!r}; pass a number of workers, or -1 for all cores.")


def random_generator(name: str, seed: Any) -> np.random.Generator:
    """Turn a seed into a generator."""
    if isinstance(seed, np.random.RandomState):  # scikit-learn's kind, which cannot spawn
        seed = seed.randint(2**32, size=4, dtype=np.uint32)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {seed!r}; pass a whole number that is not negative, or a numpy Generator."
        ) from None


def is_several(y: Any) -> bool:
    """Tell a list of sequences from one sequence written as a list of rows."""
    if not isinstance(y, list | tuple) or not y:
        return False
    first = y[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return np.ndim(first) >= 2


def refuse_infinities(name: str, table: Array) -> None:
    """Check that a 2-D array holds only numbers and gaps."""
    if not surely_finite(table) and np.isinf(table).any():
        row, column = np.argwhere(np.isinf(table))[0]
        raise InputError(f"{name} is infinite at row {row}, column {column}; use NaN for a gap.")


def surely_finite(array: Array | float) -> bool:
    """A quick test with no temporary array. It also fails values whose squares overflow."""
    return math.isfinite(np.vdot(array, array))
