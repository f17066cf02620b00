"""The ranking of all pairs."""

from collections.abc import Sequence

import numpy as np

from graphem_core import FitResult
from graphem_core._checks import Array
from graphem_toolkit._selection.path.evidence import weigh
from graphem_toolkit._selection.path.pilot import Pilot
from graphem_toolkit._task.task import Task

# A noise model's vote falls by a factor e for this much criterion per observed value. Real data
# fit none of them exactly, so near misses keep a say however long the data are.
_TEMPERATURE = 0.04
# A partial correlation of the state noise counts for this share of its z-score, as far as it is
# both significant and larger than what a factor common to many series leaves on every pair.
_INSTANT_SHARE, _INSTANT_Z, _INSTANT_SIZE = 0.5, 2.0, 0.1


def score_edges(task: Task, pilots: Sequence[Pilot], refit: FitResult | None) -> Array:
    """The evidence for each edge, (N, N * p), in typical standard errors.

    A `refit` can show edges that the pilots missed, so its own get at least half their z-scores.
    """
    criteria = np.array([pilot.criterion for pilot in pilots])
    n_values = sum(np.count_nonzero(~np.isnan(run)) for run in task.runs)
    votes = np.exp((criteria.min() - criteria) / (_TEMPERATURE * n_values))
    scores = np.average([_lagged(task, pilot) for pilot in pilots], axis=0, weights=votes)
    best = pilots[int(criteria.argmin())]
    if not task.known:
        scores[:, : len(scores)] += _instant(best.model.transition_covariance, task.n_rows)
    if refit is not None:
        weights, errors = weigh(task, refit)
        scores = np.maximum(scores, task.support(refit.model) * np.abs(weights / errors) / 2)
    return np.asarray(scores)


def _lagged(task: Task, pilot: Pilot) -> Array:
    """Sizes rank better than z-scores, as long as no edge gets more than twice its z-score."""
    errors = pilot.evidence.errors * task.units
    typical = np.median(errors[task.allowed] if task.allowed.any() else errors)
    return np.asarray(np.abs(pilot.evidence.weights * task.units) / np.maximum(typical, errors / 2))


def _instant(Q: Array, n_rows: int) -> Array:
    """A link that acts faster than the sampling shows as state noise that its two ends share."""
    precision = np.linalg.inv(Q)
    scale = np.sqrt(np.diagonal(precision))
    z = np.abs(precision / np.outer(scale, scale) - np.eye(len(Q))) * np.sqrt(n_rows)
    threshold = max(_INSTANT_Z, _INSTANT_SIZE * np.sqrt(n_rows))
    return np.asarray(_INSTANT_SHARE * np.maximum(z - threshold, 0))
