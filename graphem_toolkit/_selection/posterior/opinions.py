"""Second opinions on each pair, from plain regressions that need no model of the noise.

Every candidate explains the one-step errors, so all of them can be misled alike: by noise, by a
wrong law, or by links that are slow. Plainer methods go wrong in other ways. Three are asked: the
partial correlations of the values, those of their changes, and a stepwise regression on the last
values. Their log odds are added, as in a logarithmic opinion pool (Genest and Zidek, 1986).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from graphem_core._checks import Array
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.least_squares import deviances, gram_of
from graphem_toolkit._selection.posterior.ordering import squared_correlations
from graphem_toolkit._selection.posterior.pruning import FLOOR
from graphem_toolkit._task.task import Task

# Chance gives one pair in 120 a squared partial correlation above this many over the rows.
_BY_CHANCE = 7.0
# One over the variance of an opinion, both among the linked pairs and among the others.
_TRUST = 3.5
# A few series show little of a misfit. So where rivals are averaged at all, this much is assumed.
_DOUBT = 0.3


def second_log_odds(
    task: Task,
    stretches: Sequence[Task],
    probabilities: Array,
    floor: float,
    misfit: float,
    prompt: Array | float = 1.0,
) -> Array:
    """(N, N), symmetric. What the opinions add to the log odds that each pair is linked.

    Each adds Fisher's discriminant ``(a - b) (x - (a + b) / 2)``, times ``_TRUST m c``.

    An opinion is ``x = tanh(log(s / t))``, for a pair's evidence s and a threshold t. Its means are
    a among the linked pairs and b among the others, by the `probabilities`, so it counts for
    nothing where links leave no trace in it. A model that is right has already drawn all from the
    data, so m is the `misfit`, plus a standing doubt as far as the pair is `prompt`: the methods
    see no later lag and no curve. Last, c is the share of the rows that hold both series.
    """
    N, seen = len(task.names), 1.0 * ~np.isnan(np.concatenate(task.runs))
    free = task.n_rows - N - task.n_inputs
    pairs = np.triu(task.allowed[:, :N] | task.allowed[:, :N].T, 1)
    if task.known is not None or free < N or pairs.sum() < 2:
        return np.zeros((N, N))
    tables, threshold = _tables(task), max(floor, _BY_CHANCE / free)
    changes = [np.diff(table, axis=0) for table in tables]
    opinions = [
        _opinion(_partial_squares(np.concatenate(each))[:N, :N] / threshold)
        for each in (tables, changes)
    ]
    # A stepwise regression picks among close sources by chance, so it is averaged over stretches.
    votes = [_opinion(_stepwise(each, task.n_rows, min(floor, FLOOR))) for each in stretches]
    opinions.append(np.average(votes, 0, [say(each) for each in stretches]))
    linked, log_odds = np.maximum(probabilities, probabilities.T)[pairs], np.zeros((N, N))
    for opinion in (np.maximum(each, each.T) for each in opinions):
        high, low = (np.average(opinion[pairs], weights=w + 1e-9) for w in (linked, 1 - linked))
        log_odds += max(high - low, 0) * (opinion - (high + low) / 2)
    shares, doubt = seen.T @ seen / seen.any(1).sum(), misfit + (1 - misfit) * _DOUBT * prompt
    return np.asarray(_TRUST * doubt * shares * log_odds * (pairs | pairs.T))


def say(stretch: Task) -> Array:
    """(N, N). A stretch's weight for each pair: how often the stiller of the two series changes.

    A stretch in which a series is missing or constant would otherwise vote against all its edges.
    """
    values = np.concatenate(stretch.runs).T
    n_new = np.array([1 + np.count_nonzero(np.diff(x[~np.isnan(x)])) for x in values])
    return np.asarray(np.minimum.outer(n_new, n_new), float)


def _opinion(ratios: Array) -> Array:
    return np.asarray((ratios**2 - 1) / (ratios**2 + 1))


def _tables(task: Task) -> list[Array]:
    """Each run with its inputs beside it."""
    return [np.hstack(run) for run in zip(*filter(None, [task.runs, task.inputs]), strict=True)]


def _centred(x: Array) -> Array:
    """A gap counts as the column's mean."""
    means = np.nansum(x, 0) / np.maximum(np.sum(~np.isnan(x), 0), 1)
    return np.asarray(np.nan_to_num(x - means))


def _partial_squares(values: Array) -> Array:
    """The squared partial correlations of a Gaussian graphical model (Dempster, 1972).

    Normal scores are proof against wild values, but blur the rare events that may be the signal.
    So this is the geometric mean of the squares for the scores and for the values themselves.
    """
    ranks = pd.DataFrame(values).rank().to_numpy() / (np.sum(~np.isnan(values), 0) + 1)
    first, second = (
        squared_correlations(np.linalg.inv(x.T @ x + np.diag(np.mean(x**2, 0) + ~x.any(0))))
        for x in map(_centred, (values, ndtri(ranks)))
    )
    return np.asarray(np.sqrt(np.abs(first * second)))


def _stepwise(task: Task, n_rows: int, floor: float) -> Array:
    """What each source's last value gains in a stepwise regression, over the price of a source.

    A target's own last two values and the inputs are always in. The gains count as in `n_rows`.
    """
    N, rows = len(task.names), _centred(np.concatenate([lagged(x, 0, 2) for x in _tables(task)]))
    gram, M, ratios = gram_of(rows), rows.shape[1] // 3, np.zeros((N, N))
    price = np.log1p(n_rows / 10) + 2 * np.log(N / 2) + floor * n_rows
    for target in range(N):
        if not len(sources := np.setdiff1d(np.flatnonzero(task.allowed[target, :N]), target)):
            continue
        given = np.r_[M + target, 2 * M + target, N:M, M + N : 2 * M]
        columns, inside = np.r_[given, M + sources, target], np.zeros(len(sources), bool)
        own = gram[np.ix_(columns, columns)]
        owners = np.r_[-np.ones_like(given), np.arange(len(sources))]
        for _ in range(2 * len(sources)):
            gains = deviances(own, owners, inside, len(rows)) * n_rows / task.n_rows
            ratios[target, sources] = gains / price
            margins = np.where(inside, price - gains, gains - price)
            if margins.max() <= 0:
                break
            inside[margins.argmax()] ^= True
    return ratios
