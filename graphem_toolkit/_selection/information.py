"""The Fisher information of the weights, from the smoothed states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, times

_WINDOW = 10
# The last shifts are left out where together they change a typical variance by less than this.
# Only the whole window is sure to be positive, so small tables keep it.
_NEGLIGIBLE, _WORTH_CUTTING = 0.02, 2e7


def lagged(x: Array, first: int, last: int) -> Array:
    """[x_{k-first}; ...; x_{k-last}] for the rows of x, (K, M), that have them all."""
    K = max(len(x), last)
    return np.hstack([x[last - lag : K - lag] for lag in range(first, last + 1)])


def with_history(inputs: Array, lags: int) -> Array:
    """[u_k; ...; u_{k-lags}] for each row. Before the first row the inputs are zero."""
    return lagged(np.pad(inputs, [(lags, 0), (0, 0)]), 0, lags)


def lag_window(n_shifts: int) -> Array:
    """Bohman's weights for the shifts from 0. Each later shift also stands for its negative.

    They keep a sum of autocovariances positive, and take little from the first shifts.
    """
    x = np.arange(n_shifts) / n_shifts
    return ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi) * np.where(x, 2, 1)


def regression(
    model: StateSpaceModel,
    means: Sequence[Array],
    first: int = 1,
    weights: Sequence[Array] | None = None,
    gap: int = 0,
) -> tuple[Array, Array]:
    """The smoothed sources and shocks of each row, times the root of its weight.

    The transition starts at lag `first`. The runs follow each other, `gap` rows of zeros apart.
    """
    M, last = model.n_states, model.n_lags + first - 1
    offsets, sizes = model.transition_offset.reshape(-1, M), [max(len(x) - last, 0) for x in means]
    total = sum(sizes) + gap * len(means)
    sources, now, start = np.zeros((total, model.transition.shape[1])), np.zeros((total, M)), 0
    for k, (x, size) in enumerate(zip(means, sizes, strict=True)):
        rows, start = slice(start, start + size), start + size + gap
        sources[rows], now[rows] = lagged(x, first, last), (x - offsets[: len(x)])[last:]
        if weights is not None:
            sources[rows] *= (root := np.sqrt(weights[k][last:, None]))
            now[rows] *= root
    return sources, now - times(sources, model.transition.T)


def autocovariances(
    model: StateSpaceModel,
    means: Sequence[Array],
    first: int = 1,
    weights: Sequence[Array] | None = None,
    rows: Any = slice(None),
    columns: Any = slice(None),
) -> tuple[Array, Array]:
    """The two factors of the Fisher information of these entries, at each shift in time.

    The score of entry (i, j) sums r_i z_j over time, with z the smoothed past and r = Q^-1 times
    the smoothed state noise. By Bartlett's formula its variance sums, over the shifts, the products
    of their autocovariances. Unlike phi, these allow for measurement noise and gaps.
    """
    z, shocks = regression(model, means, first, weights, _WINDOW)
    z, r = z[:, columns], times(shocks, np.linalg.inv(model.transition_covariance))[:, rows]
    K, n_rows = len(z), max(len(z) - _WINDOW * len(means), 1)
    window = lag_window(_WINDOW)
    own = np.array([np.einsum("ki,ki->i", r[s:], r[: K - s]) for s in range(_WINDOW)])
    beyond_chance = np.mean((own / (own[0] + 1e-300)) ** 2, axis=1) - 1 / n_rows
    remaining = np.cumsum((window * np.sqrt(np.maximum(beyond_chance, 0)))[::-1])
    quick = z.size * z.shape[1] < _WORTH_CUTTING
    shifts = range(_WINDOW if quick else max(int(np.sum(remaining > _NEGLIGIBLE)), 1))
    pulls = np.array([r[s:].T @ r[: K - s] for s in shifts])
    # Each weight and variance that was fitted has used up a row.
    spent = np.count_nonzero(model.transition) / r.shape[1] + 2
    window = window[: len(shifts), None, None] / max(n_rows - spent, n_rows / 2)
    pulls = (pulls + pulls.mT) / 2 * window
    if quick or len(shifts) <= 2:
        past = np.array([z[s:].T @ z[: K - s] for s in shifts])
        return (past + past.mT) / 2, pulls
    # The same sum over bands of frequency costs one product of z with itself, and not one a shift.
    cosines = fft.dct(z.T, n=fft.next_fast_len(K, real=True), norm="ortho")
    past = np.array([band @ band.T for band in np.array_split(cosines, _WINDOW, axis=1)])
    waves = np.cos(np.pi * np.outer(np.arange(_WINDOW) + 0.5, shifts) / _WINDOW)
    return past, np.tensordot(waves, pulls, 1)
