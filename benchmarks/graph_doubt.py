"""Do probabilities, rates and intervals mean what they say? Parts of graphs.py."""

import argparse
import warnings

import numpy as np
import pandas as pd
from graph_data import SEEDS, draw, f1, n_false
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform
from statsmodels.tsa.api import VAR
from tables import markdown

from graphem_core import StateSpaceModel, simulate
from graphem_core._checks import Array
from graphem_toolkit import AutoGraphEM, GraphEM, read_series

_POSTERIOR = {
    "1,000 steps": {},
    "20 % missing": {"missing": 0.2},
    "200 steps": {"n_steps": 200},
    "no cross links": {"parents": 0},
}
_BINS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 1])


def _posterior_row(name: str, seed: int) -> tuple[dict[str, object], pd.DataFrame]:
    model, y = draw(seed, **_POSTERIOR[name])
    truth, off = model.transition, ~np.eye(model.n_states, dtype=bool)
    with warnings.catch_warnings(action="ignore"):
        fitted, strict = (GraphEM(penalty="spike-slab", fdr=fdr).fit(y) for fdr in (None, 0.05))
    edges = fitted.intervals().query("source != target")
    weights = truth[edges["target"], edges["source"]]
    row = {
        "data": name,
        "F1": f1(truth, fitted.transition_),
        "false edges": n_false(truth, fitted.transition_),
        "expected false": fitted.expected_false_edges_,
        "false at fdr=0.05": n_false(truth, strict.transition_),
        "kept at fdr=0.05": np.count_nonzero(strict.transition_[off]),
        "covered": np.sum(
            (weights != 0) & (edges["lower"] <= weights) & (weights <= edges["upper"])
        ),
        "true kept": np.count_nonzero(weights),
        "E-steps": fitted._fitted.n_esteps,
    }
    pairs = {"data": name, "probability": fitted.edge_probabilities_[off], "true": truth[off] != 0}
    return row, pd.DataFrame(pairs)


def probabilities(options: argparse.Namespace) -> None:
    """Spike-and-slab selection on 20 noisy series: the graph, the rate, intervals and cost."""
    jobs = [delayed(_posterior_row)(name, seed) for name in _POSTERIOR for seed in SEEDS]
    rows, pairs = zip(*Parallel(options.jobs)(jobs), strict=True)
    groups = pd.DataFrame(rows).groupby("data", sort=False)
    table = groups.mean().assign(**{"most E-steps": groups["E-steps"].max()})
    table["rate at fdr=0.05"] = table.pop("false at fdr=0.05") / table.pop("kept at fdr=0.05")
    table["90 % intervals cover"] = table.pop("covered") / table.pop("true kept")
    print(markdown(table, 3))

    pairs = pd.concat(pairs).query("data in ['200 steps', '1,000 steps']")
    bins = pd.cut(pairs["probability"], _BINS, include_lowest=True).rename("bin")
    calibration = pairs.groupby(["data", bins], observed=True).agg(
        pairs=("true", "size"), probability=("probability", "mean"), true=("true", "mean")
    )
    calibration = calibration[calibration["pairs"] >= 50]
    print(markdown(calibration, 3))
    if options.images is not None:
        _plot(calibration).savefig(options.images / "calibration.png", dpi=130)


def _plot(calibration: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(4.4, 4.2), layout="constrained")
    ax = figure.subplots()
    ax.fill_between([0, 1], [-0.1, 0.9], [0.1, 1.1], color="0.92", label="within 0.1")
    ax.plot([0, 1], [0, 1], color="0.5", lw=0.8)
    for (name, part), style in zip(calibration.groupby("data"), ["s", "o-"], strict=True):
        error = np.sqrt(part["true"] * (1 - part["true"]) / part["pairs"])
        ax.errorbar(part["probability"], part["true"], error, fmt=style, ms=4.5, label=name)
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    ax.set(xlabel="mean probability in the bin", ylabel="share of true edges")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def _scattered(seed: int, n_steps: int, n_series: int = 20) -> tuple[Array, Array, Array]:
    """A stable graph of series at random places in a unit square, its data, and their distances."""
    rng, N = np.random.default_rng(seed), n_series
    distances = squareform(pdist(rng.random((N, 2))))
    A = np.eye(N)
    while np.abs(np.linalg.eigvals(A)).max() > 0.95:
        A = rng.uniform(0.2, 0.45, (N, N)) * rng.choice([-1, 1], (N, N))
        A *= rng.random((N, N)) < 0.8 * np.exp(-((distances / 0.25) ** 2))
        np.fill_diagonal(A, rng.uniform(0.3, 0.6, N))
    model = StateSpaceModel(
        transition=A, transition_covariance=np.eye(N), observation_covariance=np.zeros((N, N))
    )
    return A, simulate(model, n_steps, rng)[1], distances


