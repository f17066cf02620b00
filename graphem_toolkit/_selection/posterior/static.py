"""A second opinion on each pair, from the series' values in the same row, with no dynamics.

Every candidate explains the one-step errors, so all of them can be misled alike: by noise, by a
wrong law, or by links that are slow. The partial correlations of the values themselves, which make
a Gaussian graphical model (Dempster, 1972), go wrong in other ways. The two opinions are combined
by adding their log odds, as in a logarithmic opinion pool (Genest and Zidek, 1986).
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from graphem_core._checks import Array
from graphem_toolkit._task.task import Task

# Chance gives one pair in 120 a squared partial correlation above this many over the rows.
_BY_CHANCE = 7.0
# One over the variance of the second opinion, both among the linked pairs and among the others.
_TRUST = 3.5


def static_log_odds(task: Task, probabilities: Array, floor: float, misfit: float) -> Array:
    """(N, N), symmetric. What the second opinion adds to the log odds that each pair is linked.

    That is Fisher's discriminant ``(a - b) (x - (a + b) / 2)``, times ``_TRUST m c``.

    The opinion is ``x = tanh(log(s / t))``, for a pair's squared partial correlation s, and t the
    floor or what chance gives. Its means are a among the linked pairs and b among the others, by
    the `probabilities`, so it counts for nothing where links leave no trace in the values. A model
    that is right has already drawn all from the data, so it is weighted by the `misfit` m. Last, c
    is the share of the rows that hold both series.
    """
    N, values = len(task.names), np.concatenate(task.runs)
    seen, free = 1.0 * ~np.isnan(values), task.n_rows - N - task.n_inputs
    pairs = np.triu(task.allowed[:, :N] | task.allowed[:, :N].T, 1)
    if not misfit or task.known is not None or free < N or pairs.sum() < 2:
        return np.zeros((N, N))
    values = np.hstack([values, *([np.concatenate(task.inputs)] if task.inputs else [])])
    # Normal scores are proof against wild values, but blur the rare events that may be the signal.
    ranks = pd.DataFrame(values).rank().to_numpy() / (np.sum(~np.isnan(values), 0) + 1)
    ratios = np.prod([_partial_squares(x)[:N, :N] for x in (values, ndtri(ranks))], axis=0)
    ratios /= max(floor, _BY_CHANCE / free) ** 2
    opinion, shares = (ratios - 1) / (ratios + 1), seen.T @ seen / seen.any(1).sum()
    linked = np.maximum(probabilities, probabilities.T)[pairs]
    high, low = (np.average(opinion[pairs], weights=w + 1e-9) for w in (linked, 1 - linked))
    log_odds = max(high - low, 0) * (opinion - (high + low) / 2)
    return np.asarray(_TRUST * misfit * shares * log_odds * (pairs | pairs.T))


def _partial_squares(x: Array) -> Array:
    """A gap counts as the series' mean."""
    x = np.nan_to_num(x - np.nansum(x, 0) / np.maximum(np.sum(~np.isnan(x), 0), 1))
    precision = np.linalg.inv(x.T @ x + np.eye(x.shape[1]))
    return np.asarray(precision**2 / np.outer(np.diagonal(precision), np.diagonal(precision)))
