"""What every adjustment has to beat: a series that follows its own past."""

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
    sum_of_squares,
    zeroed,
)

# The past is these lags and the means over these windows. The means describe slow hidden drivers
# and drift, so that neither passes for a trend, a shift or a cycle.
_LAGS, _WINDOWS = (1, 2, 3), (10, 40)
# A value and its past are so many numbers, which sets the size of a batch.
N_TERMS = 1 + len(_LAGS) + len(_WINDOWS)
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
        parts = [
            _fit(u[some], weights[some], rows) for some in batches(len(u), N_TERMS * u.shape[1])
        ]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def __getitem__(self, series: Indices | slice) -> Self:
        return type(self)(*(part[series] for part in attrs.astuple(self, recurse=False)))

    def whiten(self, x: Array, seen: Mask, rows: Rows) -> Array:
        """The shocks of (N, m, T) values, as if they had the series' gaps and dynamics."""
        x, shrink = _bridge(x, seen, self.memory, rows)
        terms = with_past(x, rows).reshape(-1, len(x), x[0].size).swapaxes(0, 1)
        signed = np.hstack([np.ones((len(x), 1)), -self.coefficients])
        shocks: Array = (signed[:, None] @ terms).reshape(x.shape)
        shocks *= shrink
        return shocks

    def shocks_of(self, u: Array, rows: Rows) -> Array:
        """The shocks of the same series with other gaps."""
        if np.array_equal(gaps := np.isnan(u), np.isnan(self.shocks)):
            return self.shocks
        x, some = zeroed(u)[:, None], batches(len(u), N_TERMS * u.shape[1])
        shocks = np.concatenate([self[k].whiten(x[k], ~gaps[k], rows)[:, 0] for k in some])
        return np.where(gaps, np.nan, shocks)


def _fit(u: Array, weights: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
    seen, memory = ~np.isnan(u), correlation(u, rows)
    x, shrink = (part[:, 0] for part in _bridge(zeroed(u)[:, None], seen, memory, rows))
    terms = with_past(x, rows).swapaxes(0, 1)
    root = np.sqrt(weights)
    terms *= (root * shrink)[:, None]
    gram = np.vecdot(terms[:, 1:, None], terms[:, None])
    coefficients = solve(gram[..., 1:], gram[..., :1]).mT
    weighted, n = terms[:, 0] - (coefficients @ terms[:, 1:])[:, 0], seen.sum(1)
    variance = ratio(np.vecdot(weighted, weighted), n) + 1e-16
    shrunk = np.log(shrink, where=seen & (shrink < 1), out=np.zeros(u.shape)).sum(1)
    shocks = np.where(seen, weighted / root, np.nan)
    return coefficients[:, 0], memory, shocks, shrunk - n / 2 * np.log(variance)


def with_past(x: Array, rows: Rows) -> Array:
    """x, and then what it is predicted from, along a new first axis."""
    terms, totals = np.empty((N_TERMS, *x.shape)), running(x)
    terms[0] = x
    for k, lag in enumerate(_LAGS, 1):
        terms[k] = rows.lagged(x, lag)
    for k, width in enumerate(_WINDOWS, 1 + len(_LAGS)):
        np.subtract(totals[..., :-1], rows.lagged(totals, width), out=terms[k])
        terms[k] /= np.maximum(np.minimum(rows.position, width), 1.0)
    terms[1:, ..., rows.starts] = 0
    return terms


def filled(u: Array, memory: Array, rows: Rows) -> Array:
    """(N, T) series with the last value in each gap, fading."""
    return _bridge(zeroed(u)[:, None], ~np.isnan(u), memory, rows)[0][:, 0]


def _bridge(x: Array, seen: Mask, memory: Array, rows: Rows) -> tuple[Array, Array]:
    """Fill the gaps of (N, m, T) values, and give (N, 1, T) factors that even out their shocks.

    As for an AR(1), a factor is sqrt((1 - r^2) / (1 - r^2k)) after k - 1 missing steps.
    """
    shrink = seen.astype(float)
    shrink[:, rows.starts] *= np.sqrt(1 - memory**2)
    if len(gaps := np.flatnonzero(~seen)):
        series, now = np.divmod(gaps, seen.shape[1])
        position = rows.position[now]
        # Where each stretch of gaps begins, and how many steps ago the last value was.
        begins = (np.diff(gaps, prepend=-2) > 1) | (position == 0)
        age = gaps - gaps[begins][begins.cumsum() - 1] + 1
        r = memory[series, 0]
        faded = np.where(age <= position, (memory ** np.arange(age.max() + 1))[series, age], 0)
        x = x.copy()
        x[series, :, now] = x[series, :, now - age] * faded[:, None]
        ends = np.flatnonzero(np.roll(begins, -1) & (now + 1 < rows.end[now]))
        r, faded = r[ends], faded[ends]
        shrink[series[ends], now[ends] + 1] = np.sqrt((1 - r**2) / (1 - (r * faded) ** 2))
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
    changes, sums = (sum_of_squares(x)[:, None] for x in (steps, 2 * u - steps))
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


def standardised(shocks: Array, usual: Array | None = None) -> Array:
    """Shocks in standard deviations. Those of a series that hardly ever moves are zero.

    `usual` is their `robust_sd`, if that is at hand.
    """
    usual = robust_sd(shocks) if usual is None else usual
    return ratio(shocks, np.where(usual > 1e-7, usual, 0))


def huber_weights(shocks: Array, usual: Array | None = None) -> Array:
    """The weights under which no shock counts for more than `HUBER` standard deviations."""
    return np.asarray(1 / np.fmax((standardised(shocks, usual) / HUBER) ** 2, 1))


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
