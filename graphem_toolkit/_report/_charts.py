"""Every plot but the graph."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from scipy.special import ndtri

from graphem_core._checks import Array
from graphem_toolkit._report._evidence import Residuals, Trace
from graphem_toolkit._report._network import Indices, Network
from graphem_toolkit._report._style import (
    AS_TEXT,
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    labels,
    say,
    size_in_points,
    tidy,
)
from graphem_toolkit._result.fitted import Fitted

_MOST_ROWS, _ROOMY = 100, 50
# The jump at zero keeps the weakest edge apart from no edge.
_SIGNED = LinearSegmentedColormap.from_list(
    "signed", [(0, ORANGE), (0.5, "#fbe3d0"), (0.5, "#d3e7f4"), (1, BLUE)]
)
_MOST_CURVES = 30
_HIGHLIGHTS = [(ORANGE, "o"), (BLUE, "s"), (INK, "^")]


def matrix_rows(network: Network) -> Indices:
    """The series in the heat map: all if they are few, and else those with most edges."""
    linked = len(np.unique(network.edges()[:, 1:]))
    return network.leading(min(max(linked, _ROOMY), _MOST_ROWS))


def draw_matrix(ax: Axes, network: Network, lag: int | None = None) -> None:
    """The strengths at one lag, or each pair's at its strongest lag."""
    kept = matrix_rows(network)
    strengths, n = network.strengths[:, kept][:, :, kept], len(kept)
    best = np.abs(strengths).argmax(0) if lag is None else np.full((n, n), lag - 1)
    matrix = np.take_along_axis(strengths, best[None], 0)[0]
    top = np.abs(strengths).max() or 1
    image = ax.imshow(np.where(matrix == 0, np.nan, matrix), _SIGNED, vmin=-top, vmax=top)
    image.set_interpolation("none")
    ax.set_aspect("auto")  # with square cells, a layout engine cuts off the labels
    cell = 0.75 * min(size_in_points(ax)) / n
    texts, font = np.array(labels(network.names))[kept], min(9.5, 1.1 * cell)
    tidy(ax, "source", "target")
    slant: dict[str, Any] = {"rotation": 90}
    if n <= 25:
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.tick_params(length=0, labelsize=font, labelcolor=INK)
    ax.set_xticks(range(n), texts, **slant, **AS_TEXT)
    ax.set_yticks(range(n), texts, **AS_TEXT)
    ax.spines[:].set(visible=True, color=PALE)
    for lines in (ax.hlines, ax.vlines):
        lines(np.arange(n - 1) + 0.5, -0.5, n - 0.5, color="#e8ebee", lw=min(0.6, cell / 16))
    if cell >= 17:
        _write_cells(ax, matrix, top, min(9, cell / 2.7))
    if n < len(network.names):
        ax.set_title(f"The {n} most connected of {len(network.names):,} series", size=9, color=GREY)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.025, 0.25, 0.025, 0.5)))
    bar.ax.spines[:].set_visible(False)
    tidy(bar.ax, ylabel="strength")


def _write_cells(ax: Axes, matrix: Array, top: float, font: float) -> None:
    for (target, source), value in zip(np.argwhere(matrix), matrix[matrix != 0], strict=True):
        colour = "white" if abs(value) > 0.75 * top else INK
        ax.text(source, target, f"{value:z.2f}", ha="center", va="center", size=font, color=colour)


def draw_path(ax: Axes, fitted: Fitted) -> None:
    """The criterion at each weight, with the number of edges at some."""
    if not fitted.path:
        say(ax, "No penalty was tuned")
        return
    weights, n_edges, _, values = np.array(fitted.path).T
    excess, chosen = values - values.min(), int(np.abs(weights - fitted.weight).argmin())
    ax.plot(weights, excess, "o-", color=BLUE, ms=3.5, lw=1.4)
    ax.plot(weights[chosen], excess[chosen], "o", ms=10, mfc="none", c=ORANGE, mew=2)
    note = f"chosen: weight {weights[chosen]:.3g}"
    ax.text(1, 0.97, note, ha="right", va="top", size=9, color=ORANGE, transform=ax.transAxes)
    ax.set_xscale("log")
    if excess.max() > 100:
        ax.set_yscale("symlog", linthresh=10)
        ax.set_ylim(-1.5, 3 * excess.max())
    else:
        ax.set_ylim(np.array([-0.06, 1.18]) * max(excess.max(), 1))
    few = weights.max() < 1000 * weights.min()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few else (1,)))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_inverted(True)
    what = "BIC" if fitted.criterion == "bic" else "held-out deviance"
    tidy(ax, "weight of the penalty", f"{what} above the best")
    marked, apart = [chosen], np.log(weights.max() / weights.min()) / 9
    for k in range(len(weights)):
        if np.abs(np.log(weights[marked] / weights[k])).min() > apart:
            marked.append(k)
    counts = ax.secondary_xaxis("top")
    counts.set_ticks(weights[marked], [f"{n:.0f}" for n in n_edges[marked]])
    counts.set_ticks([], minor=True)
    counts.spines[:].set_color(PALE)
    counts.tick_params(color=PALE, labelcolor=GREY, labelsize=9)
    counts.set_xlabel("edges between series", color=INK, size=9.5)


