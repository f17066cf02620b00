"""The E-step for H = [I 0] and a diagonal R, with any gaps, through the states' joint precision.

A state that is read without noise is known. The others are the unknowns: gaps, noisy readings,
hidden states and z_0. Their precision is banded, since an equation spans p + 1 rows. Its factors
give their means, the likelihood, and just the covariances within the band. With u unknowns in a
row, the row costs u^3 p^2, and not the (N p)^3 of a Kalman filter.
"""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from graphem_core._checks import Array, Mask, is_diagonal, times
from graphem_core._kalman.base import Batch
from graphem_core._kalman.paths import Integers, Paths, sees_states
from graphem_core._linalg import LOG_2PI, gram, once_each, precision_of
from graphem_core._model import StateSpaceModel
from graphem_core._resources import require_memory
from graphem_core._statistics import Statistics

# The numbers that one block of factors may hold. Earlier blocks are recomputed from a checkpoint.
_BLOCK_FLOATS = 2**24
# The precision squares the condition number. Beyond this one, a Kalman filter takes over.
_MAX_CONDITION = 3e6
# A thread must have about this many multiplications to do, a few milliseconds, to repay its start.
_THREAD_WORK = 10**7

_precision_of_start = once_each(precision_of)


class Band(NamedTuple):
    """The precision of the U unknowns among T rows of N states. Older rows come first."""

    N: int
    p: int
    M: Array  # what one equation adds, over the states of p + 1 rows
    prior: Array  # what the start of a run adds, over the p rows before it
    weights: Array  # (U,), what a reading adds: 1 / R, or zero if there is none
    places: Integers  # (U,), among the T N states
    ends: Integers  # (T + 1,), the unknowns before each row
    ages: Integers  # (T + 1,), negative before each run and after the last
    alike: Mask  # (T,), whether the equation has the unknowns of the one before, a step later
    repeats: Mask  # (T,), and their weights too


def applies(model: StateSpaceModel) -> bool:
    """Whether each column reads one state, with noise of its own."""
    return sees_states(model) and is_diagonal(model.observation_covariance)


def statistics(model: StateSpaceModel, batches: Sequence[Batch]) -> Statistics | None:
    """Sum over the batches, or return None where that would lose accuracy.

    The runs of a lone batch share their factors.
    """
    (N, n), m = model.transition.shape, model.n_obs
    try:
        prior, prior_log_det = _precision_of_start(model.initial_covariance)
        precision, log_det = precision_of(model.transition_covariance)
    except np.linalg.LinAlgError:
        return None
    if prior.diagonal() @ model.initial_covariance.diagonal() > _MAX_CONDITION:
        return None
    paths, S = Paths(model, batches), len(batches[0].y) if len(batches) == 1 else 1
    T = len(paths.x) // S
    x, ages = paths.x.reshape(S, T, N), paths.ages()[:T]
    R = model.observation_covariance.diagonal(0, -2, -1)
    R = R[None] if R.ndim == 1 else R[np.maximum(ages, 0)]
    R = np.concatenate([R, np.zeros((len(R), N - m))], axis=1)
    gaps, real = np.isnan(x[0]), (ages >= 0)[:, None]
    noisy, safe = ~gaps & real & (R > 0), np.where(R > 0, R, 1)
    np.copyto(x, 0, where=gaps)

    # The stacked state has its newest row first, and the band its oldest.
    order = np.arange(n + N).reshape(-1, N)[::-1].ravel()
    equation = np.concatenate([np.eye(N), -model.transition], axis=1)[:, order]
    M, start = times(equation.T, times(precision, equation)), prior[order[N:]][:, order[N:]]
    band = _band(M, start, ages, gaps | noisy | ~real, noisy / safe)
    if (solved := _move_to_means(paths, band, S, precision, prior)) is None:
        return None
    band_log_det, sums, moves = solved
    del band
    shifts = moves.reshape(-1, N)[paths.before].reshape(-1, n)
    moves *= noisy  # which leaves minus the measurement noise

    def total(mask: Mask, values: Array) -> Array:
        """Each column's sum, over all runs, of the values where the mask is true."""
        return np.asarray(S * np.einsum("ki,ki->i", mask, values))

    shocks, n_observed = paths.shocks(), (paths.n_steps - total(gaps, np.ones((1, N))))[:m]
    deviance = np.vdot(times(shocks, precision), shocks) + np.vdot(times(shifts, prior), shifts)
    deviance += np.vdot(moves / safe, moves) + total(noisy, np.log(safe)).sum()
    deviance += paths.n_steps * log_det + len(shifts) * prior_log_det + S * band_log_det
    states, noise_state, noise = S * sums
    states = (np.triu(states) + np.triu(states, 1).T)[order][:, order]
    psi, delta, phi = paths.sums()
    return Statistics(
        psi=psi + states[:N, :N],
        delta=delta + states[:N, N:],
        phi=phi + states[N:, N:],
        omega=(gram(moves, moves) + noise[n:, n:] + np.diag(total(gaps, R)))[:m, :m],
        n_observed=n_observed,
        n_steps=paths.n_steps,
        log_likelihood=-0.5 * (deviance + n_observed.sum() * LOG_2PI),
        noise_state=-noise_state[n : n + m, n:],
        **paths.means(),
    )


