"""A quick sparse fit under one noise model."""

from typing import NamedTuple

import numpy as np

from graphem_core import FitResult, StateSpaceModel, Update
from graphem_core._checks import Array, Mask, blas_threads
from graphem_priors import Laplace
from graphem_solvers import Auto
from graphem_toolkit._selection.path.evidence import Evidence, sharpness, weigh
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.task import Task

# A pilot keeps the edges that stand this many standard errors from zero.
_THRESHOLD = 2.5
_ROUGH = 1e-2


class Pilot(NamedTuple):
    """A rough fit under one noise model, with its information criterion.

    `sizes` is how large each edge may be, for the adaptive lasso. It joins the edge's weight beside
    the pilot's edges with its weight beside all edges, since some pay only together.
    """

    noise: NoiseModel
    updates: dict[str, Update]
    model: StateSpaceModel
    evidence: Evidence
    sizes: Array
    criterion: float


def fit_pilot(task: Task, noise: NoiseModel) -> Pilot:
    """Fit a lasso in units of standard errors, drop its doubtful edges, and refit."""
    model, updates = noise.start(task.start), noise.updates(task.start)

    def rough(
        start: StateSpaceModel, steps: int, *lasso: Laplace, support: Mask | None = None
    ) -> FitResult:
        priors = [task.ridge, *lasso]
        return task.fit(start, priors, updates, support, solver=Auto(), tol=_ROUGH, max_iter=steps)

    with blas_threads(model.transition.shape[1]):
        fit = rough(model, 8, support=task.allowed & task.required)
        for _ in range(2):
            fit = rough(fit.model, 15, Laplace(_THRESHOLD * sharpness(task, fit) * task.candidates))
        evidence = weigh(task, fit)
        clear = np.abs(evidence.weights) > _THRESHOLD * evidence.errors
        support = task.support(fit.model) & (clear | task.required)
        fit = rough(fit.model, 25, support=support)
        criterion = 2 * fit.loss_history[-1] + task.edge_cost(support) + task.noise_cost(noise)
        evidence = weigh(task, fit)
        sizes = np.hypot(evidence.weights, task.dense(fit)) / np.sqrt(2) + 1e-9 / task.units
        return Pilot(noise, updates, fit.model, evidence, sizes, float(criterion))
