import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def series():
    """Two series at these times. 'a' drives 'b', and both may have a cycle of so many rows."""

    def series(index, period=None):
        rng, y = np.random.default_rng(0), np.zeros((len(index), 2))
        for k in range(1, len(y)):
            y[k] = np.array([[0.6, 0], [0.5, 0.4]]) @ y[k - 1] + rng.standard_normal(2)
        if period:
            y += 8 * np.sin(2 * np.pi * np.arange(len(y)) / period)[:, None]
        return pd.DataFrame(y, index, ["a", "b"])

    return series
