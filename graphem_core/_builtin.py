"""Registers the built-in E-steps, model and updates, as any plugin would."""

import numpy as np

from graphem_core._checks import Factories, check_count, check_number
from graphem_core._hooks import hookimpl
from graphem_core._kalman.auto import AutoEStep, SteadyStateEStep
from graphem_core._kalman.compiled import CompiledEStep
from graphem_core._kalman.plain import PlainEStep
from graphem_core._model import StateSpaceModel
from graphem_core._noise import Covariance
from graphem_core._precision import SparsePrecision


def noisy_var(
    n_series: int, lags: int = 1, state_variance: float = 1.0, measurement_variance: float = 1.0
) -> StateSpaceModel:
    """A vector autoregression, seen directly through white noise of known variance."""
    identity = np.eye(check_count("n_series", n_series))
    return StateSpaceModel(
        transition=0.5 * np.eye(n_series, n_series * check_count("lags", lags)),
        transition_covariance=check_number("state_variance", state_variance) * identity,
        observation_covariance=check_number("measurement_variance", measurement_variance)
        * identity,
    )


def full() -> Covariance:
    """Any covariance: the series' noises may be correlated."""
    return Covariance("full")


def diagonal() -> Covariance:
    """Independent noises, each with its own variance."""
    return Covariance("diagonal")


def scalar() -> Covariance:
    """Independent noises with one variance."""
    return Covariance("scalar")


@hookimpl
def graphem_esteps() -> Factories:
    return {
        "auto": AutoEStep,
        "steady-state": SteadyStateEStep,
        "compiled": CompiledEStep,
        "plain": PlainEStep,
    }


@hookimpl
def graphem_models() -> Factories:
    return {"noisy-var": noisy_var}


@hookimpl
def graphem_updates() -> Factories:
    return {
        "full": full,
        "diagonal": diagonal,
        "scalar": scalar,
        "sparse-precision": SparsePrecision,
    }
