"""Readings that are far off and leave no trace. They become gaps; real shocks stay.

A suspect is a value far from its prediction and from its neighbours. Each stretch of suspects is
explained twice, as real shocks that the next row must follow, and as bad readings that it must
ignore. How common each is in this table is learned from all of them.
"""

import numpy as np
from scipy.special import expit, gammaln, ndtri, stdtrit

from graphem_core._checks import Array
from graphem_toolkit._adjustments.errors import (
    FEWEST,
    Errors,
    fit_errors,
    size,
    solve,
    standardised,
    tamed,
)
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, quantile, ratio, zeroed

_SUSPECT = 4.0
_DEGREES = np.array([2, 2.5, 3, 4, 6, 10, 20, 60.0])


def find_codes(y: Array) -> Mask:
    """The cells with a series' lowest or highest value, if that is absurdly far from all others.

    Such as -999 stand for a missing value, for however long, and would hide every other trait.
    """
    found = np.zeros(y.shape, bool)
    low, high = (quantile(y, share)[:, 0] for share in (0.3, 0.7))
    for end in (np.fmin, np.fmax):
        extreme = end.reduce(y, axis=1)
        rare = (high > low) & (np.abs(extreme - low) > 5 * (high - low))
        # A common value is a state, such as a machine at rest, unless it is all nines.
        nines = [set(f"{x:.7g}") - set("-.") == {"9"} and abs(x) >= 99 for x in extreme]
        for j in np.flatnonzero(rare | nines):
            cells = y[j] == extreme[j]
            rest = y[j, ~cells & ~np.isnan(y[j])]
            if len(rest) < FEWEST:
                continue
            spread = high[j] - low[j] if rare[j] else rest.std()
            extent = max(np.abs(end.reduce(rest) - np.median(rest)), spread)
            if np.abs(rest - extreme[j]).min() > (6 if cells.sum() > 1 else 20) * extent > 0:
                found[j] |= cells
    return found


def varied(y: Array) -> Mask:
    """As a column, which series can have outliers. Where most values are the same, as for rain or
    alarms, the others are what there is to see."""
    return np.asarray(quantile(np.abs(y - quantile(y, 0.5)), 0.5) > 0)


def find_outliers(u: Array, errors: Errors, scale: Array, rows: Rows, *, forced: bool) -> Mask:
    """Which cells of the centred (N, T) series are bad readings, given the shocks' local scale."""
    found = _once(u, errors, scale, rows, forced=forced)
    if found.any():
        # One wild reading can pass for the cause of another.
        found |= _once(np.where(found, np.nan, u), errors, scale, rows, forced=forced)
    return found


def _once(u: Array, errors: Errors, scale: Array, rows: Rows, *, forced: bool) -> Mask:
    found, seen = np.zeros(u.shape, bool), ~np.isnan(u)

    def shocks(errors: Errors) -> Array:
        return np.where(seen, errors.whiten(zeroed(u)[:, None], seen, rows)[:, 0] / scale, np.nan)

    # The errors may have been fitted with earlier outliers masked.
    raw = errors.shocks / scale if (np.isnan(errors.shocks) != seen).all() else shocks(errors)
    z = np.abs(standardised(raw))
    # Gaussian shocks pass this in one table of a hundred.
    if not (z > (_SUSPECT if forced else -ndtri(0.005 / max(seen.sum(), 1)))).any():
        return found
    # A flicker in the last digit of a smooth series is no outlier.
    spread = quantile(np.abs(u - quantile(u, 0.5)), 0.5)
    limit = np.maximum(_SUSPECT * size(raw) * scale, np.where(spread > 1e-7, spread / 2, np.inf))
    series, times, off = _suspects(u, z > _SUSPECT, limit, rows)
    if not len(series):
        return found
    cells, masked = (series, times), u.copy()
    masked[cells] = np.nan
    errors = fit_errors(masked, tamed(raw) / scale**2, rows)
    unit = np.maximum(size(errors.shocks / scale), 1e-7)
    bulk, as_read, off = (
        errors.shocks / scale / unit,
        shocks(errors) / unit,
        off / (unit * scale)[cells],
    )
    surprise, doubt, evidence = _spreading(bulk, as_read, cells, off)

    after = series, np.minimum(times + 1, u.shape[1] - 1)
    # The series' own next value, as predicted from the reading and across a gap in its place.
    trace = _cost(surprise[after]) + np.log(doubt[after]) - _cost(bulk[after])
    trace += np.log1p(-(np.minimum(errors.memory[series, 0], 0.7) ** 2)) / 2
    evidence = (evidence + np.where(np.isnan(bulk[after]), 0, trace)) * (
        times + 1 < rows.end[times]
    )
    usual = np.exp(_student(surprise[cells], _degrees(bulk)[series])) / doubt[cells]
    # A flood that is still high in the next row is likely real, though it fell faster than usual.
    lingers = (bulk[after] * np.sign(off) > np.maximum(2, 0.15 * np.abs(off))) & (
        times + 1 < rows.end[times]
    )
    found[cells] = _judge(evidence - 3 * lingers, usual, surprise[cells], off, cells, seen)
    return found


