"""The picture of the graph. Lengths are points."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._report._layout import Map, Ring, lay_out
from graphem_toolkit._report._network import Indices, Network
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

MOST_EDGES, _MOST_NODES = 200, 100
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
    """What a picture holds: nodes, and rows of `Network.edges`."""

    nodes: Indices
    edges: Indices
    omissions: str


def choose(network: Network, max_edges: int = MOST_EDGES) -> Shown:
    """Take the strongest edges, for as long as they and their ends fit.

    The effects of inputs and hidden drivers come after those between series.
    """
    every, N, noun = network.edges(), len(network.names), "edges"
    if network.probabilities is not None:  # they are a pair's, so a pair has one arrow
        # Later lags mostly take back part of an effect, so the first large one shows its sign.
        sizes = np.abs(network.between)
        plain, sizes[0] = network.undirected * sizes[0] > 0, sizes[0] * ~network.undirected
        lags, targets, sources = every.T
        large = sizes >= sizes.max(0) / 2
        for place in network.forms:  # no other lag may give such a pair a sign
            large[:, *place[1:]] = [(lag, *place[1:]) in network.forms for lag in range(len(large))]
        first = large.argmax(0)[targets, sources]
        every, noun = every[(lags == first) | (lags == 0) & plain[targets, sources]], "links"
    edges = every[:max_edges]
    ends, first = np.unique(edges[:, 1:], return_index=True)
    if len(ends) > _MOST_NODES:
        edges = edges[: np.sort(first)[_MOST_NODES] // 2]
    series = np.arange(N) if N <= _ROOMY else np.unique(edges[:, 1:])
    effects = network.effects()
    if len(series):
        effects = effects[np.isin(effects[:, 1], series)]
    # A driver of everything would bury a large graph, so each keeps only its strongest effects.
    ranks = np.cumsum(effects[:, 2:] == np.arange(len(network.nodes)), 0)
    effects = effects[ranks[range(len(effects)), effects[:, 2]] <= (N if N <= _ROOMY else 8)]
    effects = effects[:max_edges]
    idle = np.arange(N, len(network.nodes) if N <= _ROOMY else N)
    nodes = np.union1d(np.r_[series, idle], effects[:, 1:])
    n_series, omissions = np.sum(nodes < N), []
    if len(edges) < len(every):
        among = f", among {n_series} of {N:,} series" * int(n_series < N)
        omissions.append(f"The {len(edges):,} strongest of {len(every):,} {noun}{among}")
    elif 0 < n_series < N:
        omissions.append(f"Not shown: {N - n_series:,} series with no edge")
    if len(effects) < len(network.effects()):
        omissions.append(f"{len(effects)} of the {len(network.effects()):,} effects of drivers")
    return Shown(nodes, np.vstack([edges, effects]), "; ".join(omissions))


def graph_size(network: Network, shown: Shown) -> Size:
    """Room for the graph: more for more nodes, and for longer names."""
    width, height = next(size for most, size in _SIZES if len(shown.nodes) <= most)
    longest = max(map(text_width, labels(network.nodes)))
    return max(width, min(height + 20 * longest, 720)), height


def graph(network: Network, shown: Shown, size: Size) -> Picture:
    """The nodes, the arrows and a key.

    Gids are ``node-J-...`` and ``edge-SOURCE-TARGET-...``, with positions in `shown.nodes`.
    """
    if not len(shown.nodes):
        return Picture.saying("No edges between series")
    width, height, N = size[0], max(size[1] - _KEY_HEIGHT, 1), len(network.names)
    strengths, lags = network.strengths[tuple(shown.edges.T)], shown.edges[:, 0]
    ends, between = np.searchsorted(shown.nodes, shown.edges[:, [2, 1]]), shown.edges[:, 2] < N
    names = labels(network.nodes)
    layout, routes = lay_out(ends, [names[j] for j in shown.nodes], width, height)
    top = np.abs(strengths).max(initial=0)
    widest = float(np.clip(min(width, height) / 15 / np.sqrt(len(lags) + 1), 3, 4.5))

    arrows: list[Mark] = []
    figures: dict[tuple[int, int], Text] = {}
    for k in np.lexsort([np.abs(strengths), between]):
        (lag, target, source), gid = shown.edges[k], "edge-{}-{}".format(*ends[k])
        style = _LAGS[min(lag, 3)] if between[k] else Line()
        thickness = max(widest * abs(strengths[k]) / top, 0.6)
        form = network.forms.get((lag, target, source))
        colour = INK if form else BLUE if strengths[k] > 0 else ORANGE
        shaft = attrs.evolve(
            style, colour=colour, gid=f"{gid}-lag{lag}",
            width=0.8 * thickness + 2 if style.double else thickness,
            opacity=0.9 if between[k] else 0.35,
        )  # fmt: skip
        directed = lag > 0 or not between[k] or not network.undirected[target, source]
        hint = f"{names[source]} {'→' if directed else '—'} {names[target]}, lag {lag}: "
        hint += f"{form}, strength {strengths[k]:.2f}" if form else f"strength {strengths[k]:+.2f}"
        route = routes[k] + [0, _KEY_HEIGHT / 2]
        if between[k] and network.probabilities is not None:
            hint += f", probability {percent(chance := network.probabilities[target, source])}"
            if chance <= SURE:
                x, y = route[len(route) * 2 // 5]
                figures[source, target] = Text(
                    x, y, percent(chance), 8.5, halo=True, gid=f"{gid}-p"
                )
        arrows.append(_arrow(route, shaft, hint, directed=directed))

    marks = [*arrows, *figures.values()]
    for place, j in enumerate(shown.nodes):
        marks += _node(layout, place, names[j], network.kinds[j], linked=place in ends)
    notes = [shown.omissions if between.any() else "No edges between series"]
    if between.any() and network.probabilities is not None:
        sure = f"a probability above {SURE:.0%}"
        notes.append(f"{'Pairs with no figure have' if figures else 'Each pair has'} {sure}")
    note = ". ".join(filter(None, notes))
    font = min(9, width / max(text_width(note), 1) / 0.85)
    marks.append(Text(0, 6 - size[1] / 2, note, font, GREY))
    kinds = dict.fromkeys(network.kinds[j] for j in shown.nodes if j >= N)
    key = _key(top, widest, lags[between]) + [_NODES[kind][0] for kind in kinds]
    if any(tuple(edge) in network.forms for edge in shown.edges):
        key.insert(2, Line(colour=INK, width=2.5, label="not straight"))
    return Picture(marks, key=key if len(lags) else [])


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


def _key(top: float, widest: float, lags: Indices) -> list[Line]:
    return [
        Line(colour=BLUE, width=2.5, label="positive"),
        Line(colour=ORANGE, width=2.5, label="negative"),
        Line(width=widest, label=f"strength {top:.2f}"),
        Line(width=widest / 3, label=f"{top / 3:.2f}"),
        *(_LAGS[lag] for lag in np.unique(np.minimum(lags, 3)) if (lags != 1).any()),
    ]
