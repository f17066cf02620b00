"""Running any E-step: its consent, its inputs, its workers, and what it leaves to the built-in."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from itertools import chain

import attrs
import numpy as np

from graphem_core._checks import Array, surely_finite
from graphem_core._errors import NumericalError, PluginError, RefusalError
from graphem_core._kalman.auto import AutoEStep
from graphem_core._kalman.base import KalmanEStep, Request
from graphem_core._model import StateSpaceModel, driven
from graphem_core._moments import with_moments
from graphem_core._registry import resolve
from graphem_core._resources import blas_threads, n_workers, parallel_map, require_memory
from graphem_core._sequences import group
from graphem_core._statistics import EStep, StateEstimates, Statistics, in_order, total

Inputs = Sequence[Array] | None


def choose_estep(
    estep: str | EStep, model: StateSpaceModel, sequences: Sequence[Array], inputs: Inputs
) -> EStep:
    """Find the E-step, and make sure that it and this machine can take the problem."""
    method: EStep = resolve("estep", estep)
    require_consent(method, model, sequences, inputs)
    n, rows = model.transition.shape[1], sum(map(len, sequences))
    require_memory(100 * n**2 + 3 * rows * n, f"A model of {n:,} states over {rows:,} steps")
    return method


def require_consent(
    method: EStep, model: StateSpaceModel, sequences: Sequence[Array], inputs: Inputs
) -> None:
    """Ask the E-step about the models and sequences that it would be given."""
    if isinstance(method, KalmanEStep):
        return
    calls = [(model, sequences)]
    if inputs is not None:
        calls = [(own, [y]) for own, y in one_by_one(model, sequences, inputs)]
    for call in calls:
        if reason := method.refusal(*call):
            how = " (inputs reach it as offsets that vary with time)" if inputs else ""
            raise _refused(method, f"take this problem{how}: {reason}")


def _refused(method: EStep, what: str) -> RefusalError:
    return RefusalError(f"estep {type(method).__name__} cannot {what}; use estep='auto'.")


def one_by_one(
    model: StateSpaceModel, sequences: Sequence[Array], inputs: Inputs
) -> Iterator[tuple[StateSpaceModel, Array]]:
    """Each sequence, with a model that has the effects of its inputs in the offsets."""
    for place, y in enumerate(sequences):
        yield driven(model, len(y), inputs[place] if inputs else None), y


def run_estep(
    method: EStep,
    model: StateSpaceModel,
    sequences: Sequence[Array],
    n_jobs: int | None,
    inputs: Inputs,
    request: Request,
) -> Statistics:
    """Run an E-step on checked arguments. The result is finite, and has what was requested."""
    count = n_workers(n_jobs) if len(sequences) > 1 else 1
    if count > 1 and len(alike := group(sequences)) > 1:
        # One share for each worker, since many short runs cost far less in one call.
        groups = [list(chain(*alike[i::count])) for i in range(min(count, len(alike)))]
        shares = (
            ([sequences[i] for i in places], inputs and [inputs[i] for i in places])
            for places in groups
        )
        work = functools.partial(_in_worker, method, model, request)
        return in_order(parallel_map(work, shares, n_jobs), groups)
    needed = request._replace(means=request.means or request.moments)
    with guard(model):
        if isinstance(method, KalmanEStep):
            stats = method.run(model, sequences, inputs, needed)
        elif inputs is None and not needed.means:
            stats = _ask(method, model, sequences)
        else:
            each = one_by_one(model, sequences, inputs)
            stats = total(_completed(method, own, y, needed) for own, y in each)
        require_finite(stats.psi, stats.delta, stats.phi, stats.omega, stats.log_likelihood)
        if request.moments:
            stats = with_moments(stats, model, sequences, inputs, request.noise_state)
    unwanted = [] if request.noise_state else ["noise_state"]
    unwanted += [] if request.means else ["means", "initial_means"]
    dropped = {name: None for name in unwanted if getattr(stats, name) is not None}
    return stats._with(**dropped) if dropped else stats


def _in_worker(
    method: EStep, model: StateSpaceModel, request: Request, share: tuple[Sequence[Array], Inputs]
) -> Statistics:
    with blas_threads(model.transition.shape[1]):
        return run_estep(method, model, share[0], 1, share[1], request)


def _ask(method: EStep, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
    stats = method.statistics(model, sequences)
    if not isinstance(stats, Statistics):
        found = type(stats).__name__
        raise PluginError(f"estep {type(method).__name__} returned a {found}, not Statistics.")
    return stats


def _completed(method: EStep, model: StateSpaceModel, y: Array, request: Request) -> Statistics:
    """A plugin's statistics of one sequence, with whatever else is requested and can be had."""
    stats = _ask(method, model, [y])
    whole = stats.means is not None and np.shape(stats.means[0]) == (len(y), model.n_states)
    if request.moments:
        lacking = [] if whole and stats.initial_means else ["means", "initial_means"]
        lacking += ["noise_state"] if request.noise_state and stats.noise_state is None else []
        if lacking and method.approximate:
            raise _refused(
                method,
                "serve to learn H, an input matrix or an offset: it is approximate, and its "
                f"Statistics lack {' and '.join(lacking)}",
            )
        # An exact E-step may work on observations that it has transformed, unaware of noise_state.
        if not lacking and (method.approximate or not request.noise_state):
            return stats
    elif whole or not request.means:
        return stats
    elif states := own_states(method, model, y):
        return attrs.evolve(stats, means=(states.means,), initial_means=None)
    exact = AutoEStep().run(model, [y], None, request)
    return attrs.evolve(
        stats, means=exact.means, initial_means=exact.initial_means, noise_state=exact.noise_state
    )


def own_states(method: EStep, model: StateSpaceModel, y: Array) -> StateEstimates | None:
    """The E-step's smoothed states, or None where the built-in smoother may stand in."""
    states = method.states(model, y)
    if states is None:
        if method.approximate:
            raise _refused(method, "give smoothed states: it is approximate, and defines no states")
        return None
    shape = len(y), model.n_states
    if not isinstance(states, StateEstimates) or not (
        np.shape(states.means) == np.shape(states.variances) == shape
    ):
        raise PluginError(
            f"states of estep {type(method).__name__} must return StateEstimates with means and "
            f"variances of shape {shape}."
        )
    return states


def require_finite(*arrays: Array | float) -> None:
    """Within `guard`, refuse an overflow."""
    if not all(surely_finite(array) or np.isfinite(array).all() for array in arrays):
        raise FloatingPointError


@contextlib.contextmanager
def guard(model: StateSpaceModel) -> Iterator[None]:
    """Turn every way in which the recursions can break down into one error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise NumericalError(
            "The Kalman recursions overflow for this model and data (transition has spectral "
            f"radius {model.spectral_radius:.3g}); use a stable transition, or rescale y."
        ) from error
