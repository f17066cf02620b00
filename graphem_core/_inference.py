"""Filtering, smoothing and the E-step, as functions of a model and its observations."""

from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array, check_jobs, is_several
from graphem_core._estep import (
    choose_estep,
    guard,
    one_by_one,
    own_states,
    require_finite,
    run_estep,
)
from graphem_core._kalman import auto, compiled, plain, unknowns
from graphem_core._kalman.base import KalmanEStep, Request
from graphem_core._kalman.settled import Settled
from graphem_core._model import StateSpaceModel
from graphem_core._resources import blas_threads
from graphem_core._sequences import as_inputs, as_sequences
from graphem_core._statistics import EStep, StateEstimates, Statistics


def kalman_filter(model: StateSpaceModel, y: Any, *, inputs: Any = None) -> Any:
    """Estimate each state from the rows up to it.

    Return `StateEstimates`, or a list of them for a list of sequences.

    Parameters
    ----------
    model : StateSpaceModel
    y : (K, n_obs), or a list of those
        NaN, or a masked entry, is one missing value.
    inputs : (K, n_inputs), or a list of those
        The known inputs, for a model that takes any.
    """
    sequences, u = _data(model, y, inputs)
    plain.require_room(model, sum(map(len, sequences)))
    with blas_threads(model.transition.shape[1]), guard(model):
        results = [_in_full(*each, smoothed=False) for each in one_by_one(model, sequences, u)]
    return results if is_several(y) else results[0]


def smooth(
    model: StateSpaceModel,
    y: Any,
    *,
    inputs: Any = None,
    estep: str | EStep = "auto",
    covariances: bool = True,
) -> Any:
    """Estimate each state from all rows.

    Return `StateEstimates`, or a list of them for a list of sequences.

    Parameters
    ----------
    model : StateSpaceModel
    y : (K, n_obs), or a list of those
        NaN, or a masked entry, is one missing value.
    inputs : (K, n_inputs), or a list of those
        The known inputs, for a model that takes any.
    estep : EStep or a registered name
        One that defines `states` supplies the estimates.
    covariances : bool
        False keeps only the variances, and is much faster.
    """
    sequences, u = _data(model, y, inputs)
    method, n_rows = choose_estep(estep, model, sequences, u), sum(map(len, sequences))
    if covariances:
        plain.require_room(model, n_rows)
    built_in = method if isinstance(method, KalmanEStep) else auto.AutoEStep()
    kernel, results = built_in.uses_kernel(model, n_rows), []
    settled = Settled(model) if isinstance(built_in, auto.SteadyStateEStep) else None
    with blas_threads(model.transition.shape[1]), guard(model):
        for own, part in one_by_one(model, sequences, u):
            if states := own_states(method, own, part):
                states = _tidied(states, model, covariances)
            elif covariances:
                states = _in_full(own, part, smoothed=True)
            else:
                states = _in_brief(own, part, kernel, settled)
            require_finite(states.means, states.variances)
            results.append(states)
    return results if is_several(y) else results[0]


def e_step(
    model: StateSpaceModel,
    y: Any,
    estep: str | EStep = "auto",
    *,
    inputs: Any = None,
    keep_means: bool = False,
    n_jobs: int | None = None,
) -> Statistics:
    """Compute the statistics of the observations under the model.

    Parameters
    ----------
    model : StateSpaceModel
    y : (K, n_obs), or a list of those
        NaN, or a masked entry, is one missing value.
    estep : EStep or a registered name
    inputs : (K, n_inputs), or a list of those
        The known inputs, for a model that takes any.
    keep_means : bool
        Also keep the smoothed `means` of each sequence.
    n_jobs : int
        The joblib workers that share the sequences.
    """
    sequences, u = _data(model, y, inputs)
    check_jobs(n_jobs)
    method = choose_estep(estep, model, sequences, u)
    with blas_threads(model.transition.shape[1]):
        return run_estep(method, model, sequences, n_jobs, u, Request(means=keep_means))


def _data(model: StateSpaceModel, y: Any, inputs: Any) -> tuple[list[Array], list[Array] | None]:
    sequences = as_sequences(model, y)
    return sequences, as_inputs(inputs, list(map(len, sequences)), model.n_inputs)


def _in_full(model: StateSpaceModel, y: Array, *, smoothed: bool) -> StateEstimates:
    rows, N = list(plain.filter_rows(model, y)), model.n_states
    beliefs = [plain.initial_belief(model), *(row.belief for row in rows)]
    if smoothed:
        means, covariances, _ = plain.smooth_back(model, beliefs[:-1], beliefs[-1])
    else:
        means = np.array([belief.mean for belief in beliefs])
        covariances = np.array([belief.root @ belief.root.T for belief in beliefs])
    log_likelihood = float(sum(row.log_likelihood for row in rows))
    require_finite(means, covariances, log_likelihood)
    return StateEstimates(
        means[1:, :N],
        covariances[1:, :N, :N],
        log_likelihood,
        residuals=np.array([row.residual for row in rows]),
        final_mean=means[-1],
        final_covariance=covariances[-1],
    )


def _in_brief(
    model: StateSpaceModel, y: Array, kernel: bool, settled: Settled | None
) -> StateEstimates:
    found = settled and (unknowns.marginals(model, y) or settled.marginals(model, y))
    found = found or compiled.marginals(model, y, kernel=kernel)
    means, variances, residuals, last, log_likelihood = found
    return StateEstimates(
        means,
        None,
        log_likelihood,
        variances=variances,
        residuals=residuals,
        final_mean=last.mean,
        final_covariance=last.root @ last.root.T,
    )


def _tidied(states: StateEstimates, model: StateSpaceModel, covariances: bool) -> StateEstimates:
    """A plugin's states. With one lag, their last row is the final state."""
    if states.final_mean is None and model.n_lags == 1 and states.covariances is not None:
        states = attrs.evolve(
            states, final_mean=states.means[-1], final_covariance=states.covariances[-1]
        )
    return states if covariances else attrs.evolve(states, covariances=None)
