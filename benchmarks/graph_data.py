"""The noisy simulations, and the sets whose graph is known."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel, simulate
from graphem_core._checks import Array

# No constant of GraphEM was chosen on these.
SEEDS = range(1000, 1020)
CONDITIONS = ["as published", "noise added", "20 % missing"]


def draw(
    seed: int,
    n_series: int = 20,
    n_steps: int = 1000,
    parents: int = 2,
    missing: float = 0,
    measurement: float = 1,
    factor: str | None = None,
) -> tuple[StateSpaceModel, Array]:
    """A random stable graph with Q = I, and its data."""
    rng, N = np.random.default_rng(seed), n_series
    A = np.eye(N)
    while np.abs(np.linalg.eigvals(A)).max() > 0.95:
        A = np.diag(rng.uniform(0.3, 0.6, N))
        for i in range(N):
            sources = rng.choice(np.delete(np.arange(N), i), parents, replace=False)
            A[i, sources] = rng.uniform(0.2, 0.45, parents) * rng.choice([-1, 1], parents)
    noise = {
        "transition_covariance": np.eye(N),
        "observation_covariance": measurement * np.diag(rng.uniform(0.5, 2, N)),
    }
    if factor:
        loadings = rng.uniform(0.5, 1.2, N)
        noise[factor] += np.outer(loadings, loadings)
    model = StateSpaceModel(transition=A, **noise)
    y = simulate(model, n_steps, rng)[1]
    return model, np.where(rng.random(y.shape) < missing, np.nan, y)


def known_names(options: argparse.Namespace) -> list[str]:
    """The sets of the families that were asked for. A set is named family_name."""
    paths = options.known_graphs.glob("*/series.csv") if options.known_graphs else []
    names = sorted(path.parent.name for path in paths)
    return [name for name in names if not options.families or family(name) in options.families]


def family(name: str) -> str:
    """That of a set."""
    return name.partition("_")[0]


def known_set(folder: Path, condition: str, seed: int = SEEDS[0]) -> tuple[list[Array], Array]:
    """The runs, and the true graph as [target, source]."""
    table, edges = pd.read_csv(folder / "series.csv"), pd.read_csv(folder / "edges.csv")
    labels, values = table.pop("run").to_numpy(), table.to_numpy()
    truth = np.zeros((table.shape[1],) * 2, bool)
    truth[tuple(table.columns.get_indexer(edges[end]) for end in ("target", "source"))] = True
    rng = np.random.default_rng(seed)
    if condition == "noise added":
        values = values + rng.normal(size=values.shape) * np.nanstd(values, 0) * np.sqrt(0.5)
    if condition == "20 % missing":
        values = np.where(rng.random(values.shape) < 0.2, np.nan, values)
    return [values[labels == run] for run in np.unique(labels)], truth


def f1(truth: Array, kept: Array) -> float:
    """Between different series. NaN if there is no true edge."""
    off = ~np.eye(len(truth), dtype=bool)
    truth, kept = truth[off] != 0, kept[off] != 0
    return 2 * np.sum(truth & kept) / (truth.sum() + kept.sum()) if truth.any() else np.nan


def n_false(truth: Array, kept: Array) -> int:
    """The kept edges between different series that do not exist."""
    return int(np.sum((kept != 0) & (truth == 0) & ~np.eye(len(truth), dtype=bool)))
