"""How often the answers of AutoGraphEM hold the truth of a simulated intervention or incident.

Run it as ``python benchmarks/questions.py``. It prints the tables of docs/accuracy.md.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from tables import markdown
from traits import draw, links

from graphem_core._checks import Array
from graphem_toolkit import AutoGraphEM

# Each has its traits, the size of its measurement noise, and the option noise.
KINDS = {
    "Gaussian shocks": ((), 0.0, "auto"),
    "Laplace shocks, links inside a step": (("same_step",), 0.0, "auto"),
    "Student shocks, 2.5 degrees": (("student",), 0.0, "auto"),
    "measurement noise, declared": ((), 0.5, "state+measurement"),
    "measurement noise, not declared": ((), 0.5, "auto"),
}
N_SERIES, N_STEPS, N_FUTURES, HELD_AT = 6, 10, 500, 3.0
# The planted shock, in standard deviations of a shock. A descendant has departed if the shock
# moved it by this many of its own standard deviations.
PLANTED, DEPARTED = 10.0, 1.0


def draw_shocks(rng: np.random.Generator, traits: tuple[str, ...], shape: tuple[int, ...]) -> Array:
    """Further shocks like those of a table with these traits."""
    if "student" in traits:
        return rng.standard_t(2.5, shape)
    return rng.laplace(0, np.sqrt(0.5), shape) if "same_step" in traits else rng.normal(size=shape)


def run(weights: Array, start: Array, shocks: Array, held: dict[int, float]) -> Array:
    """The true system under (steps, ..., N) shocks, with the edges into the held series cut."""
    weights, shocks, course = weights.copy(), shocks.copy(), [start]
    for j, value in held.items():
        weights[:, j], shocks[..., j] = 0, value
    spread = np.linalg.inv(np.eye(len(start)) - weights[0])
    for shock in shocks:
        course.append((course[-1] @ weights[1].T + shock) @ spread.T)
    return np.array(course[1:])


def coverage(seed: int, kind: str) -> dict[str, Array]:
    """Whether each 90 % interval holds the truth, for the pairs that a path joins."""
    (traits, noise, option), N, rng = KINDS[kind], N_SERIES, np.random.default_rng(seed)
    (data,), (states,) = (draw(seed, traits, 1, N, 800, size)[0] for size in (noise, 0))
    weights, estimator = links(seed, traits, 1, N), AutoGraphEM(noise=option).fit(data)
    calm = np.zeros((N_STEPS + 1, N))
    truth = np.array([run(weights, calm[0], calm, {j: 1})[-1] for j in range(N)])
    table, truth = estimator.effects(N_STEPS), truth[~np.eye(N, dtype=bool)]
    found = {"effects": ((table["lower"] <= truth) & (truth <= table["upper"]))[truth != 0]}

    source = int(np.count_nonzero(weights, (0, 1)).argmax())
    _, lower, upper = estimator.forecast(data, N_STEPS, hold={f"s{source}": HELD_AT})
    shocks = draw_shocks(rng, traits, (N_STEPS, N_FUTURES, N))
    futures = run(weights, states.to_numpy()[-1], shocks, {source: HELD_AT})
    futures += noise * rng.standard_normal(futures.shape)
    inside = (lower.to_numpy()[:, None] <= futures) & (futures <= upper.to_numpy()[:, None])
    reached = (run(weights, calm[0], calm, {source: 1})[-1] != 0) & (np.arange(N) != source)
    found["scenarios"] = inside.mean((0, 1))[reached]

    own = estimator.impulse_responses(0).query("shock == response")
    size = np.sqrt(5) if "student" in traits else 1
    found["size of a shock"] = (own["lower"] <= size) & (size <= own["upper"])
    return found


def traced(seed: int) -> list[bool]:
    """For each descendant that a planted shock moves, whether its origin is the first cause."""
    (data,), weights, rng = draw(seed)[0], links(seed), np.random.default_rng(seed)
    children = np.count_nonzero(weights, (0, 1)) - 1
    origin, row = rng.choice(np.flatnonzero(children)), rng.integers(100, 700)
    shocks = np.zeros(data.shape)
    shocks[row, origin] = PLANTED
    moved = run(weights, np.zeros(data.shape[1]), shocks, {})
    sizes, data = np.abs(moved) / data.std().to_numpy(), data + moved
    estimator, named = AutoGraphEM().fit(data), []
    for j in np.flatnonzero(sizes.max(0) > DEPARTED):
        if j != origin:
            parts = estimator.explain(data, f"s{j}").drop(columns="baseline")
            named.append(parts.iloc[sizes[:, j].argmax()].abs().idxmax() == f"s{origin}")
    return named


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="tables of each kind")
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    warnings.simplefilter("ignore")
    rows = {}
    for kind in KINDS:
        found = [coverage(seed, kind) for seed in seeds]
        rows[kind] = {key: 100 * np.concatenate([f[key] for f in found]).mean() for key in found[0]}
    print(markdown(pd.DataFrame(rows).T.rename_axis("90 % intervals cover, in %")))
    named = [hit for seed in seeds for hit in traced(seed)]
    print(f"A planted shock is the first cause of {sum(named)} of {len(named)} departures.")


if __name__ == "__main__":
    main()
