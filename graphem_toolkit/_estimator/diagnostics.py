"""What the user should know before trusting a graph."""

from collections.abc import Iterator

import numpy as np

from graphem_core import ConvergenceWarning, GraphEMWarning
from graphem_toolkit._adjustments.adjustments import TRAITS
from graphem_toolkit._adjustments.finding import notice
from graphem_toolkit._common.words import UNTRUSTED, count
from graphem_toolkit._estimator.preprocessing import Preprocessed
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._runs import screening
from graphem_toolkit._selection import Choice, residuals
from graphem_toolkit._task.settings import ADJUSTING
from graphem_toolkit._task.task import Task

# A gain in deviance that is usually called very strong evidence.
_CLEAR = 10


def diagnose(prepared: Preprocessed, choice: Choice, fitted: Fitted) -> Iterator[GraphEMWarning]:
    """The warnings about the data and the fit. `choice` is in the task's units."""
    task, traits = prepared.task, _traits(prepared, fitted)
    yield from map(GraphEMWarning, prepared.remarks)
    for kind, text in traits.items():
        yield (screening.UnitRootWarning if kind == "difference" else GraphEMWarning)(text)
    yield from map(GraphEMWarning, choice.warnings)
    if not choice.converged:
        yield ConvergenceWarning(f"EM {choice.message}")
    if prepared.plan.adjusting["baseline"] is not None:
        yield from map(screening.UnitRootWarning, screening.explosion(fitted.spectral_radius))
    elif all(TRAITS[kind].option != "baseline" for kind in traits):  # none explains the root
        roots = screening.unit_root(choice.model, task.names, task.n_rows)
        yield from map(screening.UnitRootWarning, roots)
    lost = screening.lost_edges(task.wanted, fitted.weights != 0, task.names)
    yield from map(GraphEMWarning, [*lost, *_shared_noise(fitted, task), *_only_drivers(fitted)])
    if task.known is None and (prepared.plan.selection or prepared.plan.adjusts):
        yield from map(GraphEMWarning, _too_few_rows(task))
    if prepared.plan.adjusts and not prepared.plan.selection:  # which looks at them itself
        yield from map(
            GraphEMWarning, residuals.warning(residuals.patterns(task, choice.model), task)
        )


def _traits(prepared: Preprocessed, fitted: Fitted) -> dict[str, str]:
    """A warning for each trait whose option the user has off."""
    task, on = prepared.task, fitted.settings.switched_on()
    if task.known is not None or on.keys() >= set(ADJUSTING):
        return {}
    runs = [np.where(np.isnan(x), x, y) for x, y in zip(task.runs, prepared.runs, strict=True)]
    # An approximate E-step has a law of its own for large errors.
    handled, found = {*on, *("outliers", "volatility") * task.estep.approximate}, {}
    traits = notice(runs, prepared.times, task.names, task.inputs)
    if any("stays constant" in remark for remark in prepared.remarks):  # which has said it
        traits.pop("filled", None)
    for kind, text in traits.items():
        if (option := TRAITS[kind].option) not in handled:
            off = f"{text.rpartition('; ')[0]}; {option} is off."
            found[kind] = off if fitted.automatic else text
    return found


def _shared_noise(fitted: Fitted, task: Task) -> Iterator[str]:
    """Yield a hint if noise that the series share clearly beats noise of their own."""
    criteria, sought = fitted.noise_criteria, fitted.settings.switched_on().keys()
    own = [criteria[name] for name in ("state", "state+measurement") if name in criteria]
    gain = min(own) - criteria[fitted.noise] if own and fitted.noise in criteria else 0
    # With fewer rows than series, any noise looks shared.
    if gain > _CLEAR and task.n_rows > len(task.names) and not sought & {"hidden", "same_step"}:
        remedy = "AutoGraphEM and graphem discover look for both"
        if fitted.automatic:
            remedy = "hidden='auto' and same_step=True look for them"
        yield (
            "The series move together within a step, which hints at a hidden common driver, or at "
            f"links faster than the sampling. This graph shows neither; {remedy}."
        )


def _only_drivers(fitted: Fitted) -> Iterator[str]:
    """A driver that acts at several lags can stand in for any graph, and leave it empty."""
    loadings = fitted.loading_table()
    if loadings["lag"].nunique() > 2 and not fitted.pairs.any():
        yield (
            f"The graph has no edge, because {count(len(fitted.drivers), 'hidden driver')} can "
            "explain all that the series share. Drivers that act at several lags, as here, can "
            "also stand in for true edges; compare with hidden=0 (--hidden off)."
        )


def _too_few_rows(task: Task) -> Iterator[str]:
    if (N := len(task.names) - len(task.aside)) > 2 * task.n_rows:
        yield (
            f"{UNTRUSTED} {count(task.n_rows, 'row')} cannot tell which of {N:,} series is the "
            "source of another. Choose fewer series, or add runs."
        )
