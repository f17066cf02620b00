"""From a task to its choice by the posterior, and the same on resamples."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from graphem_core._checks import Array, blas_threads
from graphem_priors import Range
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection.choice import Choice
from graphem_toolkit._selection.posterior.aims import Aims
from graphem_toolkit._selection.posterior.draft import Draft, Shape
from graphem_toolkit._selection.posterior.expansion import expand
from graphem_toolkit._selection.posterior.findings import (
    findings,
    normalised,
    plain_scores,
    shown,
    z_scores,
)
from graphem_toolkit._selection.posterior.search import Answer, Search
from graphem_toolkit._selection.posterior.structure import reduced
from graphem_toolkit._selection.refusals import NO_RIDGE, admit_noises, refusal_of
from graphem_toolkit._selection.resampling import resample
from graphem_toolkit._selection.stability import shrunk
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.task import Task, first_model

# Rivals are compared with the gaps filled, if no series lacks more than this share of its values.
_FEW_GAPS = 0.03
# In this many rows, a link at the usual floor stands 14 standard errors from zero.
_ENOUGH_ROWS, _STRETCH = 20_000, 2_000
# With fewer rows than this for each weight, a regression on all series is mostly noise.
_ROWS_A_WEIGHT = 5


def select_by_posterior(task: Task, aims: Aims, progress: Progress) -> Choice:
    """Choose the model's shape on a sketch of the data, and then its edges on all of them."""
    with blas_threads(task.units.shape[1]):
        search, shape, answer = _search(task, aims, progress)
        draft, N = answer.draft, len(task.names)
        terms = findings(answer, plain_scores(*_plainest(shape, draft.shape.lags)))
    fit, inputs = draft.fitted, slice(N, N + task.n_inputs)
    return Choice(
        model=fit.model if draft.shape.first else reduced(fit.model, inputs),
        terms=terms,
        noise=draft.shape.noise.name,
        noise_criteria=search.criteria,
        loss_history=fit.loss_history,
        converged=fit.converged,
        message=fit.message,
        warnings=list(dict.fromkeys(search.left_out)),
        courses=[x[:, draft.shape.hidden] for x in draft.means] if draft.shape.n_hidden else [],
        min_share=answer.floor,
        n_esteps=search.n_esteps,
    )


def resampled_weights(
    task: Task, aims: Aims, generators: list[np.random.Generator], n_jobs: int | None
) -> Iterator[tuple[Array, bool]]:
    """Yield a resample's edges for each generator, (N, p + 1, N), and if EM converged.

    The noise model, the lags, the drivers and the order inside a step stay as they were chosen.
    """
    with blas_threads(task.units.shape[1]):
        answer = _search(task, aims, silent)[2]
    job = functools.partial(_on_resample, answer.draft, answer.floor, aims)
    return parallel_map(job, generators, n_jobs)


def _on_resample(
    draft: Draft, floor: float, aims: Aims, rng: np.random.Generator
) -> tuple[Array, bool]:
    task = draft.shape.task
    with blas_threads(task.units.shape[1]):
        start = draft.reshaped(task=resample(task, draft.fitted.model, rng))
        again = Search(aims, silent).finish(start, floor, reorder=False).draft
        again = _stabilised(again) if aims.stable else again
        return shown(again, z_scores(again, expand(again)), floor)[0], again.fitted.converged


def _search(task: Task, aims: Aims, progress: Progress) -> tuple[Search, Shape, Answer]:
    task.check_priors()
    noises, left_out = admit_noises(attrs.evolve(task, noises=_rivals(task, aims)))
    task, search = attrs.evolve(task, noises=noises), Search(aims, progress, left_out=left_out)
    shape = Shape(_sketch(task, aims), noises[0])
    fewest = task.allowed & task.required
    if refusal := refusal_of(task.check_fit, noises[0], [*task.priors, task.ridge], fewest):
        task.check_fit(noises[0], task.priors, fewest)
        left_out.append(f"{NO_RIDGE}: {refusal}")
        shape = attrs.evolve(shape, ridged=False)
    best = search.choose(shape)
    if shape.task is not task:
        best = best.reshaped(task=task.with_lags(best.shape.lags))
    answer = search.finish(best, aims.min_share)
    draft = answer.draft
    if aims.stable:
        draft = _stabilised(draft)
    if draft.shape.n_hidden:
        draft = _held(normalised(draft), draft)
    return search, shape, answer._replace(draft=draft)


def _plainest(shape: Shape, chosen_lags: int) -> tuple[Draft, Draft]:
    """Fits with no edges: at the first lags, and at as many of those chosen as the rows bear.

    They are fitted to the means of the rows if noise hides each single step.
    """
    task = shape.task
    if task.averaged is not None:
        start = first_model(task.averaged, None, shape.lags)
        task = attrs.evolve(task, runs=task.averaged, start=start, row_weights=None, inputs=None)
    first = Draft.first(attrs.evolve(shape, task=task)).improved(max_iter=2)
    lags = min(chosen_lags, task.n_rows // (_ROWS_A_WEIGHT * shape.n_series))
    if lags <= shape.lags:
        return first, first
    return first, first.reshaped(task=task.with_lags(lags)).improved(max_iter=1)


def _rivals(task: Task, aims: Aims) -> list[NoiseModel]:
    """Links stand for shared shocks, and hidden drivers for shared measurement noise."""
    plain = [
        noise
        for noise in task.noises
        if not (aims.same_step and noise.state == "full")
        and not (aims.hidden != 0 and noise.measurement == "full")
    ]
    return plain or list(task.noises)


def _sketch(task: Task, aims: Aims) -> Task:
    """Data on which a pass is quick, and which rank rival models as the true data do."""
    if task.known is not None or task.estep.approximate:
        return task
    if aims.min_share != 0 and task.n_rows > 2 * _ENOUGH_ROWS:
        pieces = [(i, k) for i, run in enumerate(task.runs) for k in range(0, len(run), _STRETCH)]
        pieces = pieces[:: round(task.n_rows / _ENOUGH_ROWS)]
        task = task.with_pieces([(i, slice(k, k + _STRETCH)) for i, k in pieces])
    gaps = np.delete(np.isnan(np.concatenate(task.runs)).mean(0), task.aside)
    if task.complete or gaps.max() > _FEW_GAPS:
        return task
    return attrs.evolve(task, runs=[_filled(run) for run in task.runs])


def _filled(run: Array) -> Array:
    filled, steps = run.copy(), np.arange(len(run))
    for column in filled.T:
        if (seen := ~np.isnan(column)).any():
            column[~seen] = np.interp(steps[~seen], steps[seen], column[seen])
    return filled


def _stabilised(draft: Draft) -> Draft:
    shape, model, N = draft.shape, draft.fitted.model, draft.shape.n_series
    true = model if shape.first else reduced(model, slice(N, N + shape.task.n_inputs))
    lags = shape.flat(np.broadcast_to(np.arange(shape.lags + 1)[:, None], shape.size))
    A = shrunk(model.transition, lags, true.spectral_radius, shape.priors(draft.support))
    return draft if A is None else _held(attrs.evolve(draft, weights=shape.whole(A)), draft)


def _held(draft: Draft, last: Draft) -> Draft:
    """Learn the noise alone. The last free fit says whether EM converged."""
    A = draft.shape.flat(draft.weights)
    held = draft.improved([Range(A, A)], solver="auto")
    told = {name: getattr(last.fitted, name) for name in ("loss_history", "converged", "message")}
    return attrs.evolve(held, fit=attrs.evolve(held.fitted, **told))
