"""Plots of a fitted `GraphEM`, and the report that holds them all.

Each plot draws on `ax`, or on a new pyplot figure, and returns the Axes. *Strength* is an edge's
weight times the source's standard deviation over the target's, so it is free of units.
"""

from collections.abc import Hashable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from graphem_core import InputError
from graphem_core._checks import check_choice, check_count
from graphem_toolkit._common.words import listed
from graphem_toolkit._estimator.estimator import GraphEM
from graphem_toolkit._report import _charts, _evidence, _graph, render_report
from graphem_toolkit._report._figures import Size, graph_size, matrix_frame
from graphem_toolkit._report._network import Network
from graphem_toolkit._report._style import shorten
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.smoother import Smoother

__all__ = [
    "html_report",
    "plot_convergence",
    "plot_graph",
    "plot_matrix",
    "plot_path",
    "plot_residuals",
    "plot_series",
]


def plot_graph(estimator: GraphEM, *, max_edges: int = 200, ax: Axes | None = None) -> Axes:
    """Draw the `max_edges` strongest edges between series as arrows from source to target.

    Colour is sign, width is strength and dashes are lag. Self-links are left to `plot_matrix`.
    """
    network = Network.of(_fitted(estimator))
    shown = _graph.choose(network, check_count("max_edges", max_edges))
    ax = _axes(ax, graph_size(network, shown))
    _graph.draw_graph(ax, network, shown)
    return ax


def plot_matrix(estimator: GraphEM, *, lag: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw the strengths as a heat map: at one `lag`, or each pair's at its strongest lag."""
    network = Network.of(_fitted(estimator))
    if lag is not None and check_count("lag", lag) > estimator.lags_:
        raise InputError(f"lag is {lag} but the fit has lags={estimator.lags_}; pass at most that.")
    ax = _axes(ax, matrix_frame(network)[0])
    _charts.draw_matrix(ax, network, lag)
    return ax


def plot_path(estimator: GraphEM, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion against the penalty's weight, and ring the weight that was chosen."""
    fitted, ax = _fitted(estimator), _axes(ax)
    _charts.draw_path(ax, fitted)
    return ax


def plot_convergence(estimator: GraphEM, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each iteration of the final EM fit."""
    fitted, ax = _fitted(estimator), _axes(ax)
    _charts.draw_convergence(ax, fitted)
    return ax


def plot_series(
    estimator: GraphEM, data: Any, name: Hashable, *, run: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw one of `names_` with its smoothed state, a 90 % interval and its gaps.

    `data` is as for `GraphEM.fit`, and `run` is a position in a list of runs.
    """
    fitted = _fitted(estimator)
    if name not in fitted.names:
        raise InputError(f"name is {name!r}; choose from {listed(fitted.names)}.")
    runs = fitted.panel(data).runs
    if check_count("run", run, 0) >= len(runs):
        raise InputError(f"run is {run} but data has {len(runs)}; count them from 0.")
    posterior = Smoother.of(fitted).states(runs[run])
    trace = _evidence.trace(fitted, runs[run], posterior, fitted.names.index(name))
    ax = _axes(ax, (560, 200))
    _charts.draw_series(ax, trace, shorten(name, 60))
    return ax


def plot_residuals(
    estimator: GraphEM, data: Any, *, kind: str = "autocorrelation", ax: Axes | None = None
) -> Axes:
    """Draw the "autocorrelation" or the "normality" of the one-step prediction errors.

    Of the series that fail the check, the worst three are named.
    """
    kinds = {"autocorrelation": _charts.draw_autocorrelation, "normality": _charts.draw_normality}
    fitted, draw = _fitted(estimator), kinds[check_choice("kind", kind, kinds)]
    posteriors = list(map(Smoother.of(fitted).states, fitted.panel(data).values))
    if (residuals := _evidence.check_residuals(fitted, posteriors)) is None:
        raise InputError("The fit's E-step gives no residuals in its states, so none can be drawn.")
    ax = _axes(ax)
    draw(ax, fitted, residuals)
    return ax


def html_report(
    estimator: GraphEM,
    data: Any,
    *,
    title: str = "GraphEM report",
    bootstrap: pd.DataFrame | None = None,
) -> str:
    """Return the whole report as one self-contained page, to be saved as UTF-8.

    `data` is what was fitted, and `bootstrap` a table from `GraphEM.bootstrap`.
    """
    fitted = _fitted(estimator)
    needed = {"source", "target", "lag", "weight", "frequency", "lower", "upper"}
    if bootstrap is not None and not needed <= set(getattr(bootstrap, "columns", ())):
        raise InputError(
            f"bootstrap is a {type(bootstrap).__name__} without the columns {sorted(needed)}; "
            "pass the result of estimator.bootstrap(data)."
        )
    return render_report(fitted, data, title=title, bootstrap=bootstrap)


def _fitted(estimator: object) -> Fitted:
    if not isinstance(estimator, GraphEM):
        raise InputError(f"estimator is a {type(estimator).__name__}; pass a fitted GraphEM.")
    return estimator._fitted


def _axes(ax: object, size: Size = (420, 280)) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only now, as it chooses a backend and keeps the figure

        figure = pyplot.figure(figsize=(size[0] / 72, size[1] / 72), layout="constrained")
        figure.subplotpars.update(0.01, 0.01, 0.99, 0.99)  # labels are sized before the layout runs
        return figure.gca()
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}; pass one matplotlib Axes, or None.")
    return ax
