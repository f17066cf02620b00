"""State-space models, Kalman E-steps, the EM loop and plugin discovery."""

from graphem_core._contexts import context_statistics, fit_contexts
from graphem_core._discovery import PluginFailure, PluginInfo
from graphem_core._em import FitResult, fit
from graphem_core._errors import (
    ConvergenceWarning,
    GraphEMError,
    GraphEMWarning,
    IdentifiabilityWarning,
    InputError,
    NumericalError,
    PluginError,
    RefusalError,
    ShapeError,
)
from graphem_core._hooks import hookimpl
from graphem_core._inference import e_step, kalman_filter, smooth
from graphem_core._model import StateSpaceModel
from graphem_core._mstep import feasible, m_step
from graphem_core._noise import Covariance
from graphem_core._precision import SparsePrecision
from graphem_core._prior import Entrywise, Prior
from graphem_core._problem import check_problem
from graphem_core._registry import (
    create,
    find_plugin,
    list_plugins,
    plugin_failures,
    register,
    unregister,
)
from graphem_core._simulate import simulate
from graphem_core._solver import MStepProblem, MStepResult, MStepSolver
from graphem_core._statistics import EStep, StateEstimates, Statistics
from graphem_core._update import Update

__all__ = [
    "ConvergenceWarning",
    "Covariance",
    "EStep",
    "Entrywise",
    "FitResult",
    "GraphEMError",
    "GraphEMWarning",
    "IdentifiabilityWarning",
    "InputError",
    "MStepProblem",
    "MStepResult",
    "MStepSolver",
    "NumericalError",
    "PluginError",
    "PluginFailure",
    "PluginInfo",
    "Prior",
    "RefusalError",
    "ShapeError",
    "SparsePrecision",
    "StateEstimates",
    "StateSpaceModel",
    "Statistics",
    "Update",
    "check_problem",
    "context_statistics",
    "create",
    "e_step",
    "feasible",
    "find_plugin",
    "fit",
    "fit_contexts",
    "hookimpl",
    "kalman_filter",
    "list_plugins",
    "m_step",
    "plugin_failures",
    "register",
    "simulate",
    "smooth",
    "unregister",
]
