"""Resamples of a task's data."""

import math

import numpy as np

from graphem_core import StateSpaceModel, simulate
from graphem_toolkit._task.task import Task

# With this many runs, whole runs are resampled. With fewer, stretches of them are.
ENOUGH_RUNS = 10
_SHORTEST_BLOCK = 10


def resample(task: Task, fitted: StateSpaceModel, rng: np.random.Generator) -> Task:
    """The task on runs or stretches that are drawn with replacement."""
    runs = task.runs
    if task.has_runs(ENOUGH_RUNS):
        return task.with_pieces([(i, slice(None)) for i in rng.integers(len(runs), size=len(runs))])
    if fitted.n_steps is not None:
        # Rows cannot leave their place in a model that varies with time, so it is simulated.
        draws = (simulate(fitted, fitted.n_steps, rng)[1] for _ in runs)
        return task.with_runs([y[: len(run)] + 0 * run for y, run in zip(draws, runs, strict=True)])
    pieces = []
    for i, K in enumerate(map(len, runs)):
        length = min(max(math.isqrt(K), _SHORTEST_BLOCK * task.start.n_lags), -(-K // 2))
        starts = rng.integers(K - length + 1, size=round(K / length))
        pieces += [(i, slice(start, start + length)) for start in starts]
    return task.with_pieces(pieces)
