"""Pictures as SVG for a page. All text is escaped here."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._report import _picture as marks
from graphem_toolkit._report._picture import (
    LABEL,
    SMALL,
    TITLE,
    Axis,
    Band,
    Line,
    Picture,
    Size,
    Text,
)
from graphem_toolkit._report._scales import Scale
from graphem_toolkit._report._style import GREY, GRID, INK, PALE, text_width

_ANCHORS = {"left": "start", "center": "middle", "right": "end"}
_DROPS = {"baseline": 0, "bottom": -0.2, "center": 0.33, "top": 0.8}  # ems down to the baseline
# Each marker as a path from its centre, for a radius r and a diameter d.
_MARKERS = {
    "o": "m-{r} 0a{r} {r} 0 1 0 {d} 0a{r} {r} 0 1 0-{d} 0",
    "s": "m-{r}-{r}h{d}v{d}h-{d}z",
    "^": "m0-{r}l{r} {d}h-{d}z",
    "D": "m0-{r}l{r} {r}l-{r} {r}l-{r}-{r}z",
    "x": "m-{r}-{r}l{d} {d}m0-{d}l-{d} {d}",
    "|": "m0-{r}v{d}",
}
_ROW = 14  # the height of a row of a key


def svg(picture: Picture, size: Size) -> str:
    """The picture in a frame of this size. Labels lie outside the frame, and add to it."""
    width, height = size
    if picture.axes is None:
        across, up = (Scale(Axis(), side, (-side / 2, side / 2)) for side in size)
        parts, (left, top, right, bottom) = list[str](), (0.0, 0.0, 0.0, 0.0)
        rows = picture.key_rows if picture.marks else 1
        start = max(height - _ROW * (rows + 1), 0)
        key = _key(picture.key, rows, width / 2, start, width)
    else:
        across, up = _scales(picture, picture.axes, size)
        parts, left, bottom = _frame(across, up)
        right = 62 if picture.axes[0].names else 14
        top, most = 8 + 12 * bool(picture.title or picture.note), len(picture.key)
        rows = -(-most // 2) if _key_width(picture.key) > width else 1
        key = _key(picture.key, rows, width / 2, height + bottom + 2, width)
        bottom += (_ROW * rows + 4) * bool(most)
        parts.append(_text(Text(0, -6, picture.title, TITLE, INK, "left", "baseline")))
        parts.append(_text(Text(width, -6, picture.note, SMALL, GREY, "right", "baseline")))
    parts += [_mark(mark, across, up) for mark in picture.marks]
    whole = left + width + right
    box = f"{-left:z.0f} {-top:z.0f} {whole:.0f} {top + height + bottom:.0f}"
    return _tag("svg", "".join([*parts, *key]), viewBox=box, style=f"--width: {whole:.0f}px")


def _tag(name: str, inner: str = "", /, **attributes: Any) -> str:
    pairs = ""
    for key, value in attributes.items():
        if text := value if isinstance(value, str) else f"{value:z.4g}":
            pairs += f' {key.strip("_").replace("_", "-")}="{text}"'
    return f"<{name}{pairs}>{inner}</{name}>" if inner else f"<{name}{pairs}/>"


def _scales(picture: Picture, axes: tuple[Axis, Axis], size: Size) -> tuple[Scale, Scale]:
    drawn = [mark for mark in picture.marks if isinstance(mark, Line | Band) and not mark.framed]
    heights = [mark.y if isinstance(mark, Line) else np.r_[mark.low, mark.high] for mark in drawn]
    across = Scale.of(axes[0], size[0], [mark.x for mark in drawn], marks.MARGIN)
    return across, Scale.of(axes[1], size[1], heights, 0.06)


def _frame(across: Scale, up: Scale) -> tuple[list[str], float, float]:
    """The two axes, and the room that they take to the left and below."""
    x, y, width, height = across.axis, up.axis, across.length, up.length
    columns, rows = across.ticks(7), up.ticks(5 if height < 120 else 8)
    colour, lines = INK if x.names else GREY, f"M0 0V{height:g}H{width:g}"
    if not x.names:
        lines += "".join(f"M{at:.1f} {height:g}v3" for at, _ in columns)
        lines += "".join(f"M0 {height - at:.1f}h-3" for at, _ in rows)
    slant = ("right", "center", x.rotation) if x.rotation else ("center", "top", 0)
    texts = [Text(at, height + 6, text, x.font, colour, *slant) for at, text in columns]
    texts += [Text(-6, height - at, text, y.font, colour, "right") for at, text in rows]
    longest = y.font * max((text_width(text) for _, text in rows), default=0)
    left = max(longest + 6, 30) + 14 * bool(y.label)
    bottom = longest * np.sin(np.radians(x.rotation)) + 10 if x.rotation else 20
    bottom += 14 * bool(x.label)
    texts.append(Text(width / 2, height + bottom - 7, x.label, LABEL))
    texts.append(Text(6 - left, height / 2, y.label, LABEL, rotation=90))
    return [_tag("path", d=lines, stroke=PALE, stroke_width=0.8), *map(_text, texts)], left, bottom


def _mark(mark: marks.Mark, across: Scale, up: Scale) -> str:
    def down(y: Any) -> Array:
        return up.length - (np.multiply(y, up.length) if marks.is_framed(mark) else up(y))

    match mark:
        case Line():
            return _line(mark, across(mark.x), down(mark.y))
        case Band():
            x, low, high = across(mark.x), down(mark.low), down(mark.high)
            x, low, high = (part[np.isfinite(low + high)] for part in (x, low, high))
            if len(starts := _columns(x)):
                x, low = x[starts], np.maximum.reduceat(low, starts)
                high = np.minimum.reduceat(high, starts)
            outline = _path(np.r_[x, x[::-1]], np.r_[low, high[::-1]])
            return _tag("path", d=outline, fill=mark.colour, opacity=mark.opacity)
        case Text():
            return _text(attrs.evolve(mark, x=across(mark.x)[0], y=down(mark.y)[0] - mark.lift))
        case marks.Box():
            (left, top), (wide, tall) = mark.centre + mark.halves * [-1, 1], 2 * mark.halves
            return _tag(
                "rect", x=across(left)[0], y=down(top)[0], width=wide, height=tall, rx=mark.radius,
                fill=mark.fill, class_=mark.gid, **_stroke(mark.colour, marks.BORDER, mark.dashes),
            )  # fmt: skip
        case marks.Arrow(shaft=shaft, head=head):
            inner = _tag("title", escape(mark.hint))
            inner += _line(attrs.evolve(shaft, gid="", opacity=1), across(shaft.x), down(shaft.y))
            if head is not None:
                corners = _path(across(head[:, 0]), down(head[:, 1])) + "z"
                inner += _tag("path", d=corners, fill=shaft.colour, **_stroke("white", marks.RIM))
            return _tag("g", inner, class_=shaft.gid, opacity=shaft.opacity)
        case marks.Cells():
            return "".join(_cells(mark, across.length))


def _stroke(colour: str, width: float, dashes: marks.Dashes = ()) -> dict[str, Any]:
    pattern = " ".join(f"{length * width:.1f}" for length in dashes)
    return {"stroke": colour, "stroke_width": width, "stroke_dasharray": pattern}


def _path(x: Array, y: Array) -> str:
    """A line through the points, broken where one is missing."""
    seen = ~np.isnan(y)
    moves = np.where(np.r_[False, seen[:-1]], " ", "M")
    points = zip(moves[seen].tolist(), x[seen].tolist(), y[seen].tolist(), strict=True)
    return "".join(f"{move}{a:.1f} {b:.1f}" for move, a, b in points)


def _columns(x: Array) -> Any:
    """Where each point's width of a long, rising x starts; nothing if all of it can be seen."""
    if len(x) < 100 or len(x) < 3 * np.ptp(x):
        return []
    return np.flatnonzero(np.diff(np.floor(x), prepend=-np.inf))


