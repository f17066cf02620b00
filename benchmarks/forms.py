"""Are links found that are curved or late? Prints those tables of docs/accuracy.md.

python benchmarks/forms.py [PART ...]
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
import traits
from graph_data import SEEDS, f1, n_false
from joblib import Parallel, delayed
from tables import markdown

from graphem_core._checks import Array
from graphem_toolkit import AutoGraphEM

SHAPES = {
    "saturating": lambda x: 2 * np.tanh(1.5 * x),
    "threshold": lambda x: 2 * np.maximum(x - 0.5, 0),
    "U-shaped": lambda x: 2 * np.abs(x),
    "wavy": lambda x: 2.5 * np.sin(1.3 * x),
    "bump": lambda x: 4 * np.exp(-(x**2) / 2),
}
CURVED = [*SHAPES, "mixed"]
_BURN_IN, _HELD_OUT = 200, 300


def draw(
    seed: int, kind: str, n_series: int = 12, n_steps: int = 800, missing: float = 0
) -> tuple[Array, Array]:
    """Noisy series with two sources each, and their graph as [target, source].

    A source acts through a shape of its departure from its mean, times 0.2 to 0.45 with either
    sign. With the kind "delays" it acts along a straight line, after 5 to 40 steps.
    """
    rng, N = np.random.default_rng(seed), n_series
    while True:
        targets = np.repeat(np.arange(N), 2)
        sources = np.ravel([rng.choice(np.delete(np.arange(N), i), 2, False) for i in range(N)])
        weights = rng.uniform(0.2, 0.45, 2 * N) * rng.choice([-1, 1], 2 * N)
        lags = rng.integers(5, 41, 2 * N) if kind == "delays" else np.ones(2 * N, int)
        kinds = rng.choice(list(SHAPES), 2 * N) if kind == "mixed" else np.full(2 * N, kind)
        # Each shape is centred, so that the series stay where it bends.
        usual = 1.4 * rng.standard_normal(1000)
        centres = {name: shape(usual).mean() for name, shape in SHAPES.items() if name in kinds}
        memory, x = rng.uniform(0.3, 0.6, N), rng.standard_normal((_BURN_IN + n_steps, N))
        for k in range(lags.max(), len(x)):
            pushes = np.clip(x[k - lags, sources], -100, 100)
            for name, centre in centres.items():
                pushes = np.where(kinds == name, SHAPES[name](pushes) - centre, pushes)
            x[k] += memory * x[k - 1] + np.bincount(targets, weights * pushes)
        if np.abs(x).max() < 15:
            break
    y = x[_BURN_IN:] + 0.3 * rng.standard_normal((n_steps, N))
    truth = np.zeros((N, N), bool)
    truth[targets, sources] = True
    return np.where(rng.random(y.shape) < missing, np.nan, y), truth


def _fit(y: object, **options: object) -> tuple[AutoGraphEM, Array, float]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fitted = AutoGraphEM(**options).fit(y)
    N, seconds = len(fitted.names_), time.process_time() - start
    kept = fitted.transition_.reshape(N, -1, N).any(1) | (fitted.same_step_ != 0)
    return fitted, kept, seconds


def _graph(kind: str, missing: float, seed: int) -> dict[str, object]:
    y, truth = draw(seed, kind, missing=missing)
    _, kept, seconds = _fit(y)
    row = {"links": kind + ", 20 % missing" * bool(missing), "F1": f1(truth, kept)}
    row |= {"false edges": n_false(truth, kept), "seconds": seconds}
    return row | {"F1 with terms=None": f1(truth, _fit(y, terms=None)[1])}


def graphs(seeds: range) -> None:
    """12 series of 800 steps."""
    kinds = [*((kind, 0.0) for kind in [*CURVED, "delays"]), ("mixed", 0.2), ("delays", 0.2)]
    jobs = (delayed(_graph)(*kind, seed) for kind, seed in itertools.product(kinds, seeds))
    print(markdown(pd.DataFrame(Parallel(-1)(jobs)).groupby("links", sort=False).mean(), 2))


def _false_terms(trait: str, seed: int) -> dict[str, object]:
    terms = _fit(traits.draw(seed, [] if trait == "none" else [trait])[0])[0].terms_
    return {"trait": trait, "false terms": np.sum(terms["form"] != "linear")}


def linear(seeds: range) -> None:
    """The curves, products and long delays that are found in linear tables."""
    cases = [*itertools.product(["none"], SEEDS), *itertools.product(traits.TRAITS, seeds[:2])]
    table = pd.DataFrame(Parallel(-1)(delayed(_false_terms)(*case) for case in cases))
    print(markdown(table.groupby("trait", sort=False).mean(), 2))


def _forecast(kind: str, seed: int) -> dict[str, object]:
    y, row = draw(seed, kind, n_steps=800 + _HELD_OUT)[0], {"links": kind}
    starts = np.arange(800, len(y) - 3, 10)
    for name, terms in {"linear": None, "with terms": "auto"}.items():
        found = _fit(y[:800], terms=terms)[0].forecast([y[k - 60 : k] for k in starts], 3)
        mean, lower, upper = np.swapaxes(found, 0, 1)
        actual = y[starts[:, None] + np.arange(3)]
        row[f"RMSE, {name}"] = np.sqrt(np.mean((actual - mean) ** 2))
    return row | {"covered at 90 %": np.mean((lower <= actual) & (actual <= upper))}


def forecasts(seeds: range) -> None:
    """Forecasts of held-out rows, one to three steps ahead."""
    cases = itertools.product([*CURVED, "delays"], seeds[:2])
    table = pd.DataFrame(Parallel(-1)(delayed(_forecast)(*case) for case in cases))
    print(markdown(table.groupby("links", sort=False).mean(), 3))


def _cmi(seed: int) -> list[dict[str, object]]:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.cmiknn import CMIknn
    from tigramite.pcmci import PCMCI

    y, truth = draw(seed, "mixed", n_series=4, n_steps=300)
    _, kept, seconds = _fit(y)
    # tigramite's own choice of the block length fails under recent releases of NumPy.
    test = CMIknn(sig_samples=100, sig_blocklength=5, workers=1, seed=seed)
    start = time.process_time()
    found = PCMCI(DataFrame(y), test).run_pcmci(tau_min=1, tau_max=1, pc_alpha=0.05)
    theirs = found["p_matrix"][..., 1].T <= 0.05
    return [
        {"method": "discover", "F1": f1(truth, kept), "seconds": seconds},
        {
            "method": "PCMCI, CMIknn",
            "F1": f1(truth, theirs),
            "seconds": time.process_time() - start,
        },
    ]


def peer(seeds: range) -> None:
    """4 series of 300 steps with mixed shapes. PCMCI is told the true lag."""
    rows = itertools.chain(*Parallel(-1)(map(delayed(_cmi), seeds[:2])))
    print(markdown(pd.DataFrame(rows).groupby("method").mean(), 2))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (graphs, linear, forecasts, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    for name in parser.parse_args().parts:
        print(f"## {parts[name].__doc__}\n", flush=True)
        parts[name](SEEDS[:5])
