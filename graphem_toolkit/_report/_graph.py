"""The picture of the graph. Lengths are points."""

import math
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._report._layout import Map, Ring, lay_out
from graphem_toolkit._report._picture import (
    DASHED,
    DOTTED,
    Arrow,
    Box,
    Line,
    Mark,
    Picture,
    Size,
    Text,
)
from graphem_toolkit._report._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    PURPLE,
    SURE,
    labels,
    percent,
    text_width,
)
from graphem_toolkit._result.network import PAIR, Network, among_strongest
from graphem_toolkit._selection.whittle import Indices
from graphem_toolkit._terms.fitted import LINEAR

MOST_EDGES, _MOST_NODES, _MOST_EFFECTS = 200, 100, 8
# In a larger graph than this, the series with no edge give their room to the others.
_ROOMY = 30
_SIZES = [
    (1, (300, 120)),
    (6, (460, 290)),
    (12, (560, 400)),
    (16, (640, 500)),
    (50, (700, 600)),
    (math.inf, (720, 780)),
]
_KEY_HEIGHT = 46
_LAGS = [
    Line(width=3.5, double=True, label="same step"),
    Line(label="lag 1"),
    Line(dashes=DASHED, label="lag 2"),
    Line(dashes=DOTTED, label="lag 3+"),
]
# Each kind of node: its dot in a ring, and the fill and the rounding in ems of its box in a map.
_NODES = {
    "series": (Line(colour=INK, width=0, marker="o"), "#eef1f4", 0.5),
    "input": (Line(colour=GREEN, width=0, marker="s", size=7, label="input"), "#dff3ec", 0),
    "hidden": (
        Line(colour=PURPLE, width=0, marker="D", size=7, label="hidden driver"),
        "#f7e8f1",
        0.85,
    ),
}


class Shown(NamedTuple):
    """What a picture holds: nodes, and rows of the network."""

    nodes: Indices
    edges: pd.DataFrame
    omissions: str


