"""Smoothed states and forecasts of a fitted model, with intervals."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from graphem_core import InputError, NumericalError
from graphem_core._checks import Array, check_number, require_memory
from graphem_toolkit._reading import future_index
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Run


class Estimate(NamedTuple):
    """A mean and the ends of its interval: DataFrames for a DataFrame, and arrays otherwise."""

    mean: Any
    lower: Any
    upper: Any


def check_level(level: float) -> float:
    """Check the coverage of an interval."""
    if not 0 < check_number("level", level) < 1:
        raise InputError(f"level is {level}; pass a share between 0 and 1, such as 0.9.")
    return level


def _with_interval(means: Array, variances: Array, level: float) -> tuple[Array, Array, Array]:
    margin = ndtri((1 + check_level(level)) / 2) * np.sqrt(variances)
    return means, means - margin, means + margin


def smooth_run(
    smoother: Smoother, run: Run, names: Sequence[Hashable], level: float, *, direct: bool
) -> Estimate:
    """The states. Where they are the series themselves, `direct` puts the means back."""
    posterior = smoother.states(run.values)
    means = posterior.means + smoother.model.observation_offset if direct else posterior.means
    parts = _with_interval(means, posterior.variances, level)
    return Estimate(*(run.label(part, names) for part in parts))


def impute_run(smoother: Smoother, run: Run, columns: Sequence[Hashable]) -> Any:
    """The data, with each gap replaced by its expectation."""
    model, y, gaps = smoother.model, run.values, np.isnan(run.values)
    (K, m), states = y.shape, smoother.states(y).means
    H = model.observation.reshape(-1, m, model.n_states)[:K]
    signal = (H @ states[..., None])[..., 0] + model.observation_offset.reshape(-1, m)[:K]
    filled, noise = np.where(gaps, signal, y), model.observation_covariance
    if np.any(noise * (1 - np.eye(m))):
        # Shared measurement noise shows in the rest of the row.
        for k in np.flatnonzero(gaps.any(1) & ~gaps.all(1)):
            R, seen = noise[k] if noise.ndim == 3 else noise, ~gaps[k]
            used = seen & (np.diagonal(R) > 0)
            scale = np.sqrt(np.diagonal(R)[used])
            correlation = R[used][:, used] / np.outer(scale, scale)
            pull = np.linalg.lstsq(correlation, (y[k] - signal[k])[used] / scale)[0] / scale
            filled[k, ~seen] += R[~seen][:, used] @ pull
    return run.label(filled, columns)


def forecast_run(
    smoother: Smoother, run: Run, columns: Sequence[Hashable], n_steps: int, level: float
) -> Estimate:
    """The next observations, measurement noise included."""
    if (model := smoother.model).n_steps is not None:
        raise InputError(
            "The model varies with time and ends with the data, so it cannot forecast; extend "
            "its arrays, add rows of NaN to the data, and smooth."
        )
    require_memory(8 * n_steps * model.n_obs, f"A forecast of n_steps={n_steps:,}")
    posterior = smoother.states(run.values)
    mean, P = posterior.final_mean, posterior.final_covariance
    if mean is None or P is None:
        raise InputError(
            "The fit's approximate E-step gives no final_mean and final_covariance in its states, "
            "so there is nothing to forecast from; add rows of NaN to the data, and smooth."
        )
    T, H, N = model.companion, model.observation, model.n_states
    means, variances = np.empty((2, n_steps, model.n_obs))
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(n_steps):
            mean, P = T @ mean, T @ P @ T.T
            mean[:N] += model.transition_offset
            P[:N, :N] += model.transition_covariance
            means[k] = H @ mean[:N] + model.observation_offset
            variances[k] = (H @ P[:N, :N] * H).sum(1) + np.diagonal(model.observation_covariance)
    if not np.isfinite(variances).all():
        raise NumericalError(
            f"The forecast overflows, as the spectral radius is {model.spectral_radius:.3g}; "
            "use fewer steps, or fit with stable=True."
        )
    parts = _with_interval(means, variances, level)
    if run.arranged is None:
        return Estimate(*parts)
    index = future_index(run.arranged.frame.index, n_steps)
    return Estimate(*(pd.DataFrame(part, index=index, columns=columns) for part in parts))
