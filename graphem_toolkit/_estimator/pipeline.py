"""Runs -> adjustments -> task -> selection -> result. Data pass once, from left to right."""

from typing import Any

import attrs

from graphem_core import GraphEMWarning
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._contexts.stage import find_contexts
from graphem_toolkit._contexts.study import Study
from graphem_toolkit._estimator.diagnostics import diagnose
from graphem_toolkit._estimator.plan import Plan
from graphem_toolkit._estimator.preprocessing import preprocess
from graphem_toolkit._result.fitted import Fitted, measurement_shares, noise_scales
from graphem_toolkit._result.kurtosis import with_kurtosis
from graphem_toolkit._result.preprocessing import Preprocessing
from graphem_toolkit._result.units import in_own_units, with_whole_inputs
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import as_panel
from graphem_toolkit._runs.timeline import Timeline
from graphem_toolkit._selection import select_by_path, select_by_posterior
from graphem_toolkit._task.settings import Settings

_SEASONAL_SOURCES = (
    "The edges that are curved or late were fitted without the series' response to the inputs' "
    "own cycles and trend, but predictions apply them with it. The graph holds; forecasts may be "
    "off where the source of such an edge follows an input."
)


def fit_data(
    data: Any, settings: Settings, progress: Progress, estimator: str
) -> tuple[Fitted, list[GraphEMWarning]]:
    """Find the graph. Return the result, and its warnings as objects to give."""
    plan = Plan.of(settings)
    whole = as_panel(data, keep=settings.input_names, by=plan.comparisons.by, switches=plan.adjusts)
    timeline = Timeline.find(whole, settings.switched_on().get("step"))
    whole = timeline.place(whole)
    inputs = Inputs.find(whole, settings.input_names)
    panel = inputs.split(whole)
    timeline = timeline.counting(panel)
    study = Study.of(panel, plan.comparisons)
    prepared = preprocess(panel, inputs, settings, plan)
    task, standardising = prepared.task, prepared.standardising
    if plan.selection:
        choice = select_by_posterior(task, plan.selection, progress)
    else:
        choice = select_by_path(task, settings, progress)
    choice, contexts = find_contexts(task, choice, study, progress)
    chosen = in_own_units(with_kurtosis(choice, task), standardising, inputs)
    preprocessing, notes = (
        Preprocessing.of(prepared.adjusted),
        [*panel.remarks("notes"), *timeline.notes(panel), *plan.notes, *choice.notes],
    )
    cautions = list(inputs.gaps(whole))
    if prepared.adjusted and (lost := prepared.adjusted.departures) and lost.baseline.components:
        chosen, preprocessing, inputs = with_whole_inputs(chosen, preprocessing, inputs, lost)
        notes += lost.notes(inputs.names)
        cautions += [_SEASONAL_SOURCES] * bool(
            len(chosen.terms.nonlinear) + len(chosen.terms.delays)
        )
    scales = standardising.scale if standardising else noise_scales(chosen.model)
    fitted = Fitted(
        **attrs.asdict(attrs.evolve(chosen, notes=notes), recurse=False),
        estimator=estimator,
        settings=settings,
        columns=panel.names,
        names=list(task.names),
        inputs=inputs,
        preprocessing=preprocessing.on(timeline, panel.names),
        contexts=contexts,
        scales=scales,
        aside=list(task.aside),
        measurement_shares=measurement_shares(chosen.model, scales) if standardising else None,
        approximate=bool(task.estep.approximate),
        n_steps=[len(run) for run in task.runs],
    )
    warnings = [*map(GraphEMWarning, cautions), *diagnose(prepared, choice, fitted)]
    return attrs.evolve(fitted, warnings=[str(warning) for warning in warnings]), warnings
