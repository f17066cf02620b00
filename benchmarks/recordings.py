"""Graphs of data as instruments and people record them. Prints a table of docs/accuracy.md.

python benchmarks/recordings.py [--seeds FIRST COUNT] [KIND ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from graph_data import f1, n_false
from scipy.special import softmax
from tables import markdown
from traits import draw, links

from graphem_core._checks import Array
from graphem_toolkit import AutoGraphEM

# The first kinds are recordings of 12 series of 800 steps, with measurement noise of 0.3.
KINDS = {
    "none": "the series as they are",
    "counters": "running totals of 100 + 10 y, which three restarts zero",
    "stuck logger": "all series keep their values through four stretches of 40 rows",
    "carried forward": "30 % of the rows repeat the row before",
    "interpolated": "a third of the series are read every fourth row, and joined by lines",
    "7-row means": "trailing means, rounded to three decimals",
    "quarters": "monthly rows; a third of the series are quarterly means, on their first day",
    "common reference": "each row less its mean",
    "shares": "exp(y / 3) over its row's sum",
    "common shocks": "30 runs of 40 years of 6 series, with the same further shocks in all runs",
    "four waves": "600 runs of 4 steps of 6 series, each at its own level of 1.5",
}


def record(kind: str, seed: int) -> tuple[list[pd.DataFrame], Array]:
    """The runs, and the true graph."""
    rng = np.random.default_rng([seed, 1])
    if kind in ("common shocks", "four waves"):
        return _panel(kind, seed, rng)
    (y,), truth = draw(seed, measurement=0.3)
    rows, some = np.arange(len(y)), y.columns[::3]
    if kind == "counters":
        restarts = np.isin(rows, rng.integers(50, len(y), 3)).cumsum()
        y = (100 + 10 * y).round().clip(lower=0).groupby(restarts).cumsum()
    elif kind == "stuck logger":
        starts = 200 * np.arange(4) + rng.integers(1, 160, 4)
        y.iloc[(starts[:, None] + np.arange(40)).ravel()] = np.nan
        y = y.ffill()
    elif kind == "carried forward":
        y.loc[(rng.random(len(y)) < 0.3) & (rows > 0)] = np.nan
        y = y.ffill()
    elif kind == "interpolated":
        y.loc[rows % 4 > 0, some] = np.nan
        y = y.interpolate(limit_area="inside")
    elif kind == "7-row means":
        y = y.rolling(7).mean().dropna().round(3)
    elif kind == "quarters":
        y[some] = y[some].rolling(3).mean().shift(-2).iloc[::3]
        y.index = pd.date_range("1950", periods=len(y), freq="MS")
    elif kind == "common reference":
        y = y.sub(y.mean(axis=1), axis=0)
    elif kind == "shares":
        y[:] = softmax(y / 3, axis=1)
    return [y], truth


def _panel(kind: str, seed: int, rng: np.random.Generator) -> tuple[list[pd.DataFrame], Array]:
    A, (R, K) = links(seed, parents=1, n_series=6)[1], (600, 4) if "waves" in kind else (30, 40)
    x = rng.standard_normal((50 + K, R, 6))
    if kind == "common shocks":
        shocks = rng.standard_normal(51 + K)
        x[..., ::2] += shocks[1:, None, None]
        x[..., 1::2] += shocks[:-1, None, None]
    for k in range(1, len(x)):
        x[k] += x[k - 1] @ A.T
    y = x[-K:] + rng.normal(0, 1.5, (R, 6))
    years = pd.Index(1981 + np.arange(K), name="year")
    return [pd.DataFrame(y[:, i], years) for i in range(R)], (A != 0) & ~np.eye(6, dtype=bool)


def _scores(kind: str, seed: int) -> dict[str, object]:
    runs, truth = record(kind, seed)
    with warnings.catch_warnings(action="ignore"):
        edges = AutoGraphEM().fit(runs).edges_
    kept = np.zeros_like(truth)
    kept[tuple(runs[0].columns.get_indexer(edges[end]) for end in ("target", "source"))] = True
    return {"recording": kind, "F1": f1(truth, kept), "false edges": n_false(truth, kept)}


def main() -> None:
    """Fit each kind on each seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("--seeds", nargs=2, type=int, default=[7000, 4])
    options = parser.parse_args()
    seeds = range(options.seeds[0], sum(options.seeds))
    table = pd.DataFrame([_scores(kind, seed) for kind in options.kinds for seed in seeds])
    print(markdown(table.groupby("recording", sort=False).mean(), 2))


if __name__ == "__main__":
    main()
