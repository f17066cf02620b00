"""What differs between the contexts of a fit, as tables and in words."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from graphem_toolkit._common.words import count, some
from graphem_toolkit._contexts.contexts import CHANGES, GROUP, RUN, TIME, Contexts, Place
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._terms.fitted import PLACE

_COLUMNS = ["kind", "context", "source", "target", "lag", "difference", "z", "probability"]
_MOST_NAMED = 3
# A strength that varies by less than this between runs is not said to vary.
_CLEAR_SPREAD = 0.05


def difference_table(fitted: Fitted) -> pd.DataFrame:
    """One row for each term that differs in a context, in the data's own units."""
    if (contexts := fitted.contexts) is None or contexts.differences.empty:
        return pd.DataFrame(columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[-3:], float))
    rows, labels = contexts.differences, _labels(contexts)
    named = [labels[kind][k] for kind, k in zip(rows["kind"], rows["context"], strict=True)]
    rows = rows.assign(
        kind=rows["kind"].astype(str),
        context=pd.Series(named, rows.index, object),
        difference=rows["difference"] * _units(fitted, rows),
    )
    return fitted.named(rows)[_COLUMNS]


def compared(fitted: Fitted) -> pd.DataFrame:
    """The same with `old` and `new`, the two weights of which each row is the difference."""
    table, contexts = difference_table(fitted), fitted.contexts
    if contexts is None or table.empty:
        return table.assign(old=0.0, new=0.0)
    rows, new = contexts.differences, np.zeros(len(table))
    terms = {tuple(place): t for t, place in enumerate(contexts.places.tolist())}
    for (kind, k), own in rows.groupby(["kind", "context"]):
        place = Place(period=k + 1) if kind == TIME else Place(group=k)
        place = contexts.of_run(k) if kind == RUN else place
        at = [terms[each] for each in own[PLACE].itertuples(index=False)]
        new[own.index] = contexts.graph(place).weights[0, at]
    old = np.round(new - rows["difference"].to_numpy(), 12)
    return table.assign(old=old * _units(fitted, rows), new=new * _units(fitted, rows))


def change_table(fitted: Fitted) -> pd.DataFrame:
    """One row for each change: its time, the ends of its 90 % interval, and its probability."""
    if fitted.contexts is None or fitted.contexts.changes.empty:
        return pd.DataFrame(columns=CHANGES).astype({"probability": float})
    return fitted.contexts.changes.copy()


def subgroup_series(fitted: Fitted) -> pd.Series:
    """Each run's subgroup, counted from 1."""
    contexts, n = fitted.contexts, len(fitted.n_steps)
    names = pd.Index(contexts.roster.names if contexts else range(n), tupleize_cols=False)
    found = contexts.membership if contexts and contexts.by is None else np.zeros(n, int)
    return pd.Series(found + 1, names.rename("run"), name="subgroup")


def spread_table(fitted: Fitted) -> pd.DataFrame:
    """The common terms that vary between runs, by falling `spread`, with their `term` number."""
    if (contexts := fitted.contexts) is None or contexts.spreads is None:
        return pd.DataFrame(columns=[*PLACE, "term", "strength", "spread"])
    table = pd.DataFrame(contexts.places, columns=PLACE).assign(
        term=range(len(contexts.places)),
        strength=contexts.graph(Place()).weights[0],
        spread=contexts.spreads,
    )
    table = table[(table["strength"] != 0) & (table["spread"] >= _CLEAR_SPREAD)]
    return table.sort_values("spread", ascending=False, kind="stable")


def group_name(contexts: Contexts, g: int) -> str:
    """A group in a sentence."""
    return f"{'subgroup' if contexts.by is None else contexts.by} {contexts.labels[g]}"


def edge_names(fitted: Fitted, rows: pd.DataFrame) -> list[str]:
    """Rows that hold positions, each with its lag unless that is 1."""
    names, undirected = fitted.names, fitted.terms.undirected
    return [
        f"{names[source]} {'->' if lag or not undirected[target, source] else '--'} {names[target]}"
        + f" (lag {lag})" * (lag != 1)
        for target, lag, source in rows[PLACE].itertuples(index=False)
    ]


def sentences(fitted: Fitted) -> list[str]:
    """What differs. Where nothing does, only a comparison that was asked for is mentioned."""
    if (contexts := fitted.contexts) is None:
        return []
    over_time = [*_over_time(fitted, contexts), *contexts.remarks]
    return [*over_time, *_groups(fitted, contexts), *_runs(fitted, contexts)]


def _labels(contexts: Contexts) -> dict[str, list[Hashable]]:
    times = contexts.changes["time"].tolist()
    return {TIME: times, GROUP: contexts.labels, RUN: contexts.roster.names}


def _units(fitted: Fitted, rows: pd.DataFrame) -> Any:
    return fitted.scales[rows["target"]] / fitted.scales[rows["source"]]


def _edges(fitted: Fitted, contexts: Contexts, kind: str, k: int) -> str:
    rows = contexts.differences
    if (rows := rows[(rows["kind"] == kind) & (rows["context"] == k)]).empty:
        return "no edge"
    return f"{count(len(rows), 'edge')} ({some(edge_names(fitted, rows), _MOST_NAMED)})"


def _over_time(fitted: Fitted, contexts: Contexts) -> list[str]:
    said, rows = [], contexts.differences
    for k, change in enumerate(contexts.changes.itertuples()):
        time, low, high = (contexts.when(getattr(change, key)) for key in CHANGES[:3])
        if not ((rows["kind"] == TIME) & (rows["context"] == k)).any():
            said.append(f"No edge clearly changes at {time}.")
            continue
        around = f" (most likely between {low} and {high})" * (low != high)
        said.append(f"The graph changes at {time}{around}, in {_edges(fitted, contexts, TIME, k)}.")
    return said


def _groups(fitted: Fitted, contexts: Contexts) -> list[str]:
    if not contexts.labels:
        return []
    said, first = [], group_name(contexts, 0)
    if contexts.by is None:
        *first_sizes, last = np.bincount(contexts.membership).tolist()
        sizes = f"{', '.join(map(str, first_sizes))} and {last}"
        said.append(f"The runs fall into {len(contexts.labels)} subgroups, of {sizes} runs.")
    elif not (contexts.differences["kind"] == GROUP).any():
        return [f"No edge clearly differs by {contexts.by} ({some(contexts.labels)})."]
    return said + [
        f"From {first} to {group_name(contexts, g)}, the graph differs in "
        f"{_edges(fitted, contexts, GROUP, g)}."
        for g in range(1, len(contexts.labels))
    ]


def _runs(fitted: Fitted, contexts: Contexts) -> list[str]:
    said, n, rows = [], len(contexts.roster.names), contexts.differences
    if len(varying := spread_table(fitted)):
        n_own = int(np.sum(varying["source"] == varying["target"]))
        kinds = {"edge": len(varying) - n_own, "self-link": n_own}
        said.append(
            f"The weights of {' and '.join(count(k, kind) for kind, k in kinds.items() if k)} vary "
            f"between the {n:,} runs, most of all "
            f"{some(edge_names(fitted, varying.head(_MOST_NAMED)))}. The probabilities of the "
            "edges allow for that."
        )
    if len(own := rows[rows["kind"] == RUN]):
        having = own["context"].nunique()
        said.append(
            f"Of the {n:,} runs, {having:,} {'stands' if having == 1 else 'stand'} out, with "
            f"{count(len(own), 'weight')} far from the common graph; the table of differences "
            "lists them."
        )
    return said
