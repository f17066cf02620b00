"""Version 2 of the saved model. The file beside this one must load for ever: never edit it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from graphem_core import InputError
from graphem_toolkit import AutoGraphEM, GraphEM, load_model, save_model
from graphem_toolkit._common.arrays import expanded, shortened

VERSION_2 = Path(__file__).with_name("version2.json")
NEW = pd.DataFrame(
    [[1.5, 22, 110, 2, 0.5], [0.8, 18, 95, 3.5, np.nan], [2, 25, 120, 4, 1]],
    pd.date_range("2025-02-01", periods=3, freq="MS"),
    ["algae", "heat", "krill", "salt", "tide"],
)
NOISE = np.random.default_rng(0).normal(size=(200, 3))


def saved(estimator, folder):
    save_model(estimator, folder / "model.json")
    return json.loads((folder / "model.json").read_text())


def test_a_version_2_file_holds_its_graph():
    estimator = load_model(VERSION_2)
    assert type(estimator) is AutoGraphEM
    assert (estimator.transform, estimator.inputs) == ({"algae": "log"}, ["heat"])
    assert estimator.edges_.round(4).iloc[[2, 6, 9]].to_numpy().tolist() == [
        ["salt", "tide", 0, 0.3549, 14.7148, 1.0, 11.8903, True],
        ["salt", "krill", 0, 3.2384, 6.7081, 1.0, 12.3468, False],
        ["tide", "krill", 1, 0.7853, 4.1279, 0.9593, 4.1347, True],
    ]
    first = [estimator.hidden_loadings_, estimator.input_effects_, estimator.outliers_]
    assert [table.iloc[0].tolist() for table in first] == [
        ["hidden 1", "krill", 0, pytest.approx(10.256765), pytest.approx(25.980008)],
        ["heat", "algae", 0, pytest.approx(0.093703, abs=1e-6), pytest.approx(16.043776)],
        [0, pd.Timestamp("1958-05-01"), "tide", 40.0],
    ]
    assert estimator.adjustments_["kind"].tolist() == ["transform", "cycle", "outliers"]
    assert estimator.weight_scales_ == ["log(x)", "x", "x", "x"]


def test_a_version_2_file_predicts_as_its_format_says():
    """The numbers are those of the joint Gaussian law, built by docs/model-format.md."""
    estimator = load_model(VERSION_2)
    forecast = estimator.forecast(NEW, inputs=[30])
    assert_allclose(forecast.mean, [[3.98716, 122.074981, 3.722202, 0.533697]], atol=1e-6)
    assert_allclose(forecast.upper, [[9.834966, 142.19487, 5.248431, 2.018225]], atol=1e-6)
    assert_allclose(estimator.hidden_drivers(NEW).T, [[0.42774, -0.445238, 1.122692]], atol=1e-6)
    assert estimator.impute(NEW).iloc[1, 3] == pytest.approx(0.370665134)
    assert estimator.score(NEW) == pytest.approx(-1.710935579)


def test_saving_it_again_loses_nothing(tmp_path):
    first = saved(old := load_model(VERSION_2), tmp_path)
    again = load_model(tmp_path)
    assert saved(again, tmp_path) == first
    assert_frame_equal(again._fitted.terms.rows, old._fitted.terms.rows)
    assert_frame_equal(again.impulse_responses(), old.impulse_responses())
    assert_array_equal(again.forecast(NEW, inputs=[30]), old.forecast(NEW, inputs=[30]))


def test_only_a_fit_with_a_new_option_needs_version_3(tmp_path):
    assert saved(GraphEM(noise="state").fit(NOISE), tmp_path)["version"] == 1
    for options in (
        {"penalty": "spike-slab"},
        {"baseline": {"trend", 12}},
        {"inputs": np.arange(1)},
    ):
        estimator = GraphEM(noise="state", **options).fit(NOISE)
        assert saved(estimator, tmp_path)["version"] == 3
        loaded = load_model(tmp_path)
        assert type(loaded) is GraphEM
        assert loaded.impulse_responses(2).equals(estimator.impulse_responses(2))
        assert loaded.fit(NOISE).edges_.equals(estimator.edges_)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(200),
        pd.Index(np.arange(200) / 4, name="time"),
        pd.date_range("2020-03-25", periods=200, freq="h", tz="Europe/Paris"),
        pd.date_range("2020-03-25", periods=200, freq="h", tz="+02:00", unit="s"),
        pd.period_range("1970Q1", periods=200, freq="Q"),
        pd.timedelta_range(0, periods=200, freq="min"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_outliers_and_shifts_keep_their_times(index, tmp_path):
    data = pd.DataFrame(NOISE + 6 * (np.arange(200) > 120)[:, None], index, [("a", 1), 7, "7"])
    data.iloc[50, 1] = 40
    estimator = GraphEM(noise="state", outliers=True, baseline="shift").fit(data)
    saved(estimator, tmp_path)
    loaded = load_model(tmp_path)
    assert loaded.outliers_[["time", "series"]].to_numpy().tolist() == [[index[50], 7]]
    assert_frame_equal(loaded._fitted.preprocessing.shifts, estimator._fitted.preprocessing.shifts)
    assert_frame_equal(loaded.adjustments_, estimator.adjustments_)
    assert_array_equal(loaded.forecast(data, 2), estimator.forecast(data, 2))


def test_a_large_graph_makes_a_small_file_and_comes_back_exactly(tmp_path):
    y = np.random.default_rng(1).normal(size=(230, 210))
    estimator = GraphEM(penalty="spike-slab", noise="state").fit(y)
    saved(estimator, tmp_path)
    assert (tmp_path / "model.json").stat().st_size < 14 * 210**2
    loaded = load_model(tmp_path)
    assert_array_equal(loaded.edge_probabilities_, estimator.edge_probabilities_)
    assert_array_equal(loaded.edge_scores_, estimator.edge_scores_)


@pytest.mark.parametrize("make", [lambda x: x, lambda x: x + x.T, lambda x: x * (x > 1)])
def test_each_short_form_is_exact(make):
    array = make(np.random.default_rng(2).normal(size=(100, 100)))
    form = json.loads(json.dumps(shortened(array), default=np.ndarray.tolist))
    assert_array_equal(expanded(form), array)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("estimator", "os.system", "estimator is not"),
        ("inputs.places", [9], "inputs does not hold"),
        ("inputs.names", ["salt"], "inputs does not hold"),
        ("inputs.means", [21.0], "checksum"),
        ("inputs", None, "not those that the model takes"),
        ("adjustments", None, "checksum"),
        ("adjustments.applied.clock.origin", 0.0, "checksum"),
        ("adjustments.table.series", [0, 1, 4], "positions of series"),
        ("adjustments.outliers.row", [], "differ in length"),
        ("adjustments.outliers.time.type", "object", "no times of a known type"),
        ("adjustments.outliers.time.type", "datetime64[s, No/Where]", "no times of a known"),
        ("findings.probabilities", [[2] * 4] * 4, "not between 0 and 1"),
        ("findings.structure.shape", [10**6] * 3, "findings.structure"),
        ("findings.structure.at", [-1], "does not hold the numbers of its shape"),
        ("findings.shock_covariance", (-np.eye(6)).tolist(), "not positive definite"),
        ("findings.scores", {"shape": [4, 4], "bytes": 8, "base64": "AA"}, "does not hold"),
    ],
)
def test_a_damaged_file_is_named_with_its_fault(place, value, message, edited):
    with pytest.raises(InputError, match=f"damaged .*{message}"):
        load_model(edited(VERSION_2, place, value))


def places(node, place=()):
    if isinstance(node, dict):
        for key, part in node.items():
            yield ".".join((*place, key))
            yield from places(part, (*place, key))


@pytest.mark.parametrize("wrong", [..., {"a": {}}, [{}], "x"], ids=repr)
def test_no_new_part_can_be_lost_unnoticed(wrong, edited):
    document = json.loads(VERSION_2.read_text())
    for place in places({key: document[key] for key in ("inputs", "adjustments", "findings")}):
        with pytest.raises(InputError, match="damaged"):
            load_model(edited(VERSION_2, place, wrong, checksum=False))
