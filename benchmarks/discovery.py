"""How long does a user wait? `AutoGraphEM()`, beside PCMCI+ and beside an earlier commit.

python benchmarks/discovery.py [--known-graphs FOLDER] [--commit 127d398] [CASE ...]

Each fit has a process of its own and all cores, and its kernels are loaded before the clock
starts. A commit needs git and the project's history. Linux only.
"""

import argparse
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from graph_data import CONDITIONS, SEEDS, draw, f1, known_set
from tables import markdown

import graphem_toolkit
from graphem_core import simulate
from graphem_core._checks import Array

ROOT = Path(__file__).parent.parent
# Runs, series, steps, the share of values missing, that of rows missing, and timings to take.
CASES = {
    "20 x 1,000": (1, 20, 1000, 0, 0, 3),
    "20 x 1,000, 20 % missing": (1, 20, 1000, 0.2, 0, 1),
    "50 x 1,000, 10 % missing": (1, 50, 1000, 0.1, 0, 1),
    "60 runs of 8 x 240, 30 % of rows missing": (60, 8, 240, 0, 0.3, 1),
    "600 runs of 8 x 240, 30 % of rows missing": (600, 8, 240, 0, 0.3, 1),
    "16 x 30,000": (1, 16, 30_000, 0, 0, 1),
    "16 x 300,000": (1, 16, 300_000, 0, 0, 1),
    "200 x 2,000": (1, 200, 2000, 0, 0, 1),
    "1,000 x 10,000": (1, 1000, 10_000, 0, 0, 1),
}
MEASURED = ["danube_west", "flood_upper", "petshop_low", "traffic_a", "lathe_probe"]
_OUT_OF_REACH, _COMMAND = "1,000 x 10,000", "the command on the example"


def _data(case: str) -> tuple[Array, list[Array]]:
    """A case is one of `CASES`, or the folder of a set whose graph is known."""
    if case not in CASES:
        runs, truth = known_set(Path(case), CONDITIONS[0])
        return truth, runs
    n_runs, n_series, n_steps, values, rows, _ = CASES[case]
    model, rng = draw(SEEDS[0], n_series, 1)[0], np.random.default_rng(0)
    runs = [simulate(model, n_steps, rng)[1] for _ in range(n_runs)]
    for run in runs:
        run[(rng.random(run.shape) < values) | (rng.random((n_steps, 1)) < rows)] = np.nan
    return model.transition, runs


def _measure(case: str, method: str) -> dict[str, float]:
    (truth, runs), seconds = _data(case), []
    warnings.simplefilter("ignore")
    if method != "discover":
        from graph_peers import timed

        return {"seconds": timed(method, runs)[1]}
    gaps = case not in CASES or np.isnan(runs).any()
    graphem_toolkit.AutoGraphEM().fit(draw(0, 8, 3000, missing=0.1 * gaps)[1])
    for _ in range(CASES[case][-1] if case in CASES else 1):
        start = time.perf_counter()
        edges = graphem_toolkit.AutoGraphEM().fit(runs).edges_
        seconds.append(time.perf_counter() - start)
    kept = np.zeros(truth.shape, bool)
    kept[edges["target"], edges["source"]] = True
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return {"seconds": min(seconds), "F1": f1(truth, kept), "GiB": int(peak) / 2**20}


def _python(tree: Path, *arguments: object) -> str:
    environment = os.environ | {"PYTHONPATH": str(tree), "GRAPHEM_NO_PLUGINS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(
        command, env=environment, cwd=tree, stderr=subprocess.DEVNULL, text=True
    )


def _commands(trees: dict[str, Path], out: Path) -> dict[str, float]:
    """The trees take turns, and each keeps its best time."""
    seconds, example = dict.fromkeys(trees, np.inf), ROOT / "examples/us_macro.csv"
    for name, tree in [*trees.items()] * 4:
        start = time.perf_counter()
        _python(tree, "-m", "graphem_toolkit", "discover", example, "--out", out)
        seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds


def _row(case: str, trees: dict[str, Path], scratch: Path) -> dict[str, object]:
    def measured(tree: Path, method: str = "discover") -> dict[str, float]:
        return json.loads(_python(tree, __file__, "--measure", method, case))

    if case == _COMMAND:
        return {"case": case} | _commands(trees, scratch / "results")
    row = {"case": Path(case).name} | measured(ROOT)
    if "earlier" in trees and case != _OUT_OF_REACH:
        row["earlier"] = measured(trees["earlier"])["seconds"]
    if case not in CASES:
        row["PCMCI+"] = measured(ROOT, "PCMCI+")["seconds"]
    print(row, file=sys.stderr, flush=True)
    return row


def main() -> None:
    """Run the cases that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, _COMMAND, *MEASURED])
    parser.add_argument("--known-graphs", type=Path, help="the folder of the measured tables")
    parser.add_argument("--commit", help="to compare with")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(_measure(options.cases[0], options.measure)))
        return
    cases = [case for case in options.cases if case not in MEASURED]
    if known := options.known_graphs:
        cases += [str(known.resolve() / case) for case in options.cases if case in MEASURED]
    with tempfile.TemporaryDirectory() as folder:
        trees = {"seconds": ROOT}
        if options.commit:
            trees["earlier"] = Path(folder, "earlier")
            archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
                tar.extractall(trees["earlier"], filter="data")
        rows = [_row(case, trees, Path(folder)) for case in cases]
    print(markdown(pd.DataFrame(rows).set_index("case"), 2))


if __name__ == "__main__":
    main()
