"""Readings that are far off and leave no trace. They become gaps, and real shocks stay.

These are the additive and the innovation outliers of Fox (1972). Each stretch of suspects is
explained twice: as real shocks that the next row must follow, and as bad readings that it ignores.
"""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
from scipy.special import beta, expit, stdtrit

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.bounds import two_valued
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.rows import (
    Indices,
    Mask,
    Rows,
    mean,
    n_seen,
    quantile,
    ratio,
    zeroed,
)
from graphem_toolkit._adjustments.volatility import local_scale
from graphem_toolkit._common.node import Node
from graphem_toolkit._common.words import count, some

# A suspect is this many standard deviations from the median of the rows within this reach.
_SUSPECT, _REACH = 4.0, 3
# Nor is it within this share of the usual distance from the median, like a flickering digit.
_FLICKER = 0.5
# A shock is followed into the series whose response has a z above this.
_CLEAR_RESPONSE = 3.5
# Responses are known roughly, and noise shrinks them, so an echo may be off by this share.
_ECHO_ERROR = 0.3
# What looks like an echo may be a bad reading itself, so no one other series counts for more.
_MOST_DOUBT = 5
# The sizes of wild shocks and of bad readings are Cauchy's, of this many standard deviations.
_WILD = 10
# Before the table is seen, this share of the suspects are taken for bad readings.
_PRIOR_BAD = 0.75
# The chance that a fault lasts for another step.
_LASTING = 0.05
# More suspects than this in a row, beyond chance, are a common shock or a fault of the logger.
_CROWD = 2
# The log odds of such a cell. Without clear evidence from the next row it is a real shock.
_COMMON_ODDS = -1.5
# More outliers than this share of a series point to a fault of the sensor.
_MANY = 0.05
_EM_STEPS = 20
# The tails of ordinary noise are judged by this quantile of the shocks that are no suspects.
_SHOULDER = 0.95
# The degrees of freedom that those tails can have.
_DEGREES = np.geomspace(2, 64, 11)


@attrs.frozen
class Outliers(Adjustment):
    """Whether new data are searched for outliers."""

    TRAITS: ClassVar = {
        "outliers": Trait(
            "Outliers in {}{example}, of which a few can fake an edge or hide one",
            "Took outliers as missing in {}",
            "outliers",
        )
    }

    sought: bool

    @classmethod
    def revise(cls, search: Search) -> None:
        if search.options.outliers:
            regression = search.regression
            u, scale = regression.y - regression.fit.fitted, 1 / np.sqrt(regression.weights)
            bad = _outliers(u, regression.fit.errors, scale, search.rows)
            regression.update(masked=bad & _varied(regression.y))

    @classmethod
    def find(cls, search: Search) -> Self:
        bad, rows = search.outliers | search.regression.masked, search.rows
        search.outliers, search.values = bad, np.where(bad, np.nan, search.values)

        def detail(j: int) -> str:
            at, several = np.flatnonzero(bad[j]).tolist(), len(rows.lengths) > 1
            places = (search.when(k) + f" of run {rows.run[k] + 1}" * several for k in at)
            return f"{count(len(at), 'reading')} taken as missing, at {some(places, 3)}"

        search.describe("outliers", bad.sum(1) > 0, detail)
        search.warn(
            bad.sum(1) > _MANY * (n_seen(search.values) + bad.sum(1)),
            "More than 5 % of the readings of {} look like outliers, and were taken as missing. "
            "Check the sensor, and look for a code that stands for a missing value.",
        )
        return cls(search.options.outliers == "always" or bool(bad.any()))

    def apply(self, run: NewRun) -> None:
        if not self.sought or run.n_rows < ar.FEWEST:
            return
        pushes = np.atleast_2d(run.model.transition_offset @ run.model.observation.T).T  # of inputs
        u = ar.standard(run.values - run.baseline - pushes)[0]
        rows = Rows.of([u.shape[1]], None)
        scale: Array = np.ones(u.shape)
        errors = ar.Autoregression.fit(u, scale, rows)
        if run.fitted.volatility.series.any():
            scale = local_scale(errors.shocks, u, rows, "auto")
        bad = _outliers(u, errors, scale, rows) & _varied(run.values)
        # The latest readings stay: only the next ones can tell.
        latest = np.logical_and.accumulate((bad | np.isnan(u))[:, ::-1], 1)[:, ::-1]
        run.values[bad & ~latest] = np.nan

    def encode(self) -> dict[str, Any]:
        return {"outliers": self.sought}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        return cls(node["outliers"].of(bool))


