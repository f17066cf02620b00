"""What version 2 adds to a file: inputs and adjustments. Reading trusts nothing."""

from collections.abc import Hashable
from typing import Any

import attrs
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._common.node import Node
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.preprocessing import COLUMNS, Preprocessing
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._saving.layout import plain_name
from graphem_toolkit._saving.times import decode_timeline, decode_times, encode_times

_CELLS = {"run": int, "row": int, "kind": str, "detail": str}


def encode_extras(fitted: Fitted) -> dict[str, Any]:
    """The keys `inputs` and `adjustments`. Each is null where the fit has none."""
    inputs, preprocessing = fitted.inputs, fitted.preprocessing
    extras: dict[str, Any] = dict.fromkeys(["inputs", "adjustments"])
    if inputs.names:
        extras["inputs"] = {
            "names": plain_name(inputs.names),
            "places": inputs.places,
            "means": inputs.means,
            "scales": inputs.scales,
        }
    if preprocessing.adjustments:
        tables = {key: _columns(getattr(preprocessing, key), fitted.columns) for key in COLUMNS}
        extras["adjustments"] = {"applied": preprocessing.adjustments.encode(), **tables}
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
        names = node["names"].read([Hashable])
        n, places = len(names), node["places"].read([int])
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


def with_timeline(fitted: Fitted, root: Node) -> Fitted:
    """Add the key `clock`, which the files of earlier releases lack."""
    if "clock" not in root.value:
        return fitted
    timeline = decode_timeline(root["clock"])
    if timeline.grid and len(timeline.n_averaged) != len(fitted.columns):
        raise InputError("clock.grid.averaged does not hold a number for each series")
    return attrs.evolve(fitted, preprocessing=fitted.preprocessing.on(timeline, fitted.columns))


def _table(node: Node, keys: list[str], series: list[Hashable]) -> pd.DataFrame:
    places = node["series"].read([int])
    if not set(places) <= set(range(len(series))):
        raise InputError(f"{node.place}.series does not hold positions of series")

    def column(key: str) -> Any:
        if key == "series":
            return [series[j] for j in places]
        if key == "time":
            return decode_times(node[key])
        return node[key].read([_CELLS[key]]) if key in _CELLS else node[key].array((len(places),))

    columns = {key: column(key) for key in keys}
    if any(len(cells) != len(places) for cells in columns.values()):
        raise InputError(f"the columns of {node.place} differ in length")
    return pd.DataFrame(columns)
