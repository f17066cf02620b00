"""Data on which a pass is quick, and which say much the same as the whole table."""

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._task.task import Task

# In these many rows, a link at the usual floor stands 7 and 14 standard errors from zero. The first
# is enough to compare rival models, and the second to tell on which side of the floor a link is.
TO_COMPARE, TO_JUDGE = 5_000, 20_000
# A long run is thinned in pieces of this many rows.
_PIECE = 1_000
# Gaps are filled if no series lacks more than this share of its values.
_FEW_GAPS = 0.03


def sketch(task: Task, options: SelectionOptions, n_rows: int) -> Task:
    """The task on about `n_rows` rows if it has twice as many, and with a few gaps filled."""
    if task.known is not None or task.estep.approximate:
        return task
    if options.min_share != 0 and task.n_rows > 2 * n_rows:
        pieces = [(i, k) for i, run in enumerate(task.runs) for k in range(0, len(run), _PIECE)]
        pieces = pieces[:: round(task.n_rows / n_rows)]
        task = task.with_pieces([(i, slice(k, k + _PIECE)) for i, k in pieces])
    gaps = np.delete(np.isnan(np.concatenate(task.runs)).mean(0), task.aside)
    if task.complete or gaps.max() > _FEW_GAPS:
        return task
    return attrs.evolve(task, runs=[_filled(run) for run in task.runs])


def _filled(run: Array) -> Array:
    filled, steps = run.copy(), np.arange(len(run))
    for column in filled.T:
        if (seen := ~np.isnan(column)).any():
            column[~seen] = np.interp(steps[~seen], steps[seen], column[seen])
    return filled
