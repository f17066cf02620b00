"""Where the nodes go, and how each edge bends. Lengths are points from the picture's centre.

A sparse graph with short names is a map: each name has a cell of a grid, near the names that it is
linked to. If that leaves an edge no way round the other names, or the graph is dense, it is a ring
with the names outside. In neither can one name hide another, and neither draws random numbers.
"""

from collections import defaultdict
from typing import Any

import attrs
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee, shortest_path

from graphem_core._checks import Array, Mask
from graphem_toolkit._report._style import text_width
from graphem_toolkit._selection.whittle import Indices

_LINKS_PER_NODE, _CELLS_PER_NODE = 1.9, 1.6
# In hops: a ring is about as wide as the longest paths of a dense graph, or wider.
_RING_RADIUS = 4
_SMALLEST_FONT, _LARGEST_FONT, _SHORTEST_ARROW = 7.5, 11.0, 20


def lay_out(
    ends: Indices, texts: list[str], width: float, height: float
) -> tuple["Map | Ring", list[Array]]:
    """Place the nodes with these labels, and find the points of each (source, target) in `ends`."""
    n, ems = len(texts), np.array([text_width(text) for text in texts])
    linked = np.zeros((n, n))
    linked[tuple(ends.T)] = linked[tuple(ends.T[::-1])] = 1
    sparse = 0 < linked.sum() / 2 <= _LINKS_PER_NODE * n
    plan = _fit_map(linked, ems + 0.8, width, height) if sparse else None
    if plan and (routes := _routes(plan, ends)):
        return plan, routes
    ring = _fit_ring(_ring_angles(linked), ems, width, height)
    return ring, _routes(ring, ends)


def _routes(layout: "Map | Ring", ends: Indices) -> list[Array]:
    """The points of each edge from border to border; or none, if any edge finds no way."""
    routes: list[Array] = []
    middles: dict[frozenset[int], list[Array]] = defaultdict(list)
    for source, target in ends.tolist():
        earlier = middles[frozenset([source, target])]
        tips = [route[-1] for route, (_, end) in zip(routes, ends, strict=False) if end == target]
        if (bends := layout.bends(source, target, earlier, tips)) is None:
            return []
        points = _curves(layout.places[[source, target]], bends, 401)
        earlier.append(points[200])
        between = points[~layout.covers(source, points) & ~layout.covers(target, points)]
        routes.append(between if len(between) > 2 else points)
    return routes


def _curves(ends: Array, bends: Array, n_points: int) -> Array:
    """Cubic curves, (..., n_points, 2), with their two control points `bends` to the right."""
    (start, end), t = ends, np.linspace(0, 1, n_points)
    x, y = (end - start) / np.hypot(*(end - start))
    aside = bends @ (3 * t * (1 - t) * [1 - t, t])
    return np.asarray(start + t[:, None] * (end - start) + aside[..., None] * [y, -x])