def _edge_prior_row(seed: int, n_steps: int) -> dict[str, float]:
    truth, y, distances = _scattered(seed, n_steps)
    # A user knows that near series are likelier to be linked, and not by which law.
    guess, order = 0.8 * np.exp(-distances / 0.2), np.random.default_rng(seed).permutation(len(y.T))
    priors = {"no prior": None, "by distance": guess, "by wrong places": guess[order][:, order]}
    with warnings.catch_warnings(action="ignore"):
        fits = {
            name: GraphEM(penalty="spike-slab", noise="state", edge_priors=prior).fit(y)
            for name, prior in priors.items()
        }
    return {"steps": n_steps} | {name: f1(truth, fit.transition_) for name, fit in fits.items()}


def edge_priors(options: argparse.Namespace) -> None:
    """F1 on 20 series whose links are likelier between near ones, with and without that prior."""
    jobs = [delayed(_edge_prior_row)(seed, n_steps) for n_steps in (60, 100, 150) for seed in SEEDS]
    print(markdown(pd.DataFrame(Parallel(options.jobs)(jobs)).groupby("steps").mean(), 3))


def _coverage_row(seed: int) -> dict[str, float]:
    model, y = draw(seed, n_series=10, n_steps=1500)
    fitted = GraphEM(random_state=seed).fit(y[:1000])
    row = {}
    for horizon in (1, 5):
        ends = range(1000, 1500 - horizon, 20)
        forecasts = fitted.forecast([y[end - 40 : end] for end in ends], horizon)
        pairs = zip(forecasts, y[np.array(ends) + horizon - 1], strict=True)
        hits = [(f.lower[-1] <= value) & (value <= f.upper[-1]) for f, value in pairs]
        row[f"forecast, {horizon} ahead"] = np.mean(hits)
    edges = fitted.bootstrap(y[:1000], progress=False).query("source != target")
    truth = model.transition[edges["target"], edges["source"]]
    hits = (truth != 0) & (edges["lower"] <= truth) & (truth <= edges["upper"])
    # An edge that no resample keeps has no row, and counts as a miss.
    return row | {"true edges": hits.sum() / (np.count_nonzero(model.transition) - model.n_states)}


def coverage(options: argparse.Namespace) -> None:
    """The share of true values inside the 90 % intervals, on 10 series of 1,000 steps."""
    table = pd.DataFrame(Parallel(options.jobs)(delayed(_coverage_row)(seed) for seed in SEEDS))
    print(markdown(table.mean().to_frame("coverage").rename_axis("interval"), 3))


def _one_step(table: pd.DataFrame, method: str) -> tuple[float, float]:
    """The root mean square error, in each series' standard deviations, and the coverage."""
    split = len(table) * 4 // 5
    ends, actual = range(split, len(table)), table.iloc[split:].to_numpy()
    if method == "VAR":
        # It takes no gaps, so a gap repeats the last value, and its order is chosen by BIC.
        filled = table.ffill().fillna(table.iloc[:split].mean()).to_numpy()
        order = max(VAR(filled[:split]).select_order(4).bic, 1)
        fitted = VAR(filled[:split]).fit(order)
        parts = [fitted.forecast_interval(filled[end - order : end], 1, 0.1) for end in ends]
    else:
        fitted = {"discover": AutoGraphEM, "fit": GraphEM}[method]().fit(table.iloc[:split])
        parts = [fitted.forecast(table.iloc[:end]) for end in ends]
    mean, lower, upper = np.array(parts, float)[:, :, 0].transpose(1, 0, 2)
    errors, seen = (mean - actual) / table.iloc[:split].std().to_numpy(), ~np.isnan(actual)
    return np.sqrt(np.mean(errors[seen] ** 2)), np.mean(
        ((lower <= actual) & (actual <= upper))[seen]
    )


def _forecast_row(path: object, method: str) -> dict[str, object]:
    (table,) = read_series(path).runs
    table = table.loc[:, table.iloc[: len(table) * 4 // 5].count() >= 10]
    with warnings.catch_warnings(action="ignore"):
        error, covered = _one_step(table, method)
    return {"data": path.stem, "method": method, "RMSE": error, "coverage": covered}


def forecasts(options: argparse.Namespace) -> None:
    """One-step forecasts of the last fifth of measured tables, and their 90 % intervals."""
    methods = ("discover", "fit", "VAR")
    jobs = [delayed(_forecast_row)(path, method) for path in options.tables for method in methods]
    table = pd.DataFrame(Parallel(options.jobs)(jobs))
    for value in ("RMSE", "coverage"):
        print(
            markdown(table.pivot_table(value, "data", "method", sort=False).rename_axis(value), 3)
        )
