"""The data beside what the fit says about them, in the user's units."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array, Mask
from graphem_toolkit._adjustments.outliers import Outliers
from graphem_toolkit._contexts.study import own_rows
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import smoothing
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Panel, Run
from graphem_toolkit._task.task import MANY_PASSES

LEVEL = 0.9


class Course(NamedTuple):
    """The N nodes through one run. Arrays are (K, N), and NaN where there is nothing to show."""

    time: pd.Index
    measured: Array
    gaps: Mask
    outliers: Mask
    shifts: Mask
    baseline: Array
    mean: Array
    lower: Array
    upper: Array
    sizes: Array  # of the shocks, locally
    hidden: Array  # (K, n_hidden)
    residuals: Array | None  # (K, n_columns), in units of the local size


def first_steps(runs: Sequence[Run], most: float) -> Iterator[Run]:
    """The runs in turn, cut off after so many steps in all."""
    for run in runs:
        if most > 0:
            yield run.head(int(min(most, len(run.values))))
            most -= len(run.values)


def quick_smoother(fitted: Fitted, panel: Panel) -> Smoother:
    """Where the data have gaps, it takes the compiled kernel, which the fit has loaded."""
    gappy = len(fitted.preprocessing.outliers) or any(np.isnan(y).any() for y in panel.values)
    smoother = Smoother.of(fitted)
    return (
        attrs.evolve(smoother, estep=MANY_PASSES) if gappy and not fitted.approximate else smoother
    )


def follow(
    fitted: Fitted, panel: Panel, runs: range, most: float = np.inf, *, smooth: bool = True
) -> Iterator[Course]:
    """Go through these runs, for at most so many steps in all."""
    smoother, own = quick_smoother(fitted, panel), _was_fitted(fitted, panel)
    if own and (done := smoother.adjustments):  # the result lists them, so they are not sought
        smoother = attrs.evolve(smoother, adjustments=attrs.evolve(done, outliers=Outliers(False)))
    for i, run in zip(runs, first_steps([panel.runs[i] for i in runs], most), strict=False):
        course = _recorded(fitted, run, i if own else None)
        if smooth:
            if course.outliers.any():
                run = attrs.evolve(run, values=np.where(course.outliers, np.nan, run.values))
            course = _smoothed(fitted, smoother, run, course)
        yield course


def without_nights(course: Course, run: Run) -> Course:
    """Only the rows that a diary has itself, counted from 1. Any other course stays as it is."""
    if (own := own_rows(run)[: len(course.time)]).all():
        return course
    parts: list[Any] = [None if part is None else part[own] for part in course[1:]]
    return Course(pd.RangeIndex(1, own.sum() + 1), *parts)


def _was_fitted(fitted: Fitted, panel: Panel) -> bool:
    """Whether the result's outliers and baselines belong to these data."""
    if [len(y) for y in panel.values] != fitted.n_steps:
        return False
    if not (done := fitted.adjustments):
        return True
    first = np.nan_to_num(np.vstack([y[:3] for y in panel.values[:3]])[:3])
    return bool(np.allclose(first, done.clock.opening, rtol=1e-6, atol=0))


def _recorded(fitted: Fitted, run: Run, i: int | None) -> Course:
    """What needs no smoothing. `i` is the run's place in the fit, if it had one."""
    K, N, done = len(run.values), len(fitted.names), fitted.preprocessing
    time = pd.RangeIndex(K) if run.times is None else run.times
    blank, (bad, shifts) = np.full((K, N), np.nan), np.zeros((2, K, N), bool)
    measured, gaps = run.values, np.isnan(run.values)
    if fitted.names != fitted.columns:
        measured, gaps = blank, np.tile(gaps.all(1, keepdims=True), N)
    baseline: Array = blank
    hidden: Array = np.zeros((K, 0))
    if i is not None:
        place = {name: j for j, name in enumerate(fitted.names)}
        cells = done.outliers[(done.outliers["run"] == i) & (done.outliers["row"] < K)]
        bad[cells["row"].tolist(), [place[name] for name in cells["series"]]] = True
        counted = done.adjustments and done.adjustments.clock.unit == "positions"
        for moment, name in zip(done.shifts["time"], done.shifts["series"], strict=True):
            shifts[(np.arange(K) if counted else time) == moment, place[name]] = True
        baseline = done.baselines[i][:K] if done.baselines else blank
        if fitted.courses:
            hidden = fitted.courses[i][:K]
    return Course(
        time, measured, gaps, bad, shifts, baseline, blank, blank, blank, blank, hidden, None
    )


def _smoothed(fitted: Fitted, smoother: Smoother, run: Run, course: Course) -> Course:
    model, K = fitted.model, len(run.values)
    mean, lower, upper, states = smoothing(smoother, run, LEVEL, direct=not fitted.known)
    if fitted.known and fitted.names == fitted.columns:  # each state is drawn as its column has it
        gain = np.atleast_2d(np.diagonal(model.observation, 0, -2, -1))[:K]
        parts = gain * [mean, lower, upper] + np.atleast_2d(model.observation_offset)[:K]
        lower, mean, upper = np.sort(parts, 0)
    sizes, residuals = course.sizes, states.residuals
    if (done := fitted.adjustments) and done.volatility.series.any():
        # From both sides, as in the fit: the first shock of a volatile stretch is no fault.
        sizes = np.sqrt(done.volatility.factors(residuals.T, K).T)
        residuals = residuals / sizes
    hidden = states.means[:, states.means.shape[1] - len(fitted.drivers) :]
    return course._replace(
        mean=mean, lower=lower, upper=upper, sizes=sizes, hidden=hidden, residuals=residuals
    )
