"""Asking the plugins, before any work, about each kind of problem that they will be given.

What the user asked for must be possible. What GraphEM adds of its own accord is left out if a
plugin refuses it, and a sentence says so.
"""

from collections.abc import Callable

import attrs

from graphem_core import RefusalError
from graphem_priors import Laplace
from graphem_toolkit._selection.folds import FOLDS, without_fold
from graphem_toolkit._selection.tuning import Tuning
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.task import Task


def admit_noises(task: Task) -> tuple[list[NoiseModel], list[str]]:
    """The noise models that the E-step and the updates take, and what was left out."""
    refusals = {
        noise.name: refusal
        for noise in task.noises
        if (refusal := _refusal(task.check_fit, noise, [], solver="auto"))
    }
    if len(refusals) == len(task.noises):
        raise next(iter(refusals.values()))
    by_reason: dict[str, list[str]] = {}
    for name, refusal in refusals.items():
        by_reason.setdefault(str(refusal), []).append(repr(name))
    return [noise for noise in task.noises if noise.name not in refusals], [
        f"The choice of noise left out {', '.join(names)}: {reason}"
        for reason, names in by_reason.items()
    ]


def admit_tuning(task: Task, noise: NoiseModel, tuning: Tuning) -> tuple[Tuning, list[str]]:
    """The tuning in a form that the solver and the E-step take, and what was left out."""
    left_out = []
    if refusal := _refusal(_check_solver, task, noise, tuning):
        tuning = attrs.evolve(tuning, ridged=False)
        _check_solver(task, noise, tuning)
        left_out.append(f"The weak Gaussian prior on the weights was left out: {refusal}")
    folded = tuning.criterion == "cv" and tuning.weight is None
    if folded and (refusal := _refusal(_check_folds, task, noise, cut=False)):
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


def _refusal(check: Callable[..., None], *arguments: object, **more: object) -> RefusalError | None:
    try:
        check(*arguments, **more)
    except RefusalError as refusal:
        return refusal
    return None
