"""The page's tables, each cut to a length that can be read."""

from typing import Any

import numpy as np
import pandas as pd

from graphem_toolkit._report._course import LEVEL
from graphem_toolkit._report._network import Network
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import with_intervals
from graphem_toolkit._result.rivals import Disagreement

_MOST_ROWS = 300


def tables(fitted: Fitted, network: Network, bootstrap: pd.DataFrame | None) -> dict[str, Any]:
    """Each table has its first `rows`, and the `total` number of them."""
    place = {name: j for j, name in enumerate(network.names)}
    edges = with_intervals(fitted.edge_table(), LEVEL)
    target, source = (np.array([place[x] for x in edges[end]], int) for end in ("target", "source"))
    edges = fitted.with_forms(edges).assign(
        strength=network.strengths[edges["lag"], target, source]
    )
    draws = [] if bootstrap is None else bootstrap.to_dict("records")
    resampled = {(row["source"], row["target"], row["lag"]): row for row in draws}
    found = {
        "edges": _strongest(fitted.between(edges)),
        "self_links": _strongest(edges[source == target]),
    }
    for row in [*found["edges"]["rows"], *found["self_links"]["rows"]]:
        row["bootstrap"] = resampled.get((row["source"], row["target"], row["lag"]))
    for kind, table in (("input", fitted.input_table()), ("hidden", fitted.loading_table())):
        nodes = {name: j for j, name in enumerate(network.nodes) if network.kinds[j] == kind}
        table = table.rename(columns={table.columns[0]: "source"})
        at = [place[x] for x in table["target"]], [nodes[x] for x in table["source"]]
        strengths = network.strengths[table["lag"].tolist(), *at]
        found[f"{kind}_effects"] = _strongest(table.assign(strength=strengths))
    disagreement = Disagreement.of(fitted)
    done = fitted.preprocessing
    same = done.table.groupby(["kind", "detail"], sort=False)["series"].agg(list).reset_index()
    return found | {
        "disagreement": disagreement,
        "disputed": disagreement and _cut(disagreement.pairs),
        "weak": _cut(fitted.weak_table()),
        "adjustments": _cut(same.sort_values("kind", kind="stable")),
        "outliers": _cut(done.outliers.assign(time=done.outliers["time"].astype(str))),
        "resampled": bootstrap is not None,
        "bootstrap_level": None if bootstrap is None else bootstrap.attrs.get("level"),
        "near_misses": [row for row in draws if row["weight"] == 0 and row["frequency"] >= 0.5],
    }


def _strongest(table: pd.DataFrame) -> dict[str, Any]:
    return _cut(table.sort_values("strength", key=abs, ascending=False, kind="stable"))


def _cut(table: pd.DataFrame) -> dict[str, Any]:
    return {"rows": table.head(_MOST_ROWS).to_dict("records"), "total": len(table)}