def _line(line: Line, x: Array, y: Array) -> str:
    parts, shared = [], {"opacity": "" if line.opacity == 1 else line.opacity, "class_": line.gid}
    if line.marker:
        shape = _MARKERS[line.marker].format(r=f"{line.size / 2:.2g}", d=f"{line.size:.2g}")
        places = np.c_[x, y][~np.isnan(y)].round(0 if len(x) > 400 else 1).tolist()
        d = "".join(dict.fromkeys(f"M{a:g} {b:g}{shape}" for a, b in places))
        paint = _stroke(line.colour, 1.2) if line.outlined else {"fill": line.colour}
        parts.append(_tag("path", d=d, **paint, **shared))
    if line.width:
        if len(starts := _columns(x)):
            extremes = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
            x, y = np.repeat(x[starts], 2), np.column_stack(extremes).ravel()
        d = _path(x, y)
        parts.append(_tag("path", d=d, **_stroke(line.colour, line.width, line.dashes), **shared))
        parts += [_tag("path", d=d, **_stroke("white", marks.CORE * line.width))] * line.double
    return "".join(parts)


def _text(text: Text) -> str:
    if not text.text:
        return ""
    turn = f"rotate({-text.rotation:.1f} {text.x:.1f} {text.y:.1f})" if text.rotation else ""
    return _tag(
        "text", escape(text.text), x=text.x, y=text.y + _DROPS[text.va] * text.size,
        font_size=text.size, fill=text.colour, text_anchor=_ANCHORS[text.ha], transform=turn,
        class_=text.gid, **(_stroke("white", marks.HALO) if text.halo else {}),
    )  # fmt: skip


