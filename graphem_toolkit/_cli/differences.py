"""What differs between the contexts of a fit, for the terminal and for a file."""

from pathlib import Path

import pandas as pd

from graphem_toolkit._cli.terminal import say, show_table
from graphem_toolkit._contexts.contexts import GROUP, RUN, TIME
from graphem_toolkit._result import differences
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._saving.contexts import plain_label

DIFFERENCES, CHANGES, RUNS = "differences.csv", "changes.csv", "run_edges.csv"
HEADERS = {
    DIFFERENCES: "kind,context,source,target,lag,difference,z,probability\n",
    CHANGES: "time,earliest,latest,probability\n",
    RUNS: "run,(sub)?group,source,target,lag,weight,z\n",
}
_MOST_ROWS = 15


def tables(fitted: Fitted) -> dict[str, pd.DataFrame]:
    """By the names of their files, with cells that JSON can hold too."""
    table = differences.difference_table(fitted)
    return {
        DIFFERENCES: table.assign(
            context=pd.Series(map(plain_label, table["context"]), dtype=object)
        ),
        CHANGES: differences.change_table(fitted).map(plain_label),
        RUNS: _run_edges(fitted),
    }


def _run_edges(fitted: Fitted) -> pd.DataFrame:
    """Each run's own graph. A link without direction is there the way that it was fitted."""
    if (contexts := fitted.contexts) is None or contexts.departures is None:
        return pd.DataFrame()
    parts, (target, lag, source) = [], contexts.places.T
    for i, name in enumerate(contexts.roster.names):
        (weights,), (errors,), *_ = contexts.graph(place := contexts.of_run(i))
        group = "" if place.group is None else (contexts.labels or [1])[place.group]
        part = {
            "run": str(name),
            "subgroup" if contexts.by is None else "group": str(group),
            "source": source,
            "target": target,
            "lag": lag,
            "weight": weights * fitted.scales[target] / fitted.scales[source],
            "z": weights / errors,
        }
        parts.append(pd.DataFrame(part)[weights != 0])
    return fitted.named(pd.concat(parts))


def show(fitted: Fitted, out: Path) -> None:
    """List the differences between periods and groups. Those of runs are left to the file."""
    table, contexts = differences.compared(fitted), fitted.contexts
    if contexts is None or (table := table[table["kind"] != RUN]).empty:
        return
    rows = contexts.differences.loc[table.index]
    heads = {TIME: ["before", "after"], GROUP: ["from", "to"]}
    for (kind, k), own in rows.head(_MOST_ROWS).groupby(["kind", "context"], sort=False):
        if kind == TIME:
            time = contexts.when(contexts.changes["time"][k])
            title = f"Weights that change at {time}:"
        else:
            heads[GROUP] = [differences.group_name(contexts, g) for g in (0, k)]
            title = "Weights that differ between the groups:"
        cells = [
            [
                name,
                *(f"{weight:+#.3g}" if weight else "0" for weight in (row.old, row.new)),
                ">0.99" if row.probability > 0.99 else f"{row.probability:.2f}",
                f"{row.z:.1f}",
            ]
            for name, row in zip(
                differences.edge_names(fitted, own), table.loc[own.index].itertuples(), strict=True
            )
        ]
        for line in ("", title, ""):
            say(line)
        show_table([["edge", *heads[kind], "probability", "z"], *cells])
    if len(table) > _MOST_ROWS:
        say(f"and {len(table) - _MOST_ROWS:,} more in {out / DIFFERENCES}", indent="  ")
    say()
    say("The first table gives such an edge its mean weight over all rows, which may be near zero.")
