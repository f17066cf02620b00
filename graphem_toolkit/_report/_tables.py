"""The page's tables, each cut to a length that can be read."""

from typing import Any

import pandas as pd

from graphem_toolkit._contexts.study import stamp, tags_of
from graphem_toolkit._report._course import LEVEL
from graphem_toolkit._result.network import Network
from graphem_toolkit._result.prediction import with_intervals
from graphem_toolkit._result.rivals import Disagreement
from graphem_toolkit._runs.panel import Panel

_MOST_ROWS = 300


def tables(network: Network, panel: Panel, bootstrap: pd.DataFrame | None) -> dict[str, Any]:
    """Each table has its first `rows`, and the `total` number of them."""
    fitted, rows = network.fitted, network.rows
    draws = [] if bootstrap is None else bootstrap.to_dict("records")
    resampled = {(row["source"], row["target"], row["lag"]): row for row in draws}

    def edges(rows: pd.DataFrame) -> dict[str, Any]:
        rows = rows.assign(score=fitted.scores(rows))
        if fitted.terms.probabilities is None:
            rows = rows.drop(columns=["probability", "z"])
        table = _cut(with_intervals(fitted.named(rows), LEVEL))
        for row in table["rows"]:
            row["bootstrap"] = resampled.get((row["source"], row["target"], row["lag"]))
        return table

    effects = fitted.named(rows[rows["kind"] != "series"]).drop(columns="probability")
    disagreement, done = Disagreement.of(fitted), fitted.preprocessing
    same = done.table.groupby(["kind", "detail"], sort=False)["series"].agg(list).reset_index()
    outliers = _cut(done.outliers.assign(text=done.outliers["time"].astype(str)))
    for row in outliers["rows"]:
        tags = map(tags_of, panel.runs[row["run"] :][:1])  # other data may have fewer runs
        row["time"] = stamp(tags, row["time"]) or row["text"]
    return {
        "edges": edges(network.edges),
        "self_links": edges(rows[rows["source"] == rows["target"]]),
        "input_effects": _cut(effects[effects["kind"] == "input"]),
        "hidden_effects": _cut(effects[effects["kind"] == "hidden"]),
        "disagreement": disagreement,
        "disputed": disagreement and _cut(disagreement.pairs),
        "weak": _cut(fitted.weak_table()),
        "adjustments": _cut(same.sort_values("kind", kind="stable")),
        "outliers": outliers,
        "resampled": bootstrap is not None,
        "bootstrap_level": None if bootstrap is None else bootstrap.attrs.get("level"),
        "near_misses": [row for row in draws if row["weight"] == 0 and row["frequency"] >= 0.5],
    }


def _cut(table: pd.DataFrame) -> dict[str, Any]:
    return {"rows": table.head(_MOST_ROWS).to_dict("records"), "total": len(table)}
