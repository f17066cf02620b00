"""How good are the graphs at uneven times? Prints that table of docs/accuracy.md.

python benchmarks/uneven.py [--seeds FIRST LAST] [--step STEP]

The system moves in continuous time, dx = (A - I) x dt + dW, for the weights A of `traits.links`.
Each series is read about 800 times, once in a unit of time on average, with noise of deviation 0.3.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import traits
from scipy.linalg import expm, solve_continuous_lyapunov
from tables import markdown

from graphem_toolkit import AutoGraphEM

_READINGS, _NOISE = 800, 0.3


def _bursts(rng: np.random.Generator) -> np.ndarray:
    short, long = rng.uniform(0.1, 0.6, _READINGS), rng.uniform(3, 9, _READINGS)
    return np.where(rng.random(_READINGS) < 0.15, long, short)


# The intervals between readings, and the number of groups of sensors that each draw their own.
CLOCKS = {
    "jittered times": (lambda rng: rng.uniform(0.5, 1.5, _READINGS), 1),
    "random times": (lambda rng: rng.exponential(1, _READINGS), 1),
    "bursts": (_bursts, 1),
    "sensors on their own clocks": (lambda rng: rng.exponential(1, _READINGS), 4),
}


def draw(seed: int, clock: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the true (N, N) boolean graph [target, source] without self-links."""
    rng, (intervals, n_groups) = np.random.default_rng(seed), CLOCKS[clock]
    weights = traits.links(seed)[1]
    N = len(weights)
    drift = weights - np.eye(N)
    times = np.concatenate([intervals(rng).cumsum() for _ in range(n_groups)])
    order = np.argsort(times)
    spread = solve_continuous_lyapunov(drift, -np.eye(N))
    x, states = rng.multivariate_normal(np.zeros(N), spread), []
    for interval in np.diff(times[order], prepend=0):
        move = expm(drift * interval)
        x = rng.multivariate_normal(move @ x, spread - move @ spread @ move.T, method="eigh")
        states.append(x)
    y = np.array(states) + _NOISE * rng.standard_normal((len(times), N))
    y[order[:, None] // _READINGS != np.arange(N) % n_groups] = np.nan
    table = pd.DataFrame(y, pd.Index(times[order], name="time"), [f"s{j}" for j in range(N)])
    return table, (weights != 0) & ~np.eye(N, dtype=bool)


def score(estimator: AutoGraphEM, truth: np.ndarray) -> dict[str, float]:
    """F1 of the directed pairs, at any lag, and the numbers of false and of missed ones."""
    found = np.zeros_like(truth)
    places = {name: j for j, name in enumerate(estimator.names_)}
    for edge in estimator.edges_.itertuples():
        found[places[edge.target], places[edge.source]] = edge.source != edge.target
    f1 = 2 * (found & truth).sum() / (found.sum() + truth.sum())
    return {"F1": f1, "false": (found & ~truth).sum(), "missed": (truth & ~found).sum()}


def main() -> None:
    """Print the means over the seeds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[100, 103])
    parser.add_argument("--step", default="auto", help="auto, off or a number")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for clock in CLOCKS:
        for seed in range(given.seeds[0], given.seeds[1] + 1):
            (table, truth), start = draw(seed, clock), time.process_time()
            estimator = AutoGraphEM(step=None if given.step == "off" else given.step).fit(table)
            seconds = time.process_time() - start
            rows.append({"Read at": clock, **score(estimator, truth), "CPU seconds": seconds})
    print(markdown(pd.DataFrame(rows).groupby("Read at", sort=False).mean(), 2))


if __name__ == "__main__":
    main()
