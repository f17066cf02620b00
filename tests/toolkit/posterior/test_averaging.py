"""Averaging over rival models and stretches, and each constant that decides how."""

import itertools
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from graphem_core import NumericalError, StateSpaceModel
from graphem_toolkit import AutoGraphEM
from graphem_toolkit._selection.posterior import (
    averaging,
    criterion,
    marginals,
    pruning,
    route,
    search,
)
from graphem_toolkit._selection.posterior.marginals import Pairs
from graphem_toolkit._selection.posterior.structural import StructuralEStep

EXAMPLE = Path(__file__).parents[3] / "examples" / "us_macro.csv"
RING = {(0, 1, 0): 0.5, (1, 2, 0): 0.5, (2, 3, 0): 0.5, (0, 4, 0): 0.5, (3, 4, 0): 0.5}


def discover(data, **options):
    with warnings.catch_warnings(action="ignore"):
        return AutoGraphEM(**options).fit(data)


@pytest.fixture(scope="module")
def example():
    data = pd.read_csv(EXAMPLE)
    return data, discover(data)


@pytest.mark.parametrize(("row", "column"), [(17, "gdp"), (120, "money"), (190, "investment")])
def test_one_blank_cell_costs_the_example_no_sure_edge(example, row, column):
    data, whole = example
    data = data.copy()
    data.loc[row, column] = np.nan
    sure = whole.edge_probabilities_ >= 0.8
    assert sure.sum() >= len(sure) + 3
    assert discover(data).edge_probabilities_[sure].min() > 0.5


def test_the_average_is_the_same_in_any_order_of_columns(example):
    data, first = example
    second = discover(data[data.columns[::-1]])
    np.testing.assert_allclose(
        first.edge_probabilities_, second.edge_probabilities_[::-1, ::-1], atol=1e-4
    )


def test_the_model_holds_the_graph_that_is_shown(example):
    fitted = example[1]
    N, edges = len(fitted.names_), fitted.edges_.query("source != target")
    arrows = edges[edges["directed"]]
    assert (arrows["probability"] > 0.5).all()
    # A shock reaches another series within the step just where links lead there.
    paths = np.linalg.matrix_power(np.eye(N) + (fitted.same_step_ != 0), N) > 0
    Q = fitted.model_.transition_covariance[:N, :N]
    assert fitted.n_hidden_ or not Q[~(paths @ paths.T)].round(12).any()
    assert Q[fitted.same_step_ != 0].all()


def one_driver(lab, seed=1):
    rng = np.random.default_rng(seed)
    driver = lab.run(lab.weights(1, {}, 0.5), rng.normal(size=(400, 1)))
    return lab.run(lab.weights(5, {}), 0.6 * driver + rng.normal(size=(350, 5)))


def test_close_rivals_share_the_weight_and_leave_their_edges_in_doubt(lab, monkeypatch):
    y, options = one_driver(lab), {"hidden": "auto", "same_step": True, "noise": "state"}
    fitted = lab.fit(y, average="auto", **options)
    rivals = {rival.description: rival for rival in fitted._fitted.rivals}
    assert rivals.keys() == {"no hidden driver", "1 hidden driver"}
    assert sum(rival.weight for rival in rivals.values()) == pytest.approx(1)
    disputed = rivals["no hidden driver"].pairs & ~rivals["1 hidden driver"].pairs
    assert disputed.any()
    assert 0.03 < fitted.edge_probabilities_[disputed].max() < 0.9

    monkeypatch.setattr(criterion, "_MISFIT", 0)
    monkeypatch.setattr(criterion, "_CHANCE", 0)
    assert lab.fit(y, average="auto", **options)._fitted.rivals == []


def test_a_model_that_plainly_fits_is_not_averaged(lab):
    y = lab.data(6, lab.random_edges(6, 0))
    auto, off = (discover(y, average=average) for average in ("auto", False))
    assert auto._fitted.n_esteps == off._fitted.n_esteps
    np.testing.assert_array_equal(auto.edge_probabilities_, off.edge_probabilities_)
    assert discover(y, average=True)._fitted.n_esteps > off._fitted.n_esteps


