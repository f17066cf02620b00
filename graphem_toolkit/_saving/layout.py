"""What writing and reading a model agree on.

Every key is spelt out, and none is taken from a class, so that no refactoring changes the format.
"""

import hashlib
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.preparation import Preparation

MODEL_FILE = "model.json"
FORMAT, VERSION = "graphem-model", 2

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
POINT = ("weight", "n_edges", "log_likelihood", "criterion")


@attrs.frozen(eq=False)
class Recipe:
    """How `graphem fit` got from files to the estimator's data."""

    reading: dict[str, Any] = attrs.Factory(dict)
    preparation: Preparation = attrs.Factory(Preparation)


def checksum(arrays: list[Array], month_means: Array | None) -> str:
    """SHA-256 of the numbers that predictions rest on. It does not depend on their spelling."""
    digest = hashlib.sha256()
    for array in arrays if month_means is None else [*arrays, month_means]:
        digest.update(np.asarray(array + 0.0, "<f8").tobytes())  # adding zero turns -0 into 0
    return digest.hexdigest()