def _spread(y: Array) -> Array:
    return quantile(np.abs(y - quantile(y, 0.5)), 0.5)


def _varied(y: Array) -> Mask:
    """Where most values are the same, as for rain or alarms, the others are the signal."""
    return (_spread(y) > 0) & ~two_valued(y)[:, None]


def _outliers(u: Array, errors: ar.Autoregression, scale: Array, rows: Rows) -> Mask:
    """The bad readings of centred (N, T) series. One can pass for the cause of another."""
    found = _bad_readings(u, errors, scale, rows)
    if found.any():
        found |= _bad_readings(np.where(found, np.nan, u), errors, scale, rows)
    return found


def _bad_readings(u: Array, errors: ar.Autoregression, scale: Array, rows: Rows) -> Mask:
    found, shocks = np.zeros(u.shape, bool), errors.shocks_of(u, rows) / scale
    z = np.abs(ar.standardised(shocks, usual := ar.robust_sd(shocks)))
    # The largest of n Gaussian shocks stays below about sqrt(2 log n).
    if not (z > max(_SUSPECT, np.sqrt(2 * np.log(z.size)))).any():
        return found
    limit = np.maximum(_SUSPECT * usual * scale, _FLICKER * _spread(u))
    series, times, off = _suspects(u, z > _SUSPECT, limit, rows)
    if not len(series):
        return found
    cells, masked = (series, times), u.copy()
    masked[cells] = np.nan
    errors = ar.Autoregression.fit(masked, ar.huber_weights(shocks, usual) / scale**2, rows)
    unit = scale * np.maximum(ar.robust_sd(errors.shocks / scale), 1e-7)
    bulk, off = errors.shocks / unit, off / unit[cells]
    surprise, evidence = _echoes(bulk, errors.shocks_of(u, rows) / unit, errors, cells, off)
    evidence *= times + 1 < rows.end[times]
    noise = _ordinary_noise(bulk, rows.changes(masked) / unit, series, off)
    found[cells] = _posterior(evidence, noise, surprise, off, cells, u.shape)
    return found


def _ordinary_noise(shocks: Array, changes: Array, series: Indices, z: Array) -> Array:
    """The density of these series' ordinary noise at z robust standard deviations.

    It is Student's, with degrees of freedom that match the ratio of the shocks' shoulder to their
    median size. Where middling spikes are common, large ones are the tail of the same law.
    Noise makes successive changes cancel (Roll 1984), so a series whose moves go on has none.
    """
    sizes = np.abs(shocks)
    ratios = ratio(quantile(sizes, _SHOULDER), quantile(sizes, 0.5))[:, 0]
    expected = stdtrit(_DEGREES, (1 + _SHOULDER) / 2) / stdtrit(_DEGREES, 0.75)
    degrees = np.interp(-ratios, -expected, _DEGREES)[series]
    unit, noisy = ar.student_unit(degrees), mean(changes[:, 1:] * changes[:, :-1])[series, 0] < 0
    height = noisy * unit / beta(degrees / 2, 1 / 2) / np.sqrt(degrees)
    return np.asarray(height * (1 + (z * unit) ** 2 / degrees) ** (-(degrees + 1) / 2))


def _suspects(u: Array, large: Mask, limit: Array, rows: Rows) -> tuple[Indices, Indices, Array]:
    """The cells at or just after a large shock that are far off a running median, and how far."""
    series, times = np.nonzero(large | rows.lagged(large, 1) | rows.lagged(large, 2))
    near = times[:, None] + np.arange(-_REACH, _REACH + 1)
    inside = (near >= rows.first[times, None]) & (near < rows.end[times, None])
    medians = quantile(np.where(inside, u[series[:, None], near * inside], np.nan), 0.5)[:, 0]
    off = u[series, times] - medians
    far = np.abs(off) > limit[series, times]
    return series[far], times[far], off[far]


