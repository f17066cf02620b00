"""The report: one HTML page that needs no other file and holds no script."""

import functools
import importlib.metadata
import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import jinja2
import numpy as np
import pandas as pd

from graphem_core import GraphEMError
from graphem_toolkit._common.plugins import written
from graphem_toolkit._common.words import count, some
from graphem_toolkit._report import _charts as charts
from graphem_toolkit._report import _differences as differences
from graphem_toolkit._report import _questions as questions
from graphem_toolkit._report import _residuals as residuals
from graphem_toolkit._report import _series as series
from graphem_toolkit._report import _words as words
from graphem_toolkit._report._course import LEVEL, Course, follow, without_nights
from graphem_toolkit._report._curves import curves
from graphem_toolkit._report._graph import choose, graph, graph_size
from graphem_toolkit._report._picture import Picture
from graphem_toolkit._report._style import drawn_arrows, labels, percent, printable, shorten
from graphem_toolkit._report._svg import svg
from graphem_toolkit._report._tables import tables
from graphem_toolkit._result import words as shared
from graphem_toolkit._result.fitted import CLEAR, Fitted
from graphem_toolkit._result.network import PAIR, Network
from graphem_toolkit._result.responses import impulse_responses, response_notes
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._task.noise import describe_noise
from graphem_toolkit._task.settings import is_auto

_MOST_REMARKS, _MOST_PANELS, _MOST_SHOCKS = 50, 18, 4
# Smoothing a step costs the cube of the state's size. This much of that takes a second or two.
_WORK = 2.5e9
# The intervals of a shock cost the number of series times that of weights. This takes seconds.
_RESPONSE_WORK = 1.5e7
_MOST_STEPS, _FEWEST_DRAWN, _FEWEST_CHECKED = 10_000, 1000, 100
_CHART, _PANEL = (290, 165), (305, 80)
# A plugin with no repr of its own is shown by its class, as its address differs every time.
_OBJECT = re.compile(r"<\S*?(\w+) object at 0x\w+>")


def render_report(
    fitted: Fitted,
    runs: Any,
    *,
    run_names: Sequence[str] = (),
    title: str = "GraphEM report",
    settings: Mapping[str, str] | None = None,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    bootstrap: pd.DataFrame | None = None,
) -> str:
    """The page for a result and the data that it was fitted to.

    `settings`, `notes` and `warnings` join the result's own. `bootstrap` is the table that
    `GraphEM.bootstrap` returned.
    """
    panel, network = fitted.panel(runs), Network.of(fitted)
    warnings = [*warnings, *fitted.warnings]
    untrusted = [text for text in warnings if text.startswith(shared.UNTRUSTED)]
    context = {
        "title": title,
        "version": importlib.metadata.version("graphem-ssm"),
        "fitted": fitted,
        "timeline": fitted.preprocessing.timeline,
        "shared": shared,
        "data": words.describe_data(panel),
        "headline": words.headline(network),
        "noise": describe_noise,
        "untrusted": _each_once(untrusted),
        "warnings": _each_once([text for text in warnings if text not in untrusted]),
        "notes": _each_once([*notes, *fitted.notes]),
        "settings": _settings(fitted) | dict(settings or {}),
        "run_names": run_names
        if len(run_names) == len(panel.runs)
        else range(1, len(panel.runs) + 1),
        "level": LEVEL,
        "differences": differences.section(fitted),
        "clear": CLEAR,
        "radius": fitted.spectral_radius,
        **tables(network, panel, bootstrap),
        **_pictures(fitted, network),
        **curves(fitted, panel),
        **_responses(fitted, network),
        "roles": questions.roles(fitted),
        "incidents": questions.incidents(fitted, panel),
        **_diagnostics(fitted, network, panel),
    }
    return template("report.html.jinja").render(context)


@functools.cache
def template(name: str) -> jinja2.Template:
    """One of this folder's, with the filters that they use."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: drawn_arrows(value) if type(value) is str else value,
        optimized=False,  # that takes longer than it saves on one page
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": count, "name": printable, "percent": percent, "some": some}
    return environment.get_template(name)


def _each_once(remarks: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(remarks))
    extra = len(distinct) - _MOST_REMARKS
    return distinct[:_MOST_REMARKS] + [f"And {extra:,} more."] * (extra > 0)


def _settings(fitted: Fitted) -> dict[str, str]:
    """The estimator's parameters, with what it chose for those that were left to it."""
    chosen = {"lags": str(fitted.terms.n_lags)}
    if not fitted.known:
        chosen["noise"] = fitted.noise
    if is_auto(fitted.settings.hidden):
        chosen["hidden"] = str(len(fitted.drivers))
    if (timeline := fitted.preprocessing.timeline).grid:
        chosen["step"] = timeline.span(1)
    if fitted.path:
        chosen |= {"weight": f"{fitted.weight:.4g}", "criterion": fitted.criterion}
    settings, given = {}, fitted.settings.as_dict()
    if (priors := fitted.settings.switched_on().get("edge_priors")) is not None:
        chances = list(priors.values()) if isinstance(priors, Mapping) else priors
        given["edge_priors"] = (
            f"given for {count(int(np.sum(pd.notna(np.asarray(chances)))), 'pair')}"
        )
    if terms := fitted.settings.term_choices:
        given["terms"] = ", ".join(written("term", terms))
    for key, value in given.items():
        if key in chosen and (value is None or is_auto(value)):
            settings[key] = f"{chosen[key]} (chosen automatically)"
        elif key == "penalty" or not (value is None or value is False):
            settings[key] = shorten(_OBJECT.sub(r"\1", " ".join(str(value).split())), 300)
    return settings