def _cells(cells: marks.Cells, side: float) -> Iterator[str]:
    def patch(x: float, y: float, wide: float, tall: float, share: float) -> str:
        return _tag("rect", x=x, y=y, width=wide, height=tall, fill=marks.signed_colour(share))

    cell = side / len(cells.values)
    for i, j in np.argwhere(cells.values).tolist():
        yield patch(j * cell, i * cell, cell, cell, cells.values[i, j] / cells.top)
    grid = (
        f"M{at:.1f} 0v{side:g}M0 {at:.1f}h{side:g}" for at in np.arange(1, side / cell + 0.5) * cell
    )
    yield _tag("path", d="".join(grid), **_stroke(GRID, min(0.6, cell / 16)))
    for k, share in enumerate(np.linspace(1, -1, 12)):
        yield patch(side + 10, side / 2 + 8 * (k - 6), 8, 8.3, share)
    for share in (1, 0, -1):
        value = f"{share * cells.top:+.2f}" if share else "0"
        yield _text(Text(side + 22, side / 2 - 44 * share, value, SMALL, GREY, "left"))
    yield _text(Text(side + 10, side / 2 - 58, cells.label, LABEL, INK, "left"))


def _key_width(key: Sequence[Line]) -> float:
    return sum(28 + 8 * text_width(line.label) for line in key)


def _key(key: Sequence[Line], rows: int, x: float, y: float, room: float) -> Iterator[str]:
    """A sample of each line and its label, in columns that are centred on x."""
    columns = [key[start : start + rows] for start in range(0, len(key), rows)]
    widths = np.array([max(_key_width([line]) for line in column) for column in columns])
    widths = widths * (shrink := min(room / max(widths.sum(), 1), 1))
    lefts = x + np.cumsum(widths) - widths - widths.sum() / 2
    for column, left in zip(columns, lefts, strict=True):
        for row, line in enumerate(column):
            middle = np.array([y + _ROW * (row + 0.5)])
            yield _line(attrs.evolve(line, width=0), left + np.array([7]), middle)
            yield _line(attrs.evolve(line, marker=""), left + np.array([0, 14]), middle.repeat(2))
            yield _text(Text(left + 18, middle[0], line.label, SMALL * shrink, INK, "left"))
