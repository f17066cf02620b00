"""The pictures of the series, with what was done to them, and of the hidden drivers."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array, Mask
from graphem_toolkit._report._course import Course
from graphem_toolkit._report._picture import DASHED, Axis, Band, Line, Mark, Picture
from graphem_toolkit._report._style import BLUE, GREEN, INK, ORANGE, PALE, PURPLE, YELLOW

# Shocks of this many times their typical size make a stretch volatile.
VOLATILE = 1.5
_MOST_DOTS, _MOST_BORDERS = 400, 40
# The marks of more gaps than this would merge, so their share in as many stretches is drawn.
_MOST_GAPS = 60
# A baseline that turns more often than this is a solid band, so it goes behind the series.
_MOST_TURNS = 200
_MEASURED = Line(colour=INK, width=0, marker="o", size=1.8, opacity=0.7, label="measured")
_BASELINE = Line(colour=INK, width=0.9, label="baseline")
_SHIFT = Line(colour=GREEN, dashes=DASHED, framed=True, label="shift")
_OUTLIER = Line(colour=ORANGE, width=0, marker="x", size=5, label="outlier")
_GAP = Line(colour=ORANGE, width=0, marker="|", size=5, framed=True, label="gap")
_GAP_SHARE = Line(colour=ORANGE, width=3, opacity=0.6, label="share of gaps")
_VOLATILE_STRETCH = Line(colour=YELLOW, width=9, opacity=0.22, label="stormy")


def series(courses: Sequence[Course], j: int, title: str) -> Picture:
    """State j through the runs, end to end. The key has a line for each thing that is drawn."""
    time, across, marks = time_axis([course.time for course in courses])

    def joined(part: str) -> Any:
        return np.concatenate([getattr(course, part)[:, j] for course in courses])

    measured, bad, gaps, shifts = map(joined, ["measured", "outliers", "gaps", "shifts"])
    mean, lower, upper, baseline, sizes = map(
        joined, ["mean", "lower", "upper", "baseline", "sizes"]
    )
    good, smoothed = np.where(bad, np.nan, measured), not np.isnan(mean).all()
    noisy = np.median(upper - lower) > 2e-3 * np.ptp(mean)
    if (volatile := sizes > VOLATILE * np.median(sizes)).any():
        marks.insert(0, _stretches(time, volatile))
    if smoothed and (noisy or gaps.any() or bad.any()):
        marks.append(Band(time, lower, upper))
    thin = Line(time, good, BLUE, 1.1 if len(time) < 300 else 0.7, label=_MEASURED.label)
    lines = [attrs.evolve(thin, y=mean, label="smoothed") if smoothed else thin]
    if smoothed and (noisy or len(time) < 100) and not np.isnan(good).all():
        if len(time) > _MOST_DOTS:  # they would hide the smoothed line
            lines.insert(0, attrs.evolve(thin, colour="#b4bcc4"))
        else:
            lines.append(
                attrs.evolve(_MEASURED, x=time, y=good, size=3 if len(time) < 100 else 1.8)
            )
    if np.sum(np.diff(baseline[1:]) * np.diff(baseline[:-1]) < 0) > _MOST_TURNS:
        lines.insert(0, attrs.evolve(_BASELINE, x=time, y=baseline, opacity=0.45))
    elif not np.isnan(baseline).all():
        lines = [attrs.evolve(line, opacity=0.75) for line in lines]
        lines.append(attrs.evolve(_BASELINE, x=time, y=baseline))
    if shifts.any():
        lines.append(_uprights(_SHIFT, time[shifts]))
    if bad.any():  # a code such as -999 would flatten the series, so far ones sit on the border
        low, high = np.nanmin(np.r_[good, mean]), np.nanmax(np.r_[good, mean])
        shown = np.clip(measured[bad], low - 0.3 * (high - low), high + 0.3 * (high - low))
        lines.append(attrs.evolve(_OUTLIER, x=time[bad], y=shown))
    if crowded := np.count_nonzero(np.diff(gaps, prepend=False) & gaps) > _MOST_GAPS:
        marks.append(_gap_shares(time, gaps))
    elif gaps.any():
        lines.append(attrs.evolve(_GAP, x=time[gaps], y=np.full(gaps.sum(), 0.025)))
    key = [attrs.evolve(line, width=max(line.width, 1.2) * bool(line.width)) for line in lines]
    return Picture(
        [*marks, *lines],
        (across, Axis()),
        title,
        key=key + [_GAP_SHARE] * int(crowded) + [_VOLATILE_STRETCH] * int(volatile.any()),
    )


def hidden(courses: Sequence[Course], j: int, title: str) -> Picture:
    """The estimated course of hidden driver j."""
    time, across, marks = time_axis([course.time for course in courses])
    course = np.concatenate([course.hidden[:, j] for course in courses])
    return Picture([*marks, Line(time, course, PURPLE, 0.9)], (across, Axis()), title)


def _uprights(style: Line, times: Array) -> Line:
    return attrs.evolve(style, x=np.repeat(times, 3), y=np.tile([0, 1, np.nan], len(times)))


def _gap_shares(time: Array, gaps: Mask) -> Band:
    """A strip below the series, which is at its full height where all values are missing."""
    ends = np.linspace(0, len(gaps), _MOST_GAPS + 1).astype(int)
    high = np.repeat(0.05 * np.add.reduceat(gaps, ends[:-1]) / np.diff(ends), 2)
    x = np.repeat(time[ends.clip(max=len(time) - 1)], 2)[1:-1]
    return Band(x, 0 * high, high, _GAP_SHARE.colour, _GAP_SHARE.opacity, framed=True)


def _stretches(time: Array, chosen: Mask) -> Band:
    changes = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    x = np.repeat(time[np.minimum(changes, len(time) - 1)], 2)
    high = np.tile([0.0, 1, 1, 0], len(changes) // 2)
    return Band(x, 0 * high, high, _VOLATILE_STRETCH.colour, _VOLATILE_STRETCH.opacity, framed=True)


def time_axis(runs: Sequence[pd.Index]) -> tuple[Any, Axis, list[Mark]]:
    """The times, their axis, and the borders between runs.

    Dates and numbers are used as they are if they rise throughout. Otherwise steps are counted.
    """
    index = runs[0].append(list(runs[1:]))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    time: Any = np.arange(len(index), dtype=float)
    axis = Axis(scale="whole")
    usable = isinstance(index, pd.DatetimeIndex) or pd.api.types.is_any_real_numeric_dtype(index)
    if usable and index.is_monotonic_increasing and index.is_unique:
        if isinstance(index, pd.DatetimeIndex):
            time, axis = np.asarray(index.tz_localize(None)), Axis(scale="dates")
        else:
            time = np.asarray(index, float)
            axis = Axis() if (time % 1).any() else axis
    starts = np.cumsum([len(run) for run in runs])[:-1]
    borders = _uprights(Line(colour=PALE, width=0.5, framed=True), time[starts])
    return time, axis, [borders] * (0 < len(starts) <= _MOST_BORDERS)
