"""Plots of a fitted `GraphEM`, and the report that holds them all.

Each plot draws on `ax`, or on a new pyplot figure, and returns the Axes. *Strength* is an edge's
weight times the source's standard deviation over the target's, so it is free of units.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from graphem_core import InputError
from graphem_core._checks import check_choice, check_count
from graphem_toolkit._common.names import position
from graphem_toolkit._estimator.estimator import GraphEM, result_of
from graphem_toolkit._reading import to_zone
from graphem_toolkit._report import _answers, _charts, _graph, _residuals, _series, render_report
from graphem_toolkit._report._axes import draw, size_in_points
from graphem_toolkit._report._course import follow
from graphem_toolkit._report._picture import Picture, Size
from graphem_toolkit._report._style import labels, shorten, text_width
from graphem_toolkit._result import caveats
from graphem_toolkit._result.explanations import cause_names, explain_run
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.network import Network
from graphem_toolkit._result.responses import impulse_responses
from graphem_toolkit._result.scenarios import held_values, scenario_run
from graphem_toolkit._result.shares import variance_shares
from graphem_toolkit._runs.panel import Panel, Run

__all__ = [
    "html_report",
    "plot_convergence",
    "plot_effects",
    "plot_explanation",
    "plot_forecast",
    "plot_graph",
    "plot_matrix",
    "plot_path",
    "plot_residuals",
    "plot_responses",
    "plot_series",
    "plot_variance_shares",
]


def plot_graph(estimator: GraphEM, *, max_edges: int = 200, ax: Axes | None = None) -> Axes:
    """Draw the `max_edges` strongest edges between series as arrows from source to target.

    Colour is sign, or black if the edge is no straight line; width is strength and dashes are lag.
    A link inside a step is a double line, with no head if its direction is unknown. Self-links are
    left to `plot_matrix`.

    Parameters
    ----------
    estimator : GraphEM
    max_edges : int
    ax : matplotlib Axes, default a new figure
    """
    network = Network.of(result_of(estimator))
    shown = _graph.choose(network, check_count("max_edges", max_edges))
    ax = _axes(ax, _graph.graph_size(network, shown))
    return draw(ax, _graph.graph(network, shown, size_in_points(ax)))


def plot_matrix(estimator: GraphEM, *, lag: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw the strengths as a heat map.

    Parameters
    ----------
    estimator : GraphEM
    lag : int
        The lag to draw, from 0. By default each pair is drawn at its strongest.
    ax : matplotlib Axes, default a new figure
    """
    network = Network.of(result_of(estimator))
    if lag is not None and check_count("lag", lag, 0) > estimator.lags_:
        raise InputError(f"lag is {lag} but the fit has lags={estimator.lags_}; pass at most that.")
    side = _charts.matrix_side(len(rows := _charts.matrix_rows(network))) + 60
    room = 30 + 7 * max(map(text_width, labels(estimator.names_)))
    ax = _axes(ax, (side + room + 75, side + room))
    lags = range(estimator.lags_ + 1) if lag is None else range(lag, lag + 1)
    return draw(ax, _charts.matrix(network, rows, lags, 0.75 * min(size_in_points(ax))))


