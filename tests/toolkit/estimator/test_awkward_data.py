import numpy as np
import pandas as pd
import pytest

from graphem_core import ConvergenceWarning, GraphEMWarning, InputError, StateSpaceModel, simulate
from graphem_priors import Laplace
from graphem_toolkit import GraphEM


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda data: 7.1, "is constant"),
        (lambda data: 0.0, "is constant"),
        (lambda data: data["wind"][:4] ** 2, "is nearly empty, with 4 of 800"),
        (lambda data: 32 - 1.8 * data["rain"], "duplicates 'rain'"),
    ],
)
def test_a_useless_column_is_named_and_harms_no_other(data, links, true_links, make, reason):
    data = data.assign(odd=make(data))
    with pytest.warns(GraphEMWarning, match=f"'odd' {reason}"):
        estimator = GraphEM().fit(data)
    assert links(estimator) == true_links
    assert estimator.transition_.shape == (6, 6)
    assert np.isfinite(estimator.edge_scores_).all()
    assert np.isfinite(estimator.score(data))
    np.testing.assert_allclose(estimator.forecast(data).mean["odd"], data["odd"].mean())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.assign(odd=np.nan), "no values in column 'odd'"),
        (lambda data: data.assign(odd=1e200 * data["rain"]), "'odd'.*rescale"),
        (lambda data: data.to_numpy()[:200].T, "first axis.*transpose"),
        (lambda data: data[:3], "at least 5"),
        (lambda data: data.mask(np.tile(data.index % 2 == 1, (5, 1)).T), "every other row"),
        (lambda data: data * 0, "no usable series"),
        (lambda data: np.where(data > 4, np.inf, data), "infinite at row"),
        (lambda data: np.zeros((3, 4, 5, 6)), "shape"),
        (lambda data: [], "shape"),
        (lambda data: "table.csv", "is a path"),
        (lambda data: [data, data.drop(columns="lake")], r"data\[1\] lacks the column 'lake'"),
    ],
)
def test_hopeless_data_get_the_cause(data, spoil, message):
    with pytest.raises(InputError, match=message):
        GraphEM().fit(spoil(data))


def test_one_series(data):
    estimator = GraphEM().fit(data["rain"])
    assert estimator.edges_[["source", "target"]].to_numpy().tolist() == [["rain", "rain"]]
    assert 0.3 < estimator.transition_.item() < 0.85


def test_more_series_than_steps(links):
    with pytest.warns(GraphEMWarning, match="30 series but only 20 steps"):
        estimator = GraphEM().fit(np.random.default_rng(0).normal(size=(20, 30)))
    assert len(links(estimator)) <= 2
    assert np.isfinite(estimator.edge_scores_).all()


def test_a_series_seen_at_every_other_row_only(data, links, true_links):
    estimator = GraphEM().fit(data.assign(lake=data["lake"][::2]))
    assert links(estimator) == true_links


@pytest.mark.filterwarnings("ignore:Changing volatility in 'dust'")
def test_a_stuck_sensor_is_named(data):
    stuck = data.copy()
    stuck.loc[100:300, "dust"] = 1.0
    with pytest.warns(GraphEMWarning, match="'dust' stays constant"):
        GraphEM().fit(stuck)


@pytest.mark.filterwarnings("ignore:The series move together")
def test_a_sum_of_columns_is_named(data):
    with pytest.warns(GraphEMWarning, match="'rain', 'wind', 'total' are linear combinations"):
        estimator = GraphEM().fit(data.assign(total=data["rain"] + data["wind"]))
    assert np.isfinite(estimator.transition_).all()


def test_a_random_walk_and_a_trend_come_with_the_remedy(data):
    with pytest.warns(GraphEMWarning) as caught:
        GraphEM().fit(
            data.assign(wind=data["wind"].cumsum(), dust=data["dust"] + np.arange(800) / 50)
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert "unit root" in text
    assert "'dust'" in text
    assert "data.diff()" in text


def test_a_shared_seasonal_cycle_is_pointed_out(data):
    months = pd.period_range("1950-01", periods=800, freq="M")
    cycle = 3 * np.sin(2 * np.pi * np.arange(800) / 12)
    data = data.assign(rain=data["rain"] + cycle, wind=data["wind"] - cycle).set_axis(months)
    with pytest.warns(GraphEMWarning, match="A cycle in 'rain', 'wind' .*yearly"):
        GraphEM(noise="state").fit(data)


def test_seventy_series_for_five_hundred_iterations_stay_finite_and_say_so():
    model = StateSpaceModel(
        transition=0.5 * np.eye(70),
        transition_covariance=np.eye(70),
        observation_covariance=np.eye(70),
    )
    estimator = GraphEM(priors=[Laplace(40)], noise="shared-state+measurement", tol=0)
    with pytest.warns(ConvergenceWarning, match="max_iter=500"):
        estimator.fit(simulate(model, 150, seed=0)[1])
    assert not estimator.converged_
    assert np.linalg.eigvalsh(estimator.model_.transition_covariance).min() > 0


def test_a_thin_column_is_named_and_still_used(data):
    thin = data.assign(wind=data["wind"][:60])
    with pytest.warns(GraphEMWarning, match="'wind' has values in only 60 of 800 rows"):
        estimator = GraphEM(noise="state", required=[("rain", "wind")]).fit(thin)
    assert "wind" in set(estimator.edges_["target"])
