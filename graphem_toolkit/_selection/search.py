"""From a task to its chosen fit."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from graphem_core import FitResult, InputError, Prior
from graphem_core._checks import Array
from graphem_core._prior import total_value
from graphem_core._resources import blas_threads, parallel_map
from graphem_priors import Range
from graphem_toolkit._selection.path import Path, Point
from graphem_toolkit._selection.pilot import KNOWN, Pilot, fit_pilot
from graphem_toolkit._selection.scores import score_edges
from graphem_toolkit._task.task import Task

Progress = Callable[[str, int, int], None]

_STABLE_RADIUS = 0.999


class Choice(NamedTuple):
    """A search's outcome. `criterion` compares it with those of other numbers of lags.

    `refit` is the adaptive lasso's answer before any stabilising, if that was the penalty.
    """

    task: Task
    fit: FitResult
    refit: FitResult | None
    noise: str
    pilots: list[Pilot]
    weight: float | None
    path: list[Point]
    criterion: float

    def scores(self) -> Array:
        """The evidence for each edge. Resamples and rejected lags never ask for it."""
        with blas_threads(self.task.units.shape[1]):
            return score_edges(self.task, self.pilots, self.refit)


@attrs.frozen(kw_only=True)
class Search:
    """What to choose, and how.

    Attributes
    ----------
    noises : list of str
        The noise models to compare.
    tuned : bool
        Whether there is a penalty beside the task's priors.
    penalty : Prior or None
        That penalty. None is the adaptive lasso.
    weight : float or None
        Its weight, if that is not to be chosen.
    criterion : "bic" or "cv"
    stable : bool
    retrace : bool
        Reach a given weight by way of the path, so as to end exactly where the path would.
    """

    noises: Sequence[str]
    tuned: bool
    penalty: Prior | None
    weight: float | None
    criterion: str
    stable: bool
    retrace: bool = True

    def run(self, task: Task, n_jobs: int | None, progress: Progress) -> Choice:
        """Choose the noise model, then the weight, and fit."""
        pilots: list[Pilot] = []
        progress("Comparing noise models", 0, len(self.noises))
        for pilot in parallel_map(functools.partial(fit_pilot, task), self.noises, n_jobs):
            pilots.append(pilot)
            progress("Comparing noise models", len(pilots), len(self.noises))
        path = Path(task, min(pilots, key=lambda pilot: pilot.criterion), self.penalty)

        points: list[Point] = []
        weight = self.weight
        with blas_threads(task.units.shape[1]):
            if self.tuned and weight is None:
                report = functools.partial(progress, "Choosing the penalty")
                points, models = path.trace(self.criterion, n_jobs, report)
                best = int(np.argmin([point.criterion for point in points]))
                weight, fit = points[best].weight, path.finish(points[best].weight, models[best])
                points[best] = Point(weight, *path.summary(fit), points[best].criterion)
            elif weight is not None:
                above = [w for w in path.grid() if w > weight] if self.retrace else []
                *_, penalised = path.walk([*above, weight])
                fit = path.finish(weight, penalised)
            else:
                start = task.start if path.pilot.noise == KNOWN else path.pilot.model
                fit = task.fit(start, task.priors, path.pilot.rules)
            criterion = path.criterion(fit) if self.tuned and path.refits else path.pilot.criterion
            refit = fit if self.tuned and self.penalty is None else None
            if self.stable:
                fit = _stabilise(task, path.pilot, fit)
        return Choice(task, fit, refit, path.pilot.noise, pilots, weight, points, criterion)


def _stabilise(task: Task, pilot: Pilot, fit: FitResult) -> FitResult:
    """Multiply lag k by c^k, which keeps zeros and signs and multiplies the radius by c."""
    model = fit.model
    if (radius := model.spectral_radius) <= _STABLE_RADIUS:
        return fit
    lags = np.repeat(np.arange(1, model.n_lags + 1), model.n_states)
    A = model.transition * (_STABLE_RADIUS / radius) ** lags
    if not np.isfinite(total_value(task.priors, A)):
        raise InputError(
            f"stable is True, but the fit has spectral radius {radius:.3f} and priors forbid "
            "shrinking it; loosen them, or add SpectralBound(0.99)."
        )
    held = task.fit(model._with(transition=A), [Range(A, A)], pilot.rules)
    return held if fit.converged else attrs.evolve(held, converged=False, message=fit.message)