def plot_path(estimator: GraphEM, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion against the penalty's weight, and ring the weight that was chosen.

    Parameters
    ----------
    estimator : GraphEM
    ax : matplotlib Axes, default a new figure
    """
    picture = _charts.path(result_of(estimator))
    return draw(_axes(ax), picture)


def plot_convergence(estimator: GraphEM, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each iteration of the final EM fit.

    Parameters
    ----------
    estimator : GraphEM
    ax : matplotlib Axes, default a new figure
    """
    picture = _charts.convergence(result_of(estimator))
    return draw(_axes(ax), picture)


def plot_responses(
    estimator: GraphEM,
    shock: Hashable | None = None,
    *,
    responses: Sequence[Hashable] | None = None,
    n_steps: int = 10,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw what a shock to one series does to others, each in its own standard deviations.

    Parameters
    ----------
    estimator : GraphEM
    shock : name
        By default the series with most strength going out.
    responses : list of names
        By default the four others that it moves most.
    n_steps, level
        As for `GraphEM.impulse_responses`, whose intervals are the bands.
    ax : matplotlib Axes, default a new figure
    """
    fitted = result_of(estimator)
    shock = _source(fitted, "shock", shock, fitted.names)
    chosen = None
    if responses is not None:
        listing = pd.api.types.is_list_like(responses) and len(responses)
        names = responses if listing else [responses]
        chosen = [position("responses", name, fitted.names) for name in names]
    table = impulse_responses(fitted, n_steps, level, [shock])
    return draw(_axes(ax), _charts.responses(fitted, table, chosen))


def plot_effects(
    estimator: GraphEM,
    source: Hashable | None = None,
    *,
    n_steps: int = 10,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the total and direct effects of holding one source a standard deviation higher.

    They are those of `GraphEM.effects`, scaled so that each target is in its standard deviations.

    Parameters
    ----------
    estimator : GraphEM
    source : name
        A series or an input. By default the series with most strength going out.
    n_steps, level
        As for `GraphEM.effects`, whose intervals are the bars.
    ax : matplotlib Axes, default a new figure
    """
    fitted = result_of(estimator)
    source = _source(fitted, "source", source, [*fitted.names, *fitted.inputs.names])
    if (table := estimator.effects(n_steps, level, sources=[source])).empty:
        return draw(_axes(ax), Picture.saying("There is no other series"))
    return draw(
        _axes(ax, (420, 110 + _answers.bars_height(len(table)))), _answers.effects(fitted, table)
    )


def plot_variance_shares(
    estimator: GraphEM, *, n_steps: int = 10, generalised: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a bar for each series, split by whose shocks are behind the error of its forecast.

    Parameters
    ----------
    estimator : GraphEM
    n_steps, generalised
        As for `GraphEM.variance_shares`.
    ax : matplotlib Axes, default a new figure
    """
    table = variance_shares(result_of(estimator), n_steps, generalised)
    ax = _axes(ax, (560, 60 + _answers.bars_height(len(table))))
    return draw(ax, _answers.shares(table, 0.8 * size_in_points(ax)[0]))


def plot_forecast(
    estimator: GraphEM,
    data: Any,
    name: Hashable,
    n_steps: int = 10,
    *,
    hold: Any = None,
    inputs: Any = None,
    level: float = 0.9,
    run: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a series' last values and its forecast, and beside that the scenario of a `hold`.

    Parameters
    ----------
    estimator : GraphEM
    data : array, DataFrame or list of runs
        As for `GraphEM.fit`.
    name : name
    n_steps, hold, inputs, level
        As for `GraphEM.forecast`, with the inputs of this run alone.
    run : int
        A position in a list of runs.
    ax : matplotlib Axes, default a new figure
    """
    fitted, n_steps = result_of(estimator), check_count("n_steps", n_steps)
    j, one = position("name", name, fitted.columns), _run(fitted.panel(data), run)
    (future,), K = fitted.inputs.ahead(inputs, [one], n_steps), len(one.values)
    plain, scenario = (
        scenario_run(fitted, one, held_values(fitted, one, given, n_steps), level, future)
        for given in ({}, {} if hold is None else hold)
    )
    past = pd.Series(one.values[:, j], one.times).tail(max(4 * n_steps, 20))
    past.index = to_zone(past.index, one.zone)
    ahead = pd.RangeIndex(K, K + n_steps) if one.times is None else plain.mean.index
    parts = np.array(plain)[..., j], None if hold is None else np.array(scenario)[..., j]
    return draw(_axes(ax, (560, 240)), _answers.forecast(past, ahead, *parts, shorten(name, 60)))


def plot_explanation(
    estimator: GraphEM,
    data: Any,
    name: Hashable,
    *,
    start: Any = None,
    end: Any = None,
    run: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a series less its baseline, with the parts of its largest causes stacked behind it.

    Parameters
    ----------
    estimator : GraphEM
    data : array, DataFrame or list of runs
        As for `GraphEM.fit`.
    name : name
        The series, as for `GraphEM.explain`.
    start, end : times, or numbers of rows from 0 if the data have no times
        The first and the last step to draw. By default all are drawn.
    run : int
        A position in a list of runs.
    ax : matplotlib Axes, default a new figure
    """
    fitted = result_of(estimator)
    j, one = position("name", name, fitted.columns), _run(fitted.panel(data), run)
    whole = pd.DataFrame(explain_run(fitted, one, j)[None], one.times, cause_names(fitted))
    try:
        table = whole.loc[start:end]
    except (KeyError, TypeError, ValueError):
        table = whole[:0]
    if len(table) < 2:
        raise InputError(
            f"start={start!r} and end={end!r} do not span two steps; the data run from "
            f"{whole.index[0]} to {whole.index[-1]}."
        )
    formula = caveats.formulas(fitted)[j] if fitted.adjustments else "x"
    title = shorten(name, 60) + f", as {formula}" * (formula != "x")
    return draw(_axes(ax, (560, 260)), _answers.explanation(table, title))


def plot_series(
    estimator: GraphEM, data: Any, name: Hashable, *, run: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw a series, smoothed, with a 90 % interval, its gaps and its adjustments.

    Parameters
    ----------
    estimator : GraphEM
    data : array, DataFrame or list of runs
        As for `GraphEM.fit`.
    name : name
        One of `names_`, or a hidden driver.
    run : int
        A position in a list of runs.
    ax : matplotlib Axes, default a new figure
    """
    fitted = result_of(estimator)
    j, N = position("name", name, [*fitted.names, *fitted.drivers]), len(fitted.names)
    panel, title = fitted.panel(data), shorten(name, 60)
    _run(panel, run)
    courses = list(follow(fitted, panel, range(run, run + 1)))
    picture = _series.series(courses, j, title) if j < N else _series.hidden(courses, j - N, title)
    return draw(
        _axes(ax, (560, 200)), picture if fitted.adjustments else attrs.evolve(picture, key=())
    )


def plot_residuals(
    estimator: GraphEM, data: Any, *, kind: str = "autocorrelation", ax: Axes | None = None
) -> Axes:
    """Draw a check of the one-step prediction errors, and name the three worst that fail it.

    Parameters
    ----------
    estimator : GraphEM
    data : array, DataFrame or list of runs
        As for `GraphEM.fit`.
    kind : "autocorrelation" or "normality"
    ax : matplotlib Axes, default a new figure
    """
    kinds = {"autocorrelation": _residuals.autocorrelation, "normality": _residuals.normality}
    fitted, picture = result_of(estimator), kinds[check_choice("kind", kind, kinds)]
    panel = fitted.panel(data)
    courses = follow(fitted, panel, range(len(panel.runs)))
    if not (errors := [course.residuals for course in courses if course.residuals is not None]):
        raise InputError("The fit's E-step gives no residuals in its states, so none can be drawn.")
    return draw(_axes(ax), picture(fitted, _residuals.check_residuals(fitted, errors)))


def html_report(
    estimator: GraphEM,
    data: Any,
    *,
    title: str = "GraphEM report",
    bootstrap: pd.DataFrame | None = None,
) -> str:
    """Return the whole report as one self-contained page, to be saved as UTF-8.

    Parameters
    ----------
    estimator : GraphEM
    data : array, DataFrame or list of runs
        What was fitted.
    title : str
    bootstrap : DataFrame
        A table from `GraphEM.bootstrap`.
    """
    fitted = result_of(estimator)
    needed = {"source", "target", "lag", "weight", "frequency", "lower", "upper"}
    if bootstrap is not None and not needed <= set(getattr(bootstrap, "columns", ())):
        raise InputError(
            f"bootstrap is a {type(bootstrap).__name__} without the columns {sorted(needed)}; "
            "pass the result of estimator.bootstrap(data)."
        )
    return render_report(fitted, data, title=title, bootstrap=bootstrap)


def _source(fitted: Fitted, argument: str, name: Any, names: list[Hashable]) -> Hashable:
    """The name that was given, or that of the series with most strength going out."""
    if name is None:
        return names[[*Network.of(fitted).shocks(1), 0][0]]
    return names[position(argument, name, names)]


def _run(panel: Panel, run: int) -> Run:
    if check_count("run", run, 0) >= len(panel.runs):
        raise InputError(f"run is {run} but data has {len(panel.runs)}; count them from 0.")
    return panel.runs[run]


def _axes(ax: object, size: Size = (420, 280)) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only now, as it chooses a backend and keeps the figure

        figure = pyplot.figure(figsize=(size[0] / 72, size[1] / 72), layout="constrained")
        figure.subplotpars.update(0.01, 0.01, 0.99, 0.99)  # labels are sized before the layout runs
        return figure.gca()
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}; pass one matplotlib Axes, or None.")
    return ax
