"""The built-in curves, products and long delays, from the table to the page and the saved model."""

import functools
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from graphem_core import GraphEMWarning, InputError
from graphem_core.testing import check_term
from graphem_toolkit import AutoGraphEM, GraphEM, load_model, save_model
from graphem_toolkit._cli.outputs import graphml_text
from graphem_toolkit._report import render_report
from graphem_toolkit._result import words
from graphem_toolkit._selection.posterior import stepwise
from graphem_toolkit._terms.forms import Spline


def table(effect, seed=0, n_steps=600, memory=0.4):
    """y gains `effect` of the others' past, which it gets as a function of a name and a lag."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(lfilter([0.87], [1, -0.5], rng.normal(size=(n_steps, 3)), 0), columns=[*"abc"])
    push = effect(lambda name, lag=1: x[name].shift(lag, fill_value=0))
    return x.assign(y=lfilter([1], [1, -memory], push + 0.7 * rng.normal(size=n_steps)))


def fit(data, **options):
    return GraphEM(**{"terms": "auto", "lags": "auto", "noise": "state"} | options).fit(data)


def found(estimator):
    rows = estimator.terms_.query("form != 'linear'")
    return {
        (frozenset({r.source, r.partner} - {None}), r.target, r.lag, r.form)
        for r in rows.itertuples()
    }


def pairs(estimator):
    return set(estimator.edges_.query("source != target").eval("source + target"))


def late(past):
    return 0.8 * past("a", 18)


def both(past):
    return 0.8 * past("a") * past("b")


def vee(past):
    return 1.2 * past("a").abs()


@functools.cache
def fitted(effect):
    return fit(table(effect))


@pytest.mark.parametrize("name", ["curve", "curve:n_knots=3", "product", "delay"])
def test_the_built_in_terms_pass_the_kit(name):
    check_term(name)


def test_the_kit_catches_a_term_that_depends_on_the_order_of_its_sources():
    with pytest.raises(AssertionError, match="change places"):
        check_term(Lopsided())


class Lopsided:
    n_sources = 2

    def features(self, x):
        return x[:, :1] * np.abs(x[:, 1:])


def test_a_spline_is_straight_beyond_its_outer_knots():
    for side in (-1, 1):
        assert_allclose(np.diff(Spline().features(side * np.arange(2.0, 9)), 2, 0), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (vee, ({"a"}, "y", 1, "curve")),
        (both, ({"a", "b"}, "y", 1, "product")),
        (late, ({"a"}, "y", 18, "delay")),
    ],
)
@pytest.mark.parametrize("trait", ["none", "gaps", "noise", "runs", "reversed columns"])
def test_each_form_is_found_with_its_sources_and_lag(effect, expected, trait):
    data, noise = table(effect), np.random.default_rng(1).normal(size=(600, 4))
    data = {
        "gaps": data.mask(noise > 1.3),
        "noise": data + 0.3 * noise,
        "runs": [data[:300], data[300:]],
        "reversed columns": data.iloc[:, ::-1],
    }.get(trait, data)
    estimator = AutoGraphEM().fit(data)
    assert found(estimator) == {(frozenset(expected[0]), *expected[1:])}
    assert pairs(estimator) == {source + "y" for source in expected[0]}


@pytest.mark.parametrize(("effect", "lag", "form"), [(vee, 1, "curve"), (late, 18, "delay")])
def test_a_form_is_found_for_a_target_that_is_read_every_other_step(effect, lag, form):
    data = table(effect)
    data.loc[::2, "y"] = np.nan
    assert found(AutoGraphEM().fit(data)) == {(frozenset("a"), "y", lag, form)}


def test_a_curved_memory_fakes_no_edge_from_a_series_that_shares_its_size():
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=800)
    for k in range(1, 800):
        y[k] += 1 - 1.3 * min(abs(y[k - 1]), 2)
    data = pd.DataFrame({"y": y, "size": np.abs(y) + 0.3 * rng.normal(size=800)})
    assert "sizey" in pairs(fit(data, terms=None, penalty="spike-slab"))
    estimator = fit(data)
    assert (frozenset("y"), "y", 1, "curve") in found(estimator)
    assert "sizey" not in pairs(estimator)


def test_a_skewed_series_gets_a_transform_and_no_curve():
    estimator = AutoGraphEM().fit(np.exp(table(lambda past: 0.6 * past("a"))))
    assert (found(estimator), pairs(estimator)) == (set(), {"ay"})


@pytest.mark.filterwarnings("ignore:Outliers in")
def test_one_wild_row_makes_no_product():
    data = table(lambda past: 0)
    data.loc[300, ["a", "b"]] = data.loc[301, "y"] = 9
    assert found(fit(data, terms="product")) == set()


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
def test_the_noise_of_a_very_short_table_seldom_makes_a_curve():
    tables = np.random.default_rng(0).normal(size=(8, 16, 4))
    assert sum(bool(found(fit(each))) for each in tables) <= 1


def test_a_slight_bend_is_left_out_unless_the_floor_is_off():
    data = table(lambda past: 0.5 * past("a") + 0.14 * past("a").abs(), n_steps=12_000)
    assert found(fit(data, min_share="auto")) == set()
    assert found(fit(data, min_share=0)) == {(frozenset("a"), "y", 1, "curve")}


def test_a_delay_is_in_every_view_and_costs_no_states():
    estimator = fitted(late)
    assert (estimator.lags_, estimator._result.model.n_lags) == (18, 1)
    weight = estimator.edges_.query("lag == 18")["weight"].item()
    assert weight == pytest.approx(0.8, abs=0.08)
    assert estimator.transition_[3, 17 * 4] == estimator.model_.transition[3, 17 * 4] == weight
    assert "Delays were sought up to 60 steps." in estimator._result.notes
    responses = estimator.impulse_responses(19, shocks="a").query("response == 'y'")["mean"]
    assert_allclose(responses.iloc[17:19], [0, 0.8 * 0.87], atol=0.1)
    resampled = estimator.bootstrap(table(late), 3, progress=False).query("lag == 18")
    assert resampled[["frequency", "lower"]].to_numpy()[0] == pytest.approx([1, 0.8], abs=0.12)


@pytest.mark.parametrize(
    ("question", "enough"), [("effects", 18), ("impulse_responses", 18), ("variance_shares", 19)]
)
def test_an_answer_that_ends_before_a_delay_says_so(question, enough):
    ask, said = getattr(fitted(late), question), "long delay in a -> y, which takes up to 18 steps"
    assert said in " ".join(ask(enough - 1).attrs["notes"])
    assert said not in " ".join(ask(enough).attrs["notes"])


def test_forecasts_with_a_delay_are_those_of_the_model_that_stacks_every_lag():
    estimator, data = fitted(late), table(late)
    model, y = estimator.model_, data.to_numpy() - estimator.model_.observation_offset
    state, P, means, variances = y[::-1][:18].ravel(), np.zeros((72, 72)), [], []
    for _ in range(25):
        state, P = model.companion @ state, model.companion @ P @ model.companion.T
        P[:4, :4] += model.transition_covariance
        means.append(state[:4] + model.observation_offset)
        variances.append(np.diag(P)[:4])
    forecast = estimator.forecast(data, 25)
    assert_allclose(forecast.mean, means, atol=1e-8)
    assert_allclose((forecast.upper - forecast.mean) / 1.645, np.sqrt(variances), rtol=0.05)


@pytest.mark.parametrize("lack", ["a gap", "too few rows"])
def test_a_forecast_is_less_sure_where_the_source_of_a_delay_was_not_seen(lack):
    data = table(late)
    data.loc[570:594, "a"] = np.nan
    forecast = fitted(late).forecast(data if lack == "a gap" else data[595:])
    spread = (forecast.upper - forecast.mean)["y"].item() / 1.645
    assert spread == pytest.approx(np.hypot(0.7, 0.8), rel=0.08)


def test_a_loop_that_a_delay_closes_counts_in_the_spectral_radius():
    x = np.random.default_rng(0).normal(size=(600, 2))
    for k in range(20, 600):
        x[k] += 0.8 * x[k - 1, 1], 0.8 * x[k - 20, 0]
    estimator = fit(x)
    assert estimator.spectral_radius_ == pytest.approx(0.64 ** (1 / 21), abs=0.01)
    assert estimator.spectral_radius_ == pytest.approx(estimator.model_.spectral_radius)


def test_runs_that_are_too_short_for_a_long_delay_still_get_the_note_of_the_limit():
    estimator = fit([table(late, seed, n_steps=100) for seed in range(6)])
    assert "Delays were sought up to 12 steps." in estimator._result.notes


def test_a_response_over_neighbouring_lags_is_told_as_one_link():
    estimator = fit(table(lambda past: 0.4 * sum(past("a", lag) for lag in (20, 21, 22))))
    assert words.delays(estimator._result) == "Long delays: a -> y after 20 to 22 steps."


@pytest.mark.parametrize("options", [{"lags": 2}, {"stable": True}, {"priors": "range:lower=-1"}])
def test_auto_seeks_no_delay_that_would_escape_another_option(options):
    assert fit(table(late), **options).lags_ <= 2


def test_a_delay_that_was_named_is_sought_beyond_the_lags_or_refused_with_stable():
    assert fit(table(late), terms="delay", lags=1).lags_ == 18
    with pytest.raises(InputError, match="stable=True cannot hold"):
        fit(table(late), terms="delay", stable=True)


def test_many_given_lags_are_sought_as_delays_and_keep_their_shape(tmp_path):
    save_model(fit(table(late), lags=25), tmp_path / "model.json")
    estimator = load_model(tmp_path / "model.json")
    assert (estimator._result.model.n_lags, estimator.lags_, estimator.model_.n_lags) == (1, 25, 25)
    assert estimator.transition_[3, 17 * 4] == pytest.approx(0.8, abs=0.08)
    assert estimator.transition_.shape == (4, 100)
    assert "ay" not in pairs(fit(table(late), lags=15))


def test_a_curve_goes_on_straight_beyond_its_data_and_warns_far_beyond():
    data = table(vee)
    ahead = [fitted(vee).forecast(data.assign(a=far)).mean["y"].item() for far in (4, 6, 8)]
    first, second = np.diff(ahead) / 2
    assert first == pytest.approx(second)
    assert first == pytest.approx(1.2, abs=0.5)  # few rows fix the slope of a tail
    data.loc[599, "a"] = 30
    with pytest.warns(GraphEMWarning, match="far beyond the values"):
        fitted(vee).forecast(data)


def test_in_a_large_table_products_are_sought_among_each_targets_own_sources(monkeypatch):
    monkeypatch.setattr(stepwise, "_MOST_VALUES", 1000)
    assert found(fit(table(both))) == set()
    with_slopes = table(lambda past: both(past) + 0.4 * past("a") + 0.4 * past("b"))
    assert found(fit(with_slopes)) == {(frozenset("ab"), "y", 1, "product")}


def test_a_forbidden_source_takes_no_part_in_a_product():
    assert "by" not in pairs(fit(table(both), forbidden=[("b", "y")]))


@pytest.mark.parametrize("effect", [vee, both, late])
def test_a_saved_model_forecasts_the_true_mean_of_the_next_row(effect, tmp_path):
    save_model(fitted(effect), tmp_path / "model.json")
    loaded, data = load_model(tmp_path / "model.json"), table(effect)
    pd.testing.assert_frame_equal(loaded.terms_, fitted(effect).terms_)
    data.loc[[582, 599], ["a", "b"]] = 1.5, -1.5
    expected = effect(lambda name, lag=1: data[name].iloc[[-lag]]).item() + 0.4 * data["y"][599]
    assert loaded.forecast(data).mean["y"].item() == pytest.approx(expected, abs=0.25)


def test_a_gap_in_one_source_of_a_product_is_filled_from_its_neighbours():
    data = table(both)
    data.loc[[299, 300, 301], "a"], data.loc[300, "b"] = [2, np.nan, 2], 2
    data.loc[301:, "y"] = np.nan
    expected = 0.8 * 1.6 * 2 + 0.4 * data["y"][300]  # an AR(1) at 0.5 is 0.4 of each neighbour
    assert fitted(both).impute(data)["y"][301] == pytest.approx(expected, abs=0.4)


def test_an_exported_graph_has_the_form_and_the_lag_of_a_curve():
    estimator = fit(table(lambda past: 0.4 * past("a") + 2 * past("a", 3).abs()))
    for graph in (
        estimator.to_networkx(self_links=True),
        nx.parse_graphml(graphml_text(estimator._result)),
    ):
        assert (graph.edges["a", "y"]["form"], graph.edges["a", "y"]["lag"]) == ("curve", 3)
        assert graph.edges["y", "y"]["form"] == "linear"


def test_the_band_of_a_curve_holds_the_true_shape():
    curve = fitted(vee).curve("a", "y", level=0.99)
    assert list(curve) == ["value", "effect", "lower", "upper"]
    truth = 1.2 * (curve["value"].abs() - table(vee)["a"].abs().mean())
    assert truth.between(curve["lower"], curve["upper"]).mean() > 0.85
    assert (curve["upper"] - curve["lower"]).median() < 0.5
    with pytest.raises(InputError, match="no edge 'b' -> 'y'"):
        fitted(vee).curve("b", "y")
    with pytest.raises(InputError, match="source is 'z'"):
        fitted(vee).curve("z", "y")


@pytest.mark.parametrize(
    ("effect", "said"),
    [
        (vee, "y is lowest; it is higher on both sides"),
        (lambda past: -vee(past), "y is highest; it is lower on both sides"),
        (lambda past: 2 * (past("a") - 0.5).clip(lower=0), "y rises, mostly where a is above 0."),
        (
            lambda past: -2 * np.tanh(2 * past("a")),
            r"y falls, mostly where a is above -.* and below",
        ),
        (lambda past: 1.5 * np.sin(2.2 * past("a")), "y goes up and down in turn"),
        (both, r"on y depends on [ab]: one more unit adds about -0\.\d+ when that is low"),
    ],
)
def test_the_page_draws_a_shape_and_says_what_it_does(effect, said):
    page = render_report(fitted(effect)._result, table(effect))
    section = page.partition('<h2 id="curves">')[2].partition("<h2")[0]
    assert pd.Series([section]).str.contains(said).item()
    assert section.count("<svg") == 1
    assert "Higher <b>" not in page


@pytest.mark.filterwarnings("ignore:Outliers in")
def test_a_partner_that_is_seldom_on_is_high_when_it_is_on():
    data = table(lambda past: 0)
    data["b"] = 1.0 * (data["b"] > 1.3)
    data["y"] += (5 * data["a"] * data["b"]).shift(1, fill_value=0)
    said = re.search(
        "adds about (.+) when that is low, and (.+) when", words.forms(fit(data)._result)
    )
    assert [*map(float, said.groups())] == pytest.approx([0, 5], abs=0.4)


def test_a_curve_beside_a_seasonal_input_is_found_with_a_warning_about_its_forecasts():
    data = table(vee)
    heat = 2 * np.sin(np.arange(600) * np.pi / 12) + np.random.default_rng(1).normal(size=600)
    with pytest.warns(GraphEMWarning, match="curved or late"):
        estimator = AutoGraphEM(inputs="heat").fit(data.assign(heat=heat, c=data["c"] + heat))
    assert found(estimator) == {(frozenset("a"), "y", 1, "curve")}
