"""The noise models, and a quick sparse fit under each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphem_core import FitResult, StateSpaceModel
from graphem_core._checks import Array
from graphem_core._noise import MEASUREMENT, STATE, NoiseRule
from graphem_core._resources import blas_threads
from graphem_priors import Laplace
from graphem_solvers import Auto
from graphem_toolkit._selection.evidence import Evidence, sharpness, weigh
from graphem_toolkit._task.task import Mask, Task

KNOWN = "known"
# The structures of Q and R. None is no measurement noise, which makes the model a plain VAR.
NOISE_MODELS = {
    "state": ("diagonal", None),
    "shared-state": ("full", None),
    "state+measurement": ("diagonal", "diagonal"),
    "shared-state+measurement": ("full", "diagonal"),
    "state+shared-measurement": ("diagonal", "full"),
}

# A pilot keeps the edges that stand this many standard errors from zero.
_THRESHOLD = 2.5
_ROUGH = 1e-2


class Pilot(NamedTuple):
    """A rough fit under one noise model, with its information criterion.

    `sizes` is how large each edge may be, for the adaptive lasso. It joins the edge's weight beside
    the pilot's edges with its weight beside all edges, since some pay only together.
    """

    noise: str
    rules: dict[str, NoiseRule]
    model: StateSpaceModel
    evidence: Evidence
    sizes: Array
    criterion: float


def starting_model(runs: Sequence[Array], lags: int) -> StateSpaceModel:
    """Each standardised series as its own AR(1), with no measurement noise."""
    before = np.concatenate([run[:-1] for run in runs])
    after = np.concatenate([run[1:] for run in runs])
    paired = ~np.isnan(before + after)
    before, after = np.where(paired, before, 0), np.where(paired, after, 0)
    # One more pair of points settles the series that are never seen twice in a row.
    slope = np.clip(((before * after).sum(0) + 0.5) / ((before**2).sum(0) + 1), -0.999, 0.999)
    variances = (((after - slope * before) ** 2).sum(0) + 0.75) / (paired.sum(0) + 1)

    N = len(slope)
    moments = N * lags * np.eye(N * lags)
    for run in runs:
        padded = np.pad(np.nan_to_num(run), [(lags - 1, lags - 1), (0, 0)])
        stacked = np.hstack([padded[lags - 1 - j : len(padded) - j] for j in range(lags)])
        moments += stacked.T @ stacked
    scale = np.sqrt(np.diagonal(moments))
    return StateSpaceModel(
        transition=slope[:, None] * np.eye(N, N * lags),
        transition_covariance=np.diag(variances),
        observation_covariance=np.zeros((N, N)),
        initial_covariance=moments / np.outer(scale, scale),
    )


def fit_pilot(task: Task, noise: str) -> Pilot:
    """Fit a lasso in units of standard errors, drop its doubtful edges, and refit."""
    model, rules = (task.start, {}) if noise == KNOWN else _noise_model(task, noise)

    def rough(
        start: StateSpaceModel, steps: int, *lasso: Laplace, support: Mask | None = None
    ) -> FitResult:
        priors = [task.ridge, *lasso]
        return task.fit(start, priors, rules, support, solver=Auto(), tol=_ROUGH, max_iter=steps)

    with blas_threads(model.transition.shape[1]):
        fit = rough(model, 8, support=task.allowed & task.required)
        for _ in range(2):
            fit = rough(fit.model, 15, Laplace(_THRESHOLD * sharpness(task, fit) * task.candidates))
        evidence = weigh(task, fit)
        clear = np.abs(evidence.weights) > _THRESHOLD * evidence.errors
        support = task.support(fit.model) & (clear | task.required)
        fit = rough(fit.model, 25, support=support)
        criterion = 2 * fit.loss_history[-1] + task.edge_cost(support) + noise_cost(task, noise)
        evidence = weigh(task, fit)
        sizes = np.hypot(evidence.weights, task.dense(fit)) / np.sqrt(2) + 1e-9 / task.units
        return Pilot(noise, rules, fit.model, evidence, sizes, float(criterion))


def noise_cost(task: Task, noise: str) -> float:
    """What the information criterion charges for a noise model's parameters."""
    if noise == KNOWN:
        return 0.0
    N, K, structures = task.start.n_states, task.n_rows, NOISE_MODELS[noise]
    variances = N * np.log(K) / 2 if structures[1] else 0.0
    correlations = N * (N - 1) / 2 * np.log1p(K / N) if "full" in structures else 0.0
    return float(variances + correlations)


def _noise_model(task: Task, noise: str) -> tuple[StateSpaceModel, dict[str, NoiseRule]]:
    model, half = task.start, np.diagonal(task.start.transition_covariance) / 2
    rules = {
        name: NoiseRule(structure, half, len(half) if structure == "full" else 0)
        for name, structure in zip((STATE, MEASUREMENT), NOISE_MODELS[noise], strict=True)
        if structure
    }
    if MEASUREMENT in rules:
        model = model.replace(**{STATE: np.diag(half), MEASUREMENT: np.diag(half)})
    return model, rules
