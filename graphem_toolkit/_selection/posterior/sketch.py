"""Data on which a pass is quick, and which say much the same as the whole table."""

import attrs
import numpy as np
from scipy.ndimage import binary_opening

from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._task.task import Task

# In these many rows, a link at the usual floor stands 7 and 14 standard errors from zero. The first
# is enough to compare rival models, and the second to tell on which side of the floor a link is.
_TO_COMPARE, _TO_JUDGE = 5_000, 20_000
# A long run is thinned in pieces of this many rows.
_PIECE = 1_000
# Gaps are filled with straight lines. Across short gaps those fake dynamics, so nothing is filled
# if a series has more than this share of its rows in short gaps.
_FEW_GAPS = 0.05
# A line across a gap of more rows than this makes its series look calm, which mostly adds lags that
# a model need not use. To compare models, a series may lack this further share in such gaps.
_LONG_GAP, _IN_LONG_GAPS = 20, 1 / 3


def to_compare(task: Task, options: SelectionOptions) -> Task:
    """The task on which rival models are compared."""
    return filled(_thinned(task, options, _TO_COMPARE), _IN_LONG_GAPS)


def to_judge(task: Task, options: SelectionOptions) -> Task:
    """The task on which the edges' probabilities are found."""
    return filled(_thinned(task, options, _TO_JUDGE))


def _is_fixed(task: Task) -> bool:
    """A known model holds its own times, and an approximate E-step may need the very data."""
    return task.known is not None or task.estep.approximate


def _thinned(task: Task, options: SelectionOptions, n_rows: int) -> Task:
    """The task on about `n_rows` rows, if it has twice as many."""
    if _is_fixed(task) or options.min_share == 0 or task.n_rows <= 2 * n_rows:
        return task
    pieces = [(i, k) for i, run in enumerate(task.runs) for k in range(0, len(run), _PIECE)]
    pieces = pieces[:: round(task.n_rows / n_rows)]
    return task.with_pieces([(i, slice(k, k + _PIECE)) for i, k in pieces])


def filled(task: Task, in_long_gaps: float = _FEW_GAPS) -> Task:
    """The task with its gaps filled, if they are few."""
    if _is_fixed(task) or task.complete:
        return task
    gaps = np.delete(np.isnan(np.concatenate(task.runs)), task.aside, axis=1)
    long = binary_opening(gaps, np.ones((_LONG_GAP + 1, 1), bool))
    if (gaps & ~long).mean(0).max() > _FEW_GAPS or long.mean(0).max() > in_long_gaps:
        return task
    return attrs.evolve(task, runs=[_with_lines(run) for run in task.runs])


def _with_lines(run: Array) -> Array:
    lined, steps = run.copy(), np.arange(len(run))
    for column in lined.T:
        if (seen := ~np.isnan(column)).any():
            column[~seen] = np.interp(steps[~seen], steps[seen], column[seen])
    return lined
