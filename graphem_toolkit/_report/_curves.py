"""The edges that are no straight lines: each with its band, its data, and a sentence."""

import contextlib
from typing import Any

import attrs
import numpy as np

from graphem_core import GraphEMError
from graphem_core._checks import Array
from graphem_toolkit._report._course import LEVEL, first_steps
from graphem_toolkit._report._picture import DASHED, Axis, Band, Line, Mark, Picture
from graphem_toolkit._report._style import BLUE, GREY, ORANGE, labels
from graphem_toolkit._report._svg import svg
from graphem_toolkit._result.curves import Link, bent_links
from graphem_toolkit._result.equations import unexplained
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.nonlinear import NonlinearPart
from graphem_toolkit._result.prediction import interval
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Panel

_MOST_CURVES, _MOST_ROWS, _MOST_POINTS = 12, 3000, 300
_SIZE = (290, 165)


def curves(fitted: Fitted, panel: Panel) -> dict[str, Any]:
    """The page's `curves`, each with a figure and a sentence, and the number of them in all."""
    links, total = bent_links(fitted, _MOST_CURVES)
    runs = _as_fitted(fitted, panel) if links else []
    drawn = [
        {"figure": svg(_picture(each, runs), _SIZE), "words": each.sentence()} for each in links
    ]
    return {"curves": drawn, "n_curves": total}


def _as_fitted(fitted: Fitted, panel: Panel) -> list[Array]:
    """The first rows, after the adjustments. A run that cannot be adjusted is not drawn."""
    smoother, runs = attrs.evolve(Smoother.of(fitted), nonlinear=None), []
    for run in first_steps(panel.runs, _MOST_ROWS):
        with contextlib.suppress(GraphEMError):
            predictor = smoother.predictor(run)
            runs.append(predictor.as_fitted(run.values, run.times) if predictor else run.values)
    return runs


def _points(link: Link, runs: list[Array]) -> Array:
    """(2, n). The source at its main lag, and the target less what its other terms explain."""
    fitted, lag = link.fitted, max(link.bends, key=lambda row: row.weight).lag
    part, points = NonlinearPart.of(fitted), [np.zeros((2, 0))]
    assert part
    for y in runs:
        left = unexplained(fitted.terms.structure, part.terms, np.nan_to_num(y - fitted.centre), y)
        left = np.where(np.isnan(y[:, link.target]), np.nan, left[:, link.target])
        points.append(np.stack([y[:-lag, link.source], left[lag:]]))
    x, left = (found := np.hstack(points))[:, np.isfinite(found).all(0)]
    every = len(x) // _MOST_POINTS + 1
    return np.stack([x[::every], left[::every] + link.effect(x[::every])[0]])


def _picture(link: Link, runs: list[Array]) -> Picture:
    names, scales, values = labels(link.fitted.names), link.fitted.weight_scales, link.values()
    styles = {0.0: Line(colour=BLUE, width=1.8)}
    marks: list[Mark] = []
    if link.partners:
        partner = names[link.partners[0]]
        styles = {
            -1.0: Line(colour=ORANGE, width=1.8, dashes=DASHED, label=f"{partner} low"),
            1.0: Line(colour=BLUE, width=1.8, label=f"{partner} high"),
        }
    x, y = _points(link, runs)
    marks.append(Line(x, y, GREY, 0, marker="o", size=2, opacity=0.45))
    for shift, style in styles.items():
        effect, lower, upper = interval(*link.effect(values, shift), LEVEL)
        marks += [Band(values, lower, upper, style.colour), attrs.evolve(style, x=values, y=effect)]
    source, target = (
        names[j] + f", as {scales[j]}" * (scales[j] != "x") for j in (link.source, link.target)
    )
    return Picture(
        marks,
        (Axis(source), Axis(f"effect on {target}")),
        f"{names[link.source]} → {names[link.target]}",
        key=[style for style in styles.values() if style.label],
    )
