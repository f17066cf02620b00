import numpy as np
import pandas as pd
import pytest

from graphem_core import GraphEMWarning, InputError
from graphem_priors import Range
from graphem_toolkit import GraphEM, load_model, save_model
from graphem_toolkit._contexts import study
from graphem_toolkit.plots import html_report


def fit(data, **options):
    return GraphEM(**{"changes": "auto", "noise": "state"} | options).fit(data)


def differing(estimator):
    return [row.source + row.target for row in estimator.differences_.itertuples()]


def test_a_flip_is_dated_and_stays_in_the_graph(flipping, flipped, edges):
    (change,) = flipped.changes_.itertuples()
    assert change.earliest <= flipping.index[300] <= change.latest
    assert change.latest - change.earliest < pd.Timedelta("30h")
    assert change.probability > 0.99
    (row,) = flipped.differences_.itertuples()
    assert (row.kind, row.context, row.source, row.target) == ("time", change.time, "a", "b")
    assert row.difference == pytest.approx(-12, abs=1.5)
    assert edges(flipped.edges_) == pytest.approx({"ab": 0, "cd": 0.5}, abs=0.8)
    assert flipped.edge_probabilities_[1, 0] > 0.99
    assert edges(flipped.edges_for(time="2024-01-02"))["ab"] == pytest.approx(6, abs=1)
    assert edges(flipped.edges_for(time=change.time))["ab"] == pytest.approx(-6, abs=1)
    assert list(flipped.edges_for(time=change.time)) == list(flipped.edges_)


def test_an_edge_that_comes_and_goes_is_only_in_its_period(weights, draw, edges):
    found = fit(draw([weights()] * 300 + [weights(ab=0.7)] * 300 + [weights()] * 300).to_numpy())
    assert found.changes_["time"].tolist() == pytest.approx([300, 600], abs=20)
    assert [len(found.edges_for(time=row)) - 4 for row in (0, 450, 899)] == [1, 2, 1]


def test_predictions_follow_the_period_of_the_data(flipping, flipped):
    for end, weight in [(200, 6), (600, -6)]:
        past = flipping[:end].copy()
        before = flipped.forecast(past).mean["b"].item()
        past.iloc[-1, 0] += 1
        assert flipped.forecast(past).mean["b"].item() - before == pytest.approx(weight, abs=1)
    gappy = flipping.copy()
    gappy.iloc[5::10, 0] = np.nan
    errors = (flipped.impute(gappy) - flipping)["a"].to_numpy()[5::10]
    # Its own past and future leave a variance of 1 / 1.16, and b takes that to 1 / 1.52.
    assert np.mean(errors[:30] ** 2) < 1 > np.mean(errors[30:] ** 2)
    constant = GraphEM(noise="state", penalty="spike-slab").fit(flipping)
    assert flipped.score(flipping) > constant.score(flipping) + 0.03


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
@pytest.mark.parametrize("trait", ["none", "level", "volatility"])
def test_a_shift_of_level_or_of_volatility_is_no_change(weights, draw, trait):
    later = np.repeat([0, 1], 400)[:, None]
    table = draw([weights(ab=0.5)] * 800, sizes=1 + 2 * later * (trait == "volatility"), noise=0.4)
    found = fit(table + 1.5 * later * (trait == "level"), noise="auto")
    assert found.changes_.empty
    assert found.differences_.empty


def test_given_times_are_tested(flipping):
    found = fit(flipping, changes=["2024-01-06", "2024-01-13 12:00"])
    assert found.changes_["time"].tolist() == [flipping.index[120], flipping.index[300]]
    assert found.changes_["probability"][0] < 0.5 < 0.99 < found.changes_["probability"][1]
    assert found.differences_["context"].tolist() == [flipping.index[300]]


def test_weights_stay_right_under_noise_and_gaps(weights, draw):
    table = draw([weights(aa=0.8, ab=1)] * 1500 + [weights(aa=0.8, ab=-1)] * 1500, noise=1)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    found = fit(table, noise="state+measurement")
    assert differing(found) == ["ab"]
    # A regression on the readings would give three quarters of it. Its standard error is 0.08.
    assert found.differences_["difference"].item() == pytest.approx(-2, abs=0.24)


