"""Pictures on a matplotlib Axes."""

from typing import Any

import matplotlib.axis
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.patheffects import Stroke, withStroke
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import offset_copy

from graphem_toolkit._report import _picture as marks
from graphem_toolkit._report._picture import LABEL, SMALL, TITLE, Axis, Line, Picture, Size
from graphem_toolkit._report._style import GREY, GRID, INK, PALE

# For any text that holds a name, in which "$" is not mathematics.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def size_in_points(ax: Axes) -> Size:
    """The width and height that the Axes has been given."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width * 72 / ax.figure.dpi, box.height * 72 / ax.figure.dpi


def draw(ax: Axes, picture: Picture) -> Axes:
    """Draw the picture, and return the Axes."""
    width, height = size_in_points(ax)
    for order, mark in enumerate(picture.marks):
        _mark(ax, mark, 1 + order / len(picture.marks))
    place: dict[str, Any] = {"fontsize": 8.5}
    if picture.axes:
        _frame(ax, *picture.axes)
    else:
        ax.set(xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2), aspect="equal")
        ax.set_axis_off()
        columns = -(-len(picture.key) // picture.key_rows)
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 12 / height), "ncols": columns}
        place |= {"fontsize": min(9.5, width / max(columns, 1) / 8), "borderaxespad": 0}
    if picture.title:
        ax.set_title(picture.title, loc="left", size=TITLE, color=INK, pad=4, y=1, **_AS_TEXT)
    if picture.note:
        ax.text(1, 1, picture.note, ha="right", va="bottom", size=SMALL, color=GREY,
                transform=ax.transAxes)  # fmt: skip
    if picture.key:
        handles = [Line2D([], [], solid_capstyle="butt", **_style(line)) for line in picture.key]
        # The names come afterwards, as a legend may drop those that start with an underscore.
        legend = ax.legend(
            handles, ["."] * len(handles), labelcolor=INK, edgecolor="none", columnspacing=1.2,
            handlelength=1.8, handletextpad=0.6, frameon=bool(picture.axes), **place,
        )  # fmt: skip
        for text, line in zip(legend.get_texts(), picture.key, strict=True):
            text.set(text=line.label, **_AS_TEXT)
    return ax


def _stroke(line: Line) -> dict[str, Any]:
    core = Stroke(linewidth=marks.CORE * line.width, foreground="white", alpha=1)
    return {
        "color": line.colour,
        "linewidth": line.width,
        "linestyle": (0, line.dashes) if line.dashes else "solid",
        "alpha": line.opacity,
        "path_effects": [Stroke(), core] * line.double,
        "gid": line.gid or None,
    }


def _style(line: Line) -> dict[str, Any]:
    fill = "none" if line.hollow else line.colour
    return _stroke(line) | {
        "marker": line.marker,
        "ms": line.size,
        "mew": 1.3 * line.outlined,
        "mfc": fill,
    }


def _mark(ax: Axes, mark: marks.Mark, zorder: float) -> None:
    # Not add_patch below, which spends most of its time finding limits that are set anyway.
    on: dict[str, Any] = {"zorder": zorder}
    if marks.is_framed(mark):
        on["transform"] = ax.get_xaxis_transform()
    match mark:
        case Line():
            ax.plot(mark.x, mark.y, label=mark.label or None, **_style(mark), **on)
        case marks.Band():
            ax.fill_between(mark.x, mark.low, mark.high, fc=mark.colour, alpha=mark.opacity, **on)
        case marks.Text():
            lifted = offset_copy(ax.transData, ax.figure.figure, y=mark.lift, units="points")
            halo = [withStroke(linewidth=marks.HALO, foreground="white")] * mark.halo
            ax.text(
                mark.x, mark.y, mark.text, size=mark.size, color=mark.colour, ha=mark.ha,
                va=mark.va, rotation=mark.rotation, rotation_mode="anchor", transform=lifted,
                path_effects=halo, gid=mark.gid or None, **on, **_AS_TEXT,
            )  # fmt: skip
        case marks.Box():
            (x, y), (wide, tall) = mark.centre - mark.halves, 2 * mark.halves
            box = FancyBboxPatch((x, y), wide, tall, f"round,pad=0,rounding_size={mark.radius}")
            box.set(fc=mark.fill, ec=mark.colour, lw=marks.BORDER, ls=(0, mark.dashes))
            ax.add_artist(box).set(gid=mark.gid, **on)
        case marks.Arrow(shaft=shaft):
            path = Path(np.c_[shaft.x, shaft.y])
            ax.add_artist(PathPatch(path, fill=False, **_stroke(shaft), **on))
            if mark.head is not None:
                head = Polygon(mark.head, fc=shaft.colour, ec="white", lw=marks.RIM, **on)
                ax.add_artist(head).set(gid=f"{shaft.gid}-head", alpha=shaft.opacity)
        case marks.Cells():
            _cells(ax, mark)


def _cells(ax: Axes, cells: marks.Cells) -> None:
    values, n = np.where(cells.values == 0, np.nan, cells.values), len(cells.values)
    colours = LinearSegmentedColormap.from_list("signed", marks.SIGNED)
    # With square cells, a layout engine cuts off the labels.
    image = ax.imshow(values, colours, aspect="auto", vmin=-cells.top, vmax=cells.top)
    image.set_interpolation("none")
    for lines in (ax.hlines, ax.vlines):
        lines(np.arange(n + 1) - 0.5, -0.5, n - 0.5, color=GRID, lw=min(0.6, 25 / n))
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.025, 0.25, 0.025, 0.5)))
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(color=PALE, labelcolor=GREY, labelsize=SMALL)
    bar.set_label(cells.label, color=INK, size=LABEL)


def _frame(ax: Axes, x: Axis, y: Axis) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(PALE)
    ax.tick_params(which="both", color=PALE, labelcolor=GREY, labelsize=SMALL)
    if x.scale == "log":
        ax.set_xscale("log")
    if y.scale == "symlog":
        ax.set_yscale("symlog", linthresh=marks.LINEAR_TO)
    ax.margins(x=marks.MARGIN)
    ax.set(xlim=x.limits, ylim=y.limits)
    _ticks(ax.xaxis, x)
    _ticks(ax.yaxis, y)


def _ticks(drawn: matplotlib.axis.Axis, axis: Axis) -> None:
    drawn.set_label_text(axis.label, color=INK, size=LABEL)
    drawn.set_major_formatter("{x:.7g}")
    drawn.set_minor_formatter(NullFormatter())
    if axis.names:
        slant = {
            "rotation": axis.rotation,
            "ha": "right",
            "va": "center",
            "rotation_mode": "anchor",
        }
        drawn.set_tick_params(length=0, labelsize=axis.font, labelcolor=INK)
        drawn.set_ticks(range(len(axis.names)), axis.names, minor=False, **slant, **_AS_TEXT)
    elif axis.scale == "dates":
        locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        drawn.set_major_locator(locator)
        drawn.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif axis.scale == "log":
        low, high = sorted(drawn.get_view_interval())
        drawn.set_major_locator(LogLocator(subs=marks.log_ticks(low, high)))
    elif axis.scale != "symlog":
        drawn.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=axis.scale == "whole"))
