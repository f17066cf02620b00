"""Finding all adjustments. Traits hide each other, so they are sought in turns."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments import levels, telling
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.baseline import Fit, Regression
from graphem_toolkit._adjustments.departures import Departures
from graphem_toolkit._adjustments.errors import FEWEST, past, standard, tamed
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.outliers import find_codes, find_outliers, varied
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, ratio, zeroed
from graphem_toolkit._adjustments.scans import SHORTEST, Grid
from graphem_toolkit._adjustments.terms import Term, Terms, owners
from graphem_toolkit._adjustments.transform import Transform
from graphem_toolkit._adjustments.volatility import Volatility, row_weights

_TURNS = 3


@attrs.frozen(eq=False)
class Adjusted:
    """The runs as a fit should see them, and what was done. Lists hold a (K, N) array for each run.

    Attributes
    ----------
    adjustments : what predictions and the saved model need.
    runs : transformed, less the baseline, with outliers and faint counts as gaps. They keep
        about their means.
    scales : the local size of the shocks, typically 1; None if all is calm.
    row_weights : (K,) for each run, by how much each row should count; None if all is calm.
        Volatility that is possible but was not adopted has them too.
    volatility_probability : that the volatility is real. It is adopted above one half.
    baselines : in the user's units. NaN for a series that has none.
    outliers : a DataFrame of `run`, `row`, `time`, `series` and `value`.
    shifts : a DataFrame of `time`, `series` and `size`, on the scale of the weights.
    spent : (N,), the parameters of each series' baseline, beyond its mean.
    table : a DataFrame of `series`, `kind` and `detail`.
    warnings : what could not be handled.
    inputs : (K, n) for each run, less their own cycles and trend, at the size that they had.
    departures : what was taken from them.
    """

    adjustments: Adjustments
    runs: list[Array]
    scales: list[Array] | None
    row_weights: list[Array] | None
    volatility_probability: float
    baselines: list[Array]
    outliers: pd.DataFrame
    shifts: pd.DataFrame
    spent: Indices
    table: pd.DataFrame
    warnings: list[str]
    inputs: list[Array] | None
    departures: Departures | None


def find(
    runs: Sequence[Array],
    times: Sequence[Any] | None,
    names: Sequence[Hashable],
    *,
    transform: Any = "auto",
    baseline: Any = "auto",
    outliers: Any = "auto",
    volatility: Any = "auto",
    inputs: Sequence[Array] | None = None,
) -> Adjusted:
    """Find the adjustments of (K, N) runs with gaps, given each run's index and (K, n) inputs."""
    options = Options.check(names, transform, baseline, outliers, volatility)
    found = _find(runs, times, names, options, inputs, input_trends=True)
    trending = found.departures and found.departures.terms.of("trend").any()
    if trending and found.adjustments.levels.differenced.any():
        # Changes that follow a trend add up to a parabola, which no baseline holds.
        return _find(runs, times, names, options, inputs, input_trends=False)
    return found


