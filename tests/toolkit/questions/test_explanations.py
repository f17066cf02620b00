"""Historical decompositions, against statsmodels and against planted shocks."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

from graphem_core import InputError, StateSpaceModel, simulate
from graphem_toolkit import GraphEM

pytestmark = pytest.mark.filterwarnings("ignore:.*discover handle this")


def test_each_part_is_statsmodels_shocks_times_their_responses(loop_fit):
    data = loop_fit[0][:1500]
    table = GraphEM(lags=2, penalty=None, noise="shared-state").fit(data).explain(data, "c")
    assert list(table) == [*"zabc", "baseline", "noise"]
    peer = VAR(data.to_numpy()).fit(2)
    shocks, responses = peer.resid @ np.linalg.inv(peer._chol_sigma_u).T, peer.orth_ma_rep(80)
    for j, name in enumerate("zabc"):
        expected = np.convolve(shocks[:, j], responses[:, 3, j])[: len(shocks)]
        np.testing.assert_allclose(table[name][2:], expected, atol=0.03)
    np.testing.assert_allclose(table["baseline"][100:], data["c"].mean(), atol=1e-6)
    np.testing.assert_allclose(table["noise"], 0, atol=1e-6)


def test_a_planted_shock_is_the_first_cause_in_its_descendants():
    rng, named = np.random.default_rng(0), []
    A = 0.4 * np.eye(12) + 0.6 * np.eye(12, k=-1)
    shocks = rng.normal(size=(1500, 12))
    for origin in range(10):
        shocks[100 + 130 * origin, origin] = 10
    for k in range(1, len(shocks)):
        shocks[k] += A @ shocks[k - 1]
    data = shocks + 0.5 * rng.normal(size=shocks.shape)
    estimator = GraphEM(penalty="spike-slab", noise="state+measurement").fit(data)
    for series in range(1, 12):
        first = 130 * max(series - 2, 0)  # these rows hold the shocks to the two series before it
        parts = estimator.explain(data[first : first + 260], series).drop(columns="baseline").abs()
        for origin in {series - 1, series - 2} & set(range(10)):
            row = 100 + 130 * origin + series - origin
            named.append(parts.iloc[row - first].idxmax() == origin)
    assert len(named) == 20
    assert np.mean(named) >= 0.9


def test_parts_cross_a_curve_and_still_add_up(bent, bent_fit):
    data, estimator = bent_fit
    table = estimator.explain(data, "c")
    np.testing.assert_allclose(table.sum(axis=1), data["c"])
    # What a's shocks did is what would not have happened without them.
    calm = bent.table(3000, change={"a": lambda *_: 0})
    assert np.std(table["a"] - (data - calm)["c"]) < 0.1 * table["a"].std()
    assert table["baseline"][50:].std() < 1e-6


def test_drivers_inputs_cycles_gaps_and_outliers_each_get_their_part(world):
    series = {name: lambda now, past: now["h"] + 2 * now["u"] for name in "abcd"}
    whole = world(h=lambda now, past: 0.8 * past[-1]["h"], u=lambda now, past: 0.0, **series)
    whole, wave = whole.table(800), 4 * np.sin(np.pi * np.arange(800) / 6)
    whole.index = pd.date_range("2020", periods=800, name="day")
    data = whole.drop(columns="h").assign(a=np.exp(0.2 * (whole["a"] + wave)))
    data.iloc[300, 1], data.iloc[400, 1] = np.nan, 1e5
    options = {"transform": {"a": "log"}, "baseline": 12, "outliers": True, "noise": "state"}
    estimator = GraphEM(hidden=1, inputs=["u"], **options).fit(data)
    table = estimator.explain(data[::-1], "a")[::-1]
    assert list(table) == [*"abcd", "hidden 1", "u", "baseline", "noise"]
    assert table.index.equals(data.index)
    np.testing.assert_allclose(table.sum(axis=1).drop(data.index[300]), np.log(data["a"].dropna()))
    for name, truth in {"hidden 1": whole["h"], "u": whole["u"], "baseline": wave}.items():
        assert np.corrcoef(table[name], truth)[0, 1] > 0.9
    assert table["noise"].abs().idxmax() == data.index[400]
    assert np.isfinite(table.iloc[300]).all()
    assert "log(x)" in table.attrs["notes"][1]


def test_the_parts_of_a_walk_add_up_to_its_level_in_each_run(world):
    changes = world(a=lambda now, past: 0.0, b=lambda now, past: past[-1]["a"]).table(1000)
    runs = [changes[:500].cumsum() + 100, changes[500:].cumsum()]
    estimator = GraphEM(baseline="difference", noise="state").fit(runs)
    for run, table in zip(runs, estimator.explain(runs, "b"), strict=True):
        np.testing.assert_allclose(table.sum(axis=1), run["b"])
        assert np.corrcoef(table["a"].diff()[3:], run["a"].diff()[2:-1])[0, 1] > 0.999


def test_an_unknown_arrow_gives_the_range_over_both_directions(tied_fit):
    data, estimator = tied_fit
    lower, upper = (estimator.explain(data, "b", bound=end)["a"][1:] for end in ("lower", "upper"))
    crossed = np.polyfit(data["a"], data["b"], 1)[0] * (data["a"] - data["a"].mean())[1:]
    # The fit also gives each series a memory, of about 0.01.
    np.testing.assert_allclose(lower, np.minimum(crossed, 0), atol=0.04)
    np.testing.assert_allclose(upper, np.maximum(crossed, 0), atol=0.04)
    assert "cannot tell the direction" in estimator.explain(data, "b").attrs["notes"][-1]


def test_a_column_of_a_known_model_is_split_among_the_states():
    H = np.random.default_rng(0).normal(size=(300, 3, 2))
    model = StateSpaceModel(
        transition=[[0.8, 0], [0.4, 0.6]], transition_covariance=np.eye(2), observation=H,
        observation_covariance=0.01 * np.eye(3), transition_offset=[1, 0],
    )  # fmt: skip
    states, data = simulate(model, 300, 0)
    table = GraphEM(model=model).fit(data).explain(data, 2)
    np.testing.assert_allclose(table.sum(axis=1), data[:, 2])
    assert table["noise"].std() < 0.11
    # The offset keeps both states near 5, and that is no shock.
    assert np.corrcoef(table["baseline"], H[:, 2].sum(1))[0, 1] > 0.98
    assert states.mean() == pytest.approx(5, abs=1)


@pytest.mark.filterwarnings("ignore:Changing volatility")  # a mean of readings varies less
def test_readings_that_share_a_step_of_the_grid_each_add_up(loop_fit):
    rng, data = np.random.default_rng(0), np.exp(0.2 * loop_fit[0][:400])
    minutes = np.sort(10 * np.arange(400) + rng.uniform(-8, 8, 400))
    data.index = pd.Timestamp("2024") + pd.to_timedelta(minutes, "min")
    table = GraphEM(step="10min", transform="log", noise="state").fit(data).explain(data, "b")
    assert table.index.equals(data.index)
    assert table["b"].duplicated().any()
    np.testing.assert_allclose(table.sum(axis=1), np.log(data["b"]), atol=1e-9)


def test_names_do_not_clash_and_a_wrong_one_is_refused(loop_fit):
    data = loop_fit[0][:300].rename(columns={"z": "noise"})
    estimator = GraphEM(penalty=None, noise="state").fit(data)
    assert list(estimator.explain(data, "a")) == ["noise", *"abc", "baseline", "noise_"]
    with pytest.raises(InputError, match="series is 'z'; choose from 'noise', 'a'"):
        estimator.explain(data, "z")
