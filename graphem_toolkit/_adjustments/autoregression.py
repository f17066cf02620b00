"""What every adjustment has to beat: a series that follows its own past."""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
from scipy.special import beta, ndtri, stdtrit

from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import (
    Indices,
    Mask,
    Rows,
    batches,
    mean,
    n_seen,
    quantile,
    ratio,
    running,
    zeroed,
)

# The past is these lags and the means over these windows. The means describe slow hidden drivers
# and drift, so that neither passes for a trend, a shift or a cycle.
_LAGS, _WINDOWS = (1, 2, 3), (10, 40)
# A series with fewer values is left as it is.
FEWEST = 20
# Readings are seldom neighbours if fewer than that many are, and less than this share of them.
_SELDOM = 0.1
# A standard deviation is taken from this share of the shocks, so that the rest may be wild.
_BULK = 0.8
# Shocks of more standard deviations than this count as if they had this many.
HUBER = 2.5
# The degrees of freedom of a loss under which one wild value cannot decide.
_STUDENT = 8
# Beyond the logarithm of the number of tries, this keeps 19 clean tables in 20 untouched.
_MARGIN = 2
LONGEST_MEMORY = 1 - 1e-8


@attrs.frozen(eq=False)
class Autoregression:
    """u_t = a' (lags and means of u before t) + e_t for each series, as in Corsi (2009).

    Attributes
    ----------
    coefficients : (N, 5), a.
    memory : (N, 1), the correlation of neighbours, by which a value fades across a gap.
    shocks : (N, T), e, shrunk after a gap to have the same variance. NaN in gaps.
    log_likelihood : (N,)
    """

    coefficients: Array
    memory: Array
    shocks: Array
    log_likelihood: Array

    @classmethod
    def fit(cls, u: Array, weights: Array, rows: Rows) -> Self:
        """Fit centred series with gaps, of about unit size, by weighted least squares."""
        parts = [_fit(u[some], weights[some], rows) for some in batches(*u.shape)]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def __getitem__(self, series: Indices | slice) -> Self:
        return type(self)(*(part[series] for part in attrs.astuple(self, recurse=False)))

    def whiten(self, x: Array, seen: Mask, rows: Rows) -> Array:
        """The shocks of (N, m, T) values, as if they had the series' gaps and dynamics."""
        x, shrink = _bridge(x, seen, self.memory, rows)
        shocks = x.copy()
        for coefficient, term in zip(self.coefficients.T, _past(x, rows), strict=True):
            term *= coefficient[:, None, None]
            shocks -= term
        shocks *= shrink
        return shocks

    def shocks_of(self, u: Array, rows: Rows) -> Array:
        """The shocks of the same series with other gaps."""
        if np.array_equal(gaps := np.isnan(u), np.isnan(self.shocks)):
            return self.shocks
        return np.where(gaps, np.nan, self.whiten(zeroed(u)[:, None], ~gaps, rows)[:, 0])


def _fit(u: Array, weights: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
    seen, memory = ~np.isnan(u), correlation(u, rows)
    x, shrink = (part[:, 0] for part in _bridge(zeroed(u)[:, None], seen, memory, rows))
    before = past(x, rows).swapaxes(0, 1)
    weighted = before * (weights * shrink**2)[:, None]
    coefficients = solve(weighted @ before.mT, weighted @ x[..., None]).mT
    shocks, n = (x - (coefficients @ before)[:, 0]) * shrink, seen.sum(1)
    variance = ratio((shocks**2 * weights).sum(1), n) + 1e-16
    log_likelihood = np.log(np.where(seen, shrink, 1)).sum(1) - n / 2 * np.log(variance)
    return coefficients[:, 0], memory, np.where(seen, shocks, np.nan), log_likelihood


def past(x: Array, rows: Rows) -> Array:
    """What x is predicted from, along a new first axis."""
    return np.array([*_past(x, rows)])


def _past(x: Array, rows: Rows) -> Iterator[Array]:
    for lag in _LAGS:
        term = rows.lagged(x, lag)
        term[..., rows.starts] = 0
        yield term
    totals = running(x)
    for width in _WINDOWS:
        term = rows.sums(totals, -width, -1)
        term /= np.clip(rows.position, 1, width)
        yield term


def filled(u: Array, memory: Array, rows: Rows) -> Array:
    """(N, T) series with the last value in each gap, fading."""
    return _bridge(zeroed(u)[:, None], ~np.isnan(u), memory, rows)[0][:, 0]


def _bridge(x: Array, seen: Mask, memory: Array, rows: Rows) -> tuple[Array, Array]:
    """Fill the gaps of (N, m, T) values, and give (N, 1, T) factors that even out their shocks.

    As for an AR(1), a factor is sqrt((1 - r^2) / (1 - r^2k)) after k - 1 missing steps.
    """
    faded: Array = np.ones(seen.shape)
    if not seen.all():
        gaps = series, now = np.nonzero(~seen)
        last = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), -1), axis=1)[gaps]
        faded[gaps] = np.where(last >= rows.first[now], memory[series, 0] ** (now - last), 0)
        x = x.copy()
        x[series, :, now] = x[series, :, np.maximum(last, 0)] * faded[gaps][:, None]
    known = np.roll(faded, 1, axis=1)
    known[:, rows.starts] = 0
    shrink = np.sqrt((1 - memory**2) / (1 - (memory * known) ** 2)) * seen
    return x, shrink[:, None]


