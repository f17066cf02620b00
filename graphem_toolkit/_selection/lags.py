"""The search over the number of lags."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from graphem_core import InputError, RefusalError, ShapeError
from graphem_toolkit._task.settings import MOST_LAGS
from graphem_toolkit._task.task import Task

_ROWS_PER_LAG = 20
# The search ends when this many more lags have not helped.
_PATIENCE = 2


class _Judged(Protocol):
    @property
    def criterion(self) -> float: ...


_Found = TypeVar("_Found", bound=_Judged)


def most_lags(task: Task) -> int:
    """The most lags that are tried."""
    lengths = [len(run) for run in task.runs]
    return min(MOST_LAGS, sum(lengths) // _ROWS_PER_LAG + 1, max(lengths) - 1)


def search_lags(task: Task, search: Callable[[Task], _Found]) -> tuple[_Found, list[str]]:
    """Search at the task's lags and at more. Return the best, and what was left out and why."""
    fewest, most = task.start.n_lags, most_lags(task)
    best, best_lags = None, fewest
    for lags in range(fewest, max(fewest, most) + 1):
        try:
            found = search(task.with_lags(lags))
        except ShapeError as error:
            raise InputError(
                f"lags is 'auto', but a prior suits only one number of lags: {error} "
                "Set lags to that number."
            ) from None
        except RefusalError as refusal:
            if best is None:
                raise
            return best, [f"No more lags than {lags - 1} were tried: {refusal}"]
        # A lag with no edge changes nothing, so it must pay as one parameter does, not just tie.
        price = (lags - best_lags) * math.log(task.n_rows)
        if best is None or found.criterion + price < best.criterion:
            best, best_lags = found, lags
        if lags - best_lags >= _PATIENCE:
            break
    assert best is not None
    return best, []