def choose(network: Network, max_edges: int = MOST_EDGES) -> Shown:
    """Take the strongest edges, for as long as they and their ends fit.

    The effects of inputs and hidden drivers come after those between series.
    """
    every, N, noun = network.edges, len(network.fitted.names), "edges"
    if network.fitted.terms.probabilities is not None:  # they are a pair's, so a pair has one arrow
        # Later lags mostly take back part of an effect, so the first large one shows its sign. If
        # any lag is no straight line, no other may give the pair a sign.
        arrows = every[every["directed"]]
        arrows = arrows.assign(
            signed=arrows["form"] == LINEAR, small=~among_strongest(arrows, PAIR)
        )
        others = arrows.sort_values(["signed", "small", "lag"]).duplicated(PAIR)
        every, noun = every.drop(others.index[others]), "links"
    edges = every.head(max_edges)
    ends, first = np.unique(edges[PAIR], return_index=True)
    if len(ends) > _MOST_NODES:
        edges = edges.head(np.sort(first)[_MOST_NODES] // 2)
    effects, nodes = network.effects, np.arange(len(network.kinds))
    if N > _ROOMY:
        if len(edges):
            effects = effects[effects["target"].isin(np.unique(edges[PAIR]))]
        # A driver of everything would bury a large graph, so each keeps its strongest effects.
        effects = effects.groupby("source").head(_MOST_EFFECTS)
    drawn = pd.concat([edges, effects := effects.head(max_edges)])
    if N > _ROOMY:
        nodes = np.unique(drawn[PAIR])
    n_series, omissions = np.sum(nodes < N), []
    if len(edges) < len(every):
        among = f", among {n_series} of {N:,} series" * int(n_series < N)
        omissions.append(f"The {len(edges):,} strongest of {len(every):,} {noun}{among}")
    elif 0 < n_series < N:
        omissions.append(f"Not shown: {N - n_series:,} series with no edge")
    if len(effects) < len(network.effects):
        omissions.append(f"{len(effects)} of the {len(network.effects):,} effects of drivers")
    return Shown(nodes, drawn, "; ".join(omissions))


def graph_size(network: Network, shown: Shown) -> Size:
    """Room for the graph: more for more nodes, and for longer names."""
    width, height = next(size for most, size in _SIZES if len(shown.nodes) <= most)
    longest = max(map(text_width, labels(network.fitted.nodes)))
    return max(width, min(height + 20 * longest, 720)), height


def graph(network: Network, shown: Shown, size: Size) -> Picture:
    """The nodes, the arrows and a key.

    Gids are ``node-J-...`` and ``edge-SOURCE-TARGET-...``, with positions in `shown.nodes`.
    """
    if not len(shown.nodes):
        return Picture.saying("No edges between series")
    width, height, edges = size[0], max(size[1] - _KEY_HEIGHT, 1), shown.edges
    ends, names = np.searchsorted(shown.nodes, edges[PAIR]), labels(network.fitted.nodes)
    layout, routes = lay_out(ends, [names[j] for j in shown.nodes], width, height)
    top, between = edges["strength"].abs().max(), edges[edges["kind"] == "series"]
    widest = float(np.clip(min(width, height) / 15 / np.sqrt(len(edges) + 1), 3, 4.5))
    probable = len(between) and network.fitted.terms.probabilities is not None

    arrows: list[Mark] = []
    figures: dict[str, Text] = {}
    # The last rows are the weakest, and go behind the others.
    for edge, places, route in reversed([*zip(edges.itertuples(), ends, routes, strict=True)]):
        gid, route = "edge-{}-{}".format(*places), route + np.array([0, _KEY_HEIGHT / 2])
        signed, of_series = edge.form == LINEAR, edge.kind == "series"
        style = _LAGS[min(edge.lag, 3)] if of_series else Line()
        thickness = max(widest * abs(edge.strength) / top, 0.6)
        shaft = attrs.evolve(
            style,
            colour=(BLUE if edge.strength > 0 else ORANGE) if signed else INK,
            gid=f"{gid}-lag{edge.lag}",
            width=0.8 * thickness + 2 if style.double else thickness,
            opacity=0.9 if of_series else 0.35,
        )
        hint = f"{names[edge.source]} {'→' if edge.directed else '—'} {names[edge.target]}, "
        hint += f"lag {edge.lag}: " + ("strength " if signed else f"{edge.form}, strength ")
        hint += format(edge.strength, "+.2f" if signed else ".2f")
        if of_series and probable:
            hint += f", probability {(chance := percent(edge.probability))}"
            if edge.probability <= SURE:
                x, y = route[len(route) * 2 // 5]
                figures[gid] = Text(x, y, chance, 8.5, halo=True, gid=f"{gid}-p")
        arrows.append(_arrow(route, shaft, hint, directed=edge.directed))

    marks = [*arrows, *figures.values()]
    for place, j in enumerate(shown.nodes):
        marks += _node(layout, place, names[j], network.kinds[j], linked=place in ends)
    notes = [shown.omissions if len(between) else "No edges between series"]
    if probable:
        sure = f"a probability above {SURE:.0%}"
        notes.append(f"{'Pairs with no figure have' if figures else 'Each pair has'} {sure}")
    note = ". ".join(filter(None, notes))
    font = min(9, width / max(text_width(note), 1) / 0.85)
    marks.append(Text(0, 6 - size[1] / 2, note, font, GREY))
    key = [
        Line(colour=BLUE, width=2.5, label="positive"),
        Line(colour=ORANGE, width=2.5, label="negative"),
        *[Line(colour=INK, width=2.5, label="not straight")] * any(edges["form"] != LINEAR),
        Line(width=widest, label=f"strength {top:.2f}"),
        Line(width=widest / 3, label=f"{top / 3:.2f}"),
    ]
    if any(between["lag"] != 1):
        key += [_LAGS[lag] for lag in np.unique(np.minimum(between["lag"], 3))]
    key += [_NODES[kind][0] for kind in ("input", "hidden") if kind in network.kinds[shown.nodes]]
    return Picture(marks, key=key if len(edges) else [])


def _node(layout: Map | Ring, j: int, text: str, kind: str, *, linked: bool) -> list[Mark]:
    (x, y), (dot, fill, rounding) = layout.places[j] + [0, _KEY_HEIGHT / 2], _NODES[kind]
    colour, gid = dot.colour if linked else GREY, f"node-{j}-shape"
    font, ink = layout.font, INK if linked else GREY
    label = Text(x, y - 0.33 * font, text, font, ink, va="baseline", gid=f"node-{j}-label")
    if isinstance(layout, Ring):
        size = layout.dot * (2 if kind == "series" else 2.6)
        place = layout.label(j)
        return [
            attrs.evolve(dot, x=[x], y=[y], colour=colour, size=size, hollow=not linked, gid=gid),
            attrs.evolve(label, **place | {"y": place["y"] + _KEY_HEIGHT / 2}),
        ]
    fill, colour = (fill, GREY if kind == "series" else colour) if linked else ("white", PALE)
    dashes = DASHED if kind == "hidden" else ()
    box = Box(np.array([x, y]), layout.halves[j], rounding * layout.font, fill, colour, dashes, gid)
    return [box, label]


def _arrow(points: Array, shaft: Line, hint: str, *, directed: bool) -> Arrow:
    tip, left = points[-1], np.hypot(*(points - points[-1]).T)
    length = min(5.5 + 1.8 * shaft.width, 0.6 * left[0]) * directed
    last = np.flatnonzero(left >= length)[-1]
    base, (x, y) = points[last], points[np.linspace(0, last, 24, dtype=int)].T
    wing = 0.4 * (tip - base)[::-1] * [1, -1]
    head = np.array([tip, base + wing, base - wing]) if directed else None
    return Arrow(attrs.evolve(shaft, x=x, y=y), head, hint)
