"""Asking the solver and the E-step, before any work, about the problems of the path."""

import attrs

from graphem_core import RefusalError
from graphem_priors import Laplace
from graphem_toolkit._selection.path.folds import FOLDS, without_fold
from graphem_toolkit._selection.path.tuning import Tuning
from graphem_toolkit._selection.refusals import NO_RIDGE, refusal_of
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.task import Task


def admit_tuning(task: Task, noise: NoiseModel, tuning: Tuning) -> tuple[Tuning, list[str]]:
    """The tuning in a form that the solver and the E-step take, and what was left out."""
    left_out = []
    if refusal := refusal_of(_check_solver, task, noise, tuning):
        tuning = attrs.evolve(tuning, ridged=False)
        _check_solver(task, noise, tuning)
        left_out.append(f"{NO_RIDGE}: {refusal}")
    folded = tuning.criterion == "cv" and tuning.weight is None
    if folded and (refusal := refusal_of(_check_folds, task, noise, cut=False)):
        if task.start.n_steps is not None:  # the rows of such a model cannot leave their place
            raise refusal
        tuning = attrs.evolve(tuning, cuts_folds=True)
        _check_folds(task, noise, cut=True)
        left_out.append(f"The folds cut the runs, in place of leaving gaps in them: {refusal}")
    return tuning, left_out


def _check_solver(task: Task, noise: NoiseModel, tuning: Tuning) -> None:
    adaptive = Laplace(task.candidates * task.units)
    penalty = adaptive if tuning.penalty is None else tuning.penalty.scaled(tuning.weight or 1.0)
    task.check_fit(noise, tuning.path_priors(task, penalty))
    if tuning.refits:
        try:
            task.check_fit(noise, tuning.refit_priors(task), task.allowed & task.required)
        except RefusalError as refusal:
            raise RefusalError(f"{refusal} It is the refit that needs this.") from None


def _check_folds(task: Task, noise: NoiseModel, *, cut: bool) -> None:
    for fold in range(FOLDS):
        without_fold(task, fold, cut=cut).check_fit(noise, [], solver="auto")
