"""The report: one HTML page that needs no other file and holds no script."""

import importlib.metadata
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import jinja2
import numpy as np
import pandas as pd

from graphem_core import StateEstimates
from graphem_toolkit._common.words import count
from graphem_toolkit._report import _charts as charts
from graphem_toolkit._report import _words as words
from graphem_toolkit._report._evidence import LEVEL, check_residuals, trace
from graphem_toolkit._report._figures import graph_size, matrix_frame, svg
from graphem_toolkit._report._graph import choose, draw_graph
from graphem_toolkit._report._network import Network
from graphem_toolkit._report._style import labels, printable, shorten
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._task.noise import describe_noise

_MOST_TABLE_ROWS, _MOST_REMARKS = 300, 50
_MOST_PANELS, _MOST_DRAWN_STEPS = 18, 1000
# Smoothing a step costs the cube of the state's size. This much of that takes a few seconds.
_WORK, _MOST_SMOOTHED_STEPS, _FEWEST_SMOOTHED_STEPS = 5e9, 10_000, 100
_CHART, _PANEL = ((350, 230), (52, 36, 10, 10)), ((350, 125), (48, 28, 12, 18))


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
    context = {
        "title": title,
        "version": importlib.metadata.version("graphem-ssm"),
        "fitted": fitted,
        "known": fitted.known,
        "data": words.describe_data(panel),
        "headline": words.headline(fitted, network),
        "noise": describe_noise,
        "warnings": _each_once([*warnings, *fitted.warnings]),
        "notes": _each_once([*notes, *fitted.notes]),
        "settings": _settings(fitted) | dict(settings or {}),
        "first_run": run_names[0] if run_names else "",
        "n_runs": len(panel.runs),
        "radius": fitted.model.spectral_radius,
        **_tables(fitted, bootstrap),
        **_pictures(fitted, network),
        **_diagnostics(fitted, network, panel),
    }
    return _template().render(context)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": count, "name": printable}
    return environment.get_template("report.html.jinja")


def _each_once(remarks: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(remarks))
    extra = len(distinct) - _MOST_REMARKS
    return distinct[:_MOST_REMARKS] + [f"And {extra:,} more."] * (extra > 0)


def _settings(fitted: Fitted) -> dict[str, str]:
    """The estimator's parameters, with what it chose for those that were left to it."""
    chosen = {"lags": str(fitted.model.n_lags)}
    if not fitted.known:
        chosen["noise"] = fitted.noise
    if fitted.path:
        chosen |= {"weight": f"{fitted.weight:.4g}", "criterion": fitted.criterion}
    settings = {}
    for key, value in fitted.settings.as_dict().items():
        if key in chosen and value in ("auto", None):
            settings[key] = f"{chosen[key]} (chosen automatically)"
        elif value is not None or key == "penalty":
            settings[key] = shorten(" ".join(str(value).split()), 300)
    return settings


def _tables(fitted: Fitted, bootstrap: pd.DataFrame | None) -> dict[str, Any]:
    """The edges between series and the self-links, each strongest first."""

    def table(chosen: Any) -> dict[str, Any]:
        rows = fitted.edge_table(chosen, strength=fitted.strengths)
        rows = rows.sort_values("strength", key=abs, ascending=False, kind="stable")
        records = rows.head(_MOST_TABLE_ROWS).to_dict("records")
        for record in records:
            record["bootstrap"] = resampled.get((record["source"], record["target"], record["lag"]))
        return {"rows": records, "total": len(rows)}

    draws = [] if bootstrap is None else bootstrap.to_dict("records")
    resampled = {(row["source"], row["target"], row["lag"]): row for row in draws}
    return {
        "edges": table(fitted.edges & ~fitted.own),
        "self_links": table(fitted.edges & fitted.own),
        "resampled": bootstrap is not None,
        "bootstrap_level": None if bootstrap is None else bootstrap.attrs.get("level"),
        "near_misses": [row for row in draws if row["weight"] == 0 and row["frequency"] >= 0.5],
    }


def _pictures(fitted: Fitted, network: Network) -> dict[str, Any]:
    shown = choose(network)
    size, frame = graph_size(network, shown), matrix_frame(network)
    return {
        "nodes": range(len(shown.nodes)),
        "graph": svg(size, (0, 0, 0, 0), draw_graph, network, shown),
        "graph_width": size[0],
        "matrix": svg(*frame, charts.draw_matrix, network),
        "matrix_width": frame[0][0],
        "path": svg(_CHART[0], (52, 36, 10, 36), charts.draw_path, fitted) if fitted.path else "",
        "convergence": svg(*_CHART, charts.draw_convergence, fitted),
    }


def _smooth_some(fitted: Fitted, panel: Panel) -> list[StateEstimates]:
    """Smooth as many of the first rows as is quick; none, if those are too few to say anything."""
    left = min(int(_WORK / fitted.model.transition.shape[1] ** 3), _MOST_SMOOTHED_STEPS)
    if left < min(_FEWEST_SMOOTHED_STEPS, sum(map(len, panel.values))):
        return []
    smoother, posteriors = Smoother.of(fitted), []
    for run in panel.runs:
        if left > 0:
            posteriors.append(smoother.states(run.head(left)))
        left -= len(run.values)
    return posteriors


def _diagnostics(fitted: Fitted, network: Network, panel: Panel) -> dict[str, Any]:
    posteriors = _smooth_some(fitted, panel)
    if not posteriors:
        return {"series": [], "checks": []}
    residuals, aside = check_residuals(fitted, posteriors), fitted.aside
    drawn = np.setdiff1d(network.leading(_MOST_PANELS), aside).tolist()
    first, texts = posteriors[0], labels(fitted.names, 44)
    head = slice(_MOST_DRAWN_STEPS)
    first = attrs.evolve(first, means=first.means[head], variances=first.variances[head])
    checks = words.verdicts(fitted, residuals) if residuals and residuals.errors else []
    for check, draw in zip(
        checks, [charts.draw_autocorrelation, charts.draw_normality], strict=False
    ):
        check["figure"] = svg(*_CHART, draw, fitted, residuals)
    return {
        "series": [
            svg(*_PANEL, charts.draw_series, trace(fitted, panel.runs[0], first, j), texts[j])
            for j in drawn
        ],
        "level": LEVEL,
        "n_aside": len(aside),
        "drawn_steps": len(first.means),
        "first_steps": len(panel.values[0]),
        "checks": checks,
        "has_residuals": residuals is not None,
        "n_checked": len(residuals.columns) if residuals else 0,
        "checked_steps": sum(len(posterior.means) for posterior in posteriors),
        "all_steps": sum(map(len, panel.values)),
    }
