"""Granger causality by least squares: the baselines that the paper compares GraphEM with.

Both tests regress each series on an intercept and `lags` past values, and apply an F-test to all
the lags of one source. The p-values are not corrected for their number. Runs are pooled, and no lag
reaches from one run into another.
"""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtrc

from graphem_core import InputError
from graphem_core._checks import Array, as_floats, check_count, is_several

__all__ = ["conditional_granger", "pairwise_granger"]

# A column this close to the span of others, relative to its own norm, adds only rounding to them.
_DEPENDENT = 1e-10


def pairwise_granger(y: Any, lags: int = 1) -> Array:
    """Test whether each source's past adds to the target's own past in predicting the target.

    Parameters
    ----------
    y : (K, N) without gaps, or a list of those
    lags : int

    Returns
    -------
    (N, N)
        p-values, as [target, source]. The diagonal tests a series' own past against its mean.
    """
    present, past = _regression(y, lags, conditional=False)
    series = range(present.shape[1])
    return np.array(
        [
            [_f_tests(present, past, [i], [i] if i == j else [i, j])[0, -1] for j in series]
            for i in series
        ]
    )


def conditional_granger(y: Any, lags: int = 1) -> Array:
    """Test whether each source's past adds to the past of all other series.

    Parameters
    ----------
    y : (K, N) without gaps, or a list of those
    lags : int

    Returns
    -------
    (N, N)
        p-values, as [target, source].
    """
    present, past = _regression(y, lags, conditional=True)
    series = list(range(present.shape[1]))
    return _f_tests(present, past, series, series)


def _f_tests(present: Array, past: Array, targets: list[int], sources: list[int]) -> Array:
    """Regress the targets on all these sources. Return the p-value of dropping each in turn."""
    n_rows, _, lags = past.shape
    Y, X = present[:, targets], past[:, sources].reshape(n_rows, -1)
    Q, R = np.linalg.qr(X)
    if (dependent := np.abs(np.diagonal(R)) < _DEPENDENT).any():
        raise InputError(
            f"The past of column {sources[dependent.argmax() // lags]} of y is a linear "
            "combination of other columns or lags, so its effect cannot be tested; remove it."
        )
    projected = Q.T @ Y
    unexplained = np.square(Y - Q @ projected).sum(axis=0)
    if (exact := unexplained < _DEPENDENT**2).any():
        raise InputError(
            f"Column {targets[exact.argmax()]} of y follows from the past without noise, as a "
            "time index does, so there is nothing to test against; remove it."
        )
    # One source's rows of R^-1 span, in Q's coordinates, what it adds to all the others.
    rows = solve_triangular(R, np.eye(len(R))).reshape(len(sources), lags, -1)
    added = np.square(np.linalg.qr(rows.mT).Q.mT @ projected).sum(axis=1)
    freedom = n_rows - X.shape[1] - 1
    return np.asarray(fdtrc(lags, freedom, (added / lags) / (unexplained / freedom)).T)


def _regression(y: Any, lags: int, *, conditional: bool) -> tuple[Array, Array]:
    """Return the present (rows, N) and its past (rows, N, lags), in centred columns of norm 1."""
    check_count("lags", lags)
    runs = _as_runs(y, lags)
    view = np.lib.stride_tricks.sliding_window_view
    windows = np.concatenate([view(run, lags + 1, axis=0) for run in runs])
    n_rows, n_series, _ = windows.shape
    needed = lags * (n_series if conditional else min(n_series, 2)) + 2
    if n_rows < needed:
        raise InputError(
            f"y has {n_rows} rows with a full past, and {n_series} series at lags={lags} need "
            f"{needed}; use fewer lags or series, and check that time is the first axis."
        )
    if (constant := (np.ptp(windows, axis=0) == 0).any(axis=1)).any():
        raise InputError(f"Column {constant.argmax()} of y is constant; remove it.")
    windows = windows - windows.mean(axis=0)
    windows /= np.linalg.norm(windows, axis=0)
    return windows[..., -1], windows[..., :-1]


def _as_runs(y: Any, lags: int) -> list[Array]:
    named = {f"y[{i}]": part for i, part in enumerate(y)} if is_several(y) else {"y": y}
    runs: list[Array] = []
    for name, part in named.items():
        run = as_floats(name, part)
        if run.ndim != 2 or len(run) <= lags or run.size == 0:
            raise InputError(
                f"{name} has shape {run.shape}; pass a (K, N) array with more rows than "
                f"lags={lags}, or a list of them."
            )
        if runs and run.shape[1] != runs[0].shape[1]:
            raise InputError(
                f"{name} has {run.shape[1]} columns but y[0] has {runs[0].shape[1]}; "
                "give every run the same series."
            )
        if not np.isfinite(run).all():
            row, column = np.argwhere(~np.isfinite(run))[0]
            raise InputError(
                f"{name} is {run[row, column]} at row {row}, column {column}, and Granger's tests "
                "take no gaps; fill them, or pass the stretches between them as a list."
            )
        runs.append(run)
    return runs
