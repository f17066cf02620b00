"""Runs -> adjustments -> task."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.finding import Adjusted, find
from graphem_toolkit._adjustments.standardising import Standardising
from graphem_toolkit._estimator.plan import Plan
from graphem_toolkit._runs import screening
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.start import known_model, state_names
from graphem_toolkit._task.task import Task, require_room


@attrs.frozen(eq=False, kw_only=True)
class Posed:
    """A task, the way back from it, and `remarks`, the doubts about the data.

    `runs` are the adjusted series before they are standardised, and `times` their indexes.
    """

    plan: Plan
    task: Task
    runs: list[Array]
    times: list[Any] | None
    adjusted: Adjusted | None
    standardising: Standardising | None
    remarks: list[str]


def pose(panel: Panel, inputs: Inputs, settings: Settings, plan: Plan) -> Posed:
    """Prepare a panel whose inputs are split off. Under a known model the data stay as they are."""
    known = known_model(settings.model, panel)
    remarks = [*panel.remarks("warnings"), *screening.check_size(panel)]
    remarks += screening.stacked_runs(panel)
    require_room(panel.values, len(panel.names), 1)
    u = [(run.inputs - inputs.means) / inputs.scales for run in panel.runs if inputs.names] or None
    adjusted = standardising = None
    if known:
        remarks += [*screening.idle_sensors(panel), *screening.hidden_states(known)]
    else:
        standardising = Standardising.find(panel)
        oddities = list(screening.oddities(standardising.apply(panel.values), panel.names))
        if plan.adjusts:
            adjusted = _adjust(panel, list(standardising.aside), u, plan.adjusting)
            panel = panel.with_values(adjusted.runs)
            standardising = Standardising.find(panel, standardising.aside)
        remarks += [*standardising.describe(panel.names), *oddities]
        remarks += adjusted.warnings if adjusted else []
    aside = list(standardising.aside) if standardising else []
    runs = standardising.apply(panel.values) if standardising else panel.values
    task = make_task(
        runs, settings, names=state_names(known, panel.names), aside=aside, known=known
    )
    return Posed(
        plan=plan,
        task=attrs.evolve(task, inputs=u, row_weights=adjusted.row_weights if adjusted else None),
        runs=panel.values,
        times=panel.times,
        adjusted=adjusted,
        standardising=standardising,
        remarks=remarks,
    )


def _adjust(
    panel: Panel, aside: list[int], inputs: list[Array] | None, options: dict[str, Any]
) -> Adjusted:
    """Columns that are set aside have no say in what is found, and stay as they are."""
    used, transform = ~np.isin(np.arange(len(panel.names)), aside), options["transform"]
    kinds = transform if isinstance(transform, Mapping) else dict.fromkeys(panel.names, transform)
    options = options | {"transform": {**kinds, **{panel.names[j]: None for j in aside}}}
    runs = [np.where(used, y, np.nan) for y in panel.values]
    found = find(runs, panel.times, panel.names, inputs=inputs, **options)
    opening = np.nan_to_num(np.concatenate(panel.values)[: len(found.adjustments.opening)])
    return attrs.evolve(
        found,
        runs=[np.where(used, x, y) for x, y in zip(found.runs, panel.values, strict=True)],
        adjustments=attrs.evolve(found.adjustments, opening=opening),
    )
