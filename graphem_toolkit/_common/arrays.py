"""The short forms that version 2 has for a large array. Reading trusts nothing."""

import base64
import math
from typing import Any

import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array, Mask, require_memory

# Smaller arrays stay plain lists, which a person can read.
_SPARSE_FROM, _PACKED_FROM = 30, 10_000


def shortened(given: Array | Mask) -> Any:
    """The entries that are not zero, if they are few; the bytes, if they are very many."""
    array = np.asarray(given, "<f8")
    if not array.size or (array.size >= _SPARSE_FROM and 3 * np.count_nonzero(array) < array.size):
        at = np.flatnonzero(array)
        return {"shape": array.shape, "at": at, "values": array.ravel()[at]}
    if array.size < _PACKED_FROM:
        return array
    symmetric = array.ndim == 2 and np.array_equal(array, array.T)
    values = array[np.tril_indices(len(array))] if symmetric else array
    with np.errstate(over="ignore"):
        size = 4 if np.array_equal(values.astype("<f4"), values) else 8
    text = base64.b64encode(values.astype(f"<f{size}").tobytes()).decode()
    return {"shape": array.shape, "symmetric": symmetric, "bytes": size, "base64": text}


def expanded(form: dict[str, Any]) -> Array:
    """Undo `shortened`. A fault is an InputError that continues a sentence about the array."""
    shape: Any = form.get("shape")
    if not (_are(int, shape) and 0 < len(shape) <= 3 and min(shape) >= 0):
        raise InputError("has no valid shape")
    require_memory(math.prod(n or 1 for n in shape), "it")
    try:
        return _unpacked(form, shape) if "base64" in form else _scattered(form, shape)
    except (KeyError, TypeError, ValueError):
        raise InputError("does not hold the numbers of its shape") from None


def _are(kind: Any, items: Any) -> bool:
    return isinstance(items, list) and all(type(item) in (int, kind) for item in items)


def _scattered(form: dict[str, Any], shape: list[int]) -> Array:
    at, values, array = form["at"], form["values"], np.zeros(shape)
    if not (_are(int, at) and _are(float, values) and len(set(at)) == len(at) == len(values)):
        raise ValueError
    if at:
        array[np.unravel_index(at, shape)] = values
    return array


def _unpacked(form: dict[str, Any], shape: list[int]) -> Array:
    kind = {4: "<f4", 8: "<f8"}[form["bytes"]]
    values = np.frombuffer(base64.b64decode(form["base64"], validate=True), kind)
    if form["symmetric"] is False:
        return values.astype(float).reshape(shape)
    n = shape[0]
    if form["symmetric"] is not True or shape != [n, n] or len(values) != n * (n + 1) // 2:
        raise ValueError
    array, lower = np.empty((n, n)), np.tril_indices(n)
    array[lower] = array.T[lower] = values
    return array
