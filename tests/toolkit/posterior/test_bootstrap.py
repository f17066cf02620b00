"""The bootstrap starts from the fit, whatever that holds."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from graphem_core import StateSpaceModel, simulate
from graphem_toolkit import AutoGraphEM, load_model, read_series, save_model

EXAMPLE = Path(__file__).parents[3] / "examples" / "us_macro.csv"
EDGES = {(0, 1, 1): 0.5, (2, 3, 1): -0.4}


def resampled(estimator, data, n_resamples=3):
    with warnings.catch_warnings(action="ignore"):
        table = estimator.set_params(random_state=0).bootstrap(data, n_resamples, progress=False)
    return table.query("source != target and weight != 0")


def test_the_sure_links_of_the_example_are_kept():
    table = read_series(EXAMPLE).runs[0].iloc[:198]
    sure = resampled(AutoGraphEM().fit(table), table, 5).query("probability > 0.8")
    assert not sure["directed"].all()
    assert sure.groupby(["source", "target"])["frequency"].max().min() > 0.5


def test_a_link_without_direction_counts_either_way(lab):
    y = lab.data(3, {(0, 1, 0): 0.6}, 300, memory=0)
    table = resampled(lab.fit(y, noise="state", same_step=True), y)
    assert table["frequency"].tolist() == [1, 1]


KNOWN = StateSpaceModel(
    transition=np.zeros((5, 5)),
    transition_covariance=np.eye(5),
    observation_covariance=np.eye(5) / 9,
)


@pytest.mark.parametrize("case", ["aside", "input and driver", "known"])
def test_a_loaded_fit_is_resampled_in_its_own_units(lab, case, tmp_path):
    y, units = lab.data(5, EDGES, 400), np.array([1, 100, 0.1, 10, 1])
    u, driver, *noise = np.random.default_rng(1).normal(size=(7, len(y), 1))
    data, options = {
        "aside": (np.c_[(y + np.hstack(noise) / 2) * units, 0 * u], {"noise": "diagonal"}),
        "input and driver": (
            np.c_[(y + u + driver) * units, 5 * u],
            {"noise": "state", "inputs": [5], "hidden": 1},
        ),
        "known": (y, {"model": KNOWN}),
    }[case]
    save_model(lab.fit(data, **options), tmp_path / "model.json")
    table = resampled(load_model(tmp_path / "model.json"), data).set_index(["source", "target"])
    table = table.loc[[edge[:2] for edge in EDGES]]
    assert table["frequency"].tolist() == [1, 1]
    for end in ("lower", "upper"):
        np.testing.assert_allclose(table[end], table["weight"], rtol=0.4)


def test_a_fit_of_an_earlier_release_is_resampled():
    """It holds a transform, a cycle, an input, a hidden driver and links."""
    old = load_model(Path(__file__).parents[1] / "saving" / "version2.json")
    rng, model = np.random.default_rng(0), old.model_
    heat = rng.normal(20, 3, (400, 1))
    inputs = np.hstack([np.roll(heat, lag) for lag in range(model.n_lags + 1)])
    months = pd.date_range("1950-01-01", periods=400, freq="MS")
    values = simulate(model, 400, rng, inputs=inputs)[1]
    table = pd.DataFrame(values, months, ["algae", "krill", "salt", "tide"])
    table = table.assign(algae=np.exp(table["algae"]), heat=heat)
    links = resampled(old, table).query("lag == 0")
    assert links.query("abs(z) > 10")["frequency"].tolist() == [1, 1, 1]
