"""Repeating the selection on resamples of the data."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection.path.search import Search
from graphem_toolkit._selection.resampling import ENOUGH_RUNS, resample
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.task import Task


def resampled_fits(
    task: Task, settings: Settings, generators: list[np.random.Generator]
) -> Iterator[tuple[Array, bool]]:
    """Yield one resample's transition for each generator, and whether its fit converged."""
    search = attrs.evolve(Search.plan(task, settings), n_jobs=1, retrace=False)
    fitted = search.run(task).fit.model
    if not task.has_runs(ENOUGH_RUNS) and fitted.n_steps is None:
        task = task.starting_anywhere(fitted)
    return parallel_map(
        functools.partial(_refit, search, task, fitted), generators, settings.n_jobs
    )


def _refit(
    search: Search, task: Task, fitted: StateSpaceModel, rng: np.random.Generator
) -> tuple[Array, bool]:
    fit = search.run(resample(task, fitted, rng)).fit
    return fit.model.transition * task.edges(fit.model), fit.converged
