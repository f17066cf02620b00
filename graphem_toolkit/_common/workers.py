"""Worker processes and BLAS threads."""

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from graphem_toolkit._common.streams import ensure_streams

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A product of matrices with fewer rows than this is over before a second thread can help.
_WORTH_THREADS = 200


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController().select(user_api="blas")


def blas_threads(size: int) -> contextlib.AbstractContextManager[object]:
    """A context in which BLAS has one thread, if matrices of this size are small."""
    # A limit that is already in force belongs to another thread, which will lift it.
    if size >= _WORTH_THREADS or all(pool.num_threads == 1 for pool in _blas().lib_controllers):
        return contextlib.nullcontext()
    limit: contextlib.AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    """Yield the results in order, from whichever backend `joblib.parallel_config` has set."""
    # Only a program that has imported joblib can have set a number of workers there.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        yield from map(function, items)
        return
    import joblib

    if joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(function, items)
        return
    ensure_streams()
    jobs = (joblib.delayed(function)(item) for item in items)
    with contextlib.ExitStack() as stack:
        with _deaf_children():
            try:
                parallel = joblib.Parallel(n_jobs, return_as="generator")
            except ValueError:  # the multiprocessing backend gives its results only all at once
                results, parallel = None, stack.enter_context(joblib.Parallel(n_jobs))
            else:
                results = parallel(jobs)
        yield from results or parallel(jobs)


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes that start here ignore Ctrl-C, and print no traceback. Their parent stops them."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