def _find(
    runs: Sequence[Array],
    times: Sequence[Any] | None,
    names: Sequence[Hashable],
    options: Options,
    inputs: Sequence[Array] | None,
    *,
    input_trends: bool,
) -> Adjusted:
    rows = Rows.of([len(run) for run in runs], times)
    raw = np.ascontiguousarray(np.concatenate(runs).T, float)
    codes = find_codes(raw) if options.outliers else np.zeros(raw.shape, bool)
    read = np.where(codes, np.nan, raw)
    enough = (~np.isnan(read)).sum(1) >= FEWEST
    kinds = [
        "none" if kind == "auto" and not ok else kind
        for kind, ok in zip(options.transform, enough, strict=True)
    ]
    transformed = Transform.find(read, rows, kinds, names)
    x = transformed.apply(read)
    y, unit = standard(x)
    y[~enough | (unit[:, 0] == 0)] = np.nan
    grid, u, departures = Grid(rows), _stacked(inputs, rows), None
    if len(u):
        departures = Departures.find(u, grid, options, trend=input_trends)
        u = (u - departures.terms.at(grid.clock)) / departures.sizes[:, None]
    regression, (fit, bad, stormy, scale, probability) = _search(y, u, grid, options)
    if (faint := _faint(regression, unit, x - transformed.floors)).any():
        regression.y, regression.weights = np.where(faint, np.nan, y), np.ones(y.shape)
        fit, bad, stormy, scale, probability = _in_turns(regression)
    bad |= codes

    seen, terms = ~np.isnan(regression.y), regression.terms
    weights = np.zeros((len(y), len(owners(terms))))
    if terms:
        weights[:, 1:] = fit.weights[:, 1 : weights.shape[1]] * unit
        weights[:, 0] = -ratio(np.vecdot(Terms(terms, weights).at(grid.clock), seen), seen.sum(1))
    timed = Terms(terms, weights).used()
    moving, found, n_levels, left_alone = _levels(regression, fit, unit)
    removed = moving + timed.at(grid.clock)
    kept = np.where(bad | faint, np.nan, x) - removed
    spent = np.count_nonzero(weights[:, 1:], axis=1) + n_levels
    baselines = np.where(spent[:, None] > 0, transformed.undo(removed + _mean(kept)), np.nan)
    if (centred := (found.between_runs > 0) & (found.drift == 0)).any():
        kept[centred] += levels.centring_noise(fit.left[centred], rows) * unit[centred]

    adjustments = Adjustments(
        transform=transformed,
        terms=timed,
        levels=found,
        volatility=stormy,
        outliers=options.outliers == "always" or bool(bad.any()),
        unit=rows.unit,
        origin=float(rows.clock.min()),
        step=rows.step,
        span=float(grid.clock.max()),
        regular=bool(np.allclose(rows.advances, rows.step, rtol=0.1, atol=0)),
        opening=zeroed(raw[:, :3]).T,
    )
    zeros = ((raw == 0) & ~faint).sum(1) * (transformed.powers < 1)
    cells, shifts, table = telling.tables(adjustments, raw, bad, rows, times, names)
    return Adjusted(
        adjustments=adjustments,
        runs=rows.split(found.apply(kept, rows)),
        scales=rows.split(scale) if scale is not None and stormy.series.any() else None,
        volatility_probability=probability,
        row_weights=None if scale is None else rows.split(row_weights(fit.errors.shocks, scale)),
        baselines=rows.split(baselines),
        outliers=cells,
        shifts=shifts,
        spent=spent,
        table=table,
        warnings=list(telling.doubts(regression, fit, bad, faint, spent, left_alone, zeros, names)),
        inputs=rows.split(u) if len(u) else None,
        departures=departures,
    )


def notice(
    runs: Sequence[Array],
    times: Sequence[Any] | None,
    names: Sequence[Hashable],
    inputs: Sequence[Array] | None = None,
) -> dict[str, str]:
    """A warning for each kind of trait, for a fit that takes the series as they are."""
    return telling.traits(find(runs, times, names, inputs=inputs).table)


def _faint(regression: Regression, unit: Array, heights: Array) -> Mask:
    """Where a trend leads counts to under one, given their logarithms' `heights` above a zero.

    Zeros cannot fall further, so there a series follows neither its baseline nor its sources. The
    upper half of the trend is always kept, so that every season has readings.
    """
    seen, clock, options = np.isfinite(heights), regression.grid.clock, regression.options
    many_zeros = (heights < 1e-9).sum(1) > 0.05 * seen.sum(1)
    allowed = "trend" in options.sought | options.forced and regression.grid.size >= SHORTEST
    if not (allowed and many_zeros.any()):
        return np.zeros(seen.shape, bool)
    # The zeros bend the trend, so the search may have missed it.
    terms = [term for term in regression.terms if term.kind != "trend"]
    terms.append(Term("trend", float(clock.max())))
    fit = regression.fit(terms, None, weights=np.ones(seen.shape))
    fitted = Terms(terms, fit.weights[:, : len(owners(terms))] * unit)
    course, slopes = fitted.at(clock), fitted.of("trend").sum(1, keepdims=True)
    course += _mean(np.where(seen, heights, np.nan) - course)
    # Only a series with a steep trend, which is well above zero at times, can spare them.
    steep = np.abs(slopes) > 4 * unit * _mean(np.abs(fit.left))
    spare = steep[:, 0] & (np.mean(course > np.log(4), axis=1) > 0.2)
    low = (course < np.log(2)) & (slopes * (clock - np.median(clock)) < 0)
    return np.asarray(low & seen & (spare & many_zeros)[:, None])


def _mean(x: Array) -> Array:
    return ratio(zeroed(x).sum(1), (~np.isnan(x)).sum(1))[:, None]


def _stacked(inputs: Sequence[Array] | None, rows: Rows) -> Array:
    """The inputs of all runs, (n, T)."""
    if inputs is None:
        return np.zeros((0, len(rows.clock)))
    if [len(part) for part in inputs] != rows.lengths.tolist():
        raise InputError("inputs must have one row for each row of the data, in every run.")
    return np.concatenate(inputs).reshape(len(rows.clock), -1).T


