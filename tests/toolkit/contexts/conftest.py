import numpy as np
import pandas as pd
import pytest

from graphem_toolkit import GraphEM

NAMES = list("abcd")


def _weights(**edges):
    """Self-links of 0.4, c -> d of 0.5, and edges such as ab=0.6 for a -> b."""
    A = 0.4 * np.eye(4)
    for (source, target), weight in ({"cd": 0.5} | edges).items():
        A[NAMES.index(target), NAMES.index(source)] = weight
    return A


def _draw(steps, seed=0, noise=0.0, pushes=0.0, sizes=1.0, links=None):
    """A table from one matrix for each row."""
    rng, x = np.random.default_rng(seed), np.zeros((len(steps) + 1, 4))
    shocks = sizes * rng.standard_normal((len(steps), 4)) + pushes
    for k, A in enumerate(steps):
        x[k + 1] = A @ x[k] + shocks[k]
        x[k + 1] += 0 if links is None else links[k] @ x[k + 1]
    return pd.DataFrame(x[1:] + noise * rng.standard_normal(shocks.shape), columns=NAMES)


def _persons(matrices, n_steps=80, seed=0):
    tables = [_draw([A] * n_steps, [seed, i]) for i, A in enumerate(matrices)]
    return pd.concat([t.assign(person=f"p{i}") for i, t in enumerate(tables)], ignore_index=True)


def _edges(table):
    between = table[table["source"] != table["target"]]
    return {row.source + row.target: row.weight for row in between.itertuples()}


@pytest.fixture(scope="session")
def weights():
    return _weights


@pytest.fixture(scope="session")
def draw():
    return _draw


@pytest.fixture(scope="session")
def persons():
    return _persons


@pytest.fixture(scope="session")
def edges():
    """A table's weights between series, by names such as "ab"."""
    return _edges


@pytest.fixture(scope="session")
def flipping():
    """a -> b turns from 0.6 to -0.6 at row 300, the hour 2024-01-13 12:00, and b is in tenths."""
    table = _draw([_weights(ab=0.6)] * 300 + [_weights(ab=-0.6)] * 300) * [1, 10, 1, 1] + 5
    return table.set_axis(pd.date_range("2024", periods=600, freq="h", name="time"))


@pytest.fixture(scope="session")
def flipped(flipping):
    return GraphEM(changes="auto", noise="state").fit(flipping)


@pytest.fixture(scope="session")
def study():
    """Only the treated of 12 persons have a -> b, and only p3 has d -> a."""
    matrices = [_weights(ab=0.6 * (i % 2), da=-0.5 * (i == 3)) for i in range(12)]
    table = _persons(matrices, 100)
    return table.assign(arm=np.repeat(["control", "treated"] * 6, 100))


@pytest.fixture(scope="session")
def compared(study):
    return GraphEM(by="arm", per_run="auto", noise="state").fit(study)
