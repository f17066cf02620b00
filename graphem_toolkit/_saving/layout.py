"""What writing and reading a model agree on.

Every key is spelt out, and none is taken from a class, so that no refactoring changes the format.
"""

import hashlib
import math
from collections.abc import Hashable, Iterator
from typing import Any

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._result.fitted import Fitted

MODEL_FILE = "model.json"
FORMAT, VERSION = "graphem-model", 3
ESTIMATORS = ("GraphEM", "AutoGraphEM")

ARRAYS = (
    "transition",
    "transition_covariance",
    "transition_offset",
    "observation",
    "observation_covariance",
    "observation_offset",
    "initial_mean",
    "initial_covariance",
)
_POINT = {"weight": float, "n_edges": int, "log_likelihood": float, "criterion": float}
# The keys under `fit` that every version has, with their forms for `Node.read`. Each holds the
# result's attribute of that name.
FIT = {
    "noise": str,
    "noise_criteria": {str: float},
    "weight": (float, None),
    "criterion": str,
    "path": [_POINT],
    "loss_history": [float],
    "converged": bool,
    "message": str,
    "n_steps": [int],
    "notes": [str],
    "warnings": [str],
}
# Those that the first release did not write.
DESCRIPTION = ("scales", "aside", "measurement_shares", "approximate")
# The options of `read_series` that a saved model holds, with their forms.
READING = {
    "time": str,
    "run": str,
    "columns": str,
    "missing": [str],
    "encoding": str,
    "separator": str,
    "decimal": str,
    "date_order": str,
    "header": bool,
    "skip": int,
    "sheet": str,
    "blank_rows": str,
    "names": str,
    "values": str,
    "across": bool,
    "header_rows": int,
    "variable": str,
}


@attrs.frozen(eq=False)
class Recipe:
    """How `graphem fit` got from files to the estimator's data."""

    reading: dict[str, Any] = attrs.Factory(dict)
    preparation: Preparation = attrs.Factory(Preparation)


def plain_name(name: Hashable | list[Any]) -> Any:
    """The name of a series, or a list of them, as JSON can hold it."""
    if isinstance(name, tuple | list):
        return [plain_name(part) for part in name]
    if isinstance(name, np.generic) and name.dtype.kind in "biufU":
        return plain_name(name.item())
    if name is None or isinstance(name, str | int):
        return name
    if isinstance(name, float) and math.isfinite(name):
        return name
    raise InputError(
        f"The series {name!r} has a {type(name).__name__} as its name, which cannot be saved; "
        "name the columns with text or numbers, and fit again."
    )


def guarded(fitted: Fitted, document: dict[str, Any]) -> list[Array]:
    """What the checksum covers after the model's eight arrays, from version 2."""
    adjustments, terms = document["adjustments"] or {}, document.get("terms", {})
    applied, curves = (
        np.fromiter(_numbers(part), float)
        for part in (adjustments.get("applied"), terms.get("curves"))
    )
    arrays = [fitted.model.transition_input, fitted.inputs.means, applied]
    contexts = fitted.contexts
    graphs = [*(contexts.graphs or ()), *(contexts.departures or ())] if contexts else []
    if terms or document.get("findings"):
        return [*arrays, fitted.terms.structure, fitted.terms.shock_covariance, curves, *graphs]
    return arrays if adjustments else []


def _numbers(value: Any) -> Iterator[float]:
    if isinstance(value, dict | list):
        for part in value if isinstance(value, list) else map(value.get, sorted(value)):
            yield from _numbers(part)
    elif isinstance(value, int | float):
        yield value


def checksum(arrays: list[Array], month_means: Array | None) -> str:
    """SHA-256 of the numbers that predictions rest on. It does not depend on their spelling."""
    digest = hashlib.sha256()
    for array in arrays if month_means is None else [*arrays, month_means]:
        digest.update(np.asarray(array + 0.0, "<f8").tobytes())  # adding zero turns -0 into 0
    return digest.hexdigest()
