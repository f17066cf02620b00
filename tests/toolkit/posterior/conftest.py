import warnings

import numpy as np
import pytest

from graphem_toolkit import GraphEM


class Lab:
    """Simulations of x_k = sum over lags l of W[l] x_{k-l} + shocks, from lag 0."""

    @staticmethod
    def run(W, shocks):
        spread = np.linalg.inv(np.eye(len(W[0])) - W[0])
        x = np.zeros_like(shocks)
        for k in range(len(W), len(x)):
            x[k] = spread @ (shocks[k] + sum(W[lag] @ x[k - lag] for lag in range(1, len(W))))
        return x[50:]

    @staticmethod
    def weights(n, edges, memory=0.5):
        """`edges` maps (source, target, lag) to a weight."""
        W = np.zeros((max([1, *(lag for *_, lag in edges)]) + 1, n, n))
        W[1] = memory * np.eye(n)
        for (source, target, lag), weight in edges.items():
            W[lag, target, source] = weight
        return W

    @classmethod
    def data(cls, n, edges, n_steps=800, seed=0, memory=0.5, shocks="normal"):
        rng, shape = np.random.default_rng(seed), (n_steps + 50, n)
        draws = {"normal": rng.normal, "laplace": rng.laplace, "skewed": rng.exponential}
        return cls.run(cls.weights(n, edges, memory), draws[shocks](size=shape))

    @staticmethod
    def random_edges(n, seed, parents=2):
        rng = np.random.default_rng([seed, 1])
        return {
            (int(j), i, 1): rng.uniform(0.2, 0.35) * rng.choice([-1, 1])
            for i in range(n)
            for j in rng.choice(np.delete(np.arange(n), i), parents, replace=False)
        }

    @staticmethod
    def fit(y, **options):
        with warnings.catch_warnings(action="ignore"):
            return GraphEM(penalty="spike-slab", **options).fit(y)

    @staticmethod
    def edges(estimator):
        between = estimator.edges_.query("source != target")
        return set(between[["source", "target", "lag"]].itertuples(index=False, name=None))


@pytest.fixture(scope="session")
def lab():
    return Lab
