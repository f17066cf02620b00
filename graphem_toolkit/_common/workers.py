"""Worker processes and threads."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from graphem_core._checks import ensure_streams, n_workers

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Python runs about a third of a fit, one thread at a time, so more threads would only wait.
_MOST_THREADS = 4


def parallel_map(
    function: Callable[[_Item], _Result],
    items: Iterable[_Item],
    n_jobs: int | None,
    *,
    threads: bool = False,
) -> Iterator[_Result]:
    """Yield the results in order, from whichever backend `joblib.parallel_config` has set.

    If nobody has set a number of workers, `threads` shares the work among the cores all the same.
    """
    if n_workers(n_jobs) == 1:
        if threads and n_jobs is None and (n_threads := _n_threads()) > 1:
            with ThreadPoolExecutor(n_threads) as pool:
                yield from pool.map(function, items)
        else:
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


def _n_threads() -> int:
    """The cores, or the limit that a user or one of joblib's workers has in OMP_NUM_THREADS."""
    from joblib import cpu_count

    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(cpu_count()), _MOST_THREADS, int(limit) if limit.isdecimal() else _MOST_THREADS)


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
