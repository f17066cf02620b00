"""`graphem forecast` and `graphem smooth`, and undoing --difference and --deseason."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphem_core import StateSpaceModel, smooth
from graphem_toolkit import GraphEM, load_model, save_model
from graphem_toolkit._adjustments.preparation import Preparation

SAVED = Path(__file__).parents[1] / "saving"
Z95 = 1.959963984540054
# The last row is (2, 4) above the means of the saved models.
TWO_ROWS = "month,rain,débit\n2020-10,9,21\n2020-11,12,24\n"

pytestmark = [
    pytest.mark.filterwarnings("ignore:This model was fitted to"),
    pytest.mark.usefixtures("shared_fits"),
]


def parsed(result):
    return pd.read_csv(io.StringIO(result.out))


def test_a_version_1_model_forecasts_without_its_plugin(graphem):
    Path("new.csv").write_text(TWO_ROWS, encoding="utf-8")
    table = parsed(graphem("forecast --steps 2 --level 0.95", SAVED / "version1.json", "new.csv"))
    assert list(table) == ["time", "series", "mean", "lower", "upper"]
    assert list(table["time"]) == ["2020-12", "2020-12", "2021-01", "2021-01"]
    assert list(table["series"]) == ["rain", "débit"] * 2
    assert_allclose(table["mean"], [11, 18.5, 10.5, 21])
    assert_allclose(table["upper"] - table["mean"], Z95 * np.sqrt([1, 4, 1.25, 5.0625]))


def test_changes_and_seasons_are_undone_in_a_forecast(graphem):
    # November's change is (23, 13); less its means (11, -11), that is (12, 24).
    Path("new.csv").write_text("month,rain,débit\n2020-10,100,200\n2020-11,123,213\n", "utf-8")
    model = SAVED / "version1_prepared.json"
    result = graphem("forecast --steps 2 --level 0.95", model, "new.csv")
    table = parsed(result)
    december = np.array([123 + 11 + 12, 213 + 18.5 - 12])
    assert_allclose(table["mean"], [*december, *(december + np.array([10.5 + 1, 21 - 1]))])
    # Two changes add up to (I + A) q_1 + q_2.
    variances = [1, 4, 1.5**2 + 1, 0.25**2 + 0.5**2 * 4 + 4]
    assert_allclose(table["upper"] - table["mean"], Z95 * np.sqrt(variances), rtol=1e-6)
    assert "forecasts of the series themselves" in result.err


def test_the_model_of_levels_agrees_with_conditioning_the_summed_changes():
    rng = np.random.default_rng(0)
    model = StateSpaceModel(
        transition=0.3 * rng.normal(size=(2, 4)),
        transition_covariance=[[1, 0.3], [0.3, 2]],
        observation=rng.normal(size=(3, 2)),
        observation_covariance=0.2 + 0.3 * np.eye(3),
        transition_offset=[0.1, -0.2],
        observation_offset=[1, 2, 3],
        initial_mean=rng.normal(size=4),
    )
    K, levels = 6, 1000 + rng.normal(size=(6, 3))
    levels[2], levels[3, 1], levels[5, :2] = np.nan, np.nan, np.nan

    # Each change is a linear map of the first state and of all the noises.
    state, mean = np.eye(4, 4 + 2 * K), model.initial_mean
    maps, means = [], []
    for k in range(K):
        state, mean = model.companion @ state, model.companion @ mean + [0.1, -0.2, 0, 0]
        state[:2, 4 + 2 * k : 6 + 2 * k] = np.linalg.cholesky(model.transition_covariance)
        maps.append(model.observation @ state[:2])
        means.append(model.observation @ mean[:2] + [1, 2, 3])
    G, summing = np.vstack(maps[1:]), np.kron(np.tri(K - 1), np.eye(3))
    C = summing @ (G @ G.T + np.kron(np.eye(K - 1), model.observation_covariance)) @ summing.T
    prior, y = (levels[0] + np.cumsum(means[1:], axis=0)).ravel(), levels[1:].ravel()
    seen = ~np.isnan(y)
    expected = prior + C[:, seen] @ np.linalg.solve(C[seen][:, seen], (y - prior)[seen])

    summed = Preparation(difference=True).level_model(model, pd.DataFrame(levels))
    assert_allclose(smooth(summed, levels).means[1:, 2:].ravel(), expected, rtol=0, atol=1e-5)


def test_the_fit_sees_the_changes_less_their_monthly_means(graphem, data):
    cycle = 5 * np.sin(np.arange(240) * np.pi / 6)[:, None]
    levels = (data + cycle).cumsum()
    levels.to_csv("data.csv")
    assert "Warning" not in graphem("fit data.csv --noise state --difference --deseason").err
    changes = (data + cycle)[1:]
    seasons = changes.groupby(changes.index.month).transform("mean")
    expected = GraphEM(noise="state").fit(changes - seasons)
    assert_allclose(load_model("graphem-results").transition_, expected.transition_, atol=1e-8)

    result = graphem("smooth graphem-results data.csv")
    assert_allclose(parsed(result)["mean"], changes.to_numpy().ravel(), atol=1e-8)
    assert "the series' changes" in result.err


def test_smoothing_gives_what_python_gives(graphem, data):
    graphem("fit data.csv --noise state+measurement")
    assert graphem("smooth graphem-results/model.json data.csv --level 0.5 --out s.csv").out == ""
    table, expected = pd.read_csv("s.csv"), load_model("graphem-results").smooth(data, level=0.5)
    for key, frame in expected._asdict().items():
        assert_allclose(table.pivot(index="time", columns="series", values=key)[list(data)], frame)


@pytest.mark.parametrize("flags", ["", "--deseason", "--difference", "--difference --deseason"])
def test_imputing_fills_gaps_well_and_leaves_the_values(flags, graphem, data):
    whole = data.cumsum() if "difference" in flags else data
    whole = whole + 20 * np.sin(np.arange(240) * np.pi / 6)[:, None] * ("deseason" in flags) + 500
    holed = whole.mask(np.random.default_rng(0).random(whole.shape) < 0.05)
    holed.to_csv("data.csv")
    graphem(f"fit data.csv --noise state {flags}")
    table = parsed(graphem("smooth graphem-results data.csv --impute")).set_index("time")
    assert list(table) == list(data)
    gaps = holed.isna().to_numpy()
    assert_allclose(table.to_numpy()[~gaps], whole.to_numpy()[~gaps], rtol=1e-12)
    # The shocks have variance 1, and both neighbours of a gap tell more than one.
    assert np.mean((table.to_numpy() - whole.to_numpy())[gaps] ** 2) < 1.2


def test_a_month_that_a_series_never_has_gets_its_overall_mean(data):
    data.loc[data.index.month == 7, "wind"] = np.nan
    means = Preparation.learn([data], difference=False, deseason=True).month_means
    assert_allclose(means[6], [*data[6::12].mean()[:2], data["wind"].mean()])


def test_reading_options_are_remembered_until_replaced_or_forgotten(graphem, data):
    data.iloc[-1, 0] = -7
    data.to_csv("data.csv")
    graphem("fit data.csv --noise state --missing -7 --columns flow,rain")

    def last_rain(flags=""):
        return parsed(graphem(f"smooth graphem-results data.csv --impute {flags}"))["rain"].iloc[-1]

    assert abs(last_rain()) < 3
    assert last_rain("--forget") == last_rain("--missing -8") == -7


def test_series_are_matched_by_name_and_each_run_is_labelled(graphem, data):
    graphem("fit data.csv --noise state")
    data.assign(snow=data["rain"] ** 2).iloc[:, ::-1].to_csv("a.csv")
    Path("b.csv").write_bytes(Path("a.csv").read_bytes())
    result = graphem("forecast graphem-results a.csv b.csv")
    alone = parsed(graphem("forecast graphem-results data.csv"))
    assert list(parsed(result)["run"]) == ["a.csv"] * 3 + ["b.csv"] * 3
    assert_array_equal(parsed(result)["mean"], [*alone["mean"]] * 2)
    assert "Set aside 'snow'" in result.err


def test_a_model_of_an_array_takes_columns_by_position_and_counts_steps(graphem, data):
    estimator = GraphEM(noise="state").fit(data.to_numpy())
    save_model(estimator, "array.json")
    np.save("data.npy", data.to_numpy())
    table = parsed(graphem("forecast array.json data.npy"))
    assert list(table["time"]) == [241] * 3
    assert_allclose(table["mean"], estimator.forecast(data.to_numpy()).mean[0])