def test_an_edge_of_a_few_rows_is_not_sure(lab, monkeypatch):
    y = lab.data(4, {(2, 3, 1): 0.4}, 600, memory=0)
    y[311:390, 1] += 3 * y[310:389, 0]

    def probabilities(**options):
        return lab.fit(y, noise="state", **options).edge_probabilities_[[1, 3], [0, 2]]

    assert probabilities().min() > 0.99
    brief, lasting = probabilities(average=True)
    assert (brief < 0.75, lasting > 0.99) == (True, True)
    monkeypatch.setattr(averaging, "_STRETCH", 1)
    assert probabilities(average=True).min() > 0.99


def test_intervals_allow_for_a_weight_that_differs_among_the_stretches(lab):
    y = np.vstack([lab.data(3, {(0, 1, 1): w}, 400, seed) for seed, w in enumerate([0.2, 0.8])])
    single, averaged = (
        lab.fit(y, noise="state", average=average).edges_.query("source == 0 and target == 1")
        for average in (False, True)
    )
    assert averaged["weight"].item() == pytest.approx(single["weight"].item(), rel=0.02)
    assert averaged["z"].item() < single["z"].item() / 2


def test_probabilities_move_gently_with_the_direction():
    def both_ways(d):
        return Pairs(1 - np.eye(2), np.zeros((2, 2)), np.array([[0, 1 - d], [d, 0]])).probabilities

    np.testing.assert_allclose(both_ways(0.5), 1 - np.eye(2))
    np.testing.assert_allclose(both_ways(0.9), [[0, 0.25], [0.9, 0]])
    steps = np.diff([both_ways(d) for d in np.linspace(0, 1, 101)], axis=0)
    assert np.abs(steps).max() < 0.21


def test_a_pattern_in_the_errors_of_a_series_lowers_the_edges_into_it(lab):
    y = lab.data(4, {(0, 1, 1): 0.6, (2, 3, 1): 0.6}, 1500, memory=0)
    e = np.random.default_rng(1).normal(size=1505)
    y[1:, 1] = 0.6 * y[:-1, 0] + e[6:] + e[1:-5]
    fitted = lab.fit(y, noise="state")
    # The errors have the autocorrelation 1/2 at lag 5, so the odds against the model are 1/4.
    assert fitted.edge_probabilities_[1, 0] == pytest.approx(0.9, abs=0.03)
    assert fitted.edge_probabilities_[3, 2] > 0.999


def test_a_graph_that_is_condemned_has_no_sure_edge(lab):
    y = lab.data(3, {(0, 2, 1): 0.6}, 1500, memory=0)
    e = np.random.default_rng(1).normal(size=1505)
    y[:, 1] = e[5:] + e[:-5]
    fitted = lab.fit(y, noise="state")
    assert "should not be trusted" in str(fitted.warnings_)
    assert fitted.edge_probabilities_[2, 0] == pytest.approx((1 + 1 / 6) / (1 + 1 / 3), abs=0.01)


def smoothed_ring(lab, n_steps):
    x = lab.data(5, RING, n_steps, memory=0, shocks="skewed")
    smooth = np.column_stack([np.convolve(each, np.hanning(9), "valid") for each in x.T])
    return smooth + 0.7 * np.random.default_rng(1).normal(size=smooth.shape)


def test_without_their_prior_drivers_would_swallow_smooth_links(lab, monkeypatch):
    y, options = smoothed_ring(lab, 2000), {"same_step": True, "hidden": "auto", "lags": 3}
    assert lab.fit(y, noise="state", min_share=0.01, **options).n_hidden_ == 0
    monkeypatch.setattr(criterion, "_SERIES_A_DRIVER", 0)
    monkeypatch.setattr(criterion, "_FURTHER_LAG", 1)
    assert lab.fit(y, noise="state", min_share=0.01, **options).n_hidden_ == 1


