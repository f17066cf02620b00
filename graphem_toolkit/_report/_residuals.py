"""Checks of the one-step errors, and their pictures."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from graphem_core._checks import Array
from graphem_toolkit._report._charts import NAMED
from graphem_toolkit._report._picture import DASHED, Axis, Band, Line, Mark, Picture
from graphem_toolkit._report._style import GREY, INK, PALE, labels
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._selection.whittle import Indices

_MOST_LAGS, _FEWEST_ERRORS, _FEWEST_PAIRS = 12, 30, 10
_MOST_CURVES, _MOST_NAMED = 30, 3
# A check fails when it is significant, over all series together, and large enough to matter:
# in long data every model is significantly wrong.
_SIGNIFICANCE = 0.05
_AUTOCORRELATION, _SKEWNESS, _KURTOSIS = 0.1, 0.5, 1.0


class Residuals(NamedTuple):
    """Standardised one-step errors, pooled over the runs, for the n columns that have enough."""

    columns: Indices
    errors: list[Array]
    autocorrelations: Array  # (lags, n); NaN where too few pairs are that far apart
    patterned: Indices  # positions in `columns`, worst first
    non_normal: Indices


def check_residuals(fitted: Fitted, runs: Sequence[Array]) -> Residuals:
    """Test each column of the runs' errors for autocorrelation and normality."""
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
    odd = np.array([_chance_if_normal(one[:5000]) < threshold for one in errors], bool)
    departure = np.maximum(np.abs(skewness) / _SKEWNESS, np.abs(kurtosis) / _KURTOSIS)
    patterned = _beyond_one((chance < threshold) * largest / _AUTOCORRELATION)
    return Residuals(columns, errors, correlations, patterned, _beyond_one(odd * departure))


def _beyond_one(sizes: Array) -> Indices:
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]


def _normal_scores(n: int) -> Array:
    return np.asarray(ndtri((np.arange(n) + 0.625) / (n + 0.25)))


def _chance_if_normal(errors: Array) -> float:
    """The p-value of Shapiro and Francia's test, by Royston's formula for up to 5,000 values.

    Jarque and Bera's test rejects far too often deep in its tail, and scipy.stats loads slowly.
    """
    straight = np.corrcoef(np.sort(errors), _normal_scores(len(errors)))[0, 1] ** 2
    u = np.log(len(errors))
    mean, spread = -1.2725 + 1.0521 * (np.log(u) - u), 1.0308 - 0.26758 * (np.log(u) + 2 / u)
    return float(ndtr((mean - np.log(max(1 - straight, 1e-300))) / spread))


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
    return correlations, chdtrc(np.maximum(enough.sum(0), 1), statistic)


def autocorrelation(fitted: Fitted, residuals: Residuals) -> Picture:
    """Each column's autocorrelations in grey, and the worst of those that fail in colour."""
    if not residuals.errors:
        return Picture.saying("Too few values to check")
    values = residuals.autocorrelations
    lags, ends = np.arange(1.0, len(values) + 1), (0.7, len(values) + 0.3)
    band = ndtri(0.975) / np.sqrt(np.median([len(errors) for errors in residuals.errors]))
    curves, named = _curves(fitted, residuals, residuals.patterned, lags, values)
    top = 1.2 * max(np.nan_to_num(np.abs(values)).max(), band)
    chance = Band(ends, [-band] * 2, [band] * 2, opacity=0.1)
    axes = Axis("steps apart", ends, "whole"), Axis("autocorrelation of the errors", (-top, top))
    return Picture([chance, Line(ends, [0, 0], GREY, 0.6), *curves, *named], axes, key=named)


def normality(fitted: Fitted, residuals: Residuals) -> Picture:
    """Each column's quantiles against the normal's."""
    if not residuals.errors:
        return Picture.saying("Too few values to check")
    reach = _normal_scores(int(np.median([len(errors) for errors in residuals.errors])))[-1]
    normal = np.linspace(-reach, reach, 21)
    quantiles = np.column_stack([_quantiles(errors, normal) for errors in residuals.errors])
    curves, named = _curves(fitted, residuals, residuals.non_normal, normal, quantiles)
    axes = Axis("normal quantile"), Axis("quantile of the errors")
    return Picture([*curves, *named, Line(normal, normal, INK, 0.8, DASHED)], axes, key=named)


def _quantiles(errors: Array, normal: Array) -> Array:
    ordered = np.sort(errors - errors.mean()) / errors.std()
    return np.asarray(np.interp(normal, _normal_scores(len(errors)), ordered, np.nan, np.nan))


def _curves(
    fitted: Fitted, residuals: Residuals, failed: Indices, x: Array, y: Array
) -> tuple[list[Mark], list[Line]]:
    """A line for each column of y, or their range if they are many; and the worst, by name."""
    curves: list[Mark] = [Band(x, np.fmin.reduce(y, 1), np.fmax.reduce(y, 1), PALE, 0.7)]
    if y.shape[1] <= _MOST_CURVES:
        curves = [Line(x, one, "#a9b1b9", 0.8, marker="" if len(x) > 1 else "o") for one in y.T]
    names = labels(fitted.columns)
    return curves, [
        attrs.evolve(style, x=x, y=y[:, j], label=names[residuals.columns[j]])
        for j, style in zip(failed[:_MOST_NAMED], NAMED, strict=False)
    ]
