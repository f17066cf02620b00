"""A picture as plain data, which `_svg` writes into the page and `_axes` draws with matplotlib.

Sizes are points. The page does without matplotlib, which takes longer to load than a small fit.
"""

from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._report._style import BLUE, GREY, INK, ORANGE

Size = tuple[float, float]
Dashes = tuple[float, ...]
DASHED, DOTTED = (3, 1.5), (1, 1.2)  # in widths of the line
# The share of a double line's width that is white.
CORE = 0.4
# Sizes of type: of a title, of the name of an axis, and of ticks and notes.
TITLE, LABEL, SMALL = 10, 9.5, 9
# Widths of strokes: round a box, an arrow's head, and a text with a halo.
BORDER, RIM, HALO = 0.8, 0.3, 3
# The share of its range that a horizontal axis adds at each end.
MARGIN = 0.02
# A "symlog" axis is linear up to here.
LINEAR_TO = 10
# The colours of strengths from the lowest to the highest. The jump at zero keeps the weakest edge
# apart from no edge.
SIGNED = [(0.0, ORANGE), (0.5, "#fbe3d0"), (0.5, "#d3e7f4"), (1.0, BLUE)]


@attrs.frozen(eq=False)
class Line:
    """A line, or markers alone if its width is 0. If `framed`, y runs from 0 to 1 up the frame."""

    x: Any = ()
    y: Any = ()
    colour: str = GREY
    width: float = 1.2
    dashes: Dashes = ()
    double: bool = False
    marker: Literal["", "o", "s", "^", "D", "x", "|"] = ""
    size: float = 3.5
    hollow: bool = False
    opacity: float = 1
    framed: bool = False
    label: str = ""
    gid: str = ""

    @property
    def outlined(self) -> bool:
        """Whether the markers are strokes, with no fill."""
        return self.hollow or self.marker in ("x", "|")


@attrs.frozen(eq=False)
class Band:
    """The area between two lines."""

    x: Any
    low: Any
    high: Any
    colour: str = BLUE
    opacity: float = 0.18
    framed: bool = False


@attrs.frozen(eq=False)
class Text:
    """Text, `lift` above its place. A `halo` of white keeps it clear of lines."""

    x: float
    y: float
    text: str
    size: float = SMALL
    colour: str = INK
    ha: str = "center"
    va: str = "center"
    rotation: float = 0
    lift: float = 0
    halo: bool = False
    gid: str = ""


@attrs.frozen(eq=False)
class Box:
    """A rectangle with round corners, by its centre and half its width and height."""

    centre: Array
    halves: Array
    radius: float
    fill: str
    colour: str
    dashes: Dashes
    gid: str


@attrs.frozen(eq=False)
class Arrow:
    """A line and the (3, 2) corners of its head, if it has one. A browser shows the `hint`."""

    shaft: Line
    head: Array | None
    hint: str


@attrs.frozen(eq=False)
class Cells:
    """A matrix in the colours of `SIGNED`, from -`top` to `top`, with its scale. Zero is blank."""

    values: Array
    top: float
    label: str


Mark = Line | Band | Text | Box | Arrow | Cells


@attrs.frozen(eq=False)
class Axis:
    """An axis. Limits that are not given follow the marks. `names` label 0, 1, 2 and so on."""

    label: str = ""
    limits: tuple[float, float] | None = None
    scale: Literal["linear", "whole", "log", "symlog", "dates"] = "linear"
    names: Sequence[str] = ()
    font: float = SMALL
    rotation: float = 0


@attrs.frozen(eq=False)
class Picture:
    """Marks from back to front. Without axes, their places are points from the centre.

    `note` stands at the top right, and `key` holds lines with labels.
    """

    marks: Sequence[Mark]
    axes: tuple[Axis, Axis] | None = None
    title: str = ""
    note: str = ""
    key: Sequence[Line] = ()

    @classmethod
    def saying(cls, sentence: str) -> "Picture":
        """A sentence where there is nothing to draw."""
        return cls([Text(0, 0, sentence, 10, GREY)])

    @property
    def key_rows(self) -> int:
        """How many rows the key takes under a picture without axes. It fills columns first."""
        return 1 if len(self.key) <= 5 else 2


def is_framed(mark: Mark) -> bool:
    """Whether the mark's heights are shares of the frame, and no values of the axis."""
    return isinstance(mark, Line | Band) and mark.framed


def log_ticks(low: float, high: float) -> tuple[int, ...]:
    """The multiples of each power of ten that a logarithmic axis labels."""
    return (1, 2, 5) if high < 1e3 * low else (1,)


def signed_colour(share: float) -> str:
    """The colour of a strength that is this share, from -1 to 1, of the top one."""
    (_, pale), (_, full) = SIGNED[2:] if share > 0 else SIGNED[1::-1]
    start, end = (np.array(list(bytes.fromhex(colour[1:]))) for colour in (pale, full))
    return "#" + bytes(np.rint(start + abs(share) * (end - start)).astype(np.uint8)).hex()