def _move_to_means(
    paths: Paths, band: Band, S: int, precision: Array, prior: Array
) -> tuple[float, Array, Array] | None:
    """Return the band's log det, `backward`'s sums, and how far the paths moved, (S, T, N).

    The log density is quadratic, so one Newton step is enough, unless it is so long that its
    rounding shows beside the shocks.
    """
    moves = paths.slopes(precision)
    log_det, sums, condition = _solve(band, moves.reshape(S, -1))
    if not (math.isfinite(log_det) and condition < _MAX_CONDITION):
        return None
    paths.x += moves
    length = np.sqrt(precision.diagonal() * np.einsum("ki,ki->i", moves, moves) / len(moves)).max()
    if (condition + 100) * length > _MAX_CONDITION:
        more, shifts, places = paths.slopes(precision), moves[paths.before], band.places
        more[paths.before] -= (shifts.reshape(-1, len(prior)) @ prior).reshape(shifts.shape)
        more.reshape(S, -1)[:, places] -= band.weights * moves.reshape(S, -1)[:, places]
        _solve(band, more.reshape(S, -1))
        paths.x += more
        moves += more
    return log_det, sums, moves.reshape(S, -1, band.N)


def _repeating(rows: Array | Mask, ages: Integers, p: int) -> Mask:
    """Where the last p + 1 rows are as they were a step before, in the middle of a run."""
    changes: Integers = np.zeros(len(rows), np.intp)
    changes[np.flatnonzero(rows[1:] != rows[:-1]) // rows.shape[1] + 1] = 1
    changes, same = np.cumsum(changes), (ages[:-1] > 0) & (ages[1:] > 0)
    same[p + 1 :] &= changes[p + 1 :] == changes[: -p - 1]
    return same


def _band(M: Array, prior: Array, ages: Integers, unknown: Mask, weights: Array) -> Band:
    (T, N), places, ages = unknown.shape, np.flatnonzero(unknown), np.append(ages, -1)
    p, own = len(prior) // N, weights.take(places)
    alike = _repeating(unknown, ages, p)
    repeats, ends = alike & _repeating(weights, ages, p), places.searchsorted(N * np.arange(T + 1))
    M, prior = np.ascontiguousarray(M), np.ascontiguousarray(prior)
    return Band(N, p, M, prior, own, places, ends, ages, alike, repeats)


def _aligned(make: Callable[[int], Array], *shape: int) -> Array:
    """An array that starts on a line of the processor's cache."""
    flat = make(math.prod(shape) + 8)
    return flat[-flat.ctypes.data // 8 % 8 :][: len(flat) - 8].reshape(shape)


def _solve(band: Band, slopes: Array) -> tuple[float, Array, float]:
    """Turn the slopes (S, T N) into Newton steps. Return the log det and what `backward` gives."""
    from numba import config

    if config.DISABLE_JIT:  # the kernel's vectors exist only when compiled
        return math.nan, slopes, math.inf
    g = np.ascontiguousarray(slopes.take(band.places, axis=1).T)
    cuts = _cuts(band, config.NUMBA_NUM_THREADS)
    sweep = functools.partial(_sweep, band, g, _BLOCK_FLOATS // (len(cuts) - 1))
    if len(cuts) == 2:
        parts = [sweep(*cuts)]
    else:
        with ThreadPoolExecutor(len(cuts) - 1) as threads:
            parts = list(threads.map(sweep, cuts[:-1], cuts[1:]))
    slopes[:] = 0
    slopes[:, band.places] = g.T
    log_det, sums, condition = map(sum, zip(*parts, strict=True))
    return log_det, np.asarray(sums), condition


def _cuts(band: Band, n_threads: int) -> list[int]:
    """The rows at which to share the runs among threads, from 0 to T. No run is cut."""
    T, U = len(band.alike), len(band.places)
    n_threads = max(min(n_threads, U * (U * (band.p + 1) // T) ** 2 // _THREAD_WORK), 1)
    ends = np.flatnonzero((band.ages[1:] < 0) & (band.ages[:-1] >= 0)) + 1
    nearest = np.abs(band.ends[ends] - np.linspace(0, U, n_threads + 1)[1:-1, None]).argmin(1)
    return sorted({0, *ends[nearest].tolist(), T})


def _sweep(
    band: Band, g: Array, block_floats: int, first: int, last: int
) -> tuple[float, Array, float]:
    """`_solve` for the runs in these rows, in their part of the gradients g, (U, S)."""
    from graphem_core._kalman import band_kernel as kernel

    w, U, S = len(band.M), int(band.ends[last] - band.ends[first]), g.shape[1]
    # Rows of an odd number of cache lines do not evict each other. Vectors may overshoot by one.
    width = 8 * ((w + 15) // 8 | 1)
    rows = min(U, max(block_floats // width, w, math.isqrt(U * w)))
    n_floats = (rows + w * (U // rows + 10)) * width + 6 * S * len(band.alike) * band.N
    require_memory(n_floats, f"Smoothing {len(band.alike):,} steps of {w} states")
    square, scratch = _aligned(np.zeros, w, width), _aligned(np.zeros, 6, w, width)
    stored = np.empty(last, np.intp), _aligned(np.empty, rows, width), scratch
    stop, log_det, blocks = first, 0.0, []
    while stop < last:
        start, checkpoint = stop, square.copy()
        stop, share = kernel.forward(band, start, g, square, *stored)
        log_det += share
        blocks.append((start, stop, checkpoint))
    means, sums, condition = np.empty((8, S)), np.zeros((3, w, w)), 0.0
    for start, stop, checkpoint in reversed(blocks):
        if stop < last:
            kernel.forward(band, start, np.empty((len(g), 0)), checkpoint, *stored)
        condition += kernel.backward(band, start, stop, g, square, *stored, means, sums)
    return log_det, sums, condition
