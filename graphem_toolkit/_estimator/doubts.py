"""What the user should know before trusting a graph."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from graphem_core import ConvergenceWarning, GraphEMWarning, StateSpaceModel, smooth
from graphem_core._checks import Array
from graphem_toolkit._adjustments.finding import notice
from graphem_toolkit._common.words import count, listed
from graphem_toolkit._estimator.preprocessing import Preprocessed
from graphem_toolkit._result.fitted import Fitted, noise_scales
from graphem_toolkit._result.words import UNTRUSTED
from graphem_toolkit._runs import screening
from graphem_toolkit._selection import Choice, with_history
from graphem_toolkit._task.settings import ADJUSTING
from graphem_toolkit._task.task import MANY_PASSES, Task

# A sparse model has met something that it lacks if it links this share of the pairs, and gives a
# series this many sources. The second spares small systems, which may well be full.
_DENSE, _MANY_SOURCES = 0.4, 4
# Errors hold a pattern if this many of their own lags explain this share of them. Long tables show
# smaller ones in any real series, and no edge above the usual floor comes of those.
_LAGS, _PATTERN = 12, 0.1
# So many rows measure such a share well.
_ENOUGH_ROWS = 5_000
# A row costs a filter the cube of its size. This much takes about a second.
_WORK = 10**10
# A gain in deviance that is usually called very strong evidence.
_CLEAR = 10


def doubts(prepared: Preprocessed, choice: Choice, fitted: Fitted) -> Iterator[GraphEMWarning]:
    """The warnings about the data and the fit. `choice` is in the task's units."""
    task, traits = prepared.task, _traits(prepared, fitted)
    yield from map(GraphEMWarning, prepared.remarks)
    for kind, text in traits.items():
        yield (screening.UnitRootWarning if kind == "difference" else GraphEMWarning)(text)
    yield from map(GraphEMWarning, choice.warnings)
    if not choice.converged:
        yield ConvergenceWarning(f"EM {choice.message}")
    if prepared.plan.adjusting["baseline"] is not None:
        yield from map(screening.UnitRootWarning, screening.explosion(choice.model))
    elif traits.keys() <= set(ADJUSTING):  # no other trait of the baseline explains the root
        roots = screening.unit_root(choice.model, task.names, task.n_rows)
        yield from map(screening.UnitRootWarning, roots)
    lost = screening.lost_edges(task.wanted, fitted.weights != 0, task.names)
    yield from map(GraphEMWarning, [*lost, *_shared_noise(fitted, task)])
    if task.known is None and (prepared.plan.aims or prepared.plan.adjusts):
        reasons = [*_too_few_rows(task), *_too_dense(fitted), *_pattern(task, choice)]
        yield from (GraphEMWarning(f"{UNTRUSTED} {reason}") for reason in reasons)


def _traits(prepared: Preprocessed, fitted: Fitted) -> dict[str, str]:
    """A warning for each trait whose option the user has off."""
    task, on = prepared.task, fitted.settings.switched_on()
    if task.known is not None or on.keys() >= set(ADJUSTING):
        return {}
    runs = [np.where(np.isnan(x), x, y) for x, y in zip(task.runs, prepared.runs, strict=True)]
    # An approximate E-step has a law of its own for large errors.
    handled, found = {*on, *("outliers", "volatility") * task.estep.approximate}, {}
    for kind, text in notice(runs, prepared.times, task.names, task.inputs).items():
        if (option := kind if kind in ADJUSTING else "baseline") not in handled:
            off = f"{text.rpartition('; ')[0]}; {option} is off."
            found[kind] = off if fitted.automatic else text
    return found


def _shared_noise(fitted: Fitted, task: Task) -> Iterator[str]:
    """Yield a hint if noise that the series share clearly beats noise of their own."""
    criteria, sought = fitted.noise_criteria, fitted.settings.switched_on().keys()
    own = [criteria[name] for name in ("state", "state+measurement") if name in criteria]
    gain = min(own) - criteria[fitted.noise] if own and fitted.noise in criteria else 0
    # With fewer rows than series, any noise looks shared.
    if gain > _CLEAR and task.n_rows > len(task.names) and not sought & {"hidden", "same_step"}:
        remedy = "AutoGraphEM and graphem discover look for both"
        if fitted.automatic:
            remedy = "hidden='auto' and same_step=True look for them"
        yield (
            "The series move together within a step, which hints at a hidden common driver, or at "
            f"links faster than the sampling. This graph shows neither; {remedy}."
        )