def test_drivers_that_leave_no_edge_and_act_at_many_lags_are_warned_of():
    rng = np.random.default_rng(0)
    driver, delays = rng.normal(size=1004), np.arange(12) % 4
    y = np.column_stack([driver[4 - lag : 1004 - lag] for lag in delays])
    fitted = discover(y + 0.7 * rng.normal(size=y.shape) + driver[4:, None], lags=3, hidden=1)
    assert fitted.edges_.query("source != target").empty
    assert any("has no edge, because 1 hidden driver" in text for text in fitted.warnings_)


def test_links_among_the_errors_of_a_model_are_not_sure(lab, monkeypatch):
    strong, rng = {(j, j + 1, 1): 0.6 for j in range(7)}, np.random.default_rng(0)
    errors = {(j, i, 1): 0.035 * rng.normal() for i in range(8) for j in range(8) if i != j}
    y = lab.data(8, errors | {(0, 5, 1): 0.16} | strong, 4000, memory=0.2)

    def probability():
        return lab.fit(y, noise="state", min_share="auto").edge_probabilities_[5, 0]

    assert probability() < 0.1
    for module, name in [(pruning, "_OF_STRONGEST"), (marginals, "_STEEPNESS")]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, 0)
            assert probability() > 0.4


def test_a_candidate_that_fails_is_dropped_with_a_note(lab, monkeypatch):
    def overflow(_):
        raise NumericalError("the Kalman recursions overflow; rescale.")

    monkeypatch.setattr(search.scans, "with_driver", overflow)
    fitted = lab.fit(one_driver(lab), hidden="auto")
    assert fitted.n_hidden_ == 0
    assert "Hidden drivers were tried and dropped: the Kalman recursions overflow." in (
        fitted._fitted.notes
    )
    with pytest.raises(NumericalError):
        lab.fit(one_driver(lab), hidden=1)


def test_series_that_never_overlap_get_a_fit(lab):
    y = lab.data(6, {(0, 1, 0): 0.8, (1, 2, 0): 0.8, (2, 3, 0): 0.8, (4, 5, 1): 0.5}, 300)
    y[70:, 1] = y[:220, 2] = np.nan
    fitted = discover(y)
    assert (4, 5, 1) in lab.edges(fitted)
    assert np.isfinite(fitted.forecast(y, 3).upper).all()


def test_stretches_that_are_too_short_for_the_lags_are_passed_over(lab):
    fitted = lab.fit(lab.data(2, {}, 36), lags=12, average=True, noise="state")
    assert np.isfinite(fitted.edge_probabilities_).all()


def test_sure_pairs_that_are_too_weak_to_show_do_not_pay_for_doubtful_ones(lab):
    weak = {(j, j + 1, 1): 0.2 for j in range(6)}
    y = lab.data(8, weak, 1000, memory=0)
    y[1:, 7] += 0.5 * y[:-1, 0]
    fitted = lab.fit(y, noise="state", fdr=0.2, min_share=0.1)
    assert lab.edges(fitted) == {(0, 7, 1)}
    assert fitted.expected_false_edges_ <= 0.2


def test_a_noisy_series_that_moves_many_within_a_step_has_the_prior_of_a_driver():
    """Its state is as hidden as a driver's, and would otherwise stand in for one free of charge."""
    spec = SimpleNamespace(n_series=6, n_hidden=0, hidden=slice(6, None))
    support = np.zeros((6, 2, 6), bool)

    def prior(n_moved, R):
        support[1:, 0, 0] = np.arange(5) < n_moved
        return criterion.log_prior_of_drivers(SimpleNamespace(spec=spec, support=support, R=R))

    assert prior(3, np.eye(6)) == prior(4, np.zeros((6, 6))) == 0
    assert prior(4, np.eye(6)) == pytest.approx(np.log(6 / 56))


