"""The route of the path: choose the noise model, then the penalty's weight, and fit."""

import functools
from typing import NamedTuple, Self

import attrs
import numpy as np

from graphem_core import FitResult
from graphem_core._checks import blas_threads
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection.choice import Choice, Point
from graphem_toolkit._selection.lags import search_lags
from graphem_toolkit._selection.path.pilot import Pilot, fit_pilot
from graphem_toolkit._selection.path.refusals import admit_tuning
from graphem_toolkit._selection.path.scores import score_edges
from graphem_toolkit._selection.path.tuning import Tuning
from graphem_toolkit._selection.path.walk import Path
from graphem_toolkit._selection.refusals import admit_noises
from graphem_toolkit._selection.stability import stabilise
from graphem_toolkit._selection.suspected_noise import suspected_noise
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.fitted import FittedTerms, by_lag


def select_by_path(task: Task, settings: Settings, progress: Progress) -> Choice:
    """Search at one number of lags or at several, and score the edges of the best fit only."""

    def search(task: Task) -> Found:
        return Search.plan(task, settings).run(task, progress)

    found, left_out = search_lags(task, search) if settings.chooses_lags else (search(task), [])
    fit, tuning = found.fit, found.search.tuning
    with blas_threads(found.task.units.shape[1]):
        scores = score_edges(found.task, found.pilots, found.refit)
    transition = np.where(found.task.edges(fit.model), fit.model.transition, 0.0)
    noise = _best(found.pilots).noise.name
    tried = {p.noise.name: (p.criterion, p.model.observation_covariance) for p in found.pilots}
    return Choice(
        terms=FittedTerms.from_arrays(by_lag(transition), fit.model.transition_covariance, scores),
        model=fit.model.replace(transition=transition),
        noise=noise,
        noise_criteria={pilot.noise.name: pilot.criterion for pilot in found.pilots},
        suspected_noise=suspected_noise(task, noise, tried),
        weight=found.weight,
        criterion=tuning.criterion if tuning else "cv" if settings.criterion == "cv" else "bic",
        path=found.path,
        loss_history=fit.loss_history,
        converged=fit.converged,
        message=fit.message,
        warnings=[*found.search.left_out, *left_out],
    )


class Found(NamedTuple):
    """A search's outcome. `criterion` compares it with those of other numbers of lags.

    `refit` is the adaptive lasso's answer before any stabilising, if that was the penalty.
    """

    search: "Search"
    task: Task
    fit: FitResult
    refit: FitResult | None
    pilots: list[Pilot]
    weight: float | None
    path: list[Point]
    criterion: float


@attrs.frozen(eq=False, kw_only=True)
class Search:
    """What to choose, and how, in a form that every plugin has accepted.

    Attributes
    ----------
    noises : list of NoiseModel
    tuning : Tuning or None
        None is one fit with the task's priors.
    stable : bool
    n_jobs : int or None
    left_out : list of str
    retrace : bool
        Reach a given weight by way of the path, so as to end exactly where the path would.
    """

    noises: list[NoiseModel]
    tuning: Tuning | None
    stable: bool
    n_jobs: int | None
    left_out: list[str]
    retrace: bool = True

    @classmethod
    def plan(cls, task: Task, settings: Settings) -> Self:
        """Check every choice against the task, before any work."""
        task = attrs.evolve(task, solver=settings.solver)  # a refusal names it as the user did
        task.check_priors()
        tuning = Tuning.of(task, settings)
        noises, left_out = admit_noises(task)
        if tuning is None:
            task.check_fit(noises[0], task.priors)
        else:
            tuning, more = admit_tuning(task, noises[0], tuning)
            left_out += more
        return cls(
            noises=noises,
            tuning=tuning,
            stable=bool(settings.stable),
            n_jobs=settings.n_jobs,
            left_out=left_out,
        )

    def run(self, task: Task, progress: Progress = silent) -> Found:
        """Search on the task that was planned for, or on a resample of it."""
        pilots: list[Pilot] = []
        progress("Comparing noise models", 0, len(self.noises))
        for each in parallel_map(functools.partial(fit_pilot, task), self.noises, self.n_jobs):
            pilots.append(each)
            progress("Comparing noise models", len(pilots), len(self.noises))
        pilot, tuning = _best(pilots), self.tuning

        points: list[Point] = []
        weight, criterion = None, pilot.criterion
        with blas_threads(task.units.shape[1]):
            if tuning is None:
                fit = task.fit(
                    task.start if task.known else pilot.model, task.priors, pilot.updates
                )
            else:
                path = Path(task, pilot, tuning)
                weight, fit, points = self._tune(path, progress)
                criterion = path.criterion(fit, weight) if tuning.refits else criterion
            refit = fit if tuning and tuning.penalty is None else None
            if self.stable:
                priors = [*task.priors, *(tuning.domain if tuning else [])]
                fit = stabilise(task, fit, priors, pilot.updates)
        return Found(self, task, fit, refit, pilots, weight, points, criterion)

    def _tune(self, path: Path, progress: Progress) -> tuple[float, FitResult, list[Point]]:
        if (weight := path.tuning.weight) is not None:
            above = [w for w in path.grid() if w > weight] if self.retrace else []
            *_, walked = path.walk([*above, weight])
            return weight, path.finish(weight, walked.model), []
        points, models = path.trace(self.n_jobs, progress)
        best = path.tuning.best(np.array([point.criterion for point in points]))
        weight, fit = points[best].weight, path.finish(points[best].weight, models[best])
        points[best] = Point(weight, *path.summary(fit), points[best].criterion)
        return weight, fit, points


def _best(pilots: list[Pilot]) -> Pilot:
    return min(pilots, key=lambda pilot: pilot.criterion)