def correlation(u: Array, rows: Rows) -> Array:
    """The correlation of neighbours, as a column, between 0 and just under 1.

    Where readings are seldom neighbours, as on a fine grid, it is the k-th root of that of
    successive readings, which are k rows apart on average.
    """
    steps, apart = rows.changes(u), np.ones((len(u), 1))
    for j in np.flatnonzero(n_seen(steps) < np.minimum(FEWEST, _SELDOM * n_seen(u))):
        at = np.flatnonzero(~np.isnan(u[j]))
        if (follows := np.diff(rows.run[at]) == 0).any():
            steps[j, at[1:][follows]] = np.diff(u[j, at])[follows]
            apart[j] = np.diff(at)[follows].mean()
    changes, sums = (np.nansum(x**2, axis=1, keepdims=True) for x in (steps, 2 * u - steps))
    return np.asarray(
        np.clip(ratio(sums - changes, sums + changes), 0, LONGEST_MEMORY) ** (1 / apart)
    )


def standard(x: Array) -> tuple[Array, Array]:
    """The series around their medians, and their units: sqrt(pi / 2) mean distances from them."""
    x = x - quantile(x, 0.5)
    unit = np.sqrt(np.pi / 2) * mean(np.abs(x))
    return ratio(x, unit), unit


def robust_sd(shocks: Array) -> Array:
    """Each series' standard deviation, as a column, but for its rare values."""
    return np.asarray(quantile(np.abs(shocks), _BULK) / ndtri((1 + _BULK) / 2))


def student_unit(degrees: Array) -> Array:
    """What `robust_sd` gives for Student's law with these degrees of freedom."""
    return np.asarray(stdtrit(degrees, (1 + _BULK) / 2) / ndtri((1 + _BULK) / 2))


def standardised(shocks: Array) -> Array:
    """Shocks in standard deviations. Those of a series that hardly ever moves are zero."""
    usual = robust_sd(shocks)
    return ratio(shocks, np.where(usual > 1e-7, usual, 0))


def huber_weights(shocks: Array) -> Array:
    """The weights under which no shock counts for more than `HUBER` standard deviations."""
    return np.asarray(1 / np.fmax((standardised(shocks) / HUBER) ** 2, 1))


def student_loss(z: Array) -> Array:
    """The negative log-density of Student's law with variance 1."""
    height = beta(_STUDENT / 2, 1 / 2) * np.sqrt(_STUDENT - 2)
    return np.asarray(np.log(height) + (_STUDENT + 1) / 2 * np.log1p(z**2 / (_STUDENT - 2)))


def solve(gram: Array, moments: Array) -> Array:
    """Solve normal equations, with a ridge against columns that are empty or repeat each other."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = 1e-10 * diagonal + 1e-13 * diagonal.max(-1, keepdims=True) + 1e-30
    return np.asarray(np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), moments))


def chance_maximum(n_tried: float) -> float:
    """What the largest of so many exponential variables with mean 1 seldom exceeds."""
    return float(np.log(n_tried) + _MARGIN)


def penalty(n_rows: Array | Indices | int, n_parameters: float, n_tried: float = 0) -> Array:
    """The log-likelihood that parameters must gain: BIC's (Schwarz 1978), and more for many tries.

    A trait enters the table if one series pays for all tries. Then the others need only pay BIC.
    """
    bic = n_parameters / 2 * np.log(np.maximum(n_rows, FEWEST))
    return np.asarray(bic + (chance_maximum(n_tried) if n_tried else 0))
