"""Differences over time, between groups and between persons, on simulated tables.

    python benchmarks/contexts.py [changes] [traits] [persons] [own] [peer]
                                  [--seeds N] [--first SEED]

The method was tuned on the seeds below 300. `peer` needs tigramite and ortools.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import context_data as data
import numpy as np
import pandas as pd
import traits
from tables import markdown

from graphem_core._checks import Array, Mask
from graphem_toolkit import AutoGraphEM

BETWEEN = ~np.eye(data.N, dtype=bool)
Figures = Iterator[tuple[str, Any]]


def pairs(table: pd.DataFrame) -> Mask:
    """The pairs of a table's rows, as ``[target, source]``."""
    found = np.zeros((data.N, data.N), bool)
    found[
        tuple([data.NAMES.index(name) for name in table[end]] for end in ("target", "source"))
    ] = 1
    return found


def f1(found: Any, true: Any) -> float:
    """Of two masks."""
    return float(2 * np.sum(found & true) / (np.sum(found) + np.sum(true)))


def covered(rows: pd.DataFrame, true: Array) -> list[bool]:
    """Whether the 90 % interval of each difference holds the true one."""
    return [
        abs(row.difference - (row.lag == 1) * true[pairs(rows.iloc[[k]])].item())
        <= 1.645 * row.difference / row.z
        for k, row in enumerate(rows.itertuples())
    ]


def changes(seed: int) -> Figures:
    """Three edges go and three come, once or twice in 1,200 steps."""
    for n in (1, 2):
        table, cuts, graphs = data.changing(seed, n)
        fit = AutoGraphEM().fit(table)
        yield "right number of changes", (right := len(fit.changes_) == n)
        for k, change in enumerate(fit.changes_.itertuples() if right else ()):
            rows = fit.differences_[fit.differences_["context"] == change.time]
            yield "error of the time, median", abs(change.time - cuts[k])
            yield (
                "90 % intervals of the time that cover",
                change.earliest <= cuts[k] <= change.latest,
            )
            yield "F1 of the changed edges", f1(pairs(rows), graphs[k] != graphs[k + 1])
            yield (
                "90 % intervals of the changes that cover",
                covered(rows, graphs[k + 1] - graphs[k]),
            )
        for graph, middle in zip(
            graphs, np.convolve([0, *cuts, len(table)], [0.5, 0.5], "valid"), strict=True
        ):
            found = pairs(fit.edges_for(time=middle))
            yield "F1 of each period's graph", f1(found & BETWEEN, (graph != 0) & BETWEEN)


def no_change(seed: int) -> Figures:
    """A constant graph, under each trait in turn."""
    for trait in ["", *traits.TRAITS]:
        runs, _ = traits.draw(seed, [trait] if trait else [])
        fit = AutoGraphEM().fit(runs)
        yield "tables with a false change", len(fit.changes_) > 0
        yield "tables with any false difference", len(fit.differences_) > 0


def persons(seed: int) -> Figures:
    """Forty persons of 120 steps."""
    table, groups, _ = data.persons(seed, groups_differ=True)
    rows = AutoGraphEM(by="group").fit(table).differences_
    yield "F1 of the differences between groups", f1(pairs(rows), groups[0] != groups[1])
    yield "90 % intervals of those that cover", covered(rows, groups[1] - groups[0])
    found = AutoGraphEM().fit(table.drop(columns="group")).subgroups_
    yield "persons in the right subgroup", np.mean(found - 1 == found.index % 2)

    table, _, _ = data.persons(seed, spread=0.15)
    yield "false differences if persons vary", len(AutoGraphEM(by="group").fit(table).differences_)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield "one subgroup if persons vary", AutoGraphEM().fit(table).subgroups_.nunique() == 1
    yield "their label is falsely named", any("by='group'" in str(each.message) for each in caught)


def own_edges(seed: int) -> Figures:
    """Forty persons of 120 steps, each with three edges that the others lack."""
    table, groups, own = data.persons(seed, n_own=3)
    rows = AutoGraphEM().fit(table.drop(columns="group")).differences_
    found = [pairs(rows[(rows["kind"] == "run") & (rows["context"] == i)]) for i in range(len(own))]
    yield "F1 of the persons' own edges", f1(np.array(found), own != groups[0])


def peer(seed: int) -> Figures:
    """Regime-PCMCI, which is told that there are two regimes, on one change in 600 steps."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.rpcmci import RPCMCI

    table, (cut,), graphs = data.changing(seed, 1, 600)
    later, true = np.arange(len(table)) >= cut, (graphs != 0) & BETWEEN
    start = time.perf_counter()
    fit = AutoGraphEM().fit(table)
    yield "GraphEM: seconds", time.perf_counter() - start
    periods = np.searchsorted(fit.changes_["time"], np.arange(len(table)), "right")
    yield "GraphEM: rows in the right period", np.mean(periods == later)
    found = [pairs(fit.edges_for(time=row)) & BETWEEN for row in (0, len(table))]
    yield "GraphEM: F1 of each period's graph", f1(np.array(found), true)

    start = time.perf_counter()
    result = RPCMCI(DataFrame(table.to_numpy()), ParCorr(), seed=seed).run_rpcmci(
        num_regimes=2,
        max_transitions=10,  # with 1 or 3, its search failed
        num_iterations=5,
        max_anneal=2,
        tau_min=1,
        tau_max=1,
        pc_alpha=0.2,
        alpha_level=0.01,
        n_jobs=1,
    )
    yield "Regime-PCMCI: seconds", time.perf_counter() - start
    yield "Regime-PCMCI: runs that converge", result is not None
    if result is None:
        return
    right = np.mean(result["regimes"].argmax(0) == later)
    yield "Regime-PCMCI: rows in the right period", max(right, 1 - right)
    order = (0, 1) if right > 0.5 else (1, 0)
    found = [(result["causal_results"][k]["graph"][..., 1] == "-->").T & BETWEEN for k in order]
    yield "Regime-PCMCI: F1 of each period's graph", f1(np.array(found), true)


# Each part, with the number of seeds that it takes unless told otherwise.
PARTS = {
    "changes": (changes, 10),
    "traits": (no_change, 1),
    "persons": (persons, 2),
    "own": (own_edges, 12),
    "peer": (peer, 1),
}


def main() -> None:
    """Print a table for each part."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["changes", "traits", "persons", "own"])
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        part, n_seeds = PARTS[name]
        figures: dict[str, list[float]] = {}
        for seed in range(arguments.first, arguments.first + (arguments.seeds or n_seeds)):
            for key, values in part(seed):
                figures.setdefault(key, []).extend(np.ravel(values))
        rows = {
            key: {
                "value": float((np.median if "median" in key else np.mean)(values)),
                "of": str(len(values)),
            }
            for key, values in figures.items()
        }
        print(markdown(pd.DataFrame.from_dict(rows, "index").rename_axis(name), 3), flush=True)


if __name__ == "__main__":
    main()
