import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from graphem_core import StateSpaceModel, simulate
from graphem_toolkit import GraphEM
from graphem_toolkit._terms.fitted import FittedTerms, by_lag


@pytest.fixture
def ax():
    return Figure(figsize=(6, 4)).subplots()


@pytest.fixture(scope="session")
def weather():
    """Rain raises the river and lowers the sales, each in units of its own."""
    model = StateSpaceModel(
        transition=[[0.5, 0, 0], [0.7, 0.3, 0], [-0.4, 0, 0.4]],
        transition_covariance=np.eye(3),
        observation_covariance=np.zeros((3, 3)),
    )
    values = simulate(model, 300, seed=0)[1] * [1, 1e-3, 1e4] + [5, 0, 1e6]
    months = pd.period_range("1990-01", periods=300, freq="M")
    return pd.DataFrame(values, months, ["rain", "river", "sales"])


@pytest.fixture(scope="session")
def fit(weather):
    """The true graph. Whether selection would find it unaided is not what is tested here."""
    absent = [("river", "rain"), ("sales", "rain"), ("river", "sales"), ("sales", "river")]
    return GraphEM(noise="state", forbidden=absent).fit(weather)


@pytest.fixture(scope="session")
def with_transition(fit):
    """Make an estimator that found this transition, on series of unit spread."""

    def make(transition, names=None, **changes):
        N = len(transition)
        model = StateSpaceModel(
            transition=transition,
            transition_covariance=0.9 * np.eye(N),
            observation_covariance=np.zeros((N, N)),
        )
        names = list(range(N)) if names is None else names
        A, Q = model.transition, model.transition_covariance
        estimator, terms = GraphEM(), FittedTerms.from_arrays(by_lag(A), Q, abs(A))
        estimator._adopt(
            attrs.evolve(
                fit._fitted, model=model, names=names, columns=names, terms=terms,
                scales=np.ones(N), measurement_shares=np.zeros(N), **changes,
            )
        )  # fmt: skip
        return estimator

    return make
