"""Small systems that are simulated as they stand and under interventions, and their fits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from graphem_toolkit import GraphEM


class World(NamedTuple):
    """Equations in the order in which they act in a step. Each takes the present and the past."""

    equations: dict[str, Callable]

    def run(self, n_steps, n_paths=1, *, seed=0, start=None, change=None, law="standard_normal"):
        """{name: (n_steps, n_paths)}. `change` maps names to functions of step and value."""
        rng, zeros = np.random.default_rng(seed), dict.fromkeys(self.equations, 0.0)
        rows = [zeros] * 40 + ([] if start is None else start.to_dict("records")[-40:])
        for k in range(n_steps):
            now = {}
            for name, equation in self.equations.items():
                now[name] = equation(now, rows) + getattr(rng, law)(size=n_paths)
                if name in (change or {}):
                    now[name] = change[name](k, now[name]) + np.zeros(n_paths)
            rows.append(now)
        return {name: np.array([row[name] for row in rows[-n_steps:]]) for name in zeros}

    def table(self, n_steps, **options):
        return pd.DataFrame({name: x[:, 0] for name, x in self.run(n_steps, **options).items()})

    def effect(self, source, n_steps, *, kept=(), size=1.0, n_paths=1, burn_in=40):
        """The mean changes if the source is higher, and the `kept` series stay on their courses."""
        usual = self.run(n := burn_in + n_steps + 1, n_paths)
        change = {name: lambda k, _, x=usual[name]: x[k] for name in kept}
        change[source] = lambda k, _: usual[source][k] + size * (k >= burn_in)
        moved = self.run(n, n_paths, change=change)
        return {name: np.mean(moved[name][-1] - usual[name][-1]) for name in usual}


@pytest.fixture(scope="session")
def world():
    return lambda **equations: World(equations)


@pytest.fixture(scope="session")
def loop(world):
    """a drives c directly and through b, c feeds back on a, and z drives a from outside."""
    return world(
        z=lambda now, past: 0.7 * past[-1]["z"],
        a=lambda now, past: 0.5 * past[-1]["a"] + 0.6 * past[-1]["z"] - 0.2 * past[-1]["c"],
        b=lambda now, past: 0.4 * past[-1]["b"] + 0.6 * past[-1]["a"],
        c=lambda now, past: 0.3 * past[-1]["c"] + 0.5 * past[-1]["b"] + 0.3 * past[-2]["a"],
    )


@pytest.fixture(scope="session")
def loop_fit(loop):
    data = loop.table(4000)
    return data, GraphEM(lags=2, penalty="spike-slab", noise="state").fit(data)


@pytest.fixture(scope="session")
def bent(world):
    """b follows how far a is from zero, and passes that on to c."""
    return world(
        a=lambda now, past: 0.6 * past[-1]["a"],
        b=lambda now, past: 0.3 * past[-1]["b"] + 1.5 * (np.abs(past[-1]["a"]) - 1),
        c=lambda now, past: 0.3 * past[-1]["c"] + 0.5 * past[-1]["b"],
    )


class Vee:
    def features(self, x):
        return np.abs(x)[:, None]


@pytest.fixture(scope="session")
def bent_fit(bent):
    data = bent.table(3000)
    return data, GraphEM(terms=[Vee()], noise="state", baseline=None).fit(data)


@pytest.fixture(scope="session")
def tied_fit(world):
    """a moves b inside a step, and nothing shows which way. b moves c a step later."""
    data = world(
        a=lambda now, past: 0.0, b=lambda now, past: 0.8 * now["a"],
        c=lambda now, past: 0.6 * past[-1]["b"],
    ).table(3000)  # fmt: skip
    estimator = GraphEM(same_step=True, noise="state").fit(data)
    assert estimator.edges_.query("lag == 0")["directed"].tolist() == [False, False]
    return data, estimator
