"""Simulated tables whose graph differs over time, between groups or between persons.

Each has 12 series with 2 parents each, weights of 0.2 to 0.45, shocks of standard deviation 1, and
measurement noise of 0.3 to 0.5. The true weights are ``[target, source]``.
"""

import numpy as np
import pandas as pd
from traits import links

from graphem_core._checks import Array

N, N_PERSONS, PERSON_STEPS, N_STEPS = 12, 40, 120, 1200
NAMES = [f"s{j}" for j in range(N)]


def changing(
    seed: int, n_changes: int, n_steps: int = N_STEPS
) -> tuple[pd.DataFrame, Array, Array]:
    """A table, the first row after each change, and each period's weights."""
    rng, graphs = np.random.default_rng([seed, 1]), [links(seed)[1]]
    for _ in range(n_changes):
        graphs.append(_altered(rng, graphs[-1], go=3, come=3))
    shares = np.arange(1, n_changes + 1) / (n_changes + 1) + rng.uniform(-0.08, 0.08, n_changes)
    cuts = (n_steps * shares).astype(int)
    steps = np.array(graphs)[cuts.searchsorted(np.arange(n_steps), "right")]
    table = _simulated(rng, steps, rng.uniform(0.3, 0.5, N))
    return table, cuts, np.array(graphs)


def persons(
    seed: int, *, groups_differ: bool = False, spread: float = 0.0, n_own: int = 0
) -> tuple[pd.DataFrame, Array, Array]:
    """A table with the columns person and group, each group's weights, and each person's.

    The groups differ by 3 edges that go and 3 that come. Each weight that is not zero varies
    between persons by `spread`, and each person has `n_own` further edges.
    """
    rng, first = np.random.default_rng([seed, 2]), links(seed)[1]
    groups = np.array([first, _altered(rng, first, go=3, come=3) if groups_differ else first])
    noise, tables, own = rng.uniform(0.3, 0.5, N), [], []
    for i in range(N_PERSONS):
        own.append(_altered(rng, groups[i % 2], go=0, come=n_own, spread=spread))
        table = _simulated(rng, np.broadcast_to(own[-1], (PERSON_STEPS, N, N)), noise)
        tables.append(table.assign(person=i, group="ab"[i % 2]))
    return pd.concat(tables, ignore_index=True), groups, np.array(own)


def _altered(rng: np.random.Generator, old: Array, go: int, come: int, spread: float = 0) -> Array:
    between = ~np.eye(N, dtype=bool)
    while True:
        new = old + spread * rng.standard_normal(old.shape) * (old != 0)
        new.flat[rng.choice(np.flatnonzero(between & (old != 0)), go, replace=False)] = 0
        sizes = rng.uniform(0.2, 0.45, come) * rng.choice([-1, 1], come)
        new.flat[rng.choice(np.flatnonzero(old == 0), come, replace=False)] = sizes
        if np.abs(np.linalg.eigvals(new)).max() <= 0.95:
            return np.asarray(new)


def _simulated(rng: np.random.Generator, steps: Array, noise: Array) -> pd.DataFrame:
    x, rows = np.zeros(N), []
    for weights in [*[steps[0]] * 50, *steps]:
        rows.append(x := weights @ x + rng.standard_normal(N))
    return pd.DataFrame(rows[50:] + noise * rng.standard_normal((len(steps), N)), columns=NAMES)
