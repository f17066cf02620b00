"""Worker processes."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from graphem_core._checks import ensure_streams, n_workers

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    """Yield the results in order, from whichever backend `joblib.parallel_config` has set."""
    if n_workers(n_jobs) == 1:
        yield from map(function, items)
        return
    import joblib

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
