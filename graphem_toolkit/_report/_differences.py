"""The report's section on differences: graphs side by side, weights over time, and the runs."""

import itertools
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtri

from graphem_core._checks import Array
from graphem_toolkit._contexts.contexts import GROUP, RUN, TIME, Contexts, Place
from graphem_toolkit._report._course import LEVEL
from graphem_toolkit._report._graph import _KEY_HEIGHT, _LAGS, _arrow, _node
from graphem_toolkit._report._layout import lay_out
from graphem_toolkit._report._picture import DASHED, Axis, Band, Line, Mark, Picture, Text
from graphem_toolkit._report._series import time_axis
from graphem_toolkit._report._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    PURPLE,
    drawn_arrows,
    labels,
    shorten,
)
from graphem_toolkit._report._svg import svg
from graphem_toolkit._result import differences
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.network import PAIR
from graphem_toolkit._terms.fitted import PLACE

# What a page can show and stay readable. The files hold everything.
_MOST_GRAPHS, _MOST_ARROWS, _MOST_NODES = 8, 40, 24
_MOST_COURSES, _MOST_SPREADS, _MOST_ROWS = 8, 20, 200
_COURSE = (305, 70)
_GROUPS = [
    Line(colour=colour, width=0, marker=marker, size=3.5, opacity=0.55)  # type: ignore[arg-type]
    for colour, marker in zip([BLUE, ORANGE, GREEN, PURPLE], "os^D", strict=True)
]


def section(fitted: Fitted) -> dict[str, Any] | None:
    """What the template needs, if there is anything to say."""
    if (contexts := fitted.contexts) is None or not (said := differences.sentences(fitted)):
        return None
    table, rows = differences.compared(fitted), contexts.differences
    where = {
        TIME: [f"from {contexts.when(time)}" for time in contexts.changes["time"]],
        GROUP: [differences.group_name(contexts, g) for g in range(len(contexts.labels))],
        RUN: [f"run {name}" for name in contexts.roster.names],
    }
    table["where"] = [where[kind][k] for kind, k in zip(rows["kind"], rows["context"], strict=True)]
    members = pd.Series(contexts.roster.names, dtype=object).groupby(contexts.membership).agg(list)
    own = table["kind"] == RUN
    return {
        "sentences": said,
        "first_group": where[GROUP][:1],
        "graphs": _side_by_side(fitted, contexts),
        "courses": _courses(fitted, contexts),
        "spread": _spread(fitted, contexts),
        "subgroups": list(members) if contexts.by is None and contexts.labels else [],
        "shared": _listed(table[~own]),
        "own": _listed(table[own].sort_values("z", key=abs, ascending=False)),
    }


def _listed(table: pd.DataFrame) -> dict[str, Any]:
    return {"rows": table.head(_MOST_ROWS).to_dict("records"), "total": len(table)}


def _terms(contexts: Contexts, kinds: list[str]) -> pd.DataFrame:
    """All terms, with the largest `z` of each one's differences of these kinds, or 0."""
    rows = contexts.differences[contexts.differences["kind"].isin(kinds)]
    z = rows.assign(z=rows["z"].abs()).groupby(PLACE)["z"].max()
    terms = pd.DataFrame(contexts.places, columns=PLACE)
    return terms.join(z, on=PLACE).fillna({"z": 0.0}) if len(z) else terms.assign(z=0.0)


