"""The folds of cross-validation."""

import numpy as np

from graphem_toolkit._task.task import Task

FOLDS = 5


def without_fold(task: Task, fold: int, *, cut: bool) -> Task:
    """Leave out whole runs if there are enough, or else one stretch of each.

    The stretch becomes a gap. With `cut`, the rows before it and after it become two runs.
    """
    if task.has_runs(FOLDS):
        return task.with_runs([run for i, run in enumerate(task.runs) if i % FOLDS != fold])
    runs = []
    for run in task.runs:
        start, stop = len(run) * fold // FOLDS, len(run) * (fold + 1) // FOLDS
        # A gap at the end says nothing, and an unstable fit would run away in it.
        if cut or stop == len(run):
            runs += [part for part in (run[:start], run[stop:]) if len(part)]
        else:
            runs.append(run.copy())
            runs[-1][start:stop] = np.nan
    return task.with_runs(runs)
