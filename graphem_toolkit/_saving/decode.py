"""From a file to a result. Nothing in the file is trusted."""

import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any, cast

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._common.node import NULL, Node
from graphem_toolkit._reading import blaming
from graphem_toolkit._result.fitted import Fitted, measurement_shares, noise_scales
from graphem_toolkit._saving.extras import decode_inputs, decode_preprocessing
from graphem_toolkit._saving.layout import (
    ARRAYS,
    ESTIMATORS,
    FORMAT,
    MODEL_FILE,
    READING,
    VERSION,
    Recipe,
    checksum,
    guarded,
)
from graphem_toolkit._saving.terms import decode_terms
from graphem_toolkit._selection import Point
from graphem_toolkit._task.noise import KNOWN
from graphem_toolkit._task.settings import Settings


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


def _document(content: bytes) -> Node:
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
    return Node(document, short=version > 1)


def _decode(root: Node) -> tuple[Fitted, Recipe]:
    fitted = _fitted(root, _model(root["model"]))
    preparation, reading = root["preparation"], root["reading"]
    given = preparation["month_means"]
    means = None if given.value is None else given.array((12, len(fitted.columns)))
    arrays = [root["model"][key].array() for key in ARRAYS]
    arrays += guarded(fitted, root.value) if root.short else []
    if root["checksum"].of(str, NULL) not in (None, checksum(arrays, means)):
        raise InputError("its numbers do not match its checksum")
    options = {
        key: reading[key].list_of(str) if kind is list else reading[key].of(kind)
        for key, kind in READING.items()
        if key in reading.of(dict)
    }
    return fitted, Recipe(options, Preparation(preparation["difference"].of(bool), means))


def _model(node: Node) -> StateSpaceModel:
    keys = [*ARRAYS, *["transition_input"] * (node.short and "transition_input" in node.of(dict))]
    return StateSpaceModel(**{key: node[key].array() for key in keys})


def _fitted(root: Node, model: StateSpaceModel) -> Fitted:
    fit = root["fit"]
    criteria, weight = fit["noise_criteria"], fit["weight"]
    if not (losses := [entry.number() for entry in fit["loss_history"].entries()]):
        raise InputError("fit.loss_history is empty")
    estimator = root["estimator"].of(str) if "estimator" in root.value else ESTIMATORS[0]
    if estimator not in ESTIMATORS:
        raise InputError(f"estimator is not {' or '.join(ESTIMATORS)}")
    parts = _series(root, model)
    return Fitted(
        **parts,
        **decode_terms(root, len(parts["names"]), model),
        **_description(fit, model, len(parts["names"])),
        estimator=estimator,
        settings=_settings(root["settings"]),
        model=model,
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


def _series(root: Node, model: StateSpaceModel) -> dict[str, Any]:
    """The names, and what version 2 adds about them."""
    columns = _names(root["series"], model.n_obs)
    if not root.short:
        return {"columns": columns, "names": _names(root["states"], model.n_states)}
    inputs = decode_inputs(root["inputs"], columns, model)
    preprocessing = decode_preprocessing(root["adjustments"], columns)
    known = root["fit"]["noise"].of(str) == KNOWN
    N = model.n_states if known else model.n_obs
    learned = model.n_steps is None and np.array_equal(model.observation, np.eye(N, model.n_states))
    plain = not inputs.names and preprocessing.adjustments is None
    if not (plain if known else learned and model.n_states >= N):
        raise InputError("model is not one that a fit could have learned")
    return {
        "columns": columns,
        "names": _names(root["states"], N),
        "inputs": inputs,
        "preprocessing": preprocessing,
    }


def _description(fit: Node, model: StateSpaceModel, N: int) -> dict[str, Any]:
    """What a result says beside its model. The first release did not write it down."""
    known = fit["noise"].of(str) == KNOWN
    if fit.short or "scales" in fit.of(dict):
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


def _names(node: Node, size: int) -> list[Hashable]:
    names = [entry.name() for entry in node.entries()]
    if not len(names) == len(set(names)) == size:
        raise InputError(f"{node.place} does not hold {size} different names")
    return names


def _point(node: Node) -> Point:
    return Point(
        weight=node["weight"].number(),
        n_edges=node["n_edges"].of(int),
        log_likelihood=node["log_likelihood"].number(),
        criterion=node["criterion"].number(),
    )


def _settings(node: Node) -> Settings:
    """The parameters that this GraphEM has. Only another fit uses them, and it checks them."""
    known = attrs.fields_dict(Settings)
    settings = {key: value for key, value in node.of(dict).items() if key in known}
    if isinstance(settings.get("model"), dict):
        settings["model"] = _model(node["model"])
    for key in ("required", "forbidden"):
        if settings.get(key) is not None:
            settings[key] = [edge.name() for edge in node[key].entries()]
    if isinstance(settings.get("inputs"), list):
        settings["inputs"] = [entry.name() for entry in node["inputs"].entries()]
    if isinstance(settings.get("transform"), list):
        pairs = [entry.name() for entry in node["transform"].entries()]
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            raise InputError("settings.transform does not hold pairs")
        settings["transform"] = dict(cast(Any, pairs))
    if settings.get("edge_priors") is not None:
        settings["edge_priors"] = _edge_priors(node["edge_priors"])
    return Settings(**settings)


def _edge_priors(node: Node) -> Any:
    if isinstance(node.of(list, dict), list):
        rows = [entry.entries() for entry in node.entries()]
        if any(len(row) != 3 for row in rows):
            raise InputError(f"{node.place} does not hold a source, a target and a probability")
        return {(source.name(), target.name()): chance.number() for source, target, chance in rows}
    targets, sources = (
        pd.Index([entry.name() for entry in node[key].entries()], tupleize_cols=False)
        for key in ("targets", "sources")
    )
    chances = node["probabilities"].array((len(targets), len(sources)))
    return pd.DataFrame(np.where(chances < 0, np.nan, chances), targets, sources)
