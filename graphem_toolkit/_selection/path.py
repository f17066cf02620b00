"""The path of a penalty, and the criteria that choose a point on it."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from graphem_core import FitResult, InputError, Prior, StateSpaceModel
from graphem_core._checks import Array
from graphem_core._feasible import feasible_start
from graphem_core._inference import run_estep
from graphem_core._mstep import pose
from graphem_core._prior import name_of
from graphem_core._resources import blas_threads, parallel_map
from graphem_priors import Laplace
from graphem_solvers import Auto
from graphem_toolkit._selection.evidence import weigh
from graphem_toolkit._selection.pilot import Pilot, fit_pilot, noise_cost
from graphem_toolkit._task.task import Mask, Task

Report = Callable[[int, int], None]

# Under adaptive weights an edge enters where its squared z-score passes the weight, so one grid
# serves all data.
_ADAPTIVE_GRID = np.r_[256, 128, 64, 40, 25 * 0.8 ** np.arange(13)]
_GENERAL_GRID = 0.7 ** np.arange(24)
# The path ends once the criterion has risen this far, at this many graphs in a row.
_HOPELESS, _PATIENCE = 20.0, 3
_FOLDS = 5
_LEAST_Z = 2.0


class Point(NamedTuple):
    """One row of the path. A lower criterion is better."""

    weight: float
    n_edges: int
    log_likelihood: float
    criterion: float


@attrs.frozen(eq=False)
class Path:
    """A penalty to tune, from a pilot. With no `penalty`, it is the adaptive lasso."""

    task: Task
    pilot: Pilot
    penalty: Prior | None

    @property
    def refits(self) -> bool:
        """Whether the penalty selects edges, which are then refitted without it."""
        return self.penalty is None or self.penalty.exact_zeros

    @property
    def _rough(self) -> dict[str, Any]:
        """Points on the path only have to be told apart, and each carries on from the last."""
        return {"tol": 3 * self.task.tol, "max_iter": min(self.task.max_iter, 25)}

    def _priors(self, weight: float) -> list[Prior]:
        if self.penalty is not None:
            return [*self.task.priors, self.penalty.scaled(weight)]
        lasso = Laplace(weight * self.task.candidates / self.pilot.sizes)
        return [*self.task.priors, self.task.ridge, lasso]

    def grid(self) -> Array:
        """The weights to try, from the strongest down."""
        if self.penalty is None:
            return np.asarray(_ADAPTIVE_GRID)
        # The top is where more weight has all but stopped moving the M-step's answer.
        task, model = self.task, self.pilot.model
        stats = run_estep(task.estep, model, task.runs, 1)
        start = feasible_start(model.transition, self._priors(1.0))

        def answer(weight: float) -> Array:
            problem = pose(model._with(transition=start), stats, self._priors(weight), 1e-4)
            return Auto().solve(problem).transition * task.units

        weights = 4.0 ** np.arange(-8, 15)
        answers = np.array([answer(weight) for weight in weights])
        distances = np.linalg.norm(answers - answers[-1], axis=(1, 2))
        if distances.max() <= 1e-6:
            raise InputError(
                f"penalty {name_of(self.penalty)} gives the same fit at every weight; give it a "
                "weight above zero, or pass it in priors if it is a constraint."
            )
        return np.asarray(weights[np.argmax(distances <= 0.02 * distances.max())] * _GENERAL_GRID)

    def walk(self, weights: Iterable[float]) -> Iterator[StateSpaceModel]:
        """Fit at each weight from the fit before, under the pilot's noise."""
        model = self.pilot.model
        for weight in weights:
            model = self.task.fit(model, self._priors(weight), {}, **self._rough).model
            yield model

    def finish(
        self, weight: float, penalised: StateSpaceModel, previous: StateSpaceModel | None = None
    ) -> FitResult:
        """Turn a point of `walk` into an answer: learn the noise, and refit the edges it keeps.

        Given the `previous` answer on the path, the fit starts from there and is rough.
        """
        task = self.task
        settings: dict[str, Any] = {"rules": self.pilot.rules} | (self._rough if previous else {})
        if not self.refits:
            return task.fit(previous or penalised, self._priors(weight), **settings)
        priors, support = [*task.priors, task.ridge], task.support(penalised)
        answer = task.fit(previous or penalised, priors, support=support, **settings)
        while self.penalty is None and (weak := _weakest(task, answer)).any():
            support = support & ~weak
            start = answer.model if previous else penalised
            answer = task.fit(start, priors, support=support, **settings)
        return answer

    def answers(self, weights: Array) -> Iterator[tuple[StateSpaceModel, FitResult]]:
        """Yield the penalised model and its loose answer at each weight."""
        fit: FitResult | None = None
        support = None
        for weight, penalised in zip(weights, self.walk(weights), strict=True):
            previous, support = support, self.task.support(penalised)
            if fit is None or not self.refits or (support != previous).any():
                fit = self.finish(weight, penalised, fit.model if fit else penalised)
            yield penalised, fit

    def criterion(self, fit: FitResult) -> float:
        """The information criterion: deviance, priors, and the cost of the graph and the noise."""
        cost = self.task.edge_cost(self.task.support(fit.model))
        return float(2 * fit.loss_history[-1] + cost + noise_cost(self.task, self.pilot.noise))

    def summary(self, fit: FitResult) -> tuple[int, float]:
        """The number of edges between different series, and the log-likelihood."""
        N, lags = fit.model.n_states, fit.model.n_lags
        between = self.task.support(fit.model) & ~np.tile(np.eye(N, dtype=np.bool_), lags)
        return int(between.sum()), fit.statistics.log_likelihood

    def trace(
        self, criterion: str, n_jobs: int | None, report: Report
    ) -> tuple[list[Point], list[StateSpaceModel]]:
        """Follow the path. Return its points, and the penalised model at each."""
        weights, points, models = self.grid(), [], []
        held_out = self._cross_validate(weights, n_jobs, report) if criterion == "cv" else None
        for k, (penalised, fit) in enumerate(self.answers(weights)):
            value = self.criterion(fit) if held_out is None else float(held_out[k])
            points.append(Point(float(weights[k]), *self.summary(fit), value))
            models.append(penalised)
            report(k + 1, len(weights))
            values = list({point.n_edges: point.criterion for point in points}.values())
            if held_out is None and min(values[-_PATIENCE:]) > min(values) + _HOPELESS:
                break
        return points, models

    def _cross_validate(self, weights: Array, n_jobs: int | None, report: Report) -> Array:
        """-2 times the log-likelihood of each fold given the rest, summed over the folds."""
        total = np.zeros(len(weights))
        job = functools.partial(self._held_out, weights)
        for done, fold in enumerate(parallel_map(job, range(_FOLDS), n_jobs), 1):
            total -= 2 * fold
            report(done, _FOLDS)
        return total

    def _held_out(self, weights: Array, fold: int) -> Array:
        task = attrs.evolve(self.task, runs=_without_fold(self.task, fold))
        with blas_threads(task.units.shape[1]):
            # The adaptive weights must not have seen the fold either.
            path = Path(task, fit_pilot(task, self.pilot.noise), self.penalty)
            return np.array(
                [
                    run_estep(task.estep, fit.model, self.task.runs, 1).log_likelihood
                    - fit.statistics.log_likelihood
                    for _, fit in path.answers(weights)
                ]
            )


def _weakest(task: Task, fit: FitResult) -> Mask:
    """In each row, the weakest edge, if the refit shows that it has no real support."""
    weights, errors = weigh(task, fit)
    z = np.where(task.support(fit.model) & task.candidates, np.abs(weights / errors), np.inf)
    return np.asarray((z < _LEAST_Z) & (z == z.min(1, keepdims=True)))


def _without_fold(task: Task, fold: int) -> list[Array]:
    """Leave out whole runs if there are enough, or else blank one stretch of each."""
    runs = task.runs
    if task.has_runs(_FOLDS):
        return [run for i, run in enumerate(runs) if i % _FOLDS != fold]
    blanked = [run.copy() for run in runs]
    for run in blanked:
        run[len(run) * fold // _FOLDS : len(run) * (fold + 1) // _FOLDS] = np.nan
    return blanked
