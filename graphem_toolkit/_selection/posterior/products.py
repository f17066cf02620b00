"""Weighted sums of products of the smoothed states, their lags and the inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from graphem_core._checks import Array, remembered


class SmoothedRows:
    """The rows ``[x_k; ...; x_{k-p}; u_k]`` of all runs. They are only made to be summed.

    `past` holds the p states before each run. Within the runs, the first `n_lasting` states are
    the same at every step of EM.
    """

    def __init__(
        self, past: Sequence[Array], means: Sequence[Array], u: Array | None, n_lasting: int
    ) -> None:
        (p, S), self._u = past[0].shape, u
        # With time running backwards, each row is a stretch of one flat array.
        x = np.concatenate(
            [part[::-1] for run in zip(means[::-1], past[::-1], strict=True) for part in run]
        )
        self._x, self._windows = x, sliding_window_view(x.ravel(), (p + 1) * S)[::S]
        runs = np.repeat(np.arange(len(means)), [len(each) for each in means])
        self._places = len(x) - 1 - np.arange(len(runs)) - p * (runs + 1)
        self._inner = np.concatenate([np.arange(len(each)) >= p for each in means]) * (
            n_lasting > 0
        )
        self._lags, self._n_lasting = np.arange(p + 1), n_lasting
        self.width = (p + 1) * S + (0 if u is None else u.shape[1])

    def products(self, weights: Array, memo: dict[Any, Any]) -> Array:
        """The weighted sum of each row's outer product. `memo` keeps the part that lasts."""
        total, inner, S = self._summed(weights * ~self._inner), self._inner, self._x.shape[1]
        if not inner.any():
            return total
        lasting = remembered(memo, "products", lambda: self._summed(weights * inner)).copy()
        if self._n_lasting < S:
            columns = (S * self._lags[:, None] + np.arange(self._n_lasting, S)).ravel()
            each = np.zeros(T := len(self._windows))
            each[self._places] = weights * inner
            hidden = self._windows.T[columns] * each
            parts = [hidden @ self._x[lag : lag + T] for lag in self._lags]
            cross = np.hstack(
                parts + ([] if self._u is None else [hidden[:, self._places] @ self._u])
            )
            lasting[columns], lasting[:, columns] = cross, cross.T
        return np.asarray(total + lasting)

    def _summed(self, weights: Array) -> Array:
        """BLAS halves the work for the weights of either sign."""
        total = np.zeros((self.width,) * 2)
        for sign in np.unique(np.sign(weights[weights != 0])):
            rows = self._windows[self._places[chosen := sign * weights > 0]]
            rows = rows if self._u is None else np.hstack([rows, self._u[chosen]])
            rows *= np.sqrt(sign * weights[chosen, None])
            total += sign * (rows.T @ rows)
        return total
