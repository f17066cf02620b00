"""What a fit says about its data: smoothed series, and checks of the one-step errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from graphem_core import StateEstimates
from graphem_core._checks import Array
from graphem_toolkit._report._network import Indices
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._runs.panel import Run

LEVEL = 0.9
_MOST_LAGS, _FEWEST_ERRORS, _FEWEST_PAIRS = 12, 30, 10
# A check fails when it is significant, over all series together, and large enough to matter:
# in long data every model is significantly wrong.
_SIGNIFICANCE = 0.05
_AUTOCORRELATION, _SKEWNESS, _KURTOSIS = 0.1, 0.5, 1.0


class Trace(NamedTuple):
    """One state through one run. `measured` is None if the state is not one of the columns."""

    time: pd.Index
    mean: Array
    margin: Array
    measured: Array | None
    gaps: Indices


def trace(fitted: Fitted, run: Run, posterior: StateEstimates, j: int) -> Trace:
    """State j, over as many of the run's first rows as `posterior` has."""
    model, K = fitted.model, len(posterior.means)
    time = run.arranged.frame.index[:K] if run.arranged else pd.RangeIndex(K)
    mean = posterior.means[:, j]
    margin = stats.norm.ppf((1 + LEVEL) / 2) * np.sqrt(posterior.variances[:, j])
    if fitted.names != fitted.columns:
        return Trace(time, mean, margin, None, np.flatnonzero(np.isnan(run.values[:K]).all(1)))
    gain = np.ravel(model.observation[..., j, j])[:K]
    offset = np.ravel(model.observation_offset[..., j])[:K]
    measured = run.values[:K, j]
    gaps = np.flatnonzero(np.isnan(measured))
    return Trace(time, gain * mean + offset, np.abs(gain) * margin, measured, gaps)


class Residuals(NamedTuple):
    """Standardised one-step errors, pooled over the runs, for the n columns that have enough."""

    columns: Indices
    errors: list[Array]
    autocorrelations: Array  # (lags, n); NaN where too few pairs are that far apart
    patterned: Indices  # positions in `columns`, worst first
    non_normal: Indices


def check_residuals(fitted: Fitted, posteriors: Sequence[StateEstimates]) -> Residuals | None:
    """Test each column's errors for autocorrelation and normality, if the E-step gives them."""
    runs = [posterior.residuals for posterior in posteriors if posterior.residuals is not None]
    if len(runs) < len(posteriors):
        return None
    table = pd.DataFrame(np.concatenate(runs))
    usable = np.flatnonzero((table.count() >= _FEWEST_ERRORS) & (table.std() > 1e-9))
    columns = np.setdiff1d(usable, fitted.aside)
    errors = [table[j].dropna().to_numpy() for j in columns]
    mean, deviation = table.mean().to_numpy()[columns], table.std(ddof=0).to_numpy()[columns]
    runs = [(run[:, columns] - mean) / deviation for run in runs]
    correlations, chance = _autocorrelations(runs)
    largest = np.nan_to_num(np.abs(correlations)).max(0)

    pooled, count = np.concatenate(runs), np.array([len(one) for one in errors])
    skewness, kurtosis = np.nansum(pooled**3, 0) / count, np.nansum(pooled**4, 0) / count - 3
    threshold = _SIGNIFICANCE / max(len(columns), 1)
    # Jarque and Bera's simpler test rejects far too often this deep in its tail.
    odd = np.array([stats.shapiro(one[:5000]).pvalue < threshold for one in errors], bool)
    departure = np.maximum(np.abs(skewness) / _SKEWNESS, np.abs(kurtosis) / _KURTOSIS)
    patterned = _beyond_one((chance < threshold) * largest / _AUTOCORRELATION)
    return Residuals(columns, errors, correlations, patterned, _beyond_one(odd * departure))


def _beyond_one(sizes: Array) -> Indices:
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]


def _autocorrelations(runs: Sequence[Array]) -> tuple[Array, Array]:
    """The mean product of errors k steps apart in one run, and each column's p-value.

    The portmanteau statistic sums (sum of products)^2 / (sum of squared products) over k. Unlike
    Ljung and Box's, it allows for gaps and for a variance that changes.
    """
    lags = int(np.clip(max(map(len, runs)) // 4, 1, _MOST_LAGS))
    sums, squares, pairs = np.zeros((3, lags, runs[0].shape[1]))
    for k in range(lags):
        products = np.concatenate([run[k + 1 :] * run[: -k - 1] for run in runs])
        sums[k], squares[k] = np.nansum(products, 0), np.nansum(products**2, 0)
        pairs[k] = np.sum(~np.isnan(products), 0)
    enough = (pairs >= _FEWEST_PAIRS) & (squares > 0)
    statistic = np.divide(sums**2, squares, out=np.zeros_like(sums), where=enough).sum(0)
    correlations = np.divide(sums, pairs, out=np.full_like(sums, np.nan), where=enough)
    return correlations, stats.chi2.sf(statistic, np.maximum(enough.sum(0), 1))
