"""What version 2 adds to a file: inputs, adjustments and findings. Reading trusts nothing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._common.arrays import shortened
from graphem_toolkit._common.node import Node
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.preprocessing import COLUMNS, Preprocessing
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._saving.layout import plain_name
from graphem_toolkit._saving.times import decode_times, encode_times
from graphem_toolkit._selection import Findings

# The arrays of the findings, with their axes: series, lags from 0, inputs, hidden drivers, and all.
_FINDINGS = {
    "weights": "NLN",
    "z": "NLN",
    "undirected": "NN",
    "probabilities": "NN",
    "shares": "NN",
    "scores": "NN",
    "weak": "NN",
    "echoes": "NN",
    "input_weights": "NLU",
    "input_z": "NLU",
    "loadings": "NLH",
    "loading_z": "NLH",
    "structure": "MLM",
    "shock_covariance": "MM",
}
_MASKS = ("undirected", "weak", "echoes")
_CELLS = {"run": int, "row": int, "kind": str, "detail": str}


def encode_extras(fitted: Fitted) -> dict[str, Any]:
    """The keys `inputs`, `adjustments` and `findings`. Each is null where the fit has none."""
    inputs, preprocessing, found = fitted.inputs, fitted.preprocessing, fitted.findings
    extras: dict[str, Any] = dict.fromkeys(["inputs", "adjustments", "findings"])
    if inputs.names:
        extras["inputs"] = {
            "names": [plain_name(name) for name in inputs.names],
            "places": inputs.places,
            "means": inputs.means,
            "scales": inputs.scales,
        }
    if preprocessing.adjustments:
        tables = {key: _columns(getattr(preprocessing, key), fitted.columns) for key in COLUMNS}
        extras["adjustments"] = {"applied": preprocessing.adjustments.encode(), **tables}
    if found:
        extras["findings"] = {key: shortened(getattr(found, key)) for key in _FINDINGS} | {
            "covariances": [block.ravel() for block in found.covariances],
            "min_share": found.min_share,
            "n_esteps": found.n_esteps,
        }
    return extras


def _columns(table: pd.DataFrame, series: list[Hashable]) -> dict[str, Any]:
    places = {name: j for j, name in enumerate(series)}
    columns = {key: table[key].tolist() for key in table if key != "time"}
    columns["series"] = [places[name] for name in columns["series"]]
    return columns | ({"time": encode_times(table["time"])} if "time" in table else {})


def decode_inputs(node: Node, series: list[Hashable], model: StateSpaceModel) -> Inputs:
    """The inputs, which must be those that the model takes."""
    inputs = Inputs()
    if node.value is not None:
        names = [entry.name() for entry in node["names"].entries()]
        n, places = len(names), node["places"].list_of(int)
        inputs = Inputs(names, places, node["means"].array((n,)), node["scales"].array((n,)))
        placed = len(places) == len(set(places) & set(range(n + len(series)))) == n
        if not (placed and len({*names, *series}) == n + len(series) and all(inputs.scales > 0)):
            raise InputError("inputs does not hold different names, places and positive scales")
    if model.n_inputs != len(inputs.names) * (model.n_lags + 1):
        raise InputError("inputs are not those that the model takes")
    return inputs


def decode_preprocessing(node: Node, series: list[Hashable]) -> Preprocessing:
    """The adjustments and their tables."""
    if node.value is None:
        return Preprocessing()
    tables = {key: _table(node[key], columns, series) for key, columns in COLUMNS.items()}
    return Preprocessing.keeping(Adjustments.decode(node["applied"].of(dict), len(series)), tables)


def _table(node: Node, keys: list[str], series: list[Hashable]) -> pd.DataFrame:
    places = node["series"].list_of(int)
    if not set(places) <= set(range(len(series))):
        raise InputError(f"{node.place}.series does not hold positions of series")

    def column(key: str) -> Any:
        if key == "series":
            return [series[j] for j in places]
        if key == "time":
            return decode_times(node[key])
        return node[key].list_of(_CELLS[key]) if key in _CELLS else node[key].array((len(places),))

    columns = {key: column(key) for key in keys}
    if any(len(cells) != len(places) for cells in columns.values()):
        raise InputError(f"the columns of {node.place} differ in length")
    return pd.DataFrame(columns)


def decode_findings(node: Node, N: int, inputs: Inputs, model: StateSpaceModel) -> Findings | None:
    """The findings about N series. The model's further states are hidden drivers."""
    if node.value is None:
        return None
    U, H = len(inputs.names), model.n_states - N
    sizes = {"N": N, "L": model.n_lags + 1, "U": U, "H": H, "M": N + U + H}
    parts: dict[str, Any] = {
        key: node[key].array(tuple(sizes[axis] for axis in axes)) for key, axes in _FINDINGS.items()
    }
    min_share, blocks = node["min_share"].number(), node["covariances"].entries()
    for key in ("probabilities", "shares", *_MASKS):
        if not np.all((parts[key] >= 0) & (parts[key] <= 1)):
            raise InputError(f"findings.{key} is not between 0 and 1")
    if not 0 <= min_share < 1 or len(blocks) != sizes["M"]:
        raise InputError("findings.min_share or findings.covariances does not suit the model")
    counts = np.count_nonzero(parts["structure"], axis=(1, 2)).tolist()
    covariances: list[Array] = [
        b.array((n * n,)).reshape(n, n) for b, n in zip(blocks, counts, strict=True)
    ]
    if not all(map(_is_definite, [parts["shock_covariance"], *covariances])):
        raise InputError("a covariance of findings is not positive definite")
    return Findings(
        **parts | {key: parts[key] > 0 for key in _MASKS},
        min_share=min_share,
        courses=[],
        covariances=covariances,
        n_esteps=node["n_esteps"].of(int),
    )


def _is_definite(matrix: Array) -> bool:
    """Up to rounding, in any units."""
    if np.any((variances := np.diagonal(matrix)) <= 0):
        return False
    with np.errstate(all="ignore"):
        scaled = matrix / np.sqrt(variances) / np.sqrt(variances)[:, None]
    return bool(np.all(np.abs(scaled) < 2) and np.all(np.linalg.eigvalsh(scaled) > -1e-6))