def _regressors(u: Array, rows: Rows) -> Array:
    """The inputs and their past, through which a series' response to them can build up and fade."""
    if not len(u):
        return u
    u = zeroed(standard(u)[0])
    return np.vstack([u, *past(u, rows)])


def _search(
    y: Array, u: Array, grid: Grid, options: Options
) -> tuple[Regression, tuple[Fit, Mask, Volatility, Array | None, float]]:
    """Search beside the inputs, and again without any that move nothing: they only blur shocks."""
    rows = grid.rows
    regression = Regression(
        y, np.ones(y.shape), _regressors(u, rows), rows, grid, options, options.terms(grid),
        np.full(len(y), "runs" in options.forced and len(rows.lengths) > 1),
    )  # fmt: skip
    found = _in_turns(regression)
    if len(u) and not (kept := regression.followed(found[0], len(u))).all():
        return _search(y, u[kept], grid, options)
    return regression, found


def _in_turns(regression: Regression) -> tuple[Fit, Mask, Volatility, Array | None, float]:
    """Seek volatility, outliers and terms in turn, until a turn finds nothing new."""
    y, rows, options = regression.y, regression.rows, regression.options
    fit, bad = regression.start(), np.zeros(y.shape, bool)
    for turn in range(_TURNS + 1):
        before = len(regression.terms), int(regression.centred.sum()), int(bad.sum())
        level = standard(regression.y)[0] if bad.any() else y
        stormy, possible, chance = Volatility.find(
            fit.errors.shocks, level, rows, options.volatility
        )
        scale = possible if stormy.series.any() else None
        regression.weights = np.ones(y.shape) if scale is None else scale**-2
        if options.outliers:
            left = np.where(bad, y - regression.explained(fit), fit.left) if bad.any() else fit.left
            local = regression.weights**-0.5
            bad = find_outliers(left, fit.errors, local, rows, forced=options.outliers == "always")
            bad = bad & varied(y) if bad.any() else bad
            regression.y = np.where(bad, np.nan, y)
        if bad.any() or before[2] or scale is not None:
            fit = regression.fit(regression.terms, fit.errors)
        if turn < _TURNS:
            fit = regression.grow(fit)
        same = before[:2] == (len(regression.terms), regression.centred.sum())
        if same and abs(bad.sum() - before[2]) <= 0.1 * before[2] and (turn or scale is None):
            break
    if regression.terms:
        weights = regression.weights * tamed(fit.errors.shocks * regression.weights**0.5)
        fit = regression.fit(regression.terms, fit.errors, weights=weights, prune=True)
    return fit, bad, stormy, possible, chance


def _levels(
    regression: Regression, fit: Fit, unit: Array
) -> tuple[Array, levels.Levels, Indices, Mask]:
    """Run levels and drift to subtract, their record and parameters, and the walks left alone."""
    rows, options, centred = regression.rows, regression.options, regression.centred
    seen = ~np.isnan(fit.left)
    usable = np.asarray(seen.any(1))
    drifts = walks = left_alone = np.zeros_like(usable)
    crossings = variances = np.zeros_like(unit[:, 0])
    if {"drift", "difference"} & (options.sought | options.forced):
        evidence, crossings, variances = levels.wandering(fit.left, rows)
        if "drift" in options.forced:
            drifts = usable
        elif "difference" in options.forced:
            walks = usable
        else:
            drifts, walks, left_alone = levels.choose_walks(
                fit.left, np.where(usable, evidence, -np.inf), crossings, rows
            )
    centred = centred & usable & ~walks
    present = np.add.reduceat(seen, rows.starts, axis=1, dtype=float) > 0
    spent = (present.sum(1) - 1) * centred
    mean = ratio(np.vecdot(fit.levels, present), present.sum(1))[:, None]
    own = (fit.levels - mean) * present * centred[:, None]
    moving, between = rows.spread(own), ratio(np.vecdot(own, own), present.sum(1) - 1)
    if drifts.any():
        # One cut for all, since series that are filtered alike keep their links.
        # The fit listens to the calm rows, whose noise a drift crosses sooner.
        storms = np.sqrt(np.mean(1 / regression.weights[drifts], axis=1))
        found_at = (crossings[drifts] * storms)[crossings[drifts] > 0]
        crossing = np.median(found_at) if len(found_at) else 0
        crossing = float(np.clip(crossing, 2 * np.pi / rows.lengths.max(), 0.2))
        slow, n = levels.slow_part(fit.left[drifts], regression.weights[drifts], crossing, rows)
        moving[drifts] += slow
        spent[drifts] = n - 1
    found = levels.Levels(between * unit[:, 0] ** 2, variances * drifts * unit[:, 0] ** 2, walks)
    return moving * unit, found, spent, left_alone
