"""A transition that depends on a known context, such as a group, a condition or a period."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from graphem_core import _errors
from graphem_core._checks import Array, is_several
from graphem_core._em import FitResult, fit
from graphem_core._errors import ConvergenceWarning, InputError, RefusalError
from graphem_core._estep import guard
from graphem_core._inference import e_step
from graphem_core._kalman import plain, switching
from graphem_core._learning import Learn
from graphem_core._model import StateSpaceModel, check_model_argument, driven
from graphem_core._mstep import Priors
from graphem_core._registry import resolve
from graphem_core._sequences import as_inputs, as_sequences
from graphem_core._solver import MStepSolver
from graphem_core._statistics import EStep, Statistics, total
from graphem_core._update import COVARIANCES

Labels = NDArray[np.intp]


def context_statistics(
    models: Sequence[StateSpaceModel],
    y: Any,
    contexts: Any,
    estep: str | EStep = "auto",
    *,
    inputs: Any = None,
) -> list[Statistics]:
    """Compute the statistics of each context's rows, where each context has a model of its own.

    They are exact, and their log-likelihoods add up to that of all the data. Their `means` and
    `initial_means` have an entry for each stretch of rows in that context, in the order of `y`.

    Parameters
    ----------
    models : list of StateSpaceModel
        One for each context, all of the same shapes and constant in time. A sequence starts from
        the initial state of its first row's model.
    y : (K, n_obs), or a list of those
    contexts : int or (K,) of ints, or a list with one of those for each sequence
        The context of a whole sequence, or of each of its rows, counted from 0.
    estep : EStep or a registered name
        It takes the sequences that stay in one context. The plain smoother takes the others.
    inputs : (K, n_inputs), or a list of those
    """
    if not isinstance(models, list | tuple) or not models:
        raise InputError("models is no list of models; pass one for each context.")
    for model in models:
        _check_constant(model)
    if len({(each.transition.shape, each.n_obs, each.n_inputs) for each in models}) > 1:
        raise InputError("models differ in shape; give them the same states, lags and inputs.")
    sequences = as_sequences(models[0], y)
    u = as_inputs(inputs, list(map(len, sequences)), models[0].n_inputs)
    labels = _as_labels(contexts if is_several(y) else [contexts], sequences)
    if (n := _count(labels)) != len(models):
        raise InputError(f"contexts has {n} contexts but there are {len(models)} models.")
    return _statistics(models, sequences, labels, resolve("estep", estep), u)


def fit_contexts(
    model: StateSpaceModel,
    y: Any,
    contexts: Any,
    priors: Priors = (),
    *,
    inputs: Any = None,
    learn: Learn = None,
    solver: str | MStepSolver = "auto",
    estep: str | EStep = "auto",
    tol: float = 1e-3,
    max_iter: int = 500,
) -> tuple[list[StateSpaceModel], FitResult]:
    """Learn by EM a transition that is A in context 0, and A + D_c in each further context c.

    That is a regression on the past times each context's indicator. So the M-step is the usual
    one, for the wide matrix ``[A D_1 ... D_{C-1}]``, and any prior and solver will do. An l1
    penalty on its last columns leaves only the few entries in which the contexts differ.

    Parameters
    ----------
    model : StateSpaceModel
        The start of every context. It must be constant in time.
    y, contexts, estep, inputs
        As in `context_statistics`.
    priors : list of Prior or of registered names
        They act on the wide matrix, of shape (N, C * N * p).
    learn : dict
        As in `fit`, for the two covariances alone. The contexts share them.
    solver, tol, max_iter
        As in `fit`.

    Returns
    -------
    models : list of StateSpaceModel
        One for each context.
    result : FitResult
        How EM ended. Its model has the wide matrix as its transition.
    """
    _check_constant(model)
    if isinstance(learn, Mapping) and (others := [key for key in learn if key not in COVARIANCES]):
        raise InputError(
            f"learn names {others[0]!r}, but beside transitions that depend on the context only "
            f"{' and '.join(COVARIANCES)} can be learned; learn it first with fit."
        )
    sequences = as_sequences(model, y)
    labels = _as_labels(contexts if is_several(y) else [contexts], sequences)
    u = as_inputs(inputs, list(map(len, sequences)), model.n_inputs)
    wide = StateSpaceModel(
        transition=np.pad(
            model.transition, [(0, 0), (0, (_count(labels) - 1) * model.transition.shape[1])]
        ),
        transition_covariance=model.transition_covariance,
        observation=model.observation,
        observation_covariance=model.observation_covariance,
    )
    method = _WideEStep(model, labels, resolve("estep", estep), u)
    options: dict[str, Any] = {"learn": learn, "solver": solver, "tol": tol, "max_iter": max_iter}
    result = fit(wide, sequences, priors, estep=method, n_jobs=1, warn=False, **options)
    if not result.converged:
        _errors.warn(f"EM {result.message}", ConvergenceWarning)
    return method.models(result.model), result


@attrs.frozen(eq=False)
class _WideEStep(EStep):
    """The statistics for the wide matrix: with d the row of the design, sums of d d' (x) phi."""

    start: StateSpaceModel
    labels: list[Labels]
    estep: EStep
    inputs: list[Array] | None

    @property
    def approximate(self) -> bool:
        return self.estep.approximate

    def models(self, wide: StateSpaceModel) -> list[StateSpaceModel]:
        first, *differences = np.hsplit(wide.transition, wide.n_lags // self.start.n_lags)
        noise = {name: getattr(wide, name) for name in COVARIANCES}
        transitions = [first, *(first + each for each in differences)]
        return [self.start._with(transition=each, **noise) for each in transitions]

    def statistics(self, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
        parts = _statistics(self.models(model), sequences, self.labels, self.estep, self.inputs)
        design = np.eye(len(parts))
        design[:, 0] = 1
        pairs = list(zip(design, parts, strict=True))
        return total(parts)._with(
            delta=sum(np.kron(d, part.delta) for d, part in pairs),
            phi=sum(np.kron(np.outer(d, d), part.phi) for d, part in pairs),
            means=None,
            initial_means=None,
        )


def _statistics(
    models: Sequence[StateSpaceModel],
    sequences: Sequence[Array],
    labels: Sequence[Labels],
    estep: EStep,
    inputs: Sequence[Array] | None,
) -> list[Statistics]:
    if not any(np.ptp(each) for each in labels):
        firsts, found = np.array([each[0] for each in labels]), []
        groups = np.split(np.argsort(firsts, kind="stable"), np.bincount(firsts).cumsum()[:-1])
        for model, places in zip(models, groups, strict=True):
            y, u = [sequences[i] for i in places], inputs and [inputs[i] for i in places]
            found.append(e_step(model, y, estep, inputs=u, keep_means=True, n_jobs=1))
        return found
    if estep.approximate:
        raise RefusalError(
            f"estep {type(estep).__name__} is approximate, and cannot follow a context that "
            "changes within a sequence; cut the sequences at the changes, or use estep='auto'."
        )
    parts: list[list[Statistics]] = [[] for _ in models]
    for i, (y_i, own) in enumerate(zip(sequences, labels, strict=True)):
        plain.require_room(models[0], len(y_i))
        spans = list(_stretches(own))
        stretches = [
            (driven(models[c], len(y_i), inputs[i][rows] if inputs else None), y_i[rows])
            for c, rows in spans
        ]
        with guard(models[own[0]]):
            for (c, _), stats in zip(spans, switching.statistics(stretches), strict=True):
                parts[c].append(stats)
    return [total(each) for each in parts]


def _stretches(labels: Labels) -> Iterator[tuple[int, slice]]:
    starts = np.flatnonzero(np.diff(labels, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(labels)], strict=True):
        yield int(labels[start]), slice(start, stop)


def _check_constant(model: StateSpaceModel) -> None:
    check_model_argument(model)
    if model.n_steps is not None:
        raise InputError("model varies with time; with contexts, pass what varies as inputs.")


def _as_labels(contexts: Any, sequences: Sequence[Array]) -> list[Labels]:
    if not isinstance(contexts, list | tuple | np.ndarray) or len(contexts) != len(sequences):
        raise InputError(
            f"y has {len(sequences)} sequences; pass a list with the contexts of each."
        )
    labels = []
    for given, y in zip(map(np.asarray, contexts), sequences, strict=True):
        if given.dtype.kind not in "biu" or given.shape not in ((), (len(y),)) or given.min() < 0:
            raise InputError(
                f"contexts holds {given.dtype} of shape {given.shape} for a sequence of {len(y)} "
                "rows; pass one whole number from 0, or one for each row."
            )
        labels.append(np.broadcast_to(given.astype(np.intp), len(y)))
    return labels


def _count(labels: Sequence[Labels]) -> int:
    used = np.unique(np.concatenate(labels))
    if used[-1] >= len(used):
        empty = int(np.argmax(used != np.arange(len(used))))
        raise InputError(f"contexts has no row in context {empty}; number them 0, 1, 2 and so on.")
    return len(used)