def _pictures(fitted: Fitted, network: Network) -> dict[str, Any]:
    shown, rows, N = choose(network), charts.matrix_rows(network), len(fitted.names)
    size, lags = graph_size(network, shown), range(fitted.terms.n_lags + 1)
    maps = [(rows, lags, "")]
    if len(links := network.edges[network.edges["lag"] == 0]):
        linked = np.intersect1d(rows, links[PAIR])
        cut = f", for {len(rows)} of {N:,} series" * (len(rows) < N)
        maps = [
            (linked if len(rows) > 12 and len(linked) else rows, lags[:1], "Lag 0: the same step"),
            (rows, lags[1:], f"Later steps{cut}"),
        ]
    sides = [charts.matrix_side(len(kept)) for kept, _, _ in maps]
    return {
        "nodes": range(len(shown.nodes)),
        "graph": svg(graph(network, shown, size), size),
        "maps": [
            svg(charts.matrix(network, kept, lags, side, title), (side, side))
            for (kept, lags, title), side in zip(maps, sides, strict=True)
        ],
        "path": svg(charts.path(fitted), _CHART) if fitted.path else "",
        "convergence": svg(charts.convergence(fitted), _CHART)
        if fitted.terms.probabilities is None
        else "",
    }


def _responses(fitted: Fitted, network: Network) -> dict[str, Any]:
    if network.edges.empty:
        return {"responses": [], "response_notes": ["With no edges, no shock spreads."]}
    n_orders = 1 + fitted.terms.undirected.sum(1).max()  # a shock is followed under each
    work = len(fitted.names) * np.count_nonzero(fitted.weights) * n_orders
    affordable = int(_RESPONSE_WORK / work)
    if not (shocks := [fitted.names[j] for j in network.shocks(min(affordable, _MOST_SHOCKS))]):
        note = "Left out, because a model of this size is slow. plot_responses draws them."
        return {"responses": [], "response_notes": [note]}
    try:
        table = impulse_responses(fitted, fitted.horizon, level=LEVEL, shocks=shocks, rough=True)
    except GraphEMError as error:
        return {"responses": [], "response_notes": [str(error)]}
    rows = np.split(np.arange(len(table)), len(shocks))
    return {
        "responses": [svg(charts.responses(fitted, table.iloc[one]), (290, 125)) for one in rows],
        "response_notes": response_notes(fitted, units=False),
    }


def _diagnostics(fitted: Fitted, network: Network, panel: Panel) -> dict[str, Any]:
    """Smooth as many of the first rows as is quick, unless those are too few to say anything."""
    total, runs = sum(map(len, panel.values)), range(len(panel.runs))
    quick = min(int(_WORK / fitted.model.transition.shape[1] ** 3), _MOST_STEPS, total)
    most, failure = quick if quick >= min(_FEWEST_CHECKED, total) else 0, ""
    try:
        courses = list(follow(fitted, panel, runs, most))
    except GraphEMError as error:  # as for a moving level with no value in a run, which a fit takes
        courses, failure = [], str(error)
    drawn = courses
    if (failure or quick < min(_FEWEST_DRAWN, total)) and fitted.names == fitted.columns:
        drawn = list(follow(fitted, panel, runs, _MOST_STEPS, smooth=False))
    errors = [course.residuals for course in courses if course.residuals is not None]
    found = residuals.check_residuals(fitted, errors) if errors else None
    checks = words.verdicts(fitted, found) if found and found.errors else []
    for check, draw in zip(checks, [residuals.autocorrelation, residuals.normality], strict=False):
        assert found
        check["figure"] = svg(draw(fitted, found), _CHART)
    return _series(fitted, network, list(map(without_nights, drawn, panel.runs))) | {
        "smoothed": bool(drawn) and drawn is courses,
        "smoothing_failure": failure,
        "drawn_steps": sum(len(course.time) for course in drawn),
        "checks": checks,
        "has_residuals": found is not None,
        "n_checked": len(found.columns) if found else 0,
        "checked_steps": quick * bool(courses),
        "all_steps": total,
    }


def _series(fitted: Fitted, network: Network, courses: list[Course]) -> dict[str, Any]:
    """The panels, under one key. Some go to the adjusted series, connected or not."""
    changed = set(fitted.preprocessing.table["series"])
    adjusted = [j for j, name in enumerate(fitted.names) if name in changed]
    ranked = [*adjusted[: _MOST_PANELS // 3], *network.ranking().tolist()]
    drawn = sorted([j for j in dict.fromkeys(ranked) if j not in fitted.aside][:_MOST_PANELS])
    drawn *= bool(courses)
    titles, scales = labels(fitted.names, 36), fitted.weight_scales
    pictures = [series.series(courses, j, titles[j]) for j in drawn]
    key = list({line.label: line for picture in pictures for line in picture.key}.values())
    notes = ["" if scales[j] == "x" else f"fitted as {scales[j]}" for j in drawn]
    drivers = fitted.drivers[: courses[0].hidden.shape[1] if courses else 0]
    return {
        "key": svg(Picture([], key=key), (700, 14)) if len(key) > 1 else "",
        "series": [
            svg(attrs.evolve(picture, key=(), note=note), _PANEL)
            for picture, note in zip(pictures, notes, strict=True)
        ],
        "volatile": series.VOLATILE if any(line.label == "stormy" for line in key) else None,
        "drivers": [
            svg(series.hidden(courses, j, name), (680, 80)) for j, name in enumerate(drivers)
        ],
    }
