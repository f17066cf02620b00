"""The options that `GraphEM` has off and `AutoGraphEM` has on."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from graphem_core import GraphEMWarning, InputError, StateSpaceModel, simulate
from graphem_priors import Range, SpectralBound, Support
from graphem_toolkit import AutoGraphEM, GraphEM
from graphem_toolkit._task.noise import NOISE_MODELS
from graphem_toolkit._task.settings import AUTO, OPTIONS, Settings

RELEASED = ["source", "target", "lag", "weight", "score"]
TIME = np.arange(800)[:, None]
KNOWN = StateSpaceModel(
    transition=0.5 * np.eye(5), transition_covariance=np.eye(5), observation_covariance=np.eye(5)
)
# For each option: a trait, its kind in `adjustments_`, and what a fit without the option says.
TRAITS = {
    "transform": (lambda data: np.exp(data / 1.5), "transform", "Skewed"),
    "baseline": (lambda data: data + 3 * np.sin(TIME / 4 + np.arange(5)), "cycle", "A cycle"),
    "outliers": (
        lambda data: data + 25 * (30 + 9 * np.arange(5) == TIME % 200),
        "outliers",
        "Outl",
    ),
    "volatility": (lambda data: data * (1 + 3 * (TIME // 100 % 3 == 1)), "volatility", "Changing"),
}


@pytest.fixture(scope="module")
def auto(data):
    return AutoGraphEM().fit(data)


def test_clean_data_are_left_alone_and_get_probabilities(auto, links, true_links):
    assert links(auto) == true_links
    assert list(auto.edges_) == [*RELEASED, "probability", "z", "directed"]
    assert (auto.lags_, auto.n_hidden_, auto.warnings_) == (1, 0, [])
    assert auto.adjustments_.empty
    assert auto.weight_scales_ == ["x"] * 5
    kept = auto.edges_.query("source != target")
    assert auto.expected_false_edges_ == pytest.approx((1 - kept["probability"]).sum())
    assert auto.edge_probabilities_[1, 0] > 0.99 > 0.5 > auto.edge_probabilities_[0, 1]
    assert auto.to_networkx().edges["rain", "river"].keys() == set(auto.edges_.columns[2:])


def test_with_all_options_off_the_result_is_the_released_one(data, fitted):
    off = AutoGraphEM(penalty="auto", lags=1, **dict.fromkeys(OPTIONS, False)).fit(data)
    assert off.edges_.equals(fitted.edges_)
    assert list(fitted.edges_) == RELEASED
    assert list(fitted.adjustments_) == ["series", "kind", "detail"]
    assert not hasattr(fitted, "edge_probabilities_")
    assert not fitted.same_step_.any()
    with pytest.raises(InputError, match="no standard errors; use bootstrap"):
        fitted.intervals()


def test_the_two_classes_differ_only_in_their_defaults(data, auto):
    assert GraphEM().get_params() == Settings().as_dict()
    assert AutoGraphEM().get_params() == Settings(**AUTO).as_dict()
    everything = dict.fromkeys(["lags", "penalty", "refit", *OPTIONS], "auto")
    assert GraphEM(**everything).fit(data).edges_.equals(auto.edges_)


@pytest.mark.parametrize("option", TRAITS)
def test_an_adjustment_can_be_the_only_one_on_or_the_only_one_off(data, links, true_links, option):
    spoil, kind, warning = TRAITS[option]
    data = spoil(data)
    alone = GraphEM(noise="state+measurement", **{option: "auto"}).fit(data)
    assert set(alone.adjustments_["kind"]) == {kind}
    assert links(alone) == true_links
    assert ("probability" in alone.edges_) == (option == "volatility")

    quick = {"noise": "state", "lags": 1, "hidden": None}
    with pytest.warns(GraphEMWarning) as caught:
        plain, without = (
            each.fit(data) for each in (GraphEM(), AutoGraphEM(**quick, **{option: None}))
        )
    assert caught
    assert plain.adjustments_.empty
    assert any(text.startswith(warning) and "AutoGraphEM" in text for text in plain.warnings_)
    assert kind not in set(without.adjustments_["kind"])


def test_outliers_are_listed_by_time_and_series(data):
    dated = data.set_axis(pd.date_range("2020-01-01", periods=800))
    dated.loc["2020-03-05", "lake"] = 60.0
    found = AutoGraphEM().fit(dated).outliers_
    assert found.to_numpy().tolist() == [[0, pd.Timestamp("2020-03-05"), "lake", 60.0]]


def test_a_code_becomes_a_gap_and_is_named(data):
    coded = data.mask((TIME % 100 == 7) & (np.arange(5) == 2), -999)
    with pytest.warns(GraphEMWarning, match="looks like a code"):
        estimator = GraphEM(outliers="auto", noise="state").fit(coded)
    assert (estimator.outliers_["value"] == -999).sum() == 8
    assert [warning.split()[0] for warning in estimator.warnings_] == ["-999"]


def test_weak_links_are_listed_in_place_of_being_edges(data, links):
    estimator = GraphEM(min_share=0.5).fit(data)
    assert not links(estimator)
    assert ("rain", "river", "weak") in set(
        estimator.weak_edges_[["source", "target", "reason"]].itertuples(index=False)
    )


def test_a_looser_rate_keeps_more(data, links):
    strict, loose = (links(GraphEM(fdr=rate).fit(data[:200])) for rate in (0.001, 0.5))
    assert strict < loose


def test_a_link_without_direction_is_a_row_each_way_and_counts_once():
    y = np.random.default_rng(0).normal(size=(600, 3))
    y[:, 1] += 0.7 * y[:, 0]
    estimator = GraphEM(same_step=True).fit(y)
    rows = estimator.edges_.query("source != target")
    assert sorted(rows[["source", "target", "lag", "directed"]].to_numpy().tolist()) == [
        [0, 1, 0, False],
        [1, 0, 0, False],
    ]
    assert estimator.same_step_[1, 0] == pytest.approx(0.7, abs=0.1)
    assert estimator._fitted.pairs.sum() == 1
    assert not estimator.to_networkx().edges[1, 0]["directed"]


def test_intervals_are_in_the_units_of_the_weights(draw, truth):
    units, covered = np.array([1, 100, 0.01, 5, 1]), []
    for seed in range(12):
        table = GraphEM(penalty="spike-slab", noise="state").fit(
            draw(500, seed, observation_covariance=np.zeros((5, 5))).to_numpy() * units
        )
        table = table.intervals(0.8)
        true = (truth * units[:, None] / units)[table["target"], table["source"]]
        covered += ((table["lower"] < true) & (true < table["upper"])).tolist()
    assert 0.68 < np.mean(covered) < 0.9


@pytest.mark.parametrize("noise", NOISE_MODELS)
def test_spike_slab_takes_any_noise_model_with_gaps_and_runs(data, links, true_links, noise):
    gappy = data.mask(np.random.default_rng(0).random(data.shape) < 0.05)
    estimator = GraphEM(penalty="spike-slab", noise=noise).fit([gappy[:300], gappy[300:]])
    assert true_links <= links(estimator)
    assert estimator.noise_ == noise


def test_spike_slab_obeys_the_user(data, links):
    support = np.ones((5, 5), bool)
    support[2, 1] = False
    estimator = AutoGraphEM(
        lags=1,
        same_step=False,
        required=[("wind", "river")],
        forbidden=[("rain", "river")],
        priors=[Range(lower=-0.1), SpectralBound(0.6), Support(support)],
    ).fit(data)
    assert ("wind", "river") in links(estimator)
    assert abs(estimator.transition_[1, 4]) > 0.01
    assert links(estimator).isdisjoint({("rain", "river"), ("river", "lake")})
    standard = estimator.transition_ * data.std().to_numpy() / data.std().to_numpy()[:, None]
    assert standard.min() > -0.1001
    assert np.linalg.norm(standard, 2) < 0.6001


@pytest.mark.parametrize("shape", [(5, 5), (7, 5), (600, 7, 5)])
def test_under_a_known_model_only_the_graph_is_chosen(truth, shape):
    m = shape[-2]
    known = StateSpaceModel(
        transition=truth,
        transition_covariance=np.eye(5),
        observation=np.random.default_rng(0).normal(size=shape),
        observation_covariance=0.1 * np.eye(m),
    )
    estimator = AutoGraphEM(model=known.replace(transition=0.3 * np.eye(5)))
    estimator.fit(simulate(known, 600, 1)[1])
    assert_allclose(estimator.transition_, truth, atol=0.12)
    assert "Switched off, because a known model" in estimator._fitted.notes[-1]


def test_another_penalty_keeps_the_adjustments_and_says_what_it_drops(data):
    estimator = AutoGraphEM(penalty="adaptive", lags=1, noise="state").fit(np.exp(data))
    assert list(estimator.edges_) == RELEASED
    assert estimator.weight_scales_ == ["log(x)"] * 5
    assert estimator._fitted.notes[-1].endswith("same_step, volatility, changes, per_run.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_share": 1}, "min_share is 1; pass"),
        ({"min_share": "small"}, "min_share is 'small'"),
        ({"fdr": 0}, "fdr is 0; pass"),
        ({"fdr": True}, "fdr is True"),
        ({"hidden": -1}, "hidden is -1"),
        ({"hidden": 1.5}, "hidden is 1.5"),
        ({"hidden": 5}, "fewer than the 5 usable series"),
        ({"same_step": "yes"}, "same_step is 'yes'"),
        ({"refit": "no"}, "refit is 'no'"),
        ({"transform": "cube"}, "transform is 'cube'"),
        ({"transform": {"snow": "log"}}, "transform names 'snow'"),
        ({"transform": "log"}, "where log.x. does not exist"),
        ({"baseline": "yearly"}, "no dates"),
        ({"outliers": 3}, "outliers is 3"),
        ({"volatility": "garch"}, "volatility is 'garch'"),
        ({"inputs": ["snow"]}, "inputs names 'snow'"),
        ({"inputs": np.zeros((800, 2))}, "put the values among the data's columns"),
        ({"inputs": ["rain", "river", "lake", "dust", "wind"]}, "every column"),
        ({"weight": 3}, "weight is 3, but spike-slab"),
        ({"criterion": "cv"}, "criterion is 'cv', but spike-slab"),
        ({"penalty": "adaptive", "hidden": 1}, "hidden is 1, but this penalty"),
        ({"penalty": None, "inputs": "rain"}, "use penalty='spike-slab'"),
        ({"model": KNOWN, "same_step": True}, "same_step is True, but a known model"),
    ],
)
def test_a_bad_value_or_combination_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        AutoGraphEM(**options).fit(data)


def test_the_graph_is_the_same_in_any_units_and_order(data):
    data = data + 3 * np.sin(TIME / 4 + np.arange(5))
    units = pd.Series([1e-6, 1, 1e5, 3, 0.1], data.columns)
    first, second = (
        AutoGraphEM().fit(each).edges_.set_index(["source", "target", "lag"]).sort_index()
        for each in (data, (data * units - 7 * units).iloc[:, ::-1])
    )
    assert first.index.equals(second.index)
    sources, targets = (units[first.index.get_level_values(k)].to_numpy() for k in (0, 1))
    assert_allclose(second["weight"], first["weight"] * targets / sources, rtol=1e-3)
    assert_allclose(second["z"], first["z"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Next to nothing", "ignore:'odd' moves in equal steps")
@pytest.mark.parametrize(
    "make", [lambda y: -7.0, lambda y: y["wind"][:4], lambda y: 32 - y["rain"], lambda y: TIME / 7]
)
def test_a_useless_column_survives_every_adjustment(data, links, true_links, make):
    skewed = np.exp(data / 1.5)
    skewed["odd"] = make(skewed)
    with pytest.warns(GraphEMWarning, match="'odd' .* so it gets no edges"):
        estimator = AutoGraphEM().fit(skewed)
    assert links(estimator) == true_links
    assert estimator.lags_ == 1
    assert np.isfinite(estimator.forecast(skewed, 2)).all()
    assert np.isfinite(estimator.score(skewed))


@pytest.mark.parametrize("n_series", [1, 2])
def test_ten_rows_give_an_answer(data, n_series):
    tiny = data.iloc[:10, :n_series]
    estimator = AutoGraphEM(random_state=0).fit(tiny)
    assert np.isfinite(estimator.forecast(tiny, 2)).all()
    assert len(estimator.bootstrap(tiny, 2)) >= n_series


def test_what_is_not_handled_condemns_the_graph():
    rng = np.random.default_rng(0)
    with pytest.warns(GraphEMWarning) as caught:
        AutoGraphEM().fit(rng.normal(size=(12, 30)))
    assert "not be trusted, because 12 rows" in str(caught[-1].message)

    noise = rng.normal(size=(600, 3))
    with pytest.warns(GraphEMWarning, match="not be trusted, because a clear pattern"):
        GraphEM(penalty="spike-slab").fit(noise[5:] + noise[:-5])


def test_a_graph_is_not_condemned_for_being_dense():
    rng = np.random.default_rng(0)
    full = StateSpaceModel(
        transition=0.8 * np.linalg.qr(rng.normal(size=(8, 8)))[0],
        transition_covariance=np.eye(8),
        observation_covariance=np.zeros((8, 8)),
    )
    fitted = AutoGraphEM().fit(simulate(full, 1000, 0)[1])
    assert len(fitted.edges_.query("source != target")) > 32
    assert fitted.warnings_ == []


def test_both_classes_clone_pickle_and_can_be_tuned(data, auto):
    assert type(clone(auto)) is AutoGraphEM
    assert clone(GraphEM(inputs=["rain"], baseline=["auto", 7])).baseline == ["auto", 7]
    assert pickle.loads(pickle.dumps(auto)).score(data) == auto.score(data)
    grid, folds = {"forbidden": [[("rain", "river")], None]}, TimeSeriesSplit(2, test_size=150)
    search = GridSearchCV(AutoGraphEM(lags=1, hidden=None), grid, cv=folds, refit=False).fit(data)
    assert search.best_params_ == {"forbidden": None}
