"""The pictures of a fit that need no data: the heat map, the choice and the responses."""

import numpy as np
import pandas as pd

from graphem_toolkit._report._picture import Axis, Band, Cells, Line, Mark, Picture, Text
from graphem_toolkit._report._style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, labels
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.network import PAIR, Network
from graphem_toolkit._selection.whittle import Indices
from graphem_toolkit._terms.fitted import LINEAR

_MOST_ROWS, _ROOMY = 100, 50
# Lines that a key names differ in their markers too, for readers who cannot tell the colours.
NAMED = [
    Line(colour=ORANGE, marker="o"),
    Line(colour=BLUE, marker="s"),
    Line(colour=GREEN, marker="^"),
    Line(colour=PURPLE, marker="D"),
]


def matrix_rows(network: Network) -> Indices:
    """The series in the heat map: all if they are few, and else those with most edges."""
    linked = len(np.unique(network.edges[PAIR]))
    return np.sort(network.ranking()[: min(max(linked, _ROOMY), _MOST_ROWS)])


def matrix_side(n_rows: int) -> float:
    """Room for the heat map's cells."""
    return min(max(50 + 20 * n_rows, 120), 440 if n_rows <= 40 else 600)


def matrix(network: Network, kept: Indices, lags: range, side: float, title: str = "") -> Picture:
    """Each pair of the `kept` series, at its strongest of these lags."""
    rows, n = network.rows[network.rows["kind"] == "series"], len(kept)
    top, cell = np.abs(rows["strength"].to_numpy()).max(initial=0) or 1, side / n
    rows = rows[rows["lag"].isin(lags)].drop_duplicates(PAIR)
    # An edge that is no straight line has no sign to colour, so a dot stands for it.
    straight, terms = rows["form"] == LINEAR, network.fitted.terms
    values = terms.dense(rows[straight], "strength").sum(1)[kept][:, kept]
    dotted = np.argwhere(terms.pairs(rows[~straight])[kept][:, kept])
    marks: list[Mark] = [Cells(values, top, "strength")]
    if len(dotted):
        marks.append(Line(dotted[:, 1], dotted[:, 0], INK, 0, marker="o", size=min(cell / 2, 10)))
    for i, j in np.argwhere(values) if cell >= 17 else []:
        colour = "white" if abs(values[i, j]) > 0.75 * top else INK
        marks.append(Text(j, i, f"{values[i, j]:z.2f}", min(9, cell / 2.9), colour))
    every, font = labels(network.fitted.names), min(9.5, 0.85 * cell)
    names, slant = [every[j] for j in kept], 45 if n <= 25 else 90
    axes = (
        Axis("source", (-0.5, n - 0.5), names=names, font=font, rotation=slant),
        Axis("target", (n - 0.5, -0.5), names=names, font=font),
    )
    note = f"The {n} most connected of {len(every):,} series" * (n < len(every) and not title)
    return Picture(marks, axes, title, note)


def path(fitted: Fitted) -> Picture:
    """The criterion at each weight, with the number of edges at some."""
    if not fitted.path:
        return Picture.saying("No penalty was tuned")
    weights, n_edges, _, values = np.array(fitted.path).T
    excess, chosen = values - values.min(), int(np.abs(weights - fitted.weight).argmin())
    marked, apart = [chosen], np.log(weights.max() / weights.min()) / 9
    for k in range(len(weights)):
        if np.abs(np.log(weights[marked] / weights[k])).min() > apart:
            marked.append(k)
    marks: list[Mark] = [
        Line(weights, excess, BLUE, 1.4, marker="o"),
        Line(weights[[chosen]], excess[[chosen]], ORANGE, 0, marker="o", size=10, hollow=True),
        *(Text(weights[k], excess[k], f"{n_edges[k]:.0f}", lift=12, halo=True) for k in marked),
    ]
    what, top = "BIC" if fitted.criterion == "bic" else "held-out deviance", max(excess.max(), 1)
    up = Axis(f"{what} above the best", (-0.06 * top, 1.18 * top))
    if top > 100:
        up = Axis(up.label, (-1.5, 3 * top), "symlog")
    across = Axis("weight of the penalty", (1.2 * weights.max(), weights.min() / 1.2), "log")
    return Picture(marks, (across, up), note=f"Figures count edges. Chosen: {weights[chosen]:.3g}")


def convergence(fitted: Fitted) -> Picture:
    """The loss of the final fit, above its last value."""
    excess = fitted.loss_history - fitted.loss_history[-1]
    line = Line(np.arange(len(excess)), excess, BLUE, 1.4, marker="o" if len(excess) <= 50 else "")
    limits = (-0.1, 1) if np.ptp(excess) < 0.01 else None  # rounding is no progress
    axes = Axis("EM iteration", scale="whole"), Axis("loss above the last", limits)
    return Picture([line], axes, note="converged" if fitted.converged else "not converged")


def responses(fitted: Fitted, table: pd.DataFrame, chosen: list[int] | None = None) -> Picture:
    """The responses to one shock, in standard deviations: the chosen ones, or the largest."""
    N, names = len(fitted.names), labels(fitted.names)
    shock = fitted.names.index(table["shock"].iloc[0])
    mean, lower, upper = (
        table[part].to_numpy().reshape(N, -1) / fitted.scales[:, None]
        for part in ("mean", "lower", "upper")
    )
    if chosen is None:
        sizes = np.abs(mean).max(1) * (np.arange(N) != shock)
        largest = np.argsort(-sizes, kind="stable")[: len(NAMED)]
        chosen = largest[sizes[largest] > 0].tolist() or [shock]
    steps, styles = np.arange(mean.shape[1]), NAMED * len(chosen)
    lines = [
        Line(steps, mean[j], style.colour, marker=style.marker, label=names[j])
        for j, style in zip(chosen, styles, strict=False)
    ]
    bands = [Band(steps, lower[j], upper[j], styles[k].colour, 0.13) for k, j in enumerate(chosen)]
    axes = Axis("steps after the shock", scale="whole"), Axis("standard deviations")
    zero = Line(steps[[0, -1]], [0, 0], GREY, 0.6)
    return Picture([*bands, zero, *lines], axes, f"A shock to {names[shock]}", key=lines)
