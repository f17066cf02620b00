"""How the kernels are compiled and cached, and what they share. Importing this loads numba.

The cache of a kernel is renewed when its own file changes, so touch that after editing a helper.
"""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from graphem_core._checks import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A covariance has settled when a step changes it by less than this, relative to its diagonal.
_SETTLED = 1e-14
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def helper(function: _Function) -> _Function:
    """Compile as a part of the kernels that call it."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def entry(function: _Function) -> _Function:
    """Compile at the first call, through the cache on disk as far as that can be used."""
    compiled: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not compiled:
            compiled.append(_compile(function, tuple(map(numba.typeof, arguments))))
        return compiled[0](*arguments)

    return cast(_Function, call)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    # A damaged file can raise anything as it is unpickled. A fault of ours comes back below.
    with contextlib.suppress(Exception):
        cached = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        try:
            cached.compile(signature)
        except Exception:
            if not cached.signatures:  # else only the saving failed
                cached.recompile()  # which empties the cache, so that it heals
                cached.compile(signature)
        return cached
    return numba.njit(nogil=True, **_OPTIONS)(function)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait when the kernel is really compiled, and not loaded from the cache."""

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if function.__name__ == "forward" and function.__module__.startswith(__package__):
            logging.getLogger("graphem").warning(
                "GraphEM is compiling its Kalman kernel; this takes a few seconds, the first time."
            )

    def on_end(self, compilation: Any) -> None:
        pass


@helper
def settled(new: Array, old: Array) -> bool:
    """Whether a step has left this symmetric matrix as it was, by its lower triangle."""
    for i in range(new.shape[0]):
        # Roots, since squares overflow or vanish in large or small units and then compare equal.
        allowed = _SETTLED * np.sqrt(abs(new[i, i]))
        for j in range(i + 1):
            if not abs(new[i, j] - old[i, j]) <= allowed * np.sqrt(abs(new[j, j])):
                return False
    return True


event.register("numba:compile", _Announcer())
