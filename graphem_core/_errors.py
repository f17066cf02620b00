"""The errors and warnings that GraphEM raises."""

import importlib
import sys
import warnings
from types import ModuleType


class GraphEMError(Exception):
    """Base class of every error that GraphEM raises on purpose."""


class InputError(GraphEMError, ValueError):
    """An argument or a file cannot be used. The message names it and says what would work."""


class RefusalError(InputError):
    """A solver, an E-step or an update declines a problem that another might take."""


class ShapeError(InputError):
    """A prior does not suit a transition of this shape."""


class NumericalError(GraphEMError, ArithmeticError):
    """A computation left the range or the precision of floating point."""


class PluginError(GraphEMError):
    """A plugin is broken or ambiguous, or an optional package is not installed."""


class GraphEMWarning(UserWarning):
    """Base class of every warning that GraphEM gives."""


class ConvergenceWarning(GraphEMWarning):
    """An iteration stopped before it reached its tolerance."""


class IdentifiabilityWarning(GraphEMWarning):
    """Other values of what was learned would explain the data just as well."""


def warn(message: str, category: type[GraphEMWarning] = GraphEMWarning) -> None:
    """Give a warning that points at the caller's line, however deep in GraphEM it arises."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("graphem_"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PluginError(
            f"{purpose} needs {module}, which is in the extra '{extra}'; "
            f"run pip install '.[{extra}]' in a clone of GraphEM, or pip install {module}."
        ) from error
