"""Runs -> adjustments -> task -> selection -> result. Data pass once, from left to right."""

from collections.abc import Iterator

import attrs
import numpy as np

from graphem_core import ConvergenceWarning, GraphEMWarning
from graphem_core._checks import Array, random_generator
from graphem_toolkit._adjustments.standardising import Standardising, weight_units
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._result.fitted import Fitted, measurement_shares, noise_scales
from graphem_toolkit._runs import screening
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._selection import Choice, resampled_fits, select
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.start import known_model, state_names
from graphem_toolkit._task.task import Task, require_room


def fit_panel(
    panel: Panel, settings: Settings, progress: Progress
) -> tuple[Fitted, list[GraphEMWarning]]:
    """Find the graph. Return the result, and its warnings as objects to give."""
    task, standardising, remarks = _pose(panel, settings)
    choice = select(task, settings, progress)
    warnings = [*map(GraphEMWarning, remarks), *_doubts(task, choice)]
    model = standardising.undo(choice.model) if standardising else choice.model
    scales = standardising.scale if standardising else noise_scales(model)
    chosen = attrs.evolve(choice, model=model, warnings=[str(warning) for warning in warnings])
    return Fitted(
        **attrs.asdict(chosen, recurse=False),
        settings=settings,
        columns=panel.names,
        names=list(task.names),
        scales=scales,
        aside=list(task.aside),
        measurement_shares=measurement_shares(model, scales) if standardising else None,
        approximate=bool(task.estep.approximate),
        n_steps=[len(run) for run in task.runs],
        notes=panel.remarks("notes"),
    ), warnings


def refit_resamples(
    panel: Panel, settings: Settings, fitted: Fitted, n_resamples: int
) -> Iterator[tuple[Array, bool]]:
    """Repeat a fit's choices on resamples. Yield each transition, and whether it converged."""
    lags = fitted.model.n_lags
    task, standardising, _ = _pose(panel, settings := attrs.evolve(settings, weight=fitted.weight))
    noises = [noise for noise in task.noises if noise.name == fitted.noise]
    task = attrs.evolve(task.with_lags(lags), noises=noises or task.noises)
    units = weight_units(standardising.scale, lags) if standardising else np.ones(1)
    generators = random_generator("random_state", settings.random_state).spawn(n_resamples)
    for transition, converged in resampled_fits(task, settings, generators):
        yield transition * units, converged


def _pose(panel: Panel, settings: Settings) -> tuple[Task, Standardising | None, list[str]]:
    """The task, the way back from its units, and doubts about the data.

    Under a known model the data stay as they are.
    """
    settings.check()
    known = known_model(settings.model, panel)
    remarks = [*panel.remarks("warnings"), *screening.check_size(panel)]
    remarks += screening.stacked_runs(panel)
    require_room(panel.values, len(panel.names), 1)
    if known:
        standardising, runs = None, panel.values
        remarks += [*screening.idle_sensors(panel), *screening.hidden_states(known)]
    else:
        standardising = Standardising.find(panel)
        runs = standardising.apply(panel.values)
        remarks += standardising.describe(panel.names)
        remarks += [*screening.oddities(runs, panel.names), *screening.seasons(panel, runs)]
    names = state_names(known, panel.names)
    aside = list(standardising.aside) if standardising else []
    return make_task(runs, settings, names=names, aside=aside, known=known), standardising, remarks


def _doubts(task: Task, choice: Choice) -> Iterator[GraphEMWarning]:
    """What the user should know about the chosen fit."""
    yield from map(GraphEMWarning, choice.warnings)
    if not choice.converged:
        yield ConvergenceWarning(f"EM {choice.message}")
    yield from map(
        screening.UnitRootWarning, screening.unit_root(choice.model, task.names, task.n_rows)
    )
    yield from map(GraphEMWarning, screening.lost_edges(task.wanted, choice.edges, task.names))