@attrs.frozen(eq=False)
class Map:
    """Boxes with centres at `places` and half these widths and heights, both (n, 2)."""

    places: Array
    halves: Array
    font: float
    room: Array  # half the width and height that the curves may take

    def bends(
        self, source: int, target: int, earlier: list[Array], tips: list[Array]
    ) -> Array | None:
        """Those of the straightest curve that clears the other boxes, if there is one.

        It also avoids the middles of the pair's `earlier` curves, and the `tips` at its target.
        """
        ends = self.places[[source, target]]
        length = np.hypot(*(ends[1] - ends[0]))
        sizes = (50 + 0.3 * length) * np.linspace(1, -1, 31)
        arcs, waves = np.c_[sizes, sizes], np.dstack(np.meshgrid(sizes, sizes)).reshape(-1, 2)
        for bends in (arcs, waves):
            points = _curves(ends, bends, int(length / 8) * 2 + 21)
            gaps = self._gaps(points, [source, target])
            cost = np.abs(bends).sum(1) / 15 + 2 * np.maximum(7 - gaps, 0).sum(1)
            landings = points[range(len(points)), self.covers(target, points).argmax(1)]
            cost += 8 * _crowding(points[:, points.shape[1] // 2], earlier)
            cost += 3 * _crowding(landings, tips)
            inside = (np.abs(points) <= self.room).all((1, 2))
            if (clear := inside & (gaps.min(1) > 1)).any():
                return np.asarray(bends[clear][cost[clear].round(6).argmin()])
        return None

    def _gaps(self, points: Array, ends: list[int]) -> Array:
        """How far each point is from the nearest box but those of the `ends`."""
        gaps, (x, y) = np.full(points.shape[:-1], np.inf), points.transpose(2, 0, 1).copy()
        low, high = points.min((0, 1)) - self.halves - 8, points.max((0, 1)) + self.halves + 8
        near = ((low < self.places) & (self.places < high)).all(1)
        near[ends] = False
        for (across, up), (wide, tall) in zip(self.places[near], self.halves[near], strict=True):
            gaps = np.minimum(gaps, np.maximum(np.abs(x - across) - wide, np.abs(y - up) - tall))
        return gaps

    def covers(self, node: int, points: Array) -> Mask:
        """Which points are hidden by the node, or touch it."""
        return np.asarray((np.abs(points - self.places[node]) < self.halves[node] + 1).all(-1))


def _crowding(points: Array, taken: list[Array]) -> Array:
    """How far each point intrudes on the room, an arrowhead wide, round those that are taken."""
    return np.asarray(np.maximum(13 - _distances(points, np.reshape(taken, (-1, 2))), 0).sum(1))


def _fit_map(linked: Array, ems: Array, width: float, height: float) -> Map | None:
    """Linked nodes on a grid and the others in rows below, unless the names would be too small."""
    alone, pitch = ~linked.any(0), _LARGEST_FONT * np.array([ems.max() + 0.5, 2.4])
    per_row = max(int(width / pitch[0]), 1)
    rows, columns = np.divmod(np.arange(alone.sum()), per_row)
    below = pitch[1] * np.ceil(len(rows) / per_row)
    cells, spacing, font = _grid(int(np.sum(~alone)), float(ems.max()), width, height - below)
    if font < _SMALLEST_FONT:
        return None
    places = np.empty((len(linked), 2))
    taken = cells[_assign(linked[~alone][:, ~alone], cells / spacing)]
    places[~alone] = _spread(taken, np.ptp(cells, axis=0)) + np.array([0, below / 2])
    centred = columns - (np.bincount(rows)[rows] - 1) / 2
    places[alone] = np.column_stack([centred, -rows - 0.5]) * pitch + [0, below - height / 2]
    halves = font / 2 * np.column_stack([ems, np.full(len(ems), 1.7)])
    return Map(places, halves, font, np.array([width, height]) / 2 - 3)


def _grid(n: int, ems: float, width: float, height: float) -> tuple[Array, Array, float]:
    """Cells in staggered rows, their spacing, and the largest font whose boxes leave room."""
    square = max(round(np.sqrt(_CELLS_PER_NODE * n * width / max(height, 1))), 2)
    columns = np.arange(square, 1, -1)
    rows = np.ceil(_CELLS_PER_NODE * n / (columns - 0.5)).astype(int)
    pitches = np.column_stack([width / columns, height / rows])
    fonts = ((pitches - _SHORTEST_ARROW) / [ems, 1.7]).min(1)
    k = np.minimum(fonts, 9).argmax()  # the squarest cells in which the names are easy to read
    cells = [(x + y % 2 / 2, y) for y in range(rows[k]) for x in range(columns[k] - y % 2)]
    return cells * pitches[k], pitches[k], min(fonts[k], _LARGEST_FONT)


def _assign(linked: Array, spots: Array) -> Indices:
    """A spot for each node, at a local minimum of the stress (Kamada and Kawai 1989).

    That is the sum over pairs of (distance - hops)^2 / hops^power, where `hops` counts the edges on
    the shortest path between the two. Power 0 finds the outline of the graph, and higher ones then
    bring neighbours together. The start is the order of Cuthill and McKee.
    """
    n, hops = len(linked), shortest_path(linked, "D", unweighted=True)
    hops = np.where(np.isfinite(hops), hops, 1 + 0.5 * hops[np.isfinite(hops)].max())
    # The spare spots hold nodes that nothing ties.
    hops, distances = np.pad(hops, (0, len(spots) - n)), _distances(spots, spots)
    slots = np.r_[np.argsort(reverse_cuthill_mckee(csr_array(linked), True)), n : len(spots)]
    for power in (0, 2, 4):
        ties = (hops > 0) / np.maximum(hops, 1) ** power
        slots = _swap(slots, (ties, distances**2), (-2 * ties * hops, distances))
    return np.asarray(slots[:n])


def _distances(points: Array, others: Array) -> Array:
    return np.asarray(np.hypot(points[:, :1] - others[:, 0], points[:, 1:] - others[:, 1]))


def _spread(places: Array, room: Array) -> Array:
    """Close up the empty rows, centre, and stretch into the room that is left."""
    levels, rows = np.unique(places[:, 1], return_inverse=True)
    pitch = np.diff(levels).min(initial=room[1])
    places = np.column_stack([places[:, 0], rows * pitch])
    places -= (places.max(0) + places.min(0)) / 2
    return np.asarray(places * np.minimum(room / np.maximum(np.ptp(places, axis=0), 1), 1.6))


def _swap(slots: Indices, *terms: tuple[Array, Array]) -> Indices:
    """Swap nodes for as long as that lowers the sum of ties[i, j] * costs[slots[i], slots[j]]."""
    for _ in range(10 * len(slots)):
        change = np.zeros((len(slots), len(slots)))
        for ties, costs in terms:
            between = costs[slots][:, slots]
            moved = ties @ between  # the cost of node i, were it where j is
            own = np.diagonal(moved)
            change += moved + moved.T - own - own[:, None] + 2 * ties * between
        # Rounded, so that the last bits do not decide between swaps that are equally good.
        i, j = divmod(int(change.round(6).argmin()), len(slots))
        if change[i, j] > -1e-6:
            break
        slots[[i, j]] = slots[[j, i]]
    return slots


@attrs.frozen(eq=False)
class Ring:
    """Dots at `angles` clockwise from the top. `radial` labels have no room to lie flat."""

    angles: Array
    radius: float
    font: float
    radial: bool

    @property
    def places(self) -> Array:
        """The centres of the dots, (n, 2)."""
        return np.asarray(self.radius * np.c_[np.sin(self.angles), np.cos(self.angles)])

    @property
    def dot(self) -> float:
        """The radius of a dot."""
        return min(4.5, 1.3 * self.radius / len(self.angles))

    def bends(self, source: int, target: int, earlier: list[Array], tips: list[Array]) -> Array:
        """Those of a curve that bows inwards if it is short, and further than `earlier` ones."""
        start, end = self.places[[source, target]]
        length = np.hypot(*(end - start))
        inwards = 1 if start[1] * end[0] >= start[0] * end[1] else -1
        crowding = min(len(self.angles) / 60, 1) * (1 - length / (2 * self.radius))
        return np.full(2, inwards * (crowding * (30 + 0.4 * length) + 15 * len(earlier)))

    def covers(self, node: int, points: Array) -> Mask:
        """Which points are hidden by the node, or touch it."""
        return np.asarray(np.hypot(*(points - self.places[node]).T) < self.dot + 2)

    def label(self, node: int) -> dict[str, Any]:
        """The position and alignment of a node's text."""
        x, y = (self.places[node] / self.radius).round(6)
        reach = self.radius + self.dot + 4
        text = {"x": reach * x, "y": reach * y, "ha": "left" if x >= 0 else "right", "va": "center"}
        if self.radial:
            turn = (90 if x >= 0 else 270) - np.degrees(self.angles[node])
            return text | {"rotation": turn}
        return text if x else text | {"ha": "center", "va": "bottom" if y > 0 else "top"}


def _ring_angles(linked: Array) -> Array:
    """Each node's angle from the first, in an order that keeps edges short."""
    angles = np.linspace(0, 2 * np.pi, len(linked), endpoint=False)
    if len(linked) < 4 or not linked.any():
        return angles
    spots = _RING_RADIUS * np.c_[np.sin(angles), np.cos(angles)]
    slots = _swap(_assign(linked, spots), (linked, _distances(spots, spots)))
    return np.asarray(angles[slots[0] - slots])


def _fit_ring(angles: Array, ems: Array, width: float, height: float) -> Ring:
    """The largest circle that leaves room for each label, at the largest font that does."""
    n, across, up = len(angles), np.abs(np.sin(angles)) + 1e-9, np.abs(np.cos(angles)) + 1e-9
    for font in np.geomspace(_LARGEST_FONT, 1, 50):
        longest = font * ems
        flat = ((width / 2 - longest) / across).min(initial=height / 2 - font) - 12
        if flat > height / 4 and (n < 4 or flat * (1 - np.cos(2 * np.pi / n)) > 0.9 * font):
            return Ring(angles, flat, font, radial=False)
        border = np.minimum(width / across, height / up) / 2
        radius = (border - longest).min(initial=min(width, height) / 2) - 12
        if radius > min(width, height) / 4 and 2 * np.pi * radius > 1.25 * font * n:
            break
    return Ring(angles, max(radius, 1), font, radial=True)
