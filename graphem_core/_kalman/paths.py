"""Sums over paths of the state. All runs lie end to end, each after the p states before it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from graphem_core._checks import Array, is_diagonal, times
from graphem_core._kalman.base import Batch
from graphem_core._linalg import gram
from graphem_core._model import StateSpaceModel

Integers = NDArray[np.intp]


def sees_states(model: StateSpaceModel) -> bool:
    """Whether H = [I 0]: each column is one state, and any further states are hidden."""
    H = model.observation
    return H.ndim == 2 and len(H) <= H.shape[1] and is_diagonal(H) and (H.diagonal() == 1).all()


def _windows(x: Array, p: int) -> Iterator[tuple[slice, Array]]:
    """Each p rows in turn as one long row, and where they start.

    They come in p groups, in which they do not overlap. So BLAS can take them without a copy.
    """
    for first in range(min(p, len(x) - p + 1)):
        rows = x[first : len(x) - (len(x) - first) % p]
        yield slice(first, len(x) - p + 1, p), rows.reshape(-1, p * x.shape[1])


class Paths:
    """The states `x` (rows, N), which start as the data less d, and as the initial mean."""

    def __init__(self, model: StateSpaceModel, batches: Sequence[Batch]) -> None:
        self.model = model
        N, m, p = model.n_states, model.n_obs, model.n_lags
        lengths = np.array([each.y.shape[1] for each in batches for _ in each.y])
        self.stops = np.cumsum(lengths + p)
        self.starts, self.n_steps = self.stops - lengths, int(lengths.sum())
        self.before = self.starts[:, None] - np.arange(1, p + 1)  # the rows of each z_0
        self.x: Array = np.empty((self.stops[-1], N))
        self.x[:, m:] = np.nan
        self.x[self.before] = model.initial_mean.reshape(p, N)
        b, d = model.transition_offset.reshape(-1, N), model.observation_offset.reshape(-1, m)
        self.b = np.zeros_like(self.x) if b.any() or batches[0].pushes is not None else None
        first = 0
        for y, pushes, _ in batches:
            S, K = y.shape[:2]
            rows, first = slice(first, first + S * (p + K)), first + S * (p + K)
            np.subtract(y, d[:K], out=self.x[rows].reshape(S, -1, N)[:, p:, :m])
            if self.b is not None:
                self.b[rows].reshape(S, -1, N)[:, p:] = b[:K] if pushes is None else b[:K] + pushes

    def ages(self) -> Integers:
        """Each row's place in its run, which is negative before the run."""
        starts: Integers = np.repeat(self.starts, np.diff(self.stops, prepend=0))
        return np.arange(len(self.x)) - starts

    def shocks(self) -> Array:
        """x_k - b_k - A z_{k-1}, and zero in the rows before each run."""
        x, (N, n), p = self.x, self.model.transition.shape, self.model.n_lags
        shocks = x.copy() if self.b is None else x - self.b
        oldest_first = self.model.transition.T.reshape(p, N, N)[::-1].reshape(n, N).copy()
        for rows, past in _windows(x[:-1], p):
            shocks[p:][rows] -= times(past, oldest_first)
        shocks[self.before] = 0
        return shocks

    def slopes(self, precision: Array) -> Array:
        """The gradient in x of the log density of the shocks, which have this precision."""
        (N, n), p = self.model.transition.shape, self.model.n_lags
        weighted = np.concatenate([times(self.shocks(), precision), np.zeros((p, N))])
        slopes = np.empty_like(self.x)
        by_lag = self.model.transition.reshape(N, p, N).swapaxes(0, 1).reshape(n, N)
        for rows, future in _windows(weighted[1:], p):
            slopes[rows] = times(future, by_lag)
        slopes -= weighted[:-p]
        return slopes

    def sums(self) -> tuple[Array, Array, Array]:
        """The paths' own psi, delta and phi."""
        x, (N, n), p = self.x, self.model.transition.shape, self.model.n_lags

        def with_past(now: Array) -> Array:
            oldest_first = sum(now[rows].T @ past for rows, past in _windows(x[:-1], p))
            return np.reshape(oldest_first, (N, p, N))[:, ::-1].reshape(N, n)

        now: Array = x[p:]
        if len(self.starts) > 1:
            now = now.copy()
            now[self.before[1:] - p] = 0
        psi, delta = gram(now, now), with_past(now)
        # One lag further back, a sum gains the state before each run and loses the last one.
        first, last = (x[ends[:, None] - np.arange(1, p + 1)] for ends in (self.starts, self.stops))
        first, last = first.reshape(-1, n), last.reshape(-1, n)
        lost = gram(last, last)
        phi: Array = gram(first, first) - lost
        phi[:N, :N] += psi
        phi[:N, N:] += delta[:, :-N]
        phi[N:, :N] = phi[:N, N:].T
        for i in range(N, n, N):
            phi[i : i + N, N:] += phi[i - N : i, :-N]
        if (np.tile(lost.diagonal().reshape(p, N).sum(0), p) > 1e3 * phi.diagonal()).any():
            rows = np.delete(np.arange(len(x)), self.before.ravel())  # the loss took the digits
            past = x[rows[:, None] - np.arange(1, p + 1)].reshape(-1, n)
            phi = gram(past, past)
        if self.b is not None:
            now = now - self.b[p:]
            psi, delta = gram(now, now), with_past(now)
        return psi, delta, phi

    def means(self) -> dict[str, Any]:
        """The fields `means` and `initial_means` of `Statistics`."""
        return {
            "means": tuple(self.x[i:j] for i, j in zip(self.starts, self.stops, strict=True)),
            "initial_means": tuple(self.x[self.before].reshape(len(self.starts), -1)),
        }