def _side_by_side(fitted: Fitted, contexts: Contexts) -> list[dict[str, str]]:
    """Each context's graph in one layout. A pair is drawn once, at a lag that differs if any."""
    terms, (G, P) = _terms(contexts, [TIME, GROUP]), contexts.shares.shape
    if contexts.graphs is None or not terms["z"].any():
        return []
    weights = contexts.graphs.weights
    terms = terms.assign(size=np.abs(weights).max(0)).sort_values(["z", "size"], ascending=False)
    terms = terms[(terms["source"] != terms["target"]) & (terms["size"] > 0)]
    terms = terms.drop_duplicates(PAIR).head(_MOST_ARROWS)
    nodes, first = np.unique(terms[PAIR], return_index=True)
    if len(nodes) > _MOST_NODES:
        terms = terms.head(np.sort(first)[_MOST_NODES] // 2)
    if not len(nodes := np.unique(terms[PAIR])):
        return []
    size, names = (340, 170 if len(nodes) <= 4 else 320), labels(fitted.names, 12)
    ends = np.searchsorted(nodes, terms[PAIR])
    layout, routes = lay_out(ends, [names[j] for j in nodes], *size)
    boxes = [
        m for k, j in enumerate(nodes) for m in _node(layout, k, names[j], "series", linked=True)
    ]
    boxes = [_lowered(mark) for mark in boxes]
    undirected, pictures = fitted.terms.undirected, []
    for c in np.flatnonzero(contexts.shares)[:_MOST_GRAPHS]:
        arrows: list[Mark] = []
        for term, route in reversed([*zip(terms.itertuples(), routes, strict=True)]):
            if strength := weights[c, term.Index]:
                style, width = (
                    _LAGS[min(term.lag, 3)],
                    max(4 * abs(strength) / terms["size"].max(), 0.8),
                )
                colour = (BLUE if strength > 0 else ORANGE) if term.z else PALE
                shaft = attrs.evolve(style, colour=colour, width=width + 1.5 * style.double)
                hint = (
                    f"{names[term.source]} → {names[term.target]}, lag {term.lag}: {strength:+.2f}"
                )
                directed = term.lag > 0 or not undirected[term.target, term.source]
                arrows.append(_arrow(route, shaft, hint, directed=directed))
        g, period = divmod(int(c), P)
        title = [differences.group_name(contexts, g)] if G > 1 else []
        title += [_period_name(contexts, period)] if P > 1 else []
        pictures.append(
            {"title": ", ".join(title), "figure": svg(Picture([*arrows, *boxes]), size)}
        )
    return pictures


def _lowered(mark: Any) -> Mark:
    """`_node` leaves room below for a key, which these pictures lack."""
    if isinstance(mark, Line | Text):
        return attrs.evolve(mark, y=np.subtract(mark.y, _KEY_HEIGHT / 2))
    moved: Mark = attrs.evolve(mark, centre=mark.centre - [0, _KEY_HEIGHT / 2])
    return moved


def _period_name(contexts: Contexts, period: int) -> str:
    times = [contexts.when(time) for time in contexts.changes["time"]]
    if period in (0, len(times)):
        return f"from {times[-1]} on" if period else f"before {times[0]}"
    return f"from {times[period - 1]} to {times[period]}"


def _courses(fitted: Fitted, contexts: Contexts) -> list[str]:
    """Each changed strength over time, with its interval, and those of the changes in grey."""
    terms, changes = _terms(contexts, [TIME]), contexts.changes
    if (terms := terms[terms["z"] > 0].nlargest(_MOST_COURSES, "z")).empty:
        return []
    moments = contexts.span.append(
        [pd.Index(changes[key]) for key in ("time", "earliest", "latest")]
    )
    order, distinct = moments.factorize(sort=True)
    times, axis, _ = time_axis([distinct])
    (first, last), (cuts, lows, highs) = times[order[:2]], times[order[2:]].reshape(3, -1)
    x = np.repeat(np.r_[[first], cuts, [last]], 2)[1:-1]
    graphs = [contexts.graph(Place(period=period)) for period in range(len(changes) + 1)]
    weights, errors = (np.repeat([graph[k][0] for graph in graphs], 2, 0) for k in (0, 1))
    margins = ndtri((1 + LEVEL) / 2) * errors
    spans = [
        Band(np.array(ends), np.zeros(2), np.ones(2), GREY, 0.25, framed=True)
        for ends in zip(lows, highs, strict=True)
    ]
    zero, pictures = Line(x[[0, -1]], [0, 0], GREY, 0.6, DASHED), []
    for t, name in zip(terms.index, differences.edge_names(fitted, terms), strict=True):
        w, margin = weights[:, t], margins[:, t]
        marks: list[Mark] = [*spans, zero, Band(x, w - margin, w + margin), Line(x, w, BLUE, 1.6)]
        title = shorten(drawn_arrows(name), 50)
        pictures.append(svg(Picture(marks, (axis, Axis()), title), _COURSE))
    return pictures


def _spread(fitted: Fitted, contexts: Contexts) -> str:
    """A row for each edge that varies most, with a dot for each run's strength."""
    if (rows := differences.spread_table(fitted).head(_MOST_SPREADS)).empty:
        return ""
    n, y = len(contexts.roster.names), np.arange(len(rows), dtype=float)
    weights: Array = np.array([contexts.graph(contexts.of_run(i)).weights[0] for i in range(n)])
    # Multiples of the golden ratio scatter the runs evenly over the height of a row.
    heights = y + 0.6 * (np.arange(n)[:, None] * 0.618034 % 1 - 0.5)
    dots, grouped = [], len(contexts.labels) > 1 and contexts.membership.min() >= 0
    for g, style in zip(range(len(contexts.labels) if grouped else 1), itertools.cycle(_GROUPS)):
        runs = (contexts.membership == g) | (not grouped)
        label = shorten(differences.group_name(contexts, g), 24) if grouped else ""
        x = weights[runs][:, rows["term"]].ravel()
        dots.append(attrs.evolve(style, x=x, y=heights[runs].ravel(), label=label))
    common = Line(rows["strength"].to_numpy(), y, INK, 0, marker="|", size=15, label="common")
    zero = Line([0, 0], [-0.6, len(rows) - 0.4], GREY, 0.6, DASHED)
    names = [
        f"{shorten(drawn_arrows(name), 36)}  ±{spread:.2f}"
        for name, spread in zip(differences.edge_names(fitted, rows), rows["spread"], strict=True)
    ]
    axes = Axis("strength"), Axis("", (len(rows) - 0.4, -0.6), names=names)
    key = [common, *dots * (grouped and len(dots) <= len(_GROUPS))]
    return svg(Picture([zero, *dots, common], axes, key=key), (400, 20 * len(rows) + 10))
