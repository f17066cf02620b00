"""Does the graph hold when the table changes a little? A part of graphs.py."""

import argparse
import warnings

import numpy as np
import pandas as pd
from graph_data import SEEDS
from joblib import Parallel, delayed
from tables import markdown

from graphem_core._checks import Array
from graphem_toolkit import AutoGraphEM, read_series


def _changed(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """In turn: one value blanked, and 1 to 4 rows lost at the start, at the end, or anywhere."""
    rng, table = np.random.default_rng(seed), table.copy()
    n = rng.integers(1, 5)
    if seed % 2:
        rows, columns = np.nonzero(table.notna().to_numpy())
        table.iloc[rows[cell := rng.integers(len(rows))], columns[cell]] = np.nan
    elif seed // 2 % 3 == 2:
        table.iloc[rng.choice(len(table), n, replace=False)] = np.nan
    else:
        table = table.iloc[n:] if seed // 2 % 3 else table.iloc[:-n]
    return table


def _probabilities(table: pd.DataFrame) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return AutoGraphEM().fit(table).edge_probabilities_ * (1 - np.eye(table.shape[1]))


def stability(options: argparse.Namespace) -> None:
    """The probabilities of a measured table, and those after each of 20 small changes to it."""
    rows = {}
    for path in options.tables:
        (table,) = read_series(path).runs
        tables = [table, *(_changed(table, seed) for seed in SEEDS)]
        first, *others = Parallel(options.jobs)(map(delayed(_probabilities), tables))
        moves = np.abs(others - first).max((1, 2))
        rows[path.stem] = {
            "edges at 0.9 or more": np.sum(first >= 0.9),
            "times that one falls under 0.5": np.sum((first >= 0.9) & (np.array(others) < 0.5)),
            "largest move, median": np.median(moves),
            "largest move, worst": moves.max(),
            "tries with a move of 0.35": np.sum(moves >= 0.35),
        }
    print(markdown(pd.DataFrame(rows).rename_axis("in 20 tries"), 2))
