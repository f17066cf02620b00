"""Smoothed states and forecasts of a fitted model, with intervals."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from graphem_core import InputError
from graphem_core._checks import Array, check_number, require_memory
from graphem_toolkit._adjustments.predicting import shared_noise
from graphem_toolkit._result.nonlinear import final_state, overflow
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Run


class Estimate(NamedTuple):
    """A mean and the ends of its interval: DataFrames for a DataFrame, and arrays otherwise.

    Parameters
    ----------
    mean, lower, upper : (steps, series)
    """

    mean: Any
    lower: Any
    upper: Any


def check_level(level: float) -> float:
    """Check the coverage of an interval."""
    if not 0 < check_number("level", level) < 1:
        raise InputError(f"level is {level}; pass a share between 0 and 1, such as 0.9.")
    return level


def interval(means: Any, deviations: Any, level: float) -> Estimate:
    """That of normal variables with these means and standard deviations."""
    margin = ndtri((1 + check_level(level)) / 2) * deviations
    return Estimate(means, means - margin, means + margin)


def with_intervals(edges: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of edges with `lower` and `upper`, an interval for each weight, if it has `z`."""
    if "z" not in edges:
        return edges
    errors = edges["weight"] / edges["z"].replace(0, 1)
    _, lower, upper = interval(edges["weight"], errors.abs(), level)
    table = edges.assign(lower=lower, upper=upper)
    table.attrs["level"] = level
    return table


def smoothing(smoother: Smoother, run: Run, level: float, *, direct: bool) -> tuple[Any, ...]:
    """The states and the ends of their intervals, and then the `StateEstimates` behind them.

    Where the first states are the series themselves, `direct` takes those, with their means.
    """
    if smoother.varying:
        return tuple(smoother.stitched(run, lambda own: smoothing(own, run, level, direct=direct)))
    if predictor := smoother.predictor(run):
        return predictor.smooth(run.values, run.times, check_level(level))
    states, model = smoother.states(run), smoother.model
    N, offset = (model.n_obs, model.observation_offset) if direct else (model.n_states, 0)
    return *interval(states.means[:, :N] + offset, np.sqrt(states.variances[:, :N]), level), states


def drivers_run(smoother: Smoother, run: Run, names: Sequence[Hashable]) -> Any:
    """The expected course of the hidden drivers, which are the last states."""
    *_, states = smoothing(smoother, run, level=0.5, direct=False)  # any level will do
    return run.label(states.means[:, states.means.shape[1] - len(names) :], names)


def smooth_run(
    smoother: Smoother, run: Run, names: Sequence[Hashable], level: float, *, direct: bool
) -> Estimate:
    """The `smoothing`, with the labels of the run."""
    *parts, _ = smoothing(smoother, run, level, direct=direct)
    return Estimate(*(run.label(part, names) for part in parts))


def impute_run(smoother: Smoother, run: Run, columns: Sequence[Hashable]) -> Any:
    """The data, with each gap replaced by its expectation."""
    filled = run.label(smoother.stitched(run, lambda own: _filled(own, run)), columns)
    if run.readings is None:
        return filled
    # Readings that shared a step were averaged, and come back as they were.
    own = run.readings[list(columns)].to_numpy()
    return filled.where(np.isnan(own), own)


def _filled(smoother: Smoother, run: Run) -> Array:
    if predictor := smoother.predictor(run):
        return predictor.impute(run.values, run.times)
    model, y = smoother.model, run.values
    (K, m), states = y.shape, smoother.states(run).means
    H = model.observation.reshape(-1, m, model.n_states)[:K]
    signal = (H @ states[..., None])[..., 0] + model.observation_offset.reshape(-1, m)[:K]
    expected = signal + shared_noise(y - signal, model.observation_covariance)
    return np.where(np.isnan(y), expected, y)


def forecast_run(
    smoother: Smoother,
    run: Run,
    columns: Sequence[Hashable],
    n_steps: int,
    level: float,
    future: Array | None = None,
) -> Estimate:
    """The next observations, measurement noise included. `future` holds the inputs ahead."""
    if (model := smoother.model).n_steps is not None:
        raise InputError(
            "The model varies with time and ends with the data, so it cannot forecast; extend "
            "its arrays, add rows of NaN to the data, and smooth."
        )
    require_memory(8 * n_steps * model.n_obs, f"A forecast of n_steps={n_steps:,}")
    if predictor := smoother.predictor(run, n_steps, future):
        parts = predictor.forecast(run.values, run.times, n_steps, check_level(level))
    else:
        parts = interval(*_ahead(smoother, run, n_steps, future), level)
    if run.times is None:
        return Estimate(*parts)
    index = run.ahead(n_steps)
    return Estimate(*(pd.DataFrame(part, index=index, columns=columns) for part in parts))


def _last_state(smoother: Smoother, run: Run) -> tuple[Array, Array]:
    """Its mean and covariance. Rows that are seen exactly spare a large model the whole filter."""
    model, last = smoother.model, run.values[::-1][: smoother.model.n_lags]
    exact = np.array_equal(model.observation, np.eye(model.n_states)) and smoother.estep == "auto"
    complete = len(last) == model.n_lags and not np.isnan(last).any()
    if exact and complete and not model.observation_covariance.any():
        return (last - model.observation_offset).ravel(), np.zeros((last.size, last.size))
    return final_state(smoother.states(run))


def _ahead(smoother: Smoother, run: Run, n_steps: int, future: Array | None) -> tuple[Array, Array]:
    """The means and the standard deviations of the steps ahead, by the Kalman prediction."""
    (model, extra), (mean, P) = smoother.driven(run, n_steps, future), _last_state(smoother, run)
    T, H, N = model.companion, model.observation, model.n_states
    offsets = np.broadcast_to(model.transition_offset, (len(run.values) + n_steps, N))[-n_steps:]
    means, variances = np.empty((2, n_steps, model.n_obs))
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(n_steps):
            mean, P = T @ mean, T @ P @ T.T
            mean[:N] += offsets[k]
            P[:N, :N] += model.transition_covariance
            means[k] = H @ mean[:N] + model.observation_offset
            variances[k] = (H @ P[:N, :N] * H).sum(1) + np.diagonal(model.observation_covariance)
    if not np.isfinite(variances).all():
        raise overflow(model)
    return means, np.sqrt(np.maximum(variances + extra[-n_steps:], 0))
