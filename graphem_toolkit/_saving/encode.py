"""From a result to the text of its file."""

import json
import math
import numbers
from collections.abc import Hashable, Mapping
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel
from graphem_toolkit._common.arrays import shortened
from graphem_toolkit._common.plugins import written
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._runs.grid import plain_step
from graphem_toolkit._saving.contexts import encode_contexts, plain_label
from graphem_toolkit._saving.extras import encode_extras
from graphem_toolkit._saving.layout import (
    ARRAYS,
    DESCRIPTION,
    FIT,
    FORMAT,
    VERSION,
    Recipe,
    checksum,
    guarded,
    plain_name,
)
from graphem_toolkit._saving.terms import encode_terms
from graphem_toolkit._saving.times import encode_timeline
from graphem_toolkit._task.settings import PLUGIN_SETTINGS, Settings, is_auto


def model_text(fitted: Fitted, recipe: Recipe) -> str:
    """Strict JSON in ASCII. Floats have the fewest digits that read back exactly."""
    means = recipe.preparation.month_means
    # A reader of version 1 would take any model for a Gaussian one of the series as they are.
    plain = fitted.terms.probabilities is None and not fitted.settings.switched_on()
    new = bool(fitted.approximate or fitted.rivals or not plain)
    extras = encode_extras(fitted) | encode_terms(fitted.terms, fitted.rivals) if new else {}
    extras |= encode_contexts(fitted.contexts) if new else {}
    model, stored = _model(fitted.model), shortened if new else np.asarray
    arrays = [*model.values(), *(guarded(fitted, _plain(extras)) if new else [])]
    if fitted.inputs.names:
        model["transition_input"] = fitted.model.transition_input
    keys = [*FIT, *DESCRIPTION, *["min_share", "n_esteps"] * new]
    document = {
        "format": FORMAT,
        "version": VERSION if new else 1,
        "written_by": f"graphem-ssm {metadata.version('graphem-ssm')}",
        "estimator": fitted.estimator,
        "series": plain_name(fitted.columns),
        "states": plain_name(fitted.names),
        "settings": _settings(fitted.settings, fitted.names),
        "reading": recipe.reading,
        "preparation": {"difference": recipe.preparation.difference, "month_means": means},
        "model": {key: stored(array) for key, array in model.items()},
        **encode_timeline(fitted.preprocessing.timeline),
        **extras,
        "checksum": checksum(arrays, means),
        "fit": {key: getattr(fitted, key) for key in keys}
        | {
            "path": [point._asdict() for point in fitted.path],
            "kurtosis": fitted.terms.kurtosis,
            "suspected_noise": fitted.suspected_noise,
            "scores": stored(fitted.terms.scores.reshape(len(fitted.names), -1)),
        },
    }
    return _laid_out(_plain(document), "\n") + "\n"


def _model(model: StateSpaceModel) -> dict[str, Any]:
    return {key: getattr(model, key) for key in ARRAYS}


def _settings(settings: Settings, names: list[Hashable]) -> dict[str, Any]:
    parameters, model, seed = settings.as_dict(), settings.model, settings.random_state
    if not isinstance(settings.priors, list | tuple | None):
        parameters["priors"] = [settings.priors]
    if isinstance(settings.baseline, set):
        parameters["baseline"] = sorted(settings.baseline, key=str)
    if not isinstance(settings.inputs, bool | None) and not is_auto(settings.inputs):
        parameters["inputs"] = plain_name(settings.input_names)
    if not isinstance(settings.terms, bool | None) and not is_auto(settings.terms):
        parameters["terms"] = settings.term_choices
    for key, (kind, _) in PLUGIN_SETTINGS.items():
        parameters[key] = written(kind, parameters[key])
    if isinstance(kinds := written("transform", settings.transform), Mapping):
        kinds = [[plain_name(name), kind] for name, kind in kinds.items()]
    for key in ("required", "forbidden"):
        if parameters[key] is not None:
            parameters[key] = plain_name([tuple(edge) for edge in parameters[key]])
    return parameters | {
        "transform": kinds,
        "by": plain_label(settings.by),
        "changes": plain_label(
            list(times) if pd.api.types.is_list_like(times := settings.changes) else times
        ),
        "step": plain_step(settings.step),
        "edge_priors": _edge_priors(settings.switched_on().get("edge_priors"), names),
        "model": _model(model) if isinstance(model, StateSpaceModel) else model,
        "random_state": seed if isinstance(seed, numbers.Integral) else None,
    }


def _edge_priors(given: Any, names: list[Hashable]) -> Any:
    if given is None:
        return None
    if isinstance(given, Mapping):
        return [[*plain_name(pair), float(chance)] for pair, chance in given.items()]
    table = given if isinstance(given, pd.DataFrame) else pd.DataFrame(given, names, names)
    return {
        "targets": plain_name(list(table.index)),
        "sources": plain_name(list(table.columns)),
        "probabilities": shortened(table.astype(float).fillna(-1).to_numpy()),
    }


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
