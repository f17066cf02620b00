"""The path of a penalty, and the criteria that choose a point on it."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from graphem_core import FitResult, Prior, StateSpaceModel
from graphem_core._checks import Array, Mask, blas_threads
from graphem_priors import Laplace
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection.choice import Point
from graphem_toolkit._selection.path.evidence import weigh
from graphem_toolkit._selection.path.folds import FOLDS, without_fold
from graphem_toolkit._selection.path.grid import ADAPTIVE_GRID, weight_grid
from graphem_toolkit._selection.path.pilot import Pilot, fit_pilot
from graphem_toolkit._selection.path.tuning import Tuning
from graphem_toolkit._task.task import Task

_STAGE = "Choosing the penalty"
# The path ends once the criterion has risen this far, at this many graphs in a row.
_HOPELESS, _PATIENCE = 20.0, 3
_LEAST_Z = 2.0
# Held-out deviance exceeds that of the fit by about 2 for each parameter, and more in a fold.
_MOST_OPTIMISM = 3.0


@attrs.frozen(eq=False)
class Path:
    """A penalty to tune, from a pilot."""

    task: Task
    pilot: Pilot
    tuning: Tuning

    @property
    def _rough(self) -> dict[str, Any]:
        """Points on the path only have to be told apart, and each carries on from the last."""
        return {"tol": 3 * self.task.tol, "max_iter": min(self.task.max_iter, 25)}

    def _penalty(self, weight: float) -> Prior:
        if self.tuning.penalty is not None:
            return self.tuning.penalty.scaled(weight)
        return Laplace(weight * self.task.candidates / self.pilot.sizes)

    def _priors(self, weight: float) -> list[Prior]:
        return self.tuning.path_priors(self.task, self._penalty(weight))

    def grid(self) -> Array:
        """The weights to try, from the strongest down."""
        if self.tuning.penalty is None:
            return ADAPTIVE_GRID
        return weight_grid(self.task, self.pilot.model, self.tuning.penalty)

    def walk(self, weights: Iterable[float]) -> Iterator[FitResult]:
        """Fit at each weight from the fit before, under the pilot's noise."""
        model = self.pilot.model
        for weight in weights:
            yield (fit := self.task.fit(model, self._priors(weight), {}, **self._rough))
            model = fit.model

    def finish(
        self, weight: float, penalised: StateSpaceModel, previous: StateSpaceModel | None = None
    ) -> FitResult:
        """Turn a point of `walk` into an answer: learn the noise, and refit the edges it keeps.

        Given the `previous` answer on the path, the fit starts from there and is rough.
        """
        task = self.task
        settings: dict[str, Any] = {"updates": self.pilot.updates}
        settings |= self._rough if previous else {}
        if not self.tuning.refits:
            return task.fit(previous or penalised, self._priors(weight), **settings)
        priors, support = self.tuning.refit_priors(task), task.support(penalised)
        answer = task.fit(previous or penalised, priors, support=support, **settings)
        while self.tuning.penalty is None and (weak := _weakest(task, answer)).any():
            support = support & ~weak
            start = answer.model if previous else penalised
            answer = task.fit(start, priors, support=support, **settings)
        return answer

    def answers(self, weights: Array) -> Iterator[tuple[StateSpaceModel, FitResult]]:
        """Yield the penalised model and its rough answer at each weight."""
        fit: FitResult | None = None
        support = None
        for weight, walked in zip(weights, self.walk(weights), strict=True):
            penalised = walked.model
            previous, support = support, self.task.support(penalised)
            if not (self.tuning.refits or self.pilot.updates):
                fit = walked  # there is nothing to take away, and no noise to learn
            elif fit is None or not self.tuning.refits or (support != previous).any():
                fit = self.finish(weight, penalised, fit.model if fit else penalised)
            yield penalised, fit

    def criterion(self, fit: FitResult, weight: float) -> float:
        """The information criterion: deviance, priors, and the cost of the graph and the noise."""
        loss = fit.loss_history[-1]
        if not self.tuning.refits:  # the graph's cost takes the place of the penalty
            loss -= self._penalty(weight).value(fit.model.transition)
        cost = self.task.edge_cost(self.task.support(fit.model))
        return float(2 * loss + cost + self.task.noise_cost(self.pilot.noise))

    def summary(self, fit: FitResult) -> tuple[int, float]:
        """The number of edges between different series, and the log-likelihood."""
        N, lags = fit.model.n_states, fit.model.n_lags
        between = self.task.support(fit.model) & ~np.tile(np.eye(N, dtype=np.bool_), lags)
        return int(between.sum()), fit.statistics.log_likelihood

    def trace(
        self, n_jobs: int | None, progress: Progress
    ) -> tuple[list[Point], list[StateSpaceModel]]:
        """Follow the path. Return its points, and the penalised model at each."""
        weights, points, models = self.grid(), [], []
        by_folds = self.tuning.criterion == "cv"
        for weight, (penalised, fit) in zip(weights, self.answers(weights), strict=True):
            points.append(Point(float(weight), *self.summary(fit), self.criterion(fit, weight)))
            models.append(penalised)
            progress(_STAGE, len(points), len(weights))
            values = list({point.n_edges: point.criterion for point in points}.values())
            if not by_folds and min(values[-_PATIENCE:]) > min(values) + _HOPELESS:
                break
        if not by_folds:
            return points, models
        first = self._first_in_reach(points)
        held_out = self._cross_validate(weights[first:], n_jobs, progress)
        if first and held_out.argmin() == 0:
            first, held_out = 0, self._cross_validate(weights, n_jobs, progress)
        judged = zip(points[first:], held_out.tolist(), strict=True)
        return [point._replace(criterion=value) for point, value in judged], models[first:]

    def _first_in_reach(self, points: list[Point]) -> int:
        """Where the folds start. Stronger weights fit even the data that they saw too badly."""
        if self.tuning.penalty is None:
            return 0
        deviances = -2 * np.array([point.log_likelihood for point in points])
        reach = deviances.min() + _MOST_OPTIMISM * self.task.allowed.sum() + _HOPELESS
        return max(int(np.argmax(deviances <= reach)) - 1, 0)

    def _cross_validate(self, weights: Array, n_jobs: int | None, progress: Progress) -> Array:
        """-2 times the log-likelihood of each fold given the rest, summed over the folds."""
        total = np.zeros(len(weights))
        job = functools.partial(self._held_out, weights)
        for done, fold in enumerate(parallel_map(job, range(FOLDS), n_jobs), 1):
            total -= 2 * fold
            progress(_STAGE, done, FOLDS)
        return total

    def _held_out(self, weights: Array, fold: int) -> Array:
        task = without_fold(self.task, fold, cut=self.tuning.cuts_folds)
        if self.tuning.cuts_folds:
            task = task.starting_anywhere(self.pilot.model)
        with blas_threads(task.units.shape[1]):
            # The adaptive weights must not have seen the fold either.
            path = Path(task, fit_pilot(task, self.pilot.noise), self.tuning)
            return np.array(
                [
                    self.task.statistics(fit.model).log_likelihood - fit.statistics.log_likelihood
                    for _, fit in path.answers(weights)
                ]
            )


def _weakest(task: Task, fit: FitResult) -> Mask:
    """In each row, the weakest edge, if the refit shows that it has no real support."""
    weights, errors = weigh(task, fit)
    z = np.where(task.support(fit.model) & task.candidates, np.abs(weights / errors), np.inf)
    return np.asarray((z < _LEAST_Z) & (z == z.min(1, keepdims=True)))