def draw_convergence(ax: Axes, fitted: Fitted) -> None:
    """The loss of the final fit, above its last value."""
    excess = fitted.loss_history - fitted.loss_history[-1]
    ax.plot(excess, "o-", color=BLUE, lw=1.4, ms=3.5 if len(excess) <= 50 else 0)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.yaxis.set_major_formatter("{x:g}")
    tidy(ax, "EM iteration", "loss above the last")
    verdict, colour = ("converged", GREY) if fitted.converged else ("not converged", ORANGE)
    ax.text(1, 1, verdict, ha="right", va="top", size=9, color=colour, transform=ax.transAxes)


def draw_series(ax: Axes, trace: Trace, label: str) -> None:
    """The data as dots, the smoothed state as a line in its interval, and gaps as ticks."""
    time, mean, margin = _time_axis(ax, trace.time), trace.mean, trace.margin
    noisy = trace.measured is None or np.median(margin) > 1e-3 * np.ptp(mean)
    if noisy or len(trace.gaps):
        ax.fill_between(time, mean - margin, mean + margin, color=BLUE, alpha=0.2, lw=0)
    ax.plot(time, mean, color=BLUE, lw=1.1 if len(time) < 300 else 0.7, label="smoothed")
    if trace.measured is not None and (noisy or len(time) < 100):
        size = 3 if len(time) < 100 else 1.8
        ax.plot(time, trace.measured, "o", color=INK, ms=size, mew=0, alpha=0.7, label="measured")
    ax.plot(
        time[trace.gaps], np.full(len(trace.gaps), 0.025), "|", color=ORANGE, ms=5, label="gap",
        transform=ax.get_xaxis_transform(),
    )  # fmt: skip
    ax.margins(0.01, 0.1)
    ax.yaxis.set_major_locator(MaxNLocator(4))
    ax.yaxis.set_major_formatter("{x:.7g}")
    ax.set_title(label, loc="left", size=10, color=INK, pad=4, y=1, **AS_TEXT)
    tidy(ax)


def _time_axis(ax: Axes, index: pd.Index) -> Array:
    """Dates and rising numbers are used as they are, and any other index counts steps."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        return np.asarray(index.tz_localize(None))
    numeric = pd.api.types.is_any_real_numeric_dtype(index) and index.is_monotonic_increasing
    time = np.asarray(index if numeric else range(len(index)), float)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=bool((time % 1 == 0).all())))
    return time


def draw_autocorrelation(ax: Axes, fitted: Fitted, residuals: Residuals) -> None:
    """Each column's autocorrelations in grey, and the worst of those that fail in colour."""
    if not residuals.errors:
        say(ax, "Too few values to check")
        return
    lags = np.arange(1.0, len(residuals.autocorrelations) + 1)
    band = ndtri(0.975) / np.sqrt(np.median([len(errors) for errors in residuals.errors]))
    ax.axhspan(-band, band, color=BLUE, alpha=0.1, lw=0)
    ax.axhline(0, color=GREY, lw=0.6)
    _curves(ax, fitted, residuals, residuals.patterned, lags, residuals.autocorrelations)
    top = 1.4 * max(np.nan_to_num(np.abs(residuals.autocorrelations)).max(), band)
    ax.set(ylim=(-top, top), xticks=lags)
    tidy(ax, "steps apart", "autocorrelation of the errors")


def draw_normality(ax: Axes, fitted: Fitted, residuals: Residuals) -> None:
    """Each column's quantiles against the normal's."""
    if not residuals.errors:
        say(ax, "Too few values to check")
        return
    reach = -ndtri(0.5 / np.median([len(errors) for errors in residuals.errors]))
    normal = np.linspace(-reach, reach, 41)
    quantiles = np.column_stack([_quantiles(errors, normal) for errors in residuals.errors])
    ax.axline((0, 0), slope=1, color=INK, lw=0.8, ls="dashed", zorder=2.5)
    _curves(ax, fitted, residuals, residuals.non_normal, normal, quantiles)
    tidy(ax, "normal quantile", "quantile of the errors")


def _quantiles(errors: Array, normal: Array) -> Array:
    positions = ndtri((np.arange(len(errors)) + 0.5) / len(errors))
    ordered = np.sort(errors - errors.mean()) / errors.std()
    return np.asarray(np.interp(normal, positions, ordered, np.nan, np.nan))


def _curves(
    ax: Axes, fitted: Fitted, residuals: Residuals, failed: Indices, x: Array, y: Array
) -> None:
    """One line for each column of y, or their range if they are many."""
    if y.shape[1] <= _MOST_CURVES:
        ax.plot(x, y, ".-" if len(x) == 1 else "-", color="#a9b1b9", lw=0.8)
    else:
        ax.fill_between(x, np.fmin.reduce(y, 1), np.fmax.reduce(y, 1), color=PALE, alpha=0.7, lw=0)
    worst = failed[: len(_HIGHLIGHTS)]
    lines = [
        ax.plot(
            x, y[:, j], color=colour, marker=marker, markevery=len(x) // 13 + 1, ms=3.5, lw=1.2
        )[0]
        for j, (colour, marker) in zip(worst, _HIGHLIGHTS, strict=False)
    ]
    if lines:
        # The names come afterwards, as a legend may drop those that start with an underscore.
        legend = ax.legend(lines, ["."] * len(lines), frameon=False, fontsize=8.5, labelcolor=INK)
        texts = labels(fitted.columns)
        for text, j in zip(legend.get_texts(), residuals.columns[worst], strict=True):
            text.set(text=texts[j], **AS_TEXT)
