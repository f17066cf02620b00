"""The pictures of effects, variance shares, scenarios, explanations and incidents."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._report._charts import NAMED
from graphem_toolkit._report._picture import DASHED, SMALL, Axis, Band, Line, Mark, Picture, Text
from graphem_toolkit._report._series import time_axis
from graphem_toolkit._report._style import BLUE, GREY, GRID, INK, ORANGE, PALE, labels, text_width
from graphem_toolkit._result.effects import unit_slopes
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.incidents import N_STEPS, Incident

MOST_BARS = 24
# The fills of the parts of a bar, in turn, and the least share that has a part of its own.
_BLUES, _LEAST_PART = ("#7fb8d8", "#b9d8ea"), 0.01


def bars_height(n_bars: int) -> float:
    """Room for so many bars, or for as many as are drawn."""
    return 10 + 17 * min(n_bars, MOST_BARS)


def _rows(names: Sequence[str]) -> Axis:
    return Axis(limits=(len(names) - 0.4, -0.6), names=names)


def effects(fitted: Fitted, table: pd.DataFrame) -> Picture:
    """The effects of one source, largest first, with it and each target in standard deviations."""
    nodes = [*fitted.names, *fitted.inputs.names]
    source, names = nodes.index(table["source"].iloc[0]), labels(nodes)
    targets = np.array([nodes.index(name) for name in table["target"]])
    sizes = np.r_[fitted.scales, fitted.inputs.scales] / np.abs(unit_slopes(fitted))
    parts = table[["total", "direct", "lower", "upper"]].to_numpy() * sizes[source]
    parts /= sizes[targets, None]
    kept = np.argsort(-np.abs(parts[:, 0]), kind="stable")[:MOST_BARS]
    (total, direct, lower, upper), y = parts[kept].T, np.arange(len(kept))
    ends = np.column_stack([lower, upper, np.full(len(y), np.nan)]).ravel()
    key = [
        Line(total, y, BLUE, 0, marker="o", size=6, label="total"),
        Line(direct, y, ORANGE, 0, marker="D", size=6, hollow=True, label="direct"),
    ]
    marks = [Line([0, 0], [-1, len(y)], GREY, 0.6), Line(ends, y.repeat(3), BLUE, 1.6), *key]
    axes = Axis("change, in standard deviations"), _rows([names[j] for j in targets[kept]])
    title = f"With {names[source]} held one standard deviation higher"
    return Picture(marks, axes, title, key=key)


def shares(table: pd.DataFrame, width: float) -> Picture:
    """A bar for each series, `width` points long, with those that follow others most on top."""
    values, names = table.to_numpy(), labels(list(table.columns))
    kept, marks = np.argsort(np.diagonal(values), kind="stable")[:MOST_BARS], list[Mark]()
    for y, i in enumerate(kept.tolist()):
        others = [j for j in np.argsort(-values[i], kind="stable") if j != i]
        others = [j for j in others if values[i, j] >= _LEAST_PART]
        marks.append(Band([0, 100], [y - 0.42] * 2, [y + 0.42] * 2, GRID, 1))
        ends = 100 * np.cumsum([0, *values[i, others]])
        for n, j in enumerate(others):
            marks.append(Band(ends[n : n + 2], [y - 0.42] * 2, [y + 0.42] * 2, _BLUES[n % 2], 1))
            if (SMALL - 1) * text_width(names[j]) < width * values[i, j]:
                marks.append(Text(ends[n : n + 2].mean(), y, names[j], SMALL - 1))
    axes = Axis("% of the forecast error's variance", (0, 100)), _rows([names[i] for i in kept])
    note = f"The {len(kept)} of {len(values):,} that follow most. " * (len(kept) < len(values))
    return Picture(marks, axes, note=f"{note}Blue comes from others; grey is the series' own")


def forecast(
    past: pd.Series, ahead: pd.Index, plain: Array, scenario: Array | None, title: str
) -> Picture:
    """A series' last values and the steps ahead. Each forecast is a mean, lower and upper."""
    time, across, _ = time_axis([past.index.append(ahead)])
    before, after = time[: len(past)], time[len(past) :]
    key, bands = [Line(before, past.to_numpy(), INK, 1, marker="o", size=2, label="measured")], []
    for parts, style, label in [(plain, NAMED[1], "forecast"), (scenario, NAMED[0], "scenario")]:
        if parts is not None:
            key.append(attrs.evolve(style, x=after, y=parts[0], label=label))
            bands.append(Band(after, parts[1], parts[2], style.colour, 0.15))
    return Picture([*bands, *key], (across, Axis()), title, key=key)


def explanation(table: pd.DataFrame, title: str) -> Picture:
    """The parts of the largest causes, stacked above and below the baseline, and their sum."""
    time, across, _ = time_axis([table.index])
    parts, names = np.delete(table.to_numpy(), -2, 1), labels(list(table.columns.delete(-2)))
    sizes = np.sum(parts**2, 0)
    present = sizes > np.finfo(float).eps * sizes.max()  # a smaller part is only rounding
    named = np.argsort(-sizes, kind="stable")[: min(len(NAMED), present.sum())]
    layers: list[tuple[Any, ...]] = [
        (parts[:, j], style.colour, names[j]) for j, style in zip(named, NAMED, strict=False)
    ]
    if present.sum() > len(named):
        layers.append((np.delete(parts, named, 1).sum(1), PALE, "all others"))
    marks, key, edges = list[Mark](), [], np.zeros((2, len(time)))
    for part, colour, label in layers:
        further = edges + np.array([np.maximum(part, 0), np.minimum(part, 0)])
        marks += [Band(time, edges[0], further[0], colour, 0.8)]
        marks += [Band(time, further[1], edges[1], colour, 0.8)]
        key.append(Line(colour=colour, width=6, opacity=0.8, label=label))
        edges = further
    whole = Line(time, parts.sum(1), INK, 0.9, label="their sum")
    return Picture([*marks, whole], (across, Axis("less the baseline")), title, key=[*key, whole])


def incident(fitted: Fitted, found: Incident, reached: Sequence[int], title: str) -> Picture:
    """The origin and the series that it `reached`, around the step of the shock."""
    rows = np.arange(max(found.step - N_STEPS // 2, 0), found.step + N_STEPS + 1)
    rows, names = rows[rows < len(found.nodes)], labels(fitted.nodes)
    steps, values = rows - found.step, found.nodes[rows] / fitted.node_scales
    lines = [
        attrs.evolve(style, x=steps, y=values[:, j], label=names[j])
        for j, style in zip([found.origin, *reached], NAMED, strict=False)
    ]
    guides = [
        Line(steps[[0, -1]], [0, 0], GREY, 0.6),
        Line([0, 0], [0, 1], GREY, 0.6, DASHED, framed=True),
    ]
    axes = Axis("steps after the shock", scale="whole"), Axis("standard deviations")
    return Picture([*guides, *lines], axes, title, key=lines)
