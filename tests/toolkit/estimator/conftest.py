import numpy as np
import pandas as pd
import pytest

from graphem_core import StateSpaceModel, simulate
from graphem_toolkit import GraphEM
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings

# rain -> river -> lake, and rain lowers dust; wind is on its own.
NAMES = ["rain", "river", "lake", "dust", "wind"]
TRUTH = np.diag([0.7, 0.5, 0.6, 0.5, 0.7])
TRUTH[1, 0], TRUTH[2, 1], TRUTH[3, 0] = 0.5, 0.4, -0.45


@pytest.fixture(scope="session")
def truth():
    return TRUTH


@pytest.fixture(scope="session")
def draw():
    def draw(n_steps=800, seed=0, **changes):
        fields = {
            "transition": TRUTH,
            "transition_covariance": np.eye(5),
            "observation_covariance": np.eye(5),
        }
        y = simulate(StateSpaceModel(**fields | changes), n_steps, seed)[1]
        return pd.DataFrame(y, columns=NAMES)

    return draw


@pytest.fixture(scope="session")
def data(draw):
    return draw()


@pytest.fixture(scope="session")
def fitted(data):
    return GraphEM().fit(data)


@pytest.fixture(scope="session")
def links():
    def links(estimator):
        edges = estimator.edges_.query("source != target")
        return set(zip(edges["source"], edges["target"], strict=True))

    return links


@pytest.fixture(scope="session")
def true_links():
    return {("rain", "river"), ("river", "lake"), ("rain", "dust")}


@pytest.fixture(scope="session")
def pose():
    """The task and the settings for a table, standardised, and the estimator's options."""

    def pose(data, **options):
        settings, runs = (
            Settings.of(GraphEM(**options)),
            [((data - data.mean()) / data.std()).values],
        )
        return make_task(runs, settings, names=list(data), aside=[], known=None), settings

    return pose