def test_a_link_inside_a_step_can_change_beside_an_input(weights, draw):
    u, link = np.random.default_rng(1).standard_normal(800), weights(ab=1, cd=0) - weights(cd=0)
    links = [0.9 * link] * 400 + [0.3 * link] * 400
    table = draw([weights()] * 800, pushes=np.outer(u, [1, 0, 1, 0]), links=links).assign(u=u)
    found = fit(table, same_step=True, inputs=["u"], forbidden=[("b", "a")])
    (row,) = found.differences_.itertuples()
    assert (row.source, row.target, row.lag) == ("a", "b", 0)
    assert row.difference == pytest.approx(-0.6, abs=0.12)


def test_each_period_keeps_to_what_the_user_demands(flipping, edges):
    assert "ab" not in differing(fit(flipping, forbidden=[("a", "b")]))
    bounded = fit(flipping, priors=[Range(0, np.inf)])
    assert edges(bounded.edges_for(time="2024-01-02"))["ab"] == pytest.approx(6, abs=1)
    assert "ab" not in edges(bounded.edges_for(time="2025"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": ["2030-01-01"]}, "leaves a period of fewer than 10 rows"),
        ({"changes": [300]}, "changes has 300, which is no time like 2024-01-01"),
        ({"changes": "soon"}, "changes has 'soon'"),
        ({"changes": [300], "penalty": "adaptive"}, "use penalty='spike-slab'"),
        ({"by": "arm"}, "no such column"),
        ({"by": ["a"]}, "by is a list"),
        ({"by": "a"}, "2 to 24 different labels"),
    ],
)
def test_what_cannot_be_compared_is_refused(flipping, options, message):
    with pytest.raises(InputError, match=message):
        fit(flipping, **options)


def test_scenarios_and_explanations_follow_the_period_too(flipping, flipped):
    for end, weight in [(200, 6), (600, -6)]:
        low, high = (flipped.forecast(flipping[:end], 2, hold={"a": a}).mean["b"] for a in (5, 6))
        assert (high - low).iloc[-1] == pytest.approx(weight, abs=1)
    parts = flipped.explain(flipping, "b")
    assert parts.sum(axis=1).to_numpy() == pytest.approx(flipping["b"].to_numpy())
    # Under the mean weight, which is near zero, a would explain next to nothing of b.
    assert parts["a"][:300].var() > 0.25 * flipping["b"].var() < parts["a"][300:].var()


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_a_period_has_its_own_level(weights, draw):
    table = draw([weights(ab=0.6)] * 300 + [weights(ab=-0.6)] * 300)
    table.loc[300:, "d"] += 4
    ahead = fit(table).forecast(table, 30).mean
    assert ahead["d"].iloc[-1] == pytest.approx(4, abs=0.5)


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_stable_holds_in_each_period(weights, draw):
    table = draw([weights(ab=0.8)] * 400 + [weights(aa=1.02, ab=-0.1)] * 150)
    own = fit(table, changes=[400], stable=True).edges_for(time=500)
    assert own.query("source == target == 'a'")["weight"].item() < 1


def test_the_edges_that_a_change_brings_keep_to_the_false_discovery_rate(weights, draw, edges):
    table = draw([weights(ab=0.6)] * 300 + [weights(ab=-0.6, da=0.18)] * 300)
    assert 0.5 < fit(table).edge_probabilities_[0, 3] < 0.97
    strict = fit(table, fdr=0.01)
    assert edges(strict.edges_).keys() == edges(strict.edges_for(time=599)).keys() == {"ab", "cd"}
    assert differing(strict) == ["ab"]


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_a_shared_shock_that_grows_is_no_change(weights, draw):
    shock = np.random.default_rng(1).standard_normal(600) * np.repeat([0.4, 1.6], 300)
    found = fit(draw([weights()] * 600, pushes=np.outer(shock, [1, 1, 0, 1])), same_step=True)
    assert (found.edges_["lag"] == 0).any()
    assert found.changes_.empty