def _too_few_rows(task: Task) -> Iterator[str]:
    if (N := len(task.names) - len(task.aside)) > 2 * task.n_rows:
        yield (
            f"{count(task.n_rows, 'row')} cannot tell which of {N:,} series is the source of "
            "another. Choose fewer series, or add runs."
        )


def _too_dense(fitted: Fitted) -> Iterator[str]:
    N, pairs = len(fitted.names) - len(fitted.aside), int(fitted.pairs.sum())
    selects = fitted.terms.probabilities is not None or fitted.weight is not None
    if selects and pairs > N * max(_DENSE * (N - 1), _MANY_SOURCES):
        yield (
            f"it links {100 * pairs / N / (N - 1):.0f} % of all pairs. That is the usual sign of "
            "something that the model lacks, such as a common driver or a nonlinear law."
        )


def _pattern(task: Task, choice: Choice) -> Iterator[str]:
    """Ljung and Box's test on the one-step errors of each series, with a floor on the size."""
    products, counts = np.zeros((2, _LAGS + 1, len(task.names)))
    for errors in _errors(task, choice):
        seen, errors = ~np.isnan(errors), np.clip(np.nan_to_num(errors), -3, 3)
        for lag in range(min(_LAGS + 1, len(errors))):
            products[lag] += np.sum(errors[lag:] * errors[: len(errors) - lag], 0)
            counts[lag] += np.sum(seen[lag:] & seen[: len(errors) - lag], 0)
    means = products / np.maximum(counts, 1)
    squares = (means[1:] / np.maximum(means[0], 1e-12)) ** 2
    sure = np.sum(counts[1:] * squares, 0) > chdtri(_LAGS, 1e-4)
    failed = np.flatnonzero(sure & (squares.sum(0) > _PATTERN)).tolist()
    if 3 * len(failed) >= len(task.names) - len(task.aside):
        yield (
            f"a clear pattern is left in the prediction errors of "
            f"{listed([task.names[j] for j in failed])}. Edges may stand in for what the model "
            "lacks, such as more lags, a cycle that changes, or a nonlinear law."
        )


def _errors(task: Task, choice: Choice) -> Iterator[Array]:
    """The one-step errors of the first rows, of about one size. A huge filter gives none."""
    model, size = choice.model, choice.model.transition.shape[1]
    exact = model.n_states == model.n_obs and not model.observation_covariance.any()
    left = _ENOUGH_ROWS if exact else min(_ENOUGH_ROWS, _WORK // size**3)
    # A small table is done before the compiled filter has loaded, let alone compiled.
    estep = "auto" if task.n_rows <= 1000 else MANY_PASSES
    for i, run in enumerate(task.runs):
        if left <= _LAGS:
            return
        y, u = (
            run[:left],
            with_history(task.inputs[i][:left], model.n_lags) if task.inputs else None,
        )
        if exact:
            errors = _plain_errors(model, y, u)
        else:
            errors = smooth(model, y, inputs=u, estep=estep, covariances=False).residuals
        yield errors * np.sqrt(task.row_weights[i][:left, None]) if task.row_weights else errors
        left -= len(run)


def _plain_errors(model: StateSpaceModel, y: Array, u: Array | None) -> Array:
    """Those of series that are seen exactly. There is none where a source has a gap."""
    past, gaps = (
        with_history(x, model.n_lags)[:, y.shape[1] :]
        for x in (np.nan_to_num(y), np.isnan(y) * 1.0)
    )
    errors = y - past @ model.transition.T - (0 if u is None else u @ model.transition_input.T)
    errors[gaps @ np.abs(model.transition.T) > 0] = errors[: model.n_lags] = np.nan
    return np.asarray(errors / noise_scales(model))
