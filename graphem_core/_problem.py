"""Every check and refusal of a fit, asked in one place before any work."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from graphem_core._checks import Array, Reused
from graphem_core._errors import InputError
from graphem_core._estep import choose_estep, require_consent
from graphem_core._feasible import feasible_start
from graphem_core._kalman.base import KalmanEStep
from graphem_core._learning import Learn, as_updates, units_of
from graphem_core._model import StateSpaceModel
from graphem_core._mstep import Priors, as_priors, choose_solver
from graphem_core._prior import Prior
from graphem_core._registry import resolve
from graphem_core._sequences import as_inputs, as_sequences
from graphem_core._solver import MStepSolver
from graphem_core._statistics import EStep
from graphem_core._update import COVARIANCES, Update, knows_its_set


class Problem(NamedTuple):
    """The arguments of a fit, checked. `start` is within the priors' and the updates' sets."""

    start: StateSpaceModel
    sequences: list[Array]
    inputs: list[Array] | None
    priors: list[Prior]
    updates: dict[str, Update]
    solver: MStepSolver
    estep: EStep


def check_problem(
    model: StateSpaceModel,
    y: Any,
    priors: Priors = (),
    *,
    inputs: Any = None,
    learn: Learn = None,
    solver: str | MStepSolver = "auto",
    estep: str | EStep = "auto",
) -> None:
    """Raise what `fit` would raise of these arguments, without fitting.

    That is a `RefusalError` if the solver, the E-step or an update declines, a `ShapeError` if a
    prior does not suit the transition, and otherwise an `InputError` or a `PluginError`.

    Parameters
    ----------
    model, y, priors, inputs, learn, solver, estep
        As in `fit`.
    """
    prepare(model, y, priors, learn, solver, estep, inputs)


def prepare(
    model: StateSpaceModel,
    y: Any,
    priors: Priors,
    learn: Learn,
    solver: str | MStepSolver,
    estep: str | EStep,
    inputs: Any,
) -> Problem:
    """Check the arguments of `fit`."""
    sequences = as_sequences(model, y)
    sequences = sequences if isinstance(sequences, Reused) else Reused(sequences)
    if all(np.isnan(part).all() for part in sequences):
        raise InputError("y has no observed value; every entry is NaN or masked.")
    grows = isinstance(learn, Mapping) and any(str(name).endswith("_input") for name in learn)
    u = as_inputs(inputs, list(map(len, sequences)), model.n_inputs or (None if grows else 0))
    if u and not model.n_inputs:
        model = model.replace(transition_input=np.zeros((model.n_states, u[0].shape[1])))
    checked, updates = as_priors(priors, model.transition), as_updates(learn, model)
    if checked and "transition" in updates:
        raise InputError(
            "learn names transition, whose update replaces the solver and so the priors; "
            "leave out one or the other."
        )
    method = (
        resolve("solver", solver)
        if "transition" in updates
        else choose_solver(solver, checked, model.transition)
    )
    parts = {name: np.array(each.conform(getattr(model, name))) for name, each in updates.items()}
    start = model._with(**{"transition": feasible_start(model.transition, checked)} | parts)
    chosen = choose_estep(estep, start, sequences, u)
    if updates and not isinstance(chosen, KalmanEStep):
        require_consent(chosen, _later(start, updates, u), sequences, u)
    return Problem(start, sequences, u, checked, updates, method, chosen)


def _later(
    start: StateSpaceModel, updates: Mapping[str, Update], inputs: list[Array] | None
) -> StateSpaceModel:
    """A model as EM will make them: near the start, with no structure that learning would lose.

    An update that does not know its set only shows it in the first M-step, and EM asks again then.
    """
    units, parts = units_of(start, updates, inputs), {}
    for name, update in updates.items():
        if knows_its_set(update):
            shape = units[name].shape
            uneven = np.linspace(0.01, 0.02, units[name].size).reshape(shape)
            nudge = uneven @ uneven.T / len(uneven) if name in COVARIANCES else uneven / shape[-1]
            parts[name] = np.array(update.conform(getattr(start, name) + nudge / units[name]))
    return start._with(**parts)
