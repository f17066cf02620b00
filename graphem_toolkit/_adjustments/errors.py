"""What every adjustment has to beat: a series that follows its own past.

The past is three lags and the means of the last 10 and 40 values. The means let it describe slow
hidden drivers and drift too, so that neither passes for a trend, a shift or a cycle.
"""

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import (
    Indices,
    Rows,
    batches,
    quantile,
    ratio,
    running,
    zeroed,
)

_LAGS, _WINDOWS = (1, 2, 3), (10, 40)
# Shocks of more standard deviations than this count as if they had this many.
TAME = 2.5
# A series with fewer values is left as it is.
FEWEST = 20


@attrs.frozen(eq=False)
class Errors:
    """An autoregression for each series.

    Attributes
    ----------
    coefficients : (N, 5)
    memory : (N, 1)
        The correlation of neighbours, by which a value fades across a gap.
    shocks : (N, T)
        The errors of prediction, shrunk after a gap to have the same variance. NaN in gaps.
    log_likelihood : (N,)
    """

    coefficients: Array
    memory: Array
    shocks: Array
    log_likelihood: Array

    def __getitem__(self, series: Indices | slice) -> "Errors":
        return Errors(*(part[series] for part in attrs.astuple(self, recurse=False)))

    def whiten(self, x: Array, seen: Array, rows: Rows) -> Array:
        """The shocks of (N, m, T) values, as if they had the series' gaps and dynamics."""
        x, shrink = bridge(x, seen, self.memory, rows)
        return np.asarray(
            (x - np.einsum("nl,lnmt->nmt", self.coefficients, past(x, rows))) * shrink
        )


def standard(x: Array) -> tuple[Array, Array]:
    """The series around their medians, in units of their mean distance from them; those units."""
    x = x - quantile(x, 0.5)
    unit = 1.25 * ratio(np.abs(zeroed(x)).sum(1), (~np.isnan(x)).sum(1))[:, None]
    return ratio(x, unit), unit


def size(shocks: Array) -> Array:
    """Each series' standard deviation, as a column, but for its rare values."""
    return quantile(np.abs(shocks), 0.8) / 1.2816


def standardised(shocks: Array) -> Array:
    """Shocks in units of their size. Those of a series that hardly ever moves are zero."""
    usual = size(shocks)
    return ratio(shocks, np.where(usual > 1e-7, usual, 0))


def tamed(shocks: Array) -> Array:
    """The weights under which no shock counts for more than `TAME` standard deviations."""
    return np.asarray(TAME**2 / np.fmax(standardised(shocks) ** 2, TAME**2))


def past(x: Array, rows: Rows) -> Array:
    """What x is predicted from, along a new first axis."""
    out, totals = np.empty((len(_LAGS) + len(_WINDOWS), *x.shape)), running(x)
    for k, lag in enumerate(_LAGS):
        out[k] = rows.lagged(x, lag)
    for k, width in enumerate(_WINDOWS, len(_LAGS)):
        np.divide(rows.window(totals, -width, -1), np.clip(rows.position, 1, width), out=out[k])
    out[..., rows.starts] = 0
    return out


def bridge(x: Array, seen: Array, memory: Array, rows: Rows) -> tuple[Array, Array]:
    """Fill the gaps of (N, m, T) values with the last one, fading.

    Also return (N, 1, T) factors that even out the variance of the shocks: smaller after a gap and
    at the start of a run, as for an AR(1), and zero in a gap.
    """
    faded = np.zeros(seen.shape)
    if seen.all():
        faded[:] = 1
    else:
        now = np.arange(seen.shape[1])
        last = np.maximum.accumulate(np.where(seen, now, -1), axis=1)
        faded = np.where(last >= rows.first, memory ** (now - last), 0)
        x = np.take_along_axis(x, np.maximum(last, 0)[:, None], 2) * faded[:, None]
    known = np.roll(faded, 1, axis=1)
    known[:, rows.starts] = 0
    shrink = np.sqrt((1 - memory**2) / (1 - (memory * known) ** 2)) * seen
    return x, shrink[:, None]


def correlation(u: Array, rows: Rows) -> Array:
    """The correlation of neighbours, as a column, between 0 and just under 1."""
    before = rows.lagged(u, 1)
    before[:, rows.starts] = np.nan
    changes, sums = (np.nansum(x**2, axis=1, keepdims=True) for x in (u - before, u + before))
    return np.clip(ratio(sums - changes, sums + changes), 0, 1 - 1e-8)


def fit_errors(u: Array, weights: Array, rows: Rows) -> Errors:
    """Fit centred series with gaps, of about unit size, by weighted least squares."""
    parts = [_fit(u[some], weights[some], rows) for some in batches(*u.shape)]
    return Errors(*map(np.concatenate, zip(*parts, strict=True)))


def _fit(u: Array, weights: Array, rows: Rows) -> tuple[Array, Array, Array, Array]:
    seen, memory = ~np.isnan(u), correlation(u, rows)
    x, shrink = (part[:, 0] for part in bridge(zeroed(u)[:, None], seen, memory, rows))
    before = past(x, rows).swapaxes(0, 1)
    weighted = before * (weights * shrink**2)[:, None]
    coefficients = solve(weighted @ before.mT, weighted @ x[..., None]).mT
    shocks = (x - (coefficients @ before)[:, 0]) * shrink
    n = seen.sum(1)
    variance = ratio((shocks**2 * weights).sum(1), n) + 1e-16
    log_likelihood = np.log(np.where(seen, shrink, 1)).sum(1) - n / 2 * np.log(variance)
    return coefficients[:, 0], memory, np.where(seen, shocks, np.nan), log_likelihood


def solve(gram: Array, moments: Array) -> Array:
    """Solve normal equations whose columns may be empty or repeat each other."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = 1e-10 * diagonal + 1e-13 * diagonal.max(-1, keepdims=True) + 1e-30
    return np.asarray(np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), moments))


def price(n_rows: Array | Indices | int, n_parameters: float, n_tried: float = 0) -> Array:
    """The log-likelihood that parameters must gain: BIC's, and more for the best of many tries.

    A trait enters the table if one series pays for all tries. Then the others need only pay BIC.
    """
    bic = n_parameters / 2 * np.log(np.maximum(n_rows, 20))
    if not n_tried:
        return np.asarray(bic)
    # The 2 keeps 19 clean tables in 20 untouched. In a long table every flaw is significant, so
    # the gain must also be 0.4 % of the variance.
    return np.asarray(np.maximum(bic + np.log(n_tried) + 2, 0.002 * n_rows))
