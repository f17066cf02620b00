"""From a file to a result. Nothing in the file is trusted."""

import json
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._common.node import NULL, Node
from graphem_toolkit._reading import blaming
from graphem_toolkit._result.fitted import Fitted, measurement_shares, noise_scales
from graphem_toolkit._saving.contexts import decode_contexts
from graphem_toolkit._saving.extras import decode_inputs, decode_preprocessing, with_timeline
from graphem_toolkit._saving.layout import (
    ARRAYS,
    DESCRIPTION,
    ESTIMATORS,
    FIT,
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
    fitted = with_timeline(_fitted(root, _model(root["model"])), root)
    preparation, reading = root["preparation"], root["reading"]
    given = preparation["month_means"]
    means = None if given.value is None else given.array((12, len(fitted.columns)))
    arrays = [root["model"][key].array() for key in ARRAYS]
    arrays += guarded(fitted, root.value) if root.short else []
    if root["checksum"].of(str, NULL) not in (None, checksum(arrays, means)):
        raise InputError("its numbers do not match its checksum")
    options = reading.read({key: READING[key] for key in READING if key in reading.of(dict)})
    return fitted, Recipe(options, Preparation(preparation["difference"].of(bool), means))


def _model(node: Node) -> StateSpaceModel:
    keys = [*ARRAYS, *["transition_input"] * (node.short and "transition_input" in node.of(dict))]
    return StateSpaceModel(**{key: node[key].array() for key in keys})


def _fitted(root: Node, model: StateSpaceModel) -> Fitted:
    fit = root["fit"].read(FIT)
    if not fit["loss_history"]:
        raise InputError("fit.loss_history is empty")
    fit["loss_history"] = np.array(fit["loss_history"])
    fit["path"] = [Point(**point) for point in fit["path"]]
    estimator = root["estimator"].of(str) if "estimator" in root.value else ESTIMATORS[0]
    if estimator not in ESTIMATORS:
        raise InputError(f"estimator is not {' or '.join(ESTIMATORS)}")
    known = fit["noise"] == KNOWN
    N = len((series := _series(root, model, known))["names"])
    terms = decode_terms(root, N, model)
    return Fitted(
        **fit,
        **series,
        **terms,
        contexts=decode_contexts(root, terms["terms"], model.n_lags, len(fit["n_steps"])),
        **_description(root["fit"], model, N, known),
        suspected_noise=_suspected_noise(root["fit"], N, known),
        estimator=estimator,
        settings=_settings(root["settings"]),
        model=model,
    )


def _series(root: Node, model: StateSpaceModel, known: bool) -> dict[str, Any]:
    """The names, and what version 2 adds about them."""
    columns = _names(root["series"], model.n_obs)
    if not root.short:
        return {"columns": columns, "names": _names(root["states"], model.n_states)}
    inputs = decode_inputs(root["inputs"], columns, model)
    preprocessing = decode_preprocessing(root["adjustments"], columns)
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


def _description(fit: Node, model: StateSpaceModel, N: int, known: bool) -> dict[str, Any]:
    """What a result says beside its model. The first release did not write it down."""
    if fit.short or "scales" in fit.of(dict):
        scales, aside = fit["scales"].array((N,)), fit["aside"].read([int])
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
    return dict(zip(DESCRIPTION, (scales, aside, shares, approximate), strict=True))


def _suspected_noise(fit: Node, N: int, known: bool) -> Array | None:
    """Earlier releases did not keep it."""
    if fit.value.get("suspected_noise") is None:
        return None
    if known:
        raise InputError("fit.suspected_noise does not suit a known model")
    return fit["suspected_noise"].amounts(N)


def _names(node: Node, size: int) -> list[Hashable]:
    names: list[Hashable] = node.read([Hashable])
    if not len(names) == len(set(names)) == size:
        raise InputError(f"{node.place} does not hold {size} different names")
    return names


def _settings(node: Node) -> Settings:
    """The parameters that this GraphEM has. Only another fit uses them, and it checks them."""
    known = attrs.fields_dict(Settings)
    settings = {key: value for key, value in node.of(dict).items() if key in known}
    if isinstance(settings.get("model"), dict):
        settings["model"] = _model(node["model"])
    for key in ("required", "forbidden"):
        if settings.get(key) is not None:
            settings[key] = node[key].read([Hashable])
    if isinstance(settings.get("inputs"), list):
        settings["inputs"] = node["inputs"].read([Hashable])
    if isinstance(settings.get("transform"), list):
        pairs = node["transform"].read([Hashable])
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            raise InputError("settings.transform does not hold pairs")
        settings["transform"] = dict(pairs)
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
        pd.Index(node[key].read([Hashable]), tupleize_cols=False) for key in ("targets", "sources")
    )
    chances = node["probabilities"].array((len(targets), len(sources)))
    return pd.DataFrame(np.where(chances < 0, np.nan, chances), targets, sources)
