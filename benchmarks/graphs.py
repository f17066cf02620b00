"""How good are the graphs? Prints the tables of docs/accuracy.md.

python benchmarks/graphs.py [--known-graphs FOLDER] [--tables FILE ...] [PART ...]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import traits as simulated_traits
from graph_constants import left_out
from graph_data import CONDITIONS, SEEDS, draw, f1, known_names, known_set, n_false
from graph_doubt import coverage, edge_priors, forecasts, probabilities
from graph_peers import OURS, PEERS, timed
from graph_stability import stability
from joblib import Memory, Parallel, delayed
from sklearn.metrics import roc_auc_score
from tables import markdown

from graphem_core import simulate
from graphem_priors import SpectralBound
from graphem_toolkit import GraphEM
from graphem_toolkit.datasets import make_dataset
from graphem_toolkit.metrics import detection_scores, rmse

SCENARIOS = {
    "noisy": {},
    "200 steps": {"n_steps": 200},
    "20 % missing": {"missing": 0.2},
    "no cross links": {"parents": 0},
    "no measurement noise": {"measurement": 0},
    "factor in the state noise": {"factor": "transition_covariance"},
    "factor in the measurements": {"factor": "observation_covariance"},
}
# A common factor links every pair within a step, and PCMCI+ then tries subsets without end.
_TOO_SLOW = {("finance", "PCMCI+")}
# Among so few series, one draw of the noise or the gaps can move the AUROC by a tenth.
_FEW_SERIES, _DRAWS = 20, 5
MIXES = [
    "yearly+trend",
    "daily+outliers",
    "shift+volatility",
    "hidden+outliers",
    "drift+delays",
    "run_levels+skewed",
    "trend+outliers+hidden",
    "cycle+volatility+delays",
    "weekly+shift+skewed",
    "counts+weekly+trend",
]


def _row(
    method: str, cache: Path | None, runs: list[object], truth: np.ndarray
) -> dict[str, float]:
    work = Memory(cache if method in PEERS else None, verbose=0).cache(timed)
    (scores, kept, adjusted, chances), seconds = work(method, runs)
    off, linked = ~np.eye(len(truth), dtype=bool), truth != 0
    pairs = np.triu(kept | kept.T, 1)
    sure = pairs & (False if chances is None else np.maximum(chances, chances.T) >= 0.9)
    return {
        "F1": f1(truth, kept),
        "F1 of pairs": f1(linked | linked.T, kept | kept.T),
        "AUROC": roc_auc_score(linked[off], scores[off]) if linked[off].any() else np.nan,
        "kept": kept[off].sum(),
        "pairs": pairs.sum(),
        "sure": sure.sum(),
        "sure and true": np.sum(sure & (linked | linked.T)),
        "false edges": n_false(truth, kept),
        "adjusted": adjusted,
        "seconds": seconds,
    }


def _compare(
    options: argparse.Namespace,
    cases: Iterable[tuple[str, object]],
    data: Callable[..., tuple[list[object], np.ndarray]],
    methods: list[str],
) -> pd.DataFrame:
    """One row for each case, a name and a further argument of `data`, and each method."""

    def run(case: tuple[str, object], method: str) -> dict[str, object]:
        row = {"data": case[0], "method": method}
        if (case[0].partition("_")[0], method) in _TOO_SLOW:
            return row
        return row | _row(method, options.cache, *data(*case))

    chosen = [method for method in methods if method in options.methods]
    return pd.DataFrame(
        Parallel(options.jobs)(delayed(run)(*job) for job in itertools.product(cases, chosen))
    )


def _show(table: pd.DataFrame, value: str, digits: int, *, mean: bool = False) -> None:
    means = table.pivot_table(value, "data", "method", sort=False)
    if mean:
        means.loc["mean"] = means.mean()
    print(markdown(means.rename_axis(value), digits), flush=True)


def _noisy(scenario: str, seed: int) -> tuple[list[object], np.ndarray]:
    model, y = draw(seed, **SCENARIOS[scenario])
    return [y], model.transition


def simulated(options: argparse.Namespace) -> None:
    """20 noisy series of 1,000 steps."""
    methods = [*OURS, "Granger", "lasso VAR", "PCMCI"]
    table = _compare(options, itertools.product(SCENARIOS, SEEDS), _noisy, methods)
    for value, digits in [("F1", 3), ("false edges", 1), ("seconds", 2)]:
        _show(table, value, digits)


def _with_traits(name: str, seed: int, parents: int = 2) -> tuple[list[object], np.ndarray]:
    names = [] if name == "none" else name.split("+")
    return simulated_traits.draw(seed, names, parents, measurement=np.sqrt(0.5))


def traits(options: argparse.Namespace) -> None:
    """12 series of 800 steps with the traits of real data: alone, mixed, and with no edges."""
    methods, seeds = ["discover", "fit", "PCMCI+", "VarLiNGAM"], SEEDS[:5]
    clean = _compare(
        options, itertools.product(["none"], SEEDS), _with_traits, [*methods, "spike-slab"]
    )
    _show(clean, "F1", 3)
    _show(clean, "adjusted", 2)
    for names in (simulated_traits.TRAITS, MIXES):
        _show(
            _compare(options, itertools.product(names, seeds), _with_traits, methods),
            "F1",
            3,
            mean=True,
        )
    cases = itertools.product([*simulated_traits.TRAITS, *MIXES], seeds[:3])
    unlinked = _compare(options, cases, lambda name, seed: _with_traits(name, seed, 0), methods)
    print(
        markdown(
            unlinked.pivot_table("false edges", "data", "method", sort=False)
            .agg(["mean", "max"])
            .rename_axis("false edges, with none true"),
            1,
        )
    )


def known(options: argparse.Namespace) -> None:
    """Outside data. A link without direction counts as both edges."""
    if options.known_graphs is None:
        print("Skipped: give --known-graphs, a folder of folders with series.csv and edges.csv.\n")
        return
    names = known_names(options)

    def data(name: str, how: tuple[str, int]) -> tuple[list[object], np.ndarray]:
        return known_set(options.known_graphs / name, *how)

    sizes = {name: len(data(name, (CONDITIONS[0], 0))[1]) for name in names}
    draws = {name: _DRAWS if size <= _FEW_SERIES else 1 for name, size in sizes.items()}
    for condition in options.conditions:
        print(f"### {condition}\n")
        cases = [
            (name, (condition, seed))
            for name in names
            for seed in SEEDS[: 1 if condition == CONDITIONS[0] else draws[name]]
        ]
        table = _compare(options, cases, data, ["discover", "fit", *PEERS])
        if condition == CONDITIONS[0]:
            _show(table, "F1", 2)
        sets = table.groupby(["data", "method"], sort=False, as_index=False).mean()
        families = sets.assign(data=sets["data"].str.partition("_")[0])
        for value, digits in [("F1 of pairs", 2), ("F1", 2), ("AUROC", 3)]:
            _show(families, value, digits, mean=True)
        ours = families[families["method"] == "discover"].groupby("data")
        print(markdown(ours[["pairs", "sure", "sure and true", "seconds"]].sum(), 0))


def cuts(options: argparse.Namespace) -> None:
    """The flood, whole and in five cuts that hold four or five sixths of its rows."""
    parts = [(0, 6), (1, 6), (0, 5), (1, 5), (2, 6), (0, 4)]

    def data(name: str, part: tuple[int, int]) -> tuple[list[object], np.ndarray]:
        (run,), truth = known_set(options.known_graphs / name, CONDITIONS[0])
        return [run[len(run) * part[0] // 6 : len(run) * part[1] // 6]], truth

    names = [name for name in known_names(options) if name.startswith("flood")]
    if names:
        table = _compare(options, itertools.product(names, parts), data, ["discover"])
        print(markdown(table.groupby("data")["F1"].agg(["mean", "min", "max"]), 2))


def _paper_row(name: str, seed: int, bound: bool) -> dict[str, object]:
    data = make_dataset(name, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        fitted = GraphEM(model=data.start, priors=[SpectralBound(0.99)] * bound).fit(data.y)
    truth, label = data.truth.transition, name + ", spectral bound" * bound
    f1 = detection_scores(truth, fitted.transition_).f1
    return {"data": label, "F1": f1, "RMSE": rmse(truth, fitted.transition_)}


def paper(options: argparse.Namespace) -> None:
    """Datasets A and C with known noise, and no use of the truth."""
    cases = [(name, seed, bound) for name in "AC" for bound in (False, True) for seed in range(50)]
    table = pd.DataFrame(Parallel(options.jobs)(delayed(_paper_row)(*case) for case in cases))
    print(markdown(table.groupby("data").mean(), 3))


def short_runs(options: argparse.Namespace) -> None:
    """100 series in 46 runs of 21 steps."""
    model, _ = draw(SEEDS[0], n_series=100)
    runs = [simulate(model, 21, seed)[1] for seed in range(46)]
    table = _compare(options, [("short runs", None)], lambda *_: (runs, model.transition), [*OURS])
    print(markdown(table.set_index("method")[["F1", "seconds"]], 3))


def main() -> None:
    """Run the parts that were asked for."""
    every = (known, cuts, left_out, stability, traits, simulated, probabilities, forecasts)
    every += (edge_priors, coverage, short_runs, paper)
    parts, methods = {part.__name__: part for part in every}, [*OURS, *PEERS]
    example = Path(__file__).parent.parent / "examples" / "us_macro.csv"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--known-graphs", type=Path)
    parser.add_argument("--families", nargs="+", help="of the known graphs; by default all")
    parser.add_argument("--conditions", nargs="+", default=CONDITIONS, choices=CONDITIONS)
    parser.add_argument("--tables", nargs="+", type=Path, default=[example], help="measured")
    parser.add_argument("--methods", nargs="+", default=methods, choices=methods)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' answers")
    parser.add_argument("--images", type=Path, help="a folder for calibration.png")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name in options.parts:
        print(f"## {parts[name].__doc__}\n", flush=True)
        parts[name](options)


if __name__ == "__main__":
    main()
