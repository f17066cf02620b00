"""Memory, BLAS threads and worker processes."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from graphem_core._errors import InputError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Below this many states, handing a matrix product to a second thread costs more than it saves.
_THREADED_SIZE = 200


@functools.cache
def _memory_limit() -> float:
    """The bytes of this machine or container, or infinity where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits + _cgroup_limits(Path("/")))


def _cgroup_limits(root: Path) -> list[float]:
    """The limits of this process's control groups and their ancestors, in versions 1 and 2."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    limits: list[float] = []
    for controller, name in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                limits.append(
                    int((root / "sys/fs/cgroup" / controller / folder / name).read_text())
                )
    return limits


def require_memory(n_floats: float, work: str, remedy: str = "use fewer series or steps") -> None:
    """Refuse work that cannot fit, before it starts."""
    if 8 * n_floats > _memory_limit():
        raise InputError(
            f"{work} needs about {8 * n_floats / 2**30:,.1f} GiB of memory, and this machine has "
            f"{_memory_limit() / 2**30:,.1f} GiB; {remedy}."
        )


@functools.cache
def _thread_pools() -> list[Any]:
    # SciPy has a BLAS of its own, and the controller only sees those that are already loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def blas_threads(size: int) -> Iterator[None]:
    """Keep BLAS on one thread while the matrices are small."""
    # Only what was changed is put back, so that overlapping threads leave it as they found it.
    pools = _thread_pools() if size < _THREADED_SIZE else []
    lowered = [(pool, count) for pool in pools if (count := pool.num_threads or 1) > 1]
    try:
        for pool, _ in lowered:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in lowered:
            pool.set_num_threads(count)


def n_workers(n_jobs: int | None) -> int:
    """The workers that `n_jobs` stands for. None leaves it to `joblib.parallel_config`."""
    # Only a program that has imported joblib can have set a number of workers there.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return 1
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


def ensure_streams() -> None:
    """Send absent output to the null device. joblib cannot start a worker without both streams."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            # It takes the lowest free number, which is the closed stream's own.
            number = os.open(os.devnull, os.O_WRONLY)
            os.set_inheritable(number, True)
            setattr(sys, name, os.fdopen(number, "w", encoding="utf-8"))


def parallel_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], n_jobs: int | None
) -> Iterator[_Result]:
    """Yield the results in order, from whichever backend `joblib.parallel_config` has set."""
    from joblib import Parallel, delayed

    ensure_streams()
    try:
        workers = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend such as multiprocessing returns only when all are done
        workers = Parallel(n_jobs)
    yield from workers(delayed(function)(item) for item in items)
