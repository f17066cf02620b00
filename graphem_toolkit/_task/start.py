"""The model that the fits start from: a known one, or a guess from the data."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from graphem_core import InputError, StateSpaceModel, create, find_plugin
from graphem_core._checks import Array
from graphem_toolkit._common.words import listed
from graphem_toolkit._runs.panel import Panel


def known_model(model: Any, panel: Panel) -> StateSpaceModel | None:
    """A registered factory learns the size of the data through `n_series` and `n_steps`."""
    if model is None:
        return None
    if isinstance(model, str):
        plugin, written = find_plugin("model", model)
        sizes = {"n_series": len(panel.names), "n_steps": max(map(len, panel.values))}
        wanted = {parameter.partition("=")[0] for parameter in plugin.parameters} - written.keys()
        model = create("model", model, **{key: sizes[key] for key in sizes if key in wanted})
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model is a {type(model).__name__}; pass a StateSpaceModel or a name.")
    check_sizes(model, panel)
    return model


def check_sizes(model: StateSpaceModel, panel: Panel) -> None:
    """Refuse data with other columns than a model observes, or other rows than it varies over."""
    if len(panel.names) != model.n_obs:
        raise InputError(
            f"data has {len(panel.names)} columns ({listed(panel.names)}) but model observes "
            f"{model.n_obs}; pass one column for each row of its observation matrix."
        )
    if model.n_steps not in (None, longest := max(map(len, panel.values))):
        raise InputError(
            f"data has {longest} rows but the model varies with time for {model.n_steps} steps."
        )


def state_names(known: StateSpaceModel | None, columns: list[Hashable]) -> list[Hashable]:
    """The columns' own names, unless a known H mixes the states."""
    if known and (
        known.n_states != len(columns) or np.any(known.observation * (1 - np.eye(len(columns))))
    ):
        return [f"state{i + 1}" for i in range(known.n_states)]
    return columns


def more_lags(model: StateSpaceModel, lags: int) -> StateSpaceModel:
    """Add lags with no effect, where more are asked for than a known model has."""
    N, extra = model.n_states, lags - model.n_lags
    if extra <= 0:
        return model
    covariance = np.kron(np.eye(lags), model.initial_covariance[-N:, -N:])
    covariance[: -extra * N, : -extra * N] = model.initial_covariance
    return model.replace(
        transition=np.pad(model.transition, [(0, 0), (0, extra * N)]),
        initial_mean=np.r_[model.initial_mean, np.tile(model.initial_mean[-N:], extra)],
        initial_covariance=covariance,
    )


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
