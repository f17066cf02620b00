"""The contexts of a fit in its file. Reading trusts nothing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.arrays import shortened
from graphem_toolkit._common.node import Node
from graphem_toolkit._contexts.contexts import (
    CHANGES,
    DIFFERENCES,
    GROUP,
    RUN,
    TIME,
    Contexts,
    Graphs,
)
from graphem_toolkit._contexts.study import Roster
from graphem_toolkit._saving.times import decode_times, encode_times
from graphem_toolkit._terms.fitted import PLACE, FittedTerms

_DIFFERENCES: dict[str, Any] = dict(zip(DIFFERENCES, [str, *[int] * 4, *[float] * 3], strict=True))


def plain_label(label: Any) -> Any:
    """A label or a time as JSON can hold it. What it has no type for becomes text."""
    if isinstance(label, tuple | list):
        return [plain_label(part) for part in label]
    number = isinstance(label, np.generic) and label.dtype.kind in "biuf"
    label = label.item() if number else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def encode_contexts(contexts: Contexts | None) -> dict[str, Any]:
    """The key `contexts`."""
    if contexts is None:
        return {}
    roster, changes = contexts.roster, contexts.changes

    def graphs(own: Graphs | None) -> dict[str, Any] | None:
        return own and {key: shortened(part) for key, part in own._asdict().items()}

    saved = {
        "runs": plain_label(roster.names),
        "run_columns": plain_label(roster.columns),
        "openings": shortened(roster.openings),
        "by": plain_label(contexts.by),
        "groups": plain_label(contexts.labels),
        "membership": contexts.membership,
        "timed": contexts.timed,
        "span": encode_times(pd.Series(contexts.span)),
        "changes": {key: encode_times(changes[key]) for key in CHANGES[:3]}
        | {"probability": changes["probability"].tolist()},
        "shares": contexts.shares,
        "places": contexts.places,
        "graphs": graphs(contexts.graphs),
        "departures": graphs(contexts.departures),
        "spreads": contexts.spreads,
        "differences": {key: contexts.differences[key].tolist() for key in _DIFFERENCES},
        "remarks": contexts.remarks,
    }
    return {"contexts": saved}


def decode_contexts(root: Node, terms: FittedTerms, n_lags: int, n_runs: int) -> Contexts | None:
    """Earlier files have none."""
    if "contexts" not in root.of(dict):
        return None
    node, N = root["contexts"], terms.n_series
    names, labels = (node[key].read([Hashable]) for key in ("runs", "groups"))
    membership = np.array(node["membership"].read([int]), np.intp)
    changes, span = _changes(node["changes"]), pd.Index(decode_times(node["span"]))
    shape = max(len(labels), 1), len(changes) + 1
    places = node["places"].read([[int]])
    whole = len(names) == len(membership) == n_runs and len(span) == 2
    whole &= all(len(place) == 3 for place in places) and set(membership) <= {*range(-1, shape[0])}
    whole &= changes.empty or (changes.dtypes.iloc[:3] == span.dtype).all()
    if not whole or any(min(p) < 0 or max(p[::2]) >= N or p[1] > n_lags for p in places):
        raise InputError(f"{node.place} does not suit the runs and the series of the model")
    contexts = Contexts(
        roster=Roster(names, node["run_columns"].read([Hashable]), node["openings"].array()),
        by=node["by"].name(),
        labels=labels,
        membership=membership,
        changes=changes,
        span=span,
        timed=node["timed"].of(bool),
        shares=node["shares"].array(shape),
        places=np.array(places, np.intp).reshape(-1, 3),
        graphs=_graphs(node["graphs"], shape[0] * shape[1], len(places), N),
        departures=_graphs(node["departures"], n_runs, len(places), N),
        spreads=None if node["spreads"].value is None else node["spreads"].amounts(len(places)),
        differences=_differences(node["differences"], places, shape, n_runs),
        remarks=node["remarks"].read([str]),
    )
    lacking = places and (contexts.graphs is None or terms.probabilities is None)
    if lacking or contexts.roster.openings.shape[:-2] != (n_runs,) or contexts.shares.min() < 0:
        raise InputError(f"{node.place} is not what a fit could have found")
    return contexts


def _changes(node: Node) -> pd.DataFrame:
    columns = {key: decode_times(node[key]) for key in CHANGES[:3]}
    columns["probability"] = np.array(node["probability"].read([float]))
    return _table(node, columns)


def _graphs(node: Node, n: int, n_terms: int, N: int) -> Graphs | None:
    if node.value is None:
        return None
    widths = zip(Graphs._fields, [n_terms] * 3 + [2 * N, N], strict=True)
    graphs = Graphs(*(node[key].array((n, width)) for key, width in widths))
    chances = graphs.probabilities
    if (graphs.errors <= 0).any() or (chances < 0).any() or (chances > 1 + 1e-9).any():
        raise InputError(f"{node.place} holds an error or a probability that is out of range")
    return graphs


def _differences(node: Node, places: list[list[int]], shape: Any, n_runs: int) -> pd.DataFrame:
    table = _table(
        node, {key: np.array(node[key].read([kind]), kind) for key, kind in _DIFFERENCES.items()}
    )
    limits, known = {TIME: shape[1] - 1, GROUP: shape[0], RUN: n_runs}, set(map(tuple, places))
    for kind, k, *place in table[["kind", "context", *PLACE]].itertuples(index=False):
        if not 0 <= k < limits.get(kind, 0) or tuple(place) not in known:
            raise InputError(f"{node.place} names a context or a term that the model lacks")
    return table


def _table(node: Node, columns: dict[str, Any]) -> pd.DataFrame:
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"the columns of {node.place} differ in length")
    return pd.DataFrame(columns)
