"""How close an estimated transition is to the true one, as the paper measures it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphem_core import InputError
from graphem_core._checks import Array, check_number, frozen_array

__all__ = ["DetectionScores", "detection_scores", "rmse"]


class DetectionScores(NamedTuple):
    """Shares between 0 and 1. A share of no cases is 1, since none of them is wrong.

    Parameters
    ----------
    accuracy, precision, recall, specificity, f1 : float
    """

    accuracy: float
    precision: float
    recall: float
    specificity: float
    f1: float


def rmse(truth: ArrayLike, estimate: ArrayLike, *, diagonal: bool = True) -> float:
    """The paper's "RMSE": ||estimate - truth|| / ||truth|| in the Frobenius norm, not squared.

    Parameters
    ----------
    truth, estimate : (N, N * p)
    diagonal : bool
        Count each series' links to itself, as the paper does.
    """
    true, estimated = _entries(truth, estimate, diagonal)
    if not true.any():
        raise InputError(
            "truth is zero in every entry compared, so no error is relative to it; "
            "use detection_scores, or the norm of the estimate."
        )
    return float(np.linalg.norm(estimated - true) / np.linalg.norm(true))


def detection_scores(
    truth: ArrayLike, estimate: ArrayLike, *, diagonal: bool = True, threshold: float = 1e-10
) -> DetectionScores:
    """Score the edges found.

    Parameters
    ----------
    truth, estimate : (N, N * p)
    diagonal : bool
        Count each series' links to itself, as the paper does.
    threshold : float
        An edge is an entry larger than this in size, or True.
    """
    check_number("threshold", threshold)
    real, found = (np.abs(entries) > threshold for entries in _entries(truth, estimate, diagonal))
    hits = (real & found).sum()
    return DetectionScores(
        accuracy=float(np.mean(real == found)),
        precision=_share(hits, found.sum()),
        recall=_share(hits, real.sum()),
        specificity=_share((~real & ~found).sum(), (~real).sum()),
        f1=_share(2 * hits, real.sum() + found.sum()),
    )


def _share(part: int | np.integer, whole: int | np.integer) -> float:
    return float(part / whole) if whole else 1.0


def _entries(truth: ArrayLike, estimate: ArrayLike, diagonal: bool) -> tuple[Array, Array]:
    true, estimated = frozen_array("truth", truth), frozen_array("estimate", estimate)
    if true.ndim != 2 or true.size == 0 or true.shape[1] % len(true):
        raise InputError(
            f"truth has shape {true.shape}; pass an (N, N) matrix, or (N, N * p) for p lags."
        )
    if estimated.shape != true.shape:
        raise InputError(
            f"estimate has shape {estimated.shape} but truth has {true.shape}; pass the same "
            "series in both, and pad the one with fewer lags with zeros."
        )
    if diagonal:
        return true.ravel(), estimated.ravel()
    if len(true) == 1:
        raise InputError("diagonal is False, which leaves nothing of one series; pass True.")
    target, column = np.indices(true.shape)
    crossing = target != column % len(true)
    return true[crossing], estimated[crossing]
