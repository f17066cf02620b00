"""From a result to the text of its file."""

import json
import math
import numbers
from collections.abc import Hashable
from importlib import metadata
from typing import Any

import numpy as np

from graphem_core import InputError, StateSpaceModel
from graphem_toolkit._common.plugins import written
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._saving.layout import ARRAYS, FORMAT, POINT, VERSION, Recipe, checksum
from graphem_toolkit._task.settings import PLUGIN_SETTINGS, Settings


def model_text(fitted: Fitted, recipe: Recipe) -> str:
    """Strict JSON in ASCII. Floats have the fewest digits that read back exactly."""
    means = recipe.preparation.month_means
    document = {
        "format": FORMAT,
        # A reader of version 1 would smooth any model as a Gaussian one.
        "version": VERSION if fitted.approximate else 1,
        "written_by": f"graphem-ssm {metadata.version('graphem-ssm')}",
        "series": [_name(name) for name in fitted.columns],
        "states": [_name(name) for name in fitted.names],
        "settings": _settings(fitted.settings),
        "reading": recipe.reading,
        "preparation": {"difference": recipe.preparation.difference, "month_means": means},
        "model": _model(fitted.model),
        "checksum": checksum([getattr(fitted.model, key) for key in ARRAYS], means),
        "fit": {
            "scores": fitted.scores,
            "noise": fitted.noise,
            "noise_criteria": fitted.noise_criteria,
            "weight": fitted.weight,
            "criterion": fitted.criterion,
            "path": [{key: getattr(point, key) for key in POINT} for point in fitted.path],
            "loss_history": fitted.loss_history,
            "converged": fitted.converged,
            "message": fitted.message,
            "scales": fitted.scales,
            "aside": fitted.aside,
            "measurement_shares": fitted.measurement_shares,
            "approximate": fitted.approximate,
            "n_steps": fitted.n_steps,
            "notes": fitted.notes,
            "warnings": fitted.warnings,
        },
    }
    return _laid_out(_plain(document), "\n") + "\n"


def _model(model: StateSpaceModel) -> dict[str, Any]:
    return {key: getattr(model, key) for key in ARRAYS}


def _name(name: Hashable) -> Any:
    if isinstance(name, tuple):
        return [_name(part) for part in name]
    if isinstance(name, np.generic) and name.dtype.kind in "biufU":
        return _name(name.item())
    if name is None or isinstance(name, str | int):
        return name
    if isinstance(name, float) and math.isfinite(name):
        return name
    raise InputError(
        f"The series {name!r} has a {type(name).__name__} as its name, which cannot be saved; "
        "name the columns with text or numbers, and fit again."
    )


def _settings(settings: Settings) -> dict[str, Any]:
    parameters, model, seed = settings.as_dict(), settings.model, settings.random_state
    if not isinstance(settings.priors, list | tuple | None):
        parameters["priors"] = [settings.priors]
    plugins = {key: written(kind, parameters[key]) for key, (kind, _) in PLUGIN_SETTINGS.items()}
    return (
        parameters
        | plugins
        | {
            "model": _model(model) if isinstance(model, StateSpaceModel) else model,
            "required": _edges(parameters["required"]),
            "forbidden": _edges(parameters["forbidden"]),
            "random_state": seed if isinstance(seed, numbers.Integral) else None,
        }
    )


def _edges(edges: Any) -> list[Any] | None:
    return None if edges is None else [_name(tuple(edge)) for edge in edges]


def _plain(value: Any) -> Any:
    """Python's own types. JSON has no infinity and no NaN, so those become text."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return value.tolist() if finite else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _laid_out(value: Any, newline: str) -> str:
    """One key, or one row of a matrix, on each line. `json.dumps` would give each number one."""
    inner = newline + " "
    if isinstance(value, dict) and value:
        lines = (f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
        return "{" + inner + f",{inner}".join(lines) + newline + "}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        lines = (json.dumps(item, allow_nan=False) for item in value)
        return "[" + inner + f",{inner}".join(lines) + newline + "]"
    return json.dumps(value, allow_nan=False)
