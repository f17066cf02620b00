"""Repeating the selection on resamples of the data."""

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from graphem_core import StateSpaceModel, simulate
from graphem_core._checks import Array
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection.search import Search
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.task import Task

# With this many runs, whole runs are resampled. With fewer, stretches of them are.
_ENOUGH_RUNS = 10
_SHORTEST_BLOCK = 10


def resampled_fits(
    task: Task, settings: Settings, generators: list[np.random.Generator]
) -> Iterator[tuple[Array, bool]]:
    """Yield one resample's transition for each generator, and whether its fit converged."""
    search = attrs.evolve(Search.plan(task, settings), n_jobs=1, retrace=False)
    fitted = search.run(task).fit.model
    if not task.has_runs(_ENOUGH_RUNS) and fitted.n_steps is None:
        task = task.starting_anywhere(fitted)
    return parallel_map(
        functools.partial(_refit, search, task, fitted), generators, settings.n_jobs
    )


def _refit(
    search: Search, task: Task, fitted: StateSpaceModel, rng: np.random.Generator
) -> tuple[Array, bool]:
    fit = search.run(task.with_runs(_resample(task, fitted, rng))).fit
    return fit.model.transition * task.edges(fit.model), fit.converged


def _resample(task: Task, fitted: StateSpaceModel, rng: np.random.Generator) -> list[Array]:
    runs = task.runs
    if task.has_runs(_ENOUGH_RUNS):
        return [runs[i] for i in rng.integers(len(runs), size=len(runs))]
    if fitted.n_steps is not None:
        # Rows cannot leave their place in a model that varies with time, so it is simulated.
        draws = (simulate(fitted, fitted.n_steps, rng)[1] for _ in runs)
        return [y[: len(run)] + 0 * run for y, run in zip(draws, runs, strict=True)]
    blocks = []
    for run in runs:
        length = min(max(math.isqrt(len(run)), _SHORTEST_BLOCK * fitted.n_lags), -(-len(run) // 2))
        starts = rng.integers(len(run) - length + 1, size=round(len(run) / length))
        blocks += [run[start : start + length] for start in starts]
    return blocks
