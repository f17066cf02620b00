"""How heavy the tails of the shocks are, which decides how well their size is known."""

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._result.equations import unexplained
from graphem_toolkit._selection import Choice
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.fitted import FittedTerms

# So many rows give the width of an interval to a few percent.
_ENOUGH_ROWS = 20_000


def with_kurtosis(choice: Choice, task: Task) -> Choice:
    """Add it to the terms of a choice. A known model's noise was not estimated, and needs none."""
    if task.known is not None:
        return choice
    terms = attrs.evolve(choice.terms, kurtosis=_kurtosis(task, choice.terms))
    return attrs.evolve(choice, terms=terms)


def _kurtosis(task: Task, terms: FittedTerms) -> Array:
    """(N,). The excess kurtosis of each series' shocks, from terms in the task's units.

    The residual r of an equation, taken on the readings, is its shock plus measurement noise and
    hidden drivers. Those are Gaussian, and add nothing to a fourth cumulant, so the excess is
    ``(E r^4 - 3 (E r^2)^2) / Q^2`` and needs no smoothing.
    """
    N, weights = terms.n_series, terms.structure
    first = np.flatnonzero(weights.any((0, 2))).max(initial=0)
    curves, moments = list(terms.nonlinear.itertuples()), np.zeros((3, N))
    for i, run in enumerate(task.runs):
        y = run[:_ENOUGH_ROWS]
        if len(y) <= first or moments[0].max() >= _ENOUGH_ROWS:
            continue
        known = np.hstack([y, task.inputs[i][: len(y)]]) if task.inputs else y
        squares = unexplained(weights, curves, known, y)[first:, :N] ** 2
        if task.row_weights:
            squares *= task.row_weights[i][first : len(y), None]
        moments += np.nansum([np.isfinite(squares), squares, squares**2], 1)
    second, fourth = moments[1:] / np.maximum(moments[0], 1)
    sizes = np.maximum(np.diagonal(terms.shock_covariance)[:N], 1e-12)
    return np.asarray(np.maximum((fourth - 3 * second**2) / sizes**2, -2))
