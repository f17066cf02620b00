import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from graphem_toolkit._adjustments.finding import find


@pytest.fixture(scope="session")
def draw():
    """The benchmarks' generator: (seed, traits, ...) -> (runs, true graph)."""
    return runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/traits.py"))["draw"]


@pytest.fixture(scope="session")
def adjust():
    """`find`, for a DataFrame or a list of them."""

    def adjust(runs, **options):
        runs = [runs] if isinstance(runs, pd.DataFrame) else runs
        values, times = [run.to_numpy(float) for run in runs], [run.index for run in runs]
        return find(values, times, list(runs[0]), **options)

    return adjust


@pytest.fixture(scope="session")
def ar():
    """Independent AR(1) series with shocks of variance 1, or with the given ones."""

    def ar(seed, n_steps=600, n_series=4, rho=0.5, shocks=None):
        x = np.random.default_rng(seed).standard_normal((n_steps, n_series))
        x = x if shocks is None else shocks(x)
        x[0] /= np.sqrt(1 - rho**2) if rho < 1 else 1
        for k in range(1, n_steps):
            x[k] += rho * x[k - 1]
        return pd.DataFrame(x, columns=[f"s{j}" for j in range(n_series)])

    return ar