@pytest.mark.parametrize("n_good_steps", [0, 1])
def test_a_last_fit_that_heads_for_an_explosion_stops_and_says_so(lab, monkeypatch, n_good_steps):
    y = lab.data(3, {(0, 1, 1): 0.5}, 300) + np.random.default_rng(1).normal(size=(300, 3))
    fit_graph, statistics = route.fit_graph, StructuralEStep.statistics
    calls = itertools.count()

    def failing(self, model, sequences):
        if next(calls) == n_good_steps + 1:
            raise NumericalError("the model explodes during a long gap.")
        return statistics(self, model, sequences)

    def last_fit(*arguments):
        monkeypatch.setattr(StructuralEStep, "statistics", failing)
        return fit_graph(*arguments)

    monkeypatch.setattr(route, "fit_graph", last_fit)
    fitted = lab.fit(y, noise="state+measurement")
    assert (lab.edges(fitted), fitted.converged_) == ({(0, 1, 1)}, False)
    assert "EM stopped early, because in the next step the model explodes" in str(fitted.warnings_)


def test_a_series_that_is_read_every_third_row_gets_no_later_lag_of_its_own(lab):
    y = lab.data(2, {(0, 0, 3): 0.4, (1, 1, 3): 0.4}, 900, memory=0.2)
    y[np.arange(900) % 3 > 0, 1] = np.nan
    own = lab.fit(y, lags=3, noise="state").edges_.query("lag == 3")
    assert own["target"].tolist() == [0]


def test_a_close_call_on_the_lags_of_a_short_table_keeps_both_as_rivals(lab, monkeypatch):
    y = lab.data(3, {(0, 1, 1): 0.5, (1, 2, 4): 0.4}, 150)

    def rivals():
        return [each.description for each in lab.fit(y, **options)._result.rivals]

    options = {"lags": "auto", "average": True, "noise": "state"}
    assert rivals() == [f"no hidden driver, looking back {n}" for n in ("4 steps", "1 step")]
    monkeypatch.setattr(criterion, "_CHANCE", 0)
    assert rivals() == []


@pytest.mark.parametrize("n_sensors", [2, 5])
def test_a_known_model_with_more_or_fewer_sensors_than_states_is_averaged(lab, n_sensors):
    H = np.random.default_rng(0).normal(size=(n_sensors, 3))
    known = StateSpaceModel(
        transition=np.eye(3) / 2,
        transition_covariance=np.eye(3),
        observation=H,
        observation_covariance=np.eye(n_sensors) / 10,
    )
    fitted = lab.fit(lab.data(3, {(0, 1, 1): 0.6}, 200) @ H.T, model=known, average=True)
    assert np.isfinite(fitted.edge_probabilities_).all()
    assert n_sensors < 3 or lab.edges(fitted) == {("state1", "state2", 1)}


@pytest.mark.parametrize("average", [False, True])
def test_a_model_that_would_explode_in_a_gap_that_the_sketch_fills_gets_a_fit(
    lab, monkeypatch, average
):
    y = lab.data(2, {(0, 0, 1): 1.15, (1, 0, 1): -0.6, (0, 1, 1): 0.6, (1, 1, 1): 0.4}, 700)
    y[300:450, 0] = np.nan
    monkeypatch.setattr(averaging, "_MOST_SERIES", 0)  # so no stretch can avoid the gap
    assert lab.edges(lab.fit(y, noise="state", average=average)) == {(0, 1, 1), (1, 0, 1)}


def test_a_strong_pair_that_the_second_opinion_rejects_is_not_called_weak(lab, monkeypatch):
    monkeypatch.setattr(averaging, "second_log_odds", lambda *_: 5 * (np.eye(3) - 1))
    y = lab.data(3, {(0, 1, 1): 0.17}, 300)
    fitted = lab.fit(y, noise="state", average=True, min_share=0.01)
    assert lab.edges(fitted) == set()
    assert fitted._fitted.terms.left_out.empty


@pytest.mark.parametrize(("misfit", "averaged"), [(0.05, False), (0.2, True)])
def test_a_slight_misfit_is_no_reason_to_average(lab, monkeypatch, misfit, averaged):
    y = lab.data(4, {(0, 1, 1): 0.5}, 300)
    monkeypatch.setattr(averaging, "misfit", lambda *_: misfit)
    auto, off = (lab.fit(y, noise="state", average=x)._fitted.n_esteps for x in ("auto", False))
    assert (auto > off) == averaged
