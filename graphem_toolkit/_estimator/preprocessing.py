"""Runs -> adjustments -> task."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments.angles import circles
from graphem_toolkit._adjustments.bounds import two_valued
from graphem_toolkit._adjustments.components import CYCLES
from graphem_toolkit._adjustments.finding import Adjusted, find
from graphem_toolkit._adjustments.rows import Rows
from graphem_toolkit._adjustments.standardising import Standardising
from graphem_toolkit._common.words import listed
from graphem_toolkit._estimator.plan import Plan
from graphem_toolkit._runs import pace, screening
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.start import known_model, state_names
from graphem_toolkit._task.task import Task, require_room

# What is left of a clock without its baseline is less than this share of it: the fit's own error.
_ROUNDING = 1e-5


@attrs.frozen(eq=False, kw_only=True)
class Preprocessed:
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


def preprocess(panel: Panel, inputs: Inputs, settings: Settings, plan: Plan) -> Preprocessed:
    """Prepare a panel whose inputs are split off. Under a known model the data stay as they are."""
    known = known_model(settings.model, panel)
    remarks = [*panel.remarks("warnings"), *screening.check_size(panel)]
    remarks += screening.stacked_runs(panel)
    require_room(panel.values, len(panel.names), 1)
    given = (run.inputs for run in panel.runs if run.inputs is not None)
    u: list[Array] | None = [(each - inputs.means) / inputs.scales for each in given] or None
    adjusted = standardising = averaged = None
    if known:
        remarks += [*screening.idle_sensors(panel), *screening.hidden_states(known)]
    else:
        standardising = Standardising.find(panel)
        used = standardising.apply(panel.values)
        oddities = [*screening.thin_columns(used, panel.names)]
        switches = two_valued(np.concatenate(used).T)
        if plan.adjusts:
            adjusted = _adjust(panel, list(standardising.aside), u, plan.adjusting)
            faults = _all_baseline(panel, adjusted) | standardising.aside
            panel, u = panel.with_values(adjusted.runs), adjusted.inputs
            standardising = Standardising.find(panel, faults)
            # A cycle is slow movement too, but one that is known to say nothing of the links.
            cycles = adjusted.adjustments.baseline.of(*CYCLES).any()
            if plan.selection and not cycles and (n_rows := pace.rows_to_average(used)) > 1:
                averaged = pace.averaged(used, n_rows)
                remarks.append(
                    "From one row to the next the series show mostly noise, and they move far more "
                    f"slowly, so the graph may miss their links. Fit the means of every {n_rows} "
                    "rows instead. The ranking of the pairs already draws on those."
                )
        # What was mended needs no warning, and a switch may hold still.
        left = [np.where(switches, np.nan, y) for y in standardising.apply(panel.values)]
        oddities += screening.oddities(left, panel.names) if not switches.all() else ()
        remarks += [*standardising.describe(panel.names), *oddities]
        remarks += adjusted.warnings if adjusted else []
        remarks += _averaged_angles(panel, adjusted)
        if adjusted and adjusted.departures:
            remarks += adjusted.departures.warnings(inputs.names)
    aside = list(standardising.aside) if standardising else []
    _check_hidden(plan, len(panel.names) - len(aside))
    runs = standardising.apply(panel.values) if standardising else panel.values
    task = make_task(
        runs, settings, names=state_names(known, panel.names), aside=aside, known=known
    )
    probability = adjusted.volatility_probability if adjusted else 0.0
    if adjusted and adjusted.row_weights:
        # Volatility counts as far as it is probable, so that a close call changes little.
        weights = [w**probability for w in adjusted.row_weights]
        mean = np.concatenate(weights).mean()
        task = attrs.evolve(task, row_weights=[w / mean for w in weights])
    return Preprocessed(
        plan=plan,
        task=attrs.evolve(task, inputs=u, averaged=averaged, gridded=bool(panel.runs[0].grid)),
        runs=panel.values,
        times=panel.times,
        adjusted=adjusted,
        standardising=standardising,
        remarks=remarks,
    )


def _adjust(
    panel: Panel, aside: list[int], inputs: Sequence[Array] | None, options: dict[str, Any]
) -> Adjusted:
    """Columns that are set aside have no say in what is found, and stay as they are."""
    used, transform = ~np.isin(np.arange(len(panel.names)), aside), options["transform"]
    kinds = transform if isinstance(transform, Mapping) else dict.fromkeys(panel.names, transform)
    options = options | {"transform": {**kinds, **{panel.names[j]: None for j in aside}}}
    runs = [np.where(used, y, np.nan) for y in panel.values]
    found = find(runs, panel.times, panel.names, inputs=inputs, **options)
    clock = found.adjustments.clock
    opening = np.nan_to_num(np.concatenate(panel.values)[: len(clock.opening)])
    return attrs.evolve(
        found,
        runs=[np.where(used, x, y) for x, y in zip(found.runs, panel.values, strict=True)],
        adjustments=attrs.evolve(found.adjustments, clock=attrs.evolve(clock, opening=opening)),
    )


def _all_baseline(panel: Panel, adjusted: Adjusted) -> dict[int, str]:
    """The columns that standardising would turn into noise that was never measured."""
    after = np.concatenate(adjusted.runs).T
    kept = np.where(np.isnan(after), np.nan, np.concatenate(panel.values).T)
    before = adjusted.adjustments.transform.forward(kept, panel.names)
    was, left = (np.fmax.reduce(x, 1) - np.fmin.reduce(x, 1) for x in (before, after))
    # A counter is large only because it has run for long.
    for j in np.flatnonzero(adjusted.adjustments.counters.series):
        was[j] = np.nanmedian(np.abs(np.diff(before[j])))
    empty = left < _ROUNDING * was
    return dict.fromkeys(np.flatnonzero(empty).tolist(), "has nothing left once it is adjusted")


def _averaged_angles(panel: Panel, adjusted: Adjusted | None) -> list[str]:
    """A warning, if the means of a grid have hidden that a series is an angle."""
    runs = [
        run.readings[panel.names] for run in panel.runs if run.grid and run.readings is not None
    ]
    if not (runs and adjusted):
        return []
    periods = circles(np.concatenate(runs).T, Rows.of([len(run) for run in runs], None))[1]
    lost = np.flatnonzero((periods > 0) & (adjusted.adjustments.angles.period == 0))
    return [
        f"The readings of {listed([panel.names[j] for j in lost])} go round a circle, but the grid "
        "takes them as plain numbers, so that the mean of 350 and 10 is 180. Pass the sine and "
        "the cosine instead, or a shorter step."
    ] * bool(len(lost))


def _check_hidden(plan: Plan, n_series: int) -> None:
    if plan.selection and (plan.selection.hidden or 0) >= n_series:
        raise InputError(
            f"hidden is {plan.selection.hidden}, but a driver shows only in what several series "
            f"share; pass fewer than the {n_series} usable series, or 'auto'."
        )
