"""How long does a user wait? `AutoGraphEM()` beside `GraphEM()` of an earlier commit.

python benchmarks/discovery.py [--commit 0882aab] [CASE ...]

Each fit has a process of its own and all cores, and its kernels are loaded before the clock
starts. It needs git and the project's history. Linux only.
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
from graph_data import SEEDS, draw, f1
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
    "16 x 300,000": (1, 16, 300_000, 0, 0, 1),
    "200 x 2,000": (1, 200, 2000, 0, 0, 1),
    "1,000 x 10,000": (1, 1000, 10_000, 0, 0, 1),
}
_OUT_OF_REACH, _COMMAND = "1,000 x 10,000", "the command on the example"


def _data(case: str) -> tuple[Array, list[Array]]:
    n_runs, n_series, n_steps, values, rows, _ = CASES[case]
    model, rng = draw(SEEDS[0], n_series, 1)[0], np.random.default_rng(0)
    runs = [simulate(model, n_steps, rng)[1] for _ in range(n_runs)]
    for run in runs:
        run[(rng.random(run.shape) < values) | (rng.random((n_steps, 1)) < rows)] = np.nan
    return model.transition, runs


def _measure(case: str, estimator: str) -> dict[str, float]:
    truth, runs = _data(case)
    make, seconds = getattr(graphem_toolkit, estimator), []
    warnings.simplefilter("ignore")
    make().fit(draw(0, 8, 3000, missing=0.1 * np.isnan(runs).any())[1])
    for _ in range(CASES[case][-1]):
        start = time.perf_counter()
        edges = make().fit(runs).edges_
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


def _commands(earlier: Path) -> list[dict[str, float]]:
    """The two take turns, and each keeps its best time."""
    seconds: dict[str, list[float]] = {"discover": [], "fit": []}
    example = ROOT / "examples/us_macro.csv"
    for tree, name in [(ROOT, "discover"), (earlier, "fit")] * 7:
        start = time.perf_counter()
        _python(tree, "-m", "graphem_toolkit", name, example, "--out", earlier / name)
        seconds[name].append(time.perf_counter() - start)
    return [{"seconds": min(each)} for each in seconds.values()]


def _row(case: str, earlier: Path) -> dict[str, object]:
    if case == _COMMAND:
        new, old = _commands(earlier)
    else:
        new, old = json.loads(_python(ROOT, __file__, "--measure", "AutoGraphEM", case)), {}
        if case != _OUT_OF_REACH:
            old = json.loads(_python(earlier, __file__, "--measure", "GraphEM", case))
    row = {"case": case} | new | {f"earlier {key}": value for key, value in old.items()}
    return row | {"times faster": old.get("seconds", np.nan) / new["seconds"]}


def main() -> None:
    """Run the cases that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, _COMMAND])
    parser.add_argument("--commit", default="0882aab")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(_measure(options.cases[0], options.measure)))
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        rows = [_row(case, Path(folder)) for case in options.cases]
    print(markdown(pd.DataFrame(rows).set_index("case"), 2))


if __name__ == "__main__":
    main()