def _suspects(u: Array, large: Mask, limit: Array, rows: Rows) -> tuple[Indices, Indices, Array]:
    """Cells at or just after a large shock that are far off the median of the 7 around them."""
    series, times = np.nonzero(
        (large | rows.lagged(large, 1) | rows.lagged(large, 2)) & ~np.isnan(u)
    )
    near = times[:, None] + np.arange(-3, 4)
    inside = (near >= rows.first[times, None]) & (near < rows.end[times, None])
    medians = quantile(np.where(inside, u[series[:, None], near * inside], np.nan), 0.5)[:, 0]
    off = u[series, times] - medians
    far = np.abs(off) > limit[series, times]
    return series[far], times[far], off[far]


def _spreading(
    bulk: Array, as_read: Array, cells: tuple[Indices, Indices], off: Array
) -> tuple[Array, Array, Array]:
    """Follow the shocks into the next row, as learned without the suspects.

    Return the shocks that the row before does not explain, in units of their widened deviations;
    those deviations; and how much likelier the other series are if a suspect never happened.
    """
    z, read = np.clip(zeroed(bulk), -3, 3), zeroed(as_read)
    N, T = z.shape
    inverse = solve(z @ z.T + N * np.eye(N), np.eye(N))
    effects = z[:, 1:] @ z[:, :-1].T @ inverse
    effects *= (effects**2 > 12 * np.diagonal(inverse)) & ~np.eye(N, dtype=bool)
    before = np.pad(read[:, :-1], ((0, 0), (1, 0)))
    left, evidence = as_read - effects @ before, np.zeros(len(off))
    # Weights are known roughly, and noise shrinks them, so a huge shock's echo is far from sure.
    doubt = np.sqrt(1 + 0.1**2 * before**2 + 0.3**2 * effects**2 @ before**2)
    for j in np.unique(cells[0]):
        own, targets = (
            np.flatnonzero((cells[0] == j) & (cells[1] < T - 1)),
            np.flatnonzero(effects[:, j]),
        )
        echo = np.outer(effects[targets, j], off[own])
        following, width = (x[np.ix_(targets, cells[1][own] + 1)] for x in (left, doubt))
        narrow = np.sqrt(np.maximum(width**2 - (0.3 * echo) ** 2, 1))
        gains = (
            _cost(following / width) - _cost((following + echo) / narrow) + np.log(width / narrow)
        )
        # What looks like an echo may be a bad reading itself, so no one target decides.
        evidence[own] = np.where(np.isnan(following), 0, np.maximum(gains, -5)).sum(0)
    # A shock that related series feel in the same row is that much less of a surprise.
    left /= doubt
    alone = np.concatenate(
        [
            (inverse[j] @ zeroed(left[:, cells[1][cells[0] == j]])) * np.sqrt(T / inverse[j, j])
            for j in np.unique(cells[0])
        ]
    )
    left[cells] = np.where(np.abs(alone) < np.abs(left[cells]), alone, left[cells])
    return left, doubt, evidence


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
    evidence: Array,
    usual: Array,
    shock: Array,
    off: Array,
    cells: tuple[Indices, Indices],
    seen: Mask,
) -> Mask:
    """Fit the rates of bad readings and of wild real shocks by EM, and judge each suspect."""
    (series, times), n_cells = cells, seen.sum()
    # That a fault lasts another step is no second accident.
    goes_on = np.r_[False, (np.diff(series) == 0) & (np.diff(times) == 1)]
    # Nor are far more faults in one row than chance would give. They share one verdict.
    stretch, begins = np.cumsum(~goes_on) - 1, times[~goes_on]
    crowded = np.bincount(begins)[begins] > 2 + 4 * len(begins) / seen.shape[1]
    event = np.unique(np.where(crowded, -1 - begins, np.arange(len(begins))), return_inverse=True)[
        1
    ]
    # Without clear evidence from the next row it is a common shock, such as a crash.
    alone = ~crowded[stretch]
    wild_shock, wild_reading = (1 / (10 * np.pi * (1 + (x / 10) ** 2)) for x in (shock, off))
    # A reading that would leave no trace either way is taken for bad, as these rates then stay.
    bad, real = np.array([0.75, 0.25]) * len(off) / n_cells
    for _ in range(20):
        as_real = usual + real * wild_shock
        prior = np.log(np.where(goes_on, 0.05, bad) * wild_reading / as_real)
        chances = expit(np.bincount(event[stretch], evidence + np.where(alone, prior, -1.5)))[
            event[stretch]
        ]
        bad = (chances[~goes_on].sum() + 0.3) / n_cells
        real = (((1 - chances) * (1 - usual / as_real)).sum() + 0.1) / n_cells
    return np.asarray(chances > 0.6)