def _echoes(
    bulk: Array, read: Array, errors: ar.Autoregression, cells: tuple[Indices, Indices], off: Array
) -> tuple[Array, Array]:
    """Each suspect's surprise, and the log-likelihood ratio of the next row if it never happened.

    A sparse VAR(1) of the `bulk` of the shocks says what echo those that were `read` must have.
    """
    (N, T), z = bulk.shape, np.clip(zeroed(bulk), -ar.HUBER, ar.HUBER)
    inverse = ar.solve(z @ z.T + N * np.eye(N), np.eye(N))
    effects = z[:, 1:] @ z[:, :-1].T @ inverse
    effects *= (effects**2 > _CLEAR_RESPONSE**2 * np.diagonal(inverse)) & ~np.eye(N, dtype=bool)
    before = np.pad(zeroed(read)[:, :-1], ((0, 0), (1, 0)))
    left = np.pad(read - effects @ before, ((0, 0), (0, 1)), constant_values=np.nan)
    effects += np.diag(errors.coefficients[:, 0])  # a series' own echo has already left its shocks
    width = np.sqrt(1 + _ECHO_ERROR**2 * np.pad(effects**2 @ before**2, ((0, 0), (0, 1))))
    surprise, evidence = (left / width)[cells], np.zeros(len(off))
    for j in np.unique(cells[0]):
        own, targets = cells[0] == j, np.flatnonzero(effects[:, j])
        now, echo = cells[1][own], np.outer(effects[targets, j], off[own])
        following, wide = (x[np.ix_(targets, now + 1)] for x in (left, width))
        narrow = np.sqrt(np.maximum(wide**2 - (_ECHO_ERROR * echo) ** 2, 1))
        ignored = (following + echo) / narrow
        # The series' own next shock is known exactly, from its fit across a gap.
        ignored[targets == j] = np.pad(bulk[j], (0, 1))[now + 1]
        gains = ar.student_loss(following / wide) - ar.student_loss(ignored) + np.log(wide / narrow)
        floor = np.where(targets == j, -np.inf, -_MOST_DOUBT)[:, None]
        evidence[own] = np.nansum(np.maximum(gains, floor), 0)
        # A shock that related series feel in the same row is that much less of a surprise.
        given = inverse[j] @ zeroed(left[:, now] / width[:, now]) * np.sqrt(T / inverse[j, j])
        surprise[own] = np.minimum(np.abs(surprise[own]), np.abs(given))
    return surprise, evidence


def _posterior(
    evidence: Array,
    noise: Array,
    shock: Array,
    off: Array,
    cells: tuple[Indices, Indices],
    shape: tuple[int, ...],
) -> Mask:
    """Judge each stretch of suspects, with the rates of bad readings and wild shocks fitted by EM.

    The log odds that it never happened add up, over its cells, evidence + log((bad C(off) + noise)
    / (usual + wild C(shock))), where `usual` is Student's density of the shock and C is Cauchy's.
    It is then a bad reading, and not ordinary noise, with the odds bad C(off) / noise.
    """
    goes_on = np.r_[False, (np.diff(cells[0]) == 0) & (np.diff(cells[1]) == 1)]
    stretch, begins = np.cumsum(~goes_on) - 1, cells[1][~goes_on]
    # Far more stretches in one row than chance would give are one event, with one verdict.
    common = np.bincount(begins)[begins] > _CROWD * (1 + 2 * len(begins) / shape[1])
    event = np.unique(np.where(common, -1 - begins, np.arange(len(begins))), return_inverse=True)[1]
    event, common, n = event[stretch], common[stretch], shape[0] * shape[1]
    usual = np.exp(-ar.student_loss(shock))
    wild_shock, wild_reading = (_WILD / np.pi / (_WILD**2 + x**2) for x in (shock, off))
    bad, wild = np.array([_PRIOR_BAD, 1 - _PRIOR_BAD]) * len(off) / n
    for _ in range(_EM_STEPS):
        as_real = usual + wild * wild_shock
        as_bad = np.where(goes_on, _LASTING, bad) * wild_reading
        odds = np.where(common, _COMMON_ODDS, np.log((as_bad + noise) / as_real))
        ignored = expit(np.bincount(event, evidence + odds))[event]
        chances = (
            ignored * expit(np.bincount(event, np.log(as_bad) - np.log(noise + 1e-300)))[event]
        )
        # The prior counts for half a suspect, and keeps both rates above zero.
        bad = (chances[~goes_on].sum() + _PRIOR_BAD / 2) / n
        wild = (((1 - ignored) * (1 - usual / as_real)).sum() + (1 - _PRIOR_BAD) / 2) / n
    return np.asarray(chances > 0.5)