def test_the_bootstrap_says_that_it_pools_the_periods(flipping, flipped):
    with pytest.warns(GraphEMWarning, match="one graph for all its rows"):
        flipped.bootstrap(flipping, 2, progress=False)


def test_a_column_of_conditions_is_refused_with_the_option_that_takes_it(flipping):
    with pytest.raises(InputError, match="by compares them"):
        fit(flipping.assign(task=["work", "work", "rest"] * 200))


def test_an_edge_that_rests_on_a_change_is_not_sure_where_the_scores_are_overdispersed(
    flipping, flipped, monkeypatch
):
    monkeypatch.setattr("graphem_toolkit._contexts.stage._Search.dispersion", 2.0)
    doubted = GraphEM(changes="auto", noise="state").fit(flipping)
    assert flipped.edge_probabilities_[1, 0] > 0.9
    assert doubted.edge_probabilities_[1, 0] == pytest.approx((1 + 1 / 4) / (1 + 1 / 2))


@pytest.mark.parametrize(
    ("lag", "options"), [(0, {"same_step": True}), (2, {"lags": "auto", "inputs": ["u"]})]
)
def test_a_flip_is_shown_at_its_own_lag(weights, draw, tmp_path, lag, options):
    table = draw([weights(aa=0.6, bb=0)] * 600).assign(u=np.cos(np.arange(600) ** 2))
    table["b"] += np.repeat([0.7, -0.7], 300) * table["a"].shift(lag, fill_value=0)
    table["c"] += table["u"]
    found = fit(table, **options)
    (row,) = found.differences_.itertuples()
    assert (row.source, row.target, row.lag) == ("a", "b", lag)
    assert row.difference == pytest.approx(-1.4, abs=0.2)
    assert found.edges_.query("source == 'a' and target == 'b'")["lag"].tolist() == [lag]
    constant = GraphEM(noise="state", penalty="spike-slab", **options).fit(table)
    save_model(found, path := tmp_path / "model.json")
    assert load_model(path).score(table[320:]) > constant.score(table[320:]) + 0.03


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_a_curve_whose_source_shifts_its_level_is_no_change(weights, draw, monkeypatch):
    table = draw([weights(bb=0)] * 600)
    table.loc[300:, "a"] += 2
    table["b"] += 0.4 * table["a"].shift(fill_value=0) ** 2
    options = {"terms": ["curve"], "baseline": "auto"}
    assert fit(table, **options).changes_.empty
    assert "A curved edge that never changes" in html_report(fit(table, baseline="auto"), table)
    monkeypatch.setattr(study, "_SHIFT", np.inf)
    assert len(fit(table, **options).changes_) == 1


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_differences_add_no_pair_unasked_to_a_graph_that_is_condemned(weights, draw):
    table = draw([weights(ab=0.6)] * 400 + [weights(ab=-0.6)] * 400)
    e = np.random.default_rng(1).normal(size=(805, 2))
    table[["c", "d"]] = e[5:] + e[:-5]
    unasked = fit(table)
    assert "ab" not in differing(unasked)
    assert "differences were sought only in the edges" in str(unasked._fitted.notes)
    assert "ab" in differing(fit(table, changes=[400]))


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
@pytest.mark.parametrize("options", [{}, {"outliers": "auto"}])
def test_the_score_of_a_table_is_that_of_its_periods_each_with_its_own_noise(
    weights, draw, options
):
    sizes = np.repeat([1, 2], 400)[:, None]
    table = draw([weights(ab=0.6)] * 400 + [weights(ab=-0.6)] * 400, sizes=sizes)
    found = fit(table, changes=[400], **options)
    # Shocks of deviation s have the mean log density -log(s) - log(2 pi e) / 2.
    expected = -np.log(2) / 2 - np.log(2 * np.pi * np.e) / 2
    assert found.score(table) == pytest.approx(expected, abs=0.03)
