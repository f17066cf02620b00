"""The saved model. docs/model-format.md is its contract."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from graphem_core import InputError
from graphem_core._checks import warn
from graphem_toolkit._common.atomic import write_file
from graphem_toolkit._saving.decode import read_model
from graphem_toolkit._saving.encode import model_text
from graphem_toolkit._saving.layout import MODEL_FILE, Recipe
from graphem_toolkit._task.settings import Settings

# The estimators are imported on use, so that the commands start without scikit-learn.
if TYPE_CHECKING:
    from graphem_toolkit._estimator.estimator import GraphEM

__all__ = ["MODEL_FILE", "Recipe", "load_model", "model_text", "read_model", "save_model"]


def save_model(estimator: "GraphEM", path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator as JSON. A failure leaves an earlier file whole.

    Parameters
    ----------
    estimator : GraphEM
    path : str or Path
        The file to write.
    """
    from graphem_toolkit._estimator.estimator import result_of

    fitted = result_of(estimator)
    # A loaded recipe belongs to the fit that it came with, and not to a later one.
    loaded, recipe = getattr(estimator, "_loaded", (None, Recipe()))
    text = model_text(fitted, recipe if loaded is estimator._result else Recipe())
    write_file("path", _as_path(path), text)


def load_model(path: str | os.PathLike[str]) -> "GraphEM":
    """Read a saved estimator.

    No code is run and no plugin is needed. Plugins appear in the parameters as text.

    Parameters
    ----------
    path : str or Path
        The file of `save_model`, or the file or the folder of `graphem fit`.
    """
    from graphem_toolkit._estimator.auto import AutoGraphEM
    from graphem_toolkit._estimator.estimator import GraphEM

    fitted, recipe = read_model(_as_path(path))
    kind = AutoGraphEM if fitted.estimator == "AutoGraphEM" else GraphEM
    estimator = kind(**fitted.settings.as_dict())
    estimator._adopt(attrs.evolve(fitted, settings=Settings.of(estimator)))
    estimator._loaded = estimator._result, recipe
    if recipe.preparation.description:
        warn(
            f"This model was fitted to {recipe.preparation.description}, and its methods take and "
            "give data in that form. `graphem forecast` and `graphem smooth` convert for you."
        )
    return estimator


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; pass the name of a file.")
    return Path(path)
