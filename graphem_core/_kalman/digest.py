"""Long complete runs in brief, for E-steps that come again and again.

Away from the ends of a run, every statistic weighs a pair of rows by their distance alone. So the
statistics are those of the two ends joined together, plus a linear function of the lagged products
that this leaves out.
"""

from typing import NamedTuple

import numpy as np

from graphem_core._checks import Array, remembered
from graphem_core._kalman.base import Batch
from graphem_core._linalg import gram, symmetric
from graphem_core._model import StateSpaceModel

# Products lose digits as the data's mean square exceeds the variance of their errors of prediction.
_MAX_CANCELLATION = 1e4
# From this many lags on, Fourier transforms find the products sooner.
_MANY_LAGS = 32
_PIECE = 2**14  # the rows transformed at once


class Digest(NamedTuple):
    """What stands for a batch, in statistics that tie no rows more than `reach` apart."""

    ends: Batch
    products: Array  # (reach + 1, n_obs, n_obs): the sums of y_{k+lag} y_k', less those of `ends`
    squares: Array  # (n_obs,), the mean squares of all rows


def possible(model: StateSpaceModel, batch: Batch) -> bool:
    """Whether the batch will come again as it is."""
    shifted = model.transition_offset.any() or model.observation_offset.any()
    return batch.memo is not None and not shifted


def digest(batch: Batch, reach: int, precisions: Array) -> Digest | None:
    """The digest, or None if it would cost accuracy, given the precisions of the innovations."""

    def work() -> Digest:
        ends = np.concatenate([batch.y[:, :reach], batch.y[:, -reach:]], axis=1)
        products = _products(batch.y, reach)
        squares = products[0].diagonal() / batch.y[..., 0].size
        return Digest(Batch(ends), products - _products(ends, reach), squares)

    found = remembered(batch.memo, reach, work)
    return found if np.mean(found.squares * precisions) < _MAX_CANCELLATION else None


def _products(y: Array, reach: int) -> Array:
    _, K, m = y.shape
    if reach < _MANY_LAGS:
        later = (gram(y[:, lag:], y[:, :-lag]) for lag in range(1, reach + 1))
        return np.array([symmetric(gram(y, y)), *later])
    # Each stretch of rows is correlated with itself and the `reach` rows after it.
    size, step = 4 * reach, 3 * reach
    rows = step * (_PIECE // step + 1)
    spectrum = np.zeros((size // 2 + 1, m, m), complex)
    for run in y:
        for first in range(0, K, rows):
            piece = run[first : first + rows + reach]
            padded = np.zeros((-(-min(rows, K - first) // step) * step + reach, m))
            padded[: len(piece)] = piece
            stretches = np.lib.stride_tricks.sliding_window_view(padded, size, axis=0)[::step]
            long, short = (np.fft.rfft(stretches[..., :count], size).T for count in (size, step))
            spectrum += np.ascontiguousarray(long) @ np.ascontiguousarray(short.conj().mT)
    return np.fft.irfft(spectrum, axis=0)[: reach + 1]
