"""Readings that are far off and leave no trace. They become gaps; real shocks stay.

A suspect is a value far from its prediction and from its neighbours. Each stretch of suspects is
explained twice, as real shocks that the next row must follow, and as bad readings that it must
ignore. How common each is in this table is learned from all of them.
"""

import numpy as np
from scipy.special import expit, gammaln, ndtri, stdtrit

from graphem_core._checks import Array
from graphem_toolkit._adjustments.errors import Errors, fit_errors, size, solve, tamed
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, quantile, ratio, zeroed

_SUSPECT = 4.0
_DEGREES = np.array([2, 2.5, 3, 4, 6, 10, 20, 60.0])


def find_outliers(u: Array, errors: Errors, scale: Array, rows: Rows, *, forced: bool) -> Mask:
    """Which cells of the centred (N, T) series are bad readings, given the shocks' local scale."""
    found, seen = np.zeros(u.shape, bool), ~np.isnan(u)

    def shocks(x: Array, errors: Errors) -> Array:
        whitened = errors.whiten(zeroed(x)[:, None], seen, rows)[:, 0]
        return np.where(seen, whitened / scale, np.nan)

    # The errors may have been fitted with earlier outliers masked.
    raw = errors.shocks / scale if (np.isnan(errors.shocks) != seen).all() else shocks(u, errors)
    unit = size(raw)
    # Where most values are the same, as for rain or alarms, the others are what there is to see.
    unit = np.where((unit > 1e-7) & (quantile(np.abs(u - quantile(u, 0.5)), 0.5) > 0), unit, np.inf)
    z = np.abs(raw) / unit
    # Gaussian shocks pass this in one table of a hundred.
    rare = _SUSPECT if forced else -ndtri(0.005 / max(seen.sum(), 1))
    if not (z > rare).any():
        return found
    series, times, medians = _suspects(u, z > _SUSPECT, _SUSPECT * unit * scale, rows)
    if not len(series):
        return found
    cells = series, times
    masked, repaired = u.copy(), u.copy()
    masked[cells], repaired[cells] = np.nan, medians
    errors = fit_errors(masked, tamed(raw) / scale**2, rows)
    unit = np.maximum(size(errors.shocks / scale), 1e-7)
    bulk, as_read, as_mended = (
        errors.shocks / scale / unit,
        shocks(u, errors) / unit,
        shocks(repaired, errors) / unit,
    )
    off = (u[cells] - medians) / (unit * scale)[cells]

    after = series, np.minimum(times + 1, u.shape[1] - 1)
    followed = times + 1 < rows.end[times]
    # A median is not the true value, which makes the errors beside it larger.
    blur = np.sqrt(1 + errors.coefficients[series, 0] ** 2)
    trace = _cost(as_read[after]) - _cost(as_mended[after] / blur) - np.log(blur)
    trace = np.where(np.isnan(masked[after]), 0, trace) + _elsewhere(bulk, as_read, cells, off)
    evidence = trace * followed - _cost(as_mended[cells] / blur / 2)
    stretch = np.cumsum(np.r_[True, (np.diff(series) != 0) | (np.diff(times) != 1)]) - 1
    usual = np.exp(_student(as_read[cells], _degrees(bulk)[series]))
    found[cells] = _judge(evidence, usual, as_read[cells], off, stretch, int(seen.sum()))
    return found


def _suspects(u: Array, large: Mask, limit: Array, rows: Rows) -> tuple[Indices, Indices, Array]:
    """The cells at or just after a large shock that are far from the median of the 7 around them."""
    series, times = np.nonzero(
        (large | rows.lagged(large, 1) | rows.lagged(large, 2)) & ~np.isnan(u)
    )
    near = times[:, None] + np.arange(-3, 4)
    inside = (near >= rows.first[times, None]) & (near < rows.end[times, None])
    medians = quantile(np.where(inside, u[series[:, None], near * inside], np.nan), 0.5)[:, 0]
    far = np.abs(u[series, times] - medians) > limit[series, times]
    return series[far], times[far], medians[far]


def _elsewhere(bulk: Array, as_read: Array, cells: tuple[Indices, Indices], off: Array) -> Array:
    """How much likelier the other series' next row is if a suspect never happened.

    How shocks spread is learned without the suspects, or two bad readings would vouch for each other.
    """
    z, read = np.clip(zeroed(bulk), -3, 3), zeroed(as_read)
    N, T = z.shape
    inverse = solve(z @ z.T + N * np.eye(N), np.eye(N))
    effects = z[:, 1:] @ z[:, :-1].T @ inverse
    effects *= (effects**2 > 12 * np.diagonal(inverse)) & ~np.eye(N, dtype=bool)
    left, evidence = as_read[:, 1:] - effects @ read[:, :-1], np.zeros(len(off))
    for j in np.unique(cells[0]):
        own, targets = (
            np.flatnonzero((cells[0] == j) & (cells[1] < T - 1)),
            np.flatnonzero(effects[:, j]),
        )
        following = left[np.ix_(targets, cells[1][own])]
        evidence[own] = (
            _cost(following) - _cost(following + np.outer(effects[targets, j], off[own]))
        ).sum(0)
    return evidence


def _degrees(z: Array) -> Array:
    """Student's degrees of freedom for each series, from the shoulders of its shocks and of all."""
    middle, shoulder = (quantile(np.abs(z), share)[:, 0] for share in (0.5, 0.95))
    own, n = ratio(shoulder, middle), np.maximum((~np.isnan(z)).sum(1), 1)
    # A series' own ratio counts as far as it is two standard errors above the rest.
    heavy = np.maximum(np.median(own), own - 8 / np.sqrt(n))
    ratios = stdtrit(_DEGREES, 0.975) / stdtrit(_DEGREES, 0.75)
    return np.asarray(np.interp(-heavy, -ratios, _DEGREES))


def _student(z: Array, degrees: Array | float) -> Array:
    """The log-density of Student's shocks whose `size` is 1."""
    stretch = stdtrit(np.round(degrees, 1), 0.9) / 1.2816
    constant = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - np.log(np.pi * degrees) / 2
    return np.asarray(
        constant + np.log(stretch) - (degrees + 1) / 2 * np.log1p((z * stretch) ** 2 / degrees)
    )


def _cost(z: Array) -> Array:
    """About z^2 / 2, but one wild value cannot decide. A gap costs nothing."""
    return np.asarray(4.5 * np.log1p(zeroed(z) ** 2 / 8))


def _judge(
    evidence: Array, usual: Array, shock: Array, off: Array, stretch: Indices, n_cells: int
) -> Mask:
    """Fit the rates of bad readings and of wild real shocks by EM, and say which each suspect is."""
    wild_shock, wild_reading = (1 / (10 * np.pi * (1 + (x / 10) ** 2)) for x in (shock, off))
    # A reading that would leave no trace either way is taken for bad, as these rates then stay.
    bad, real = np.array([0.75, 0.25]) * len(off) / n_cells
    # That a fault lasts another step is no second accident.
    goes_on = np.diff(stretch, prepend=-1) == 0
    for _ in range(20):
        as_real = usual + real * wild_shock
        odds = evidence + np.log(np.where(goes_on, 0.1, bad) * wild_reading) - np.log(as_real)
        chances = expit(np.bincount(stretch, odds))[stretch]
        bad = (chances[~goes_on].sum() + 0.3) / n_cells
        real = (((1 - chances) * (1 - usual / as_real)).sum() + 0.1) / n_cells
    # Of as many suspects, some are Gaussian chance or a close call; a value is dropped only if sure.
    return np.asarray(chances > 0.6)
