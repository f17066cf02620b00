"""From a file to a result. Nothing in the file is trusted."""

import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._estimator import GraphEM
from graphem_toolkit._reading import blaming
from graphem_toolkit._result.fitted import Fitted, measurement_shares, noise_scales
from graphem_toolkit._saving.layout import (
    ARRAYS,
    FORMAT,
    MODEL_FILE,
    VERSION,
    Recipe,
    checksum,
)
from graphem_toolkit._saving.reading import READING
from graphem_toolkit._selection import Point
from graphem_toolkit._task.noise import KNOWN
from graphem_toolkit._task.settings import Settings

_NULL = type(None)
_KINDS = {
    dict: "an object",
    list: "a list",
    str: "text",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    _NULL: "null",
}


@attrs.frozen
class _Node:
    """A value of the document, with its place for messages."""

    value: Any
    place: str = ""

    def __getitem__(self, key: str) -> "_Node":
        place = f"{self.place}.{key}".removeprefix(".")
        if key not in self.of(dict):
            raise InputError(f"{place} is missing")
        return _Node(self.value[key], place)

    def of(self, *kinds: type) -> Any:
        if type(self.value) not in kinds:
            raise InputError(f"{self.place} is not {' or '.join(_KINDS[kind] for kind in kinds)}")
        return self.value

    def entries(self) -> list["_Node"]:
        return [_Node(item, f"{self.place}[{i}]") for i, item in enumerate(self.of(list))]

    def list_of(self, kind: type) -> list[Any]:
        return [entry.of(kind) for entry in self.entries()]

    def number(self) -> float:
        return float(self.value if self.value in ("inf", "-inf", "nan") else self.of(float, int))

    def name(self) -> Hashable:
        if isinstance(self.value, list):
            return tuple(entry.name() for entry in self.entries())
        name: Hashable = self.of(str, int, float, bool, _NULL)
        return name

    def array(self, shape: tuple[int, ...] | None = None) -> Array:
        try:
            array = np.array(self.of(list), dtype=float)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if not np.isfinite(array).all():
            raise InputError(f"{self.place} is not an array of finite numbers")
        if shape not in (None, array.shape):
            raise InputError(f"{self.place} has shape {array.shape}, not {shape}")
        return array


def read_model(path: Path) -> tuple[Fitted, Recipe]:
    """Read a model file, or the one in a folder of results."""
    with blaming(str(path)):
        path = path / MODEL_FILE if path.is_dir() else path
    with blaming(str(path)):
        root = _document(path.read_bytes())
        try:
            return _decode(root)
        except (InputError, OverflowError, RecursionError) as error:
            raise _damaged(str(error).partition(";")[0].rstrip(".")) from None


def _damaged(why: str) -> InputError:
    return InputError(f"the saved model is damaged ({why}); restore it from a copy, or fit again.")


def _document(content: bytes) -> _Node:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in content[:1000]:
            raise _damaged(f"it is cut short, or is not JSON: {error}") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            f"this is not a saved model; pass the {MODEL_FILE} that graphem fit wrote, or a file "
            "from save_model."
        )
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise _damaged("it has no valid version")
    if version > VERSION:
        raise InputError(
            f"the model has format version {version}, which is newer than this GraphEM reads "
            f"(up to {VERSION}); upgrade graphem-ssm."
        )
    return _Node(document)


def _decode(root: _Node) -> tuple[Fitted, Recipe]:
    fitted = _fitted(root, _model(root["model"]))
    preparation, reading = root["preparation"], root["reading"]
    given = preparation["month_means"]
    means = None if given.value is None else given.array((12, len(fitted.columns)))
    arrays = [root["model"][key].array() for key in ARRAYS]
    if root["checksum"].of(str, _NULL) not in (None, checksum(arrays, means)):
        raise InputError("its numbers do not match its checksum")
    options = {
        key: reading[key].list_of(str) if kind is list else reading[key].of(kind)
        for key, kind in READING.items()
        if key in reading.of(dict)
    }
    return fitted, Recipe(options, Preparation(preparation["difference"].of(bool), means))


def _model(node: _Node) -> StateSpaceModel:
    return StateSpaceModel(**{key: node[key].array() for key in ARRAYS})


def _fitted(root: _Node, model: StateSpaceModel) -> Fitted:
    fit = root["fit"]
    criteria, weight = fit["noise_criteria"], fit["weight"]
    if not (losses := [entry.number() for entry in fit["loss_history"].entries()]):
        raise InputError("fit.loss_history is empty")
    return Fitted(
        **_description(fit, model),
        settings=_settings(root["settings"]),
        columns=_names(root["series"], model.n_obs),
        names=_names(root["states"], model.n_states),
        model=model,
        scores=fit["scores"].array(model.transition.shape),
        noise=fit["noise"].of(str),
        noise_criteria={noise: criteria[noise].number() for noise in criteria.of(dict)},
        weight=None if weight.value is None else weight.number(),
        criterion=fit["criterion"].of(str),
        path=[_point(entry) for entry in fit["path"].entries()],
        loss_history=np.array(losses),
        converged=fit["converged"].of(bool),
        message=fit["message"].of(str),
        n_steps=fit["n_steps"].list_of(int),
        notes=fit["notes"].list_of(str),
        warnings=fit["warnings"].list_of(str),
    )


def _description(fit: _Node, model: StateSpaceModel) -> dict[str, Any]:
    """What a result says beside its model. The first release did not write it down."""
    N, known = model.n_states, fit["noise"].of(str) == KNOWN
    if "scales" in fit.of(dict):
        scales, aside = fit["scales"].array((N,)), fit["aside"].list_of(int)
        if scales.min() <= 0 or not set(aside) <= set(range(N)):
            raise InputError("fit.scales or fit.aside does not suit the model")
        shares = None if known else fit["measurement_shares"].array((N,))
    elif known:
        scales, aside, shares = noise_scales(model), [], None
    else:
        # A learned model starts from the spread of the data, and a column that was set aside has
        # no edge in, and all of that spread as its noise.
        scales = np.sqrt(np.diagonal(model.initial_covariance)[:N])
        if scales.min() <= 0 or model.observation_covariance.shape != (N, N):
            raise InputError("model is not one that a fit could have learned")
        unexplained = np.isclose(noise_scales(model) ** 2 / scales**2, 1)
        aside = np.flatnonzero(unexplained & ~model.transition.any(1)).tolist()
        shares = measurement_shares(model, scales)
    approximate = "approximate" in fit.of(dict) and fit["approximate"].of(bool)
    return {
        "scales": scales,
        "aside": aside,
        "measurement_shares": shares,
        "approximate": approximate,
    }


def _names(node: _Node, size: int) -> list[Hashable]:
    names = [entry.name() for entry in node.entries()]
    if not len(names) == len(set(names)) == size:
        raise InputError(f"{node.place} does not hold {size} different names")
    return names


def _point(node: _Node) -> Point:
    return Point(
        weight=node["weight"].number(),
        n_edges=node["n_edges"].of(int),
        log_likelihood=node["log_likelihood"].number(),
        criterion=node["criterion"].number(),
    )


def _settings(node: _Node) -> Settings:
    """The parameters that this GraphEM has. Only another fit uses them, and it checks them."""
    known = GraphEM().get_params(deep=False)
    settings = {key: value for key, value in node.of(dict).items() if key in known}
    if isinstance(settings.get("model"), dict):
        settings["model"] = _model(node["model"])
    for key in ("required", "forbidden"):
        if settings.get(key) is not None:
            settings[key] = [edge.name() for edge in node[key].entries()]
    return Settings(**known | settings)
