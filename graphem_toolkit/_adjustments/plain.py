"""Reading plain data from a saved model. Nothing in it is trusted."""

from collections.abc import Collection
from typing import Any

import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array


def entry(data: Any, key: str, kind: type) -> Any:
    """data[key], which must be of this type."""
    if not isinstance(data, dict) or key not in data:
        raise InputError(f"the adjustments have no {key}")
    if type(data[key]) is not kind:
        raise InputError(f"the adjustments' {key} is not a {kind.__name__}")
    return data[key]


def word(data: Any, key: str, known: Collection[str]) -> str:
    """data[key], which must be one of these words."""
    if (value := entry(data, key, str)) not in known:
        raise InputError(f"the adjustments' {key} is none of {', '.join(known)}")
    return str(value)


def numbers(data: Any, key: str, shape: tuple[int, ...], lowest: float = -np.inf) -> Array:
    """data[key] as finite numbers of this shape, none below `lowest`. -1 stands for any length."""
    value = entry(data, key, list if shape else float)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    fits = array.ndim == len(shape) and all(
        n in (-1, m) for n, m in zip(shape, array.shape, strict=True)
    )
    if not (fits and np.isfinite(array).all() and (array >= lowest).all()):
        raise InputError(f"the adjustments' {key} does not hold valid numbers of shape {shape}")
    return array
