"""Predictions carry the adjustments, the inputs and the hidden drivers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

from graphem_core import GraphEMWarning, InputError, smooth
from graphem_toolkit import AutoGraphEM, GraphEM

RNG = np.random.default_rng(0)
TIME = np.arange(1000)
DOSE = 50 + 10 * RNG.normal(size=1000)


def follow(memory, pushes):
    return lfilter([1], [1, -memory], pushes, axis=0)


@pytest.fixture(scope="module")
def dosed():
    """The dose moves a at once and b a step later, and a moves b."""
    shocks, dose = np.random.default_rng(1).normal(size=(2, 1000)), DOSE - 50
    a = follow(0.5, 0.2 * dose + shocks[0])
    b = follow(0.3, np.r_[0, 0.4 * a[:-1] - 0.1 * dose[:-1]] + shocks[1])
    days = pd.date_range("2020-01-01", periods=1000)
    return pd.DataFrame({"a": a + 5, "dose": DOSE, "b": 1000 * b}, days)


@pytest.fixture(scope="module")
def driven(dosed):
    return AutoGraphEM(inputs=["dose"], random_state=0).fit(dosed[:900])


def test_the_effects_of_an_input_are_in_its_own_units(driven, links):
    assert driven.names_ == ["a", "b"]
    assert list(driven.feature_names_in_) == ["a", "dose", "b"]
    assert links(driven) == {("a", "b")}
    effects = driven.input_effects_.set_index(["input", "target", "lag"])["weight"]
    assert_allclose(effects[[("dose", "a", 0), ("dose", "b", 1)]], [0.2, -100], rtol=0.1)


def test_the_model_takes_the_inputs_as_they_are(dosed, driven):
    u = np.c_[DOSE, np.r_[DOSE[:900].mean(), DOSE[:-1]]]
    total = smooth(driven.model_, dosed[["a", "b"]].to_numpy(), inputs=u).log_likelihood
    assert driven.score(dosed) == pytest.approx(total / 2000)


@pytest.mark.parametrize("baseline", [None, "trend"])
def test_a_forecast_follows_the_future_inputs(dosed, baseline):
    past = dosed[:900]
    estimator = GraphEM(inputs="dose", baseline=baseline).fit(past)
    low, high = (estimator.forecast(past, 2, inputs={"dose": [x, 50]}).mean for x in (50, 150))
    assert_allclose((high - low)["a"], [20, 10], rtol=0.1)
    forms = [dosed, dosed["dose"][900:902], DOSE[900:902], DOSE[900:902, None].tolist()]
    first, *others = (estimator.forecast(past, 2, inputs=form).mean for form in forms)
    assert first.index.equals(dosed.index[900:902])
    assert all(first.equals(other) for other in others)
    each = estimator.forecast([past, past], 2, inputs=[{"dose": 50}, {"dose": [150, 50]}])
    assert_allclose([each[0].mean, each[1].mean], [low, high])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "needs the future values of 'dose'; pass them as inputs, with 3 rows"),
        ([1, 2], r"pass \(3, 1\)"),
        ([1, np.nan, 2], "has a gap"),
        ({"does": [1, 2, 3]}, "lacks the column 'dose'"),
        ([np.ones((3, 1))] * 2, "2 tables for 1 run"),
    ],
)
def test_future_inputs_that_do_not_suit_are_named(dosed, driven, inputs, message):
    with pytest.raises(InputError, match=message):
        driven.forecast(dosed, 3, inputs=inputs)


def test_faulty_inputs_never_pass_in_silence(dosed, driven, data, fitted):
    gappy = dosed.assign(dose=dosed["dose"].mask(TIME % 100 == 7))
    for method in (GraphEM(inputs=["dose"]).fit, driven.impute):
        with pytest.warns(GraphEMWarning, match="across 10 gaps in 'dose'"):
            method(gappy)
    for dose, why in ((3.0, "is constant"), (2 * dosed["b"], "duplicates 'b'")):
        with pytest.raises(InputError, match=f"input 'dose' {why}"):
            GraphEM(inputs=["dose"]).fit(dosed.assign(dose=dose))
    with pytest.raises(InputError, match="lacks the column 'dose'"):
        driven.smooth(dosed[["a", "b"]])
    with pytest.raises(InputError, match="the model has none"):
        fitted.forecast(data, inputs=[1])


def test_an_array_keeps_the_positions_of_its_columns_as_names(dosed, driven):
    estimator = AutoGraphEM(inputs=[1]).fit(dosed[:900].to_numpy())
    assert estimator.names_ == [0, 2]
    assert_allclose(estimator.smooth(dosed.to_numpy()).mean, driven.smooth(dosed).mean)


def test_the_bootstrap_agrees_with_the_standard_errors(dosed, driven):
    keys = ["source", "target", "lag"]
    direct, again = driven.intervals(), driven.bootstrap(dosed[:900], 30)
    both = direct.merge(again, on=keys, suffixes=("", "_again"))
    assert (both["frequency"] == 1).all()
    ratios = (both["upper_again"] - both["lower_again"]) / (both["upper"] - both["lower"])
    assert ratios.between(0.5, 2).all()


@pytest.mark.parametrize("baseline", [None, ["difference"]])
def test_a_hidden_driver_is_a_node_with_a_course(baseline):
    rng = np.random.default_rng(2)
    driver = follow(0.9, rng.normal(size=600) * 0.19**0.5)
    units = np.array([1, 10, 100, 1, 1, 1])
    y = follow(0.3, driver[:, None] + rng.normal(size=(600, 6))) * units
    y = pd.DataFrame(y.cumsum(0) if baseline else y, columns=[*"abcdef"])
    estimator = AutoGraphEM(baseline=baseline).fit(y)
    assert estimator.transition_.shape == (6, 6)
    assert (estimator.n_hidden_, estimator.model_.n_states) == (1, 7)
    loadings = estimator.hidden_loadings_.query("lag == 0").set_index("target")["weight"]
    assert_allclose(loadings[list(y)], units, rtol=0.3)
    assert np.corrcoef(estimator.hidden_drivers(y)["hidden 1"], driver)[0, 1] > 0.9
    assert list(estimator.smooth(y).mean) == list(estimator.forecast(y).mean) == list(y)


def test_the_score_of_a_transformed_series_is_a_density_in_its_own_units(data):
    logs, y = GraphEM(noise="state").fit(data), np.exp(data)
    estimator = GraphEM(noise="state", transform="log").fit(y)
    assert estimator.score(y) == pytest.approx(logs.score(data) - data.mean().mean())
    roots, y = GraphEM(noise="state", transform="sqrt"), (data + 20) ** 2
    slopes = np.log(2 * (data + 20)).mean().mean()
    assert roots.fit(y).score(y) == pytest.approx(logs.score(data) - slopes)


def test_the_score_of_a_walk_is_that_of_its_steps():
    steps = np.random.default_rng(3).normal(size=300)
    walk = 1e4 + 50 * steps.cumsum()
    score = GraphEM(baseline="difference", noise="state").fit(walk).score(walk)
    assert score == pytest.approx(norm.logpdf(50 * steps, scale=50).mean(), abs=0.01)


@pytest.mark.parametrize("kind", ["own", "shared"])
def test_following_the_volatility_scores_nearly_as_well_as_knowing_it(kind):
    scale = np.exp(np.sin(TIME / 60))[:, None]
    y = scale * np.random.default_rng(4).normal(size=(1000, 3))
    score = GraphEM(volatility=kind, noise="state").fit(y[:500]).score(y[500:])
    best = norm.logpdf(y, scale=scale)[500:].mean()
    blind = norm.logpdf(y[500:], scale=y[500:].std()).mean()
    assert 0.75 < (score - blind) / (best - blind) < 1


def test_held_out_rows_fall_in_their_intervals(dosed):
    season = 2 * np.sin(2 * np.pi * TIME / 365.25)
    y = dosed.assign(a=np.exp((dosed["a"] + season) / 2), b=dosed["b"] + 1000 * season + 10 * TIME)
    estimator = AutoGraphEM(inputs=["dose"]).fit(y[:850])
    assert set(estimator.adjustments_["kind"]) == {"transform", "cycle", "trend"}
    ahead = estimator.forecast([y[k - 100 : k] for k in range(850, 1000)], inputs=y)
    lower, upper = (pd.concat([each[side] for each in ahead]) for side in (1, 2))
    truth = y[850:][["a", "b"]]
    assert ((lower < truth) & (truth < upper)).mean().between(0.83, 0.96).all()
    assert (upper - lower)["b"].mean() < 4000  # the shocks alone give 3,300

    gappy = y.assign(b=y["b"].mask(TIME % 10 == 5))
    filled = estimator.impute(gappy)
    assert filled["a"].equals(y["a"])
    assert (filled["b"] - y["b"])[5::10].std() < 1150


def test_a_bootstrap_on_another_scale_is_refused(data):
    estimator = GraphEM(noise="state", transform="auto").fit(np.exp(data))
    with pytest.raises(InputError, match=r"scale x, but the fit's weights are on log\(x\)"):
        estimator.bootstrap(data, 2)


@pytest.mark.parametrize("n_rows", [1, 2, 800])
def test_a_forecast_from_exact_rows_is_that_of_the_filter(data, n_rows):
    estimator, y = GraphEM(lags=2, noise="state", penalty=None).fit(data), data[:n_rows].to_numpy()
    padded = estimator.smooth(np.pad(y, [(0, 3), (0, 0)], constant_values=np.nan))
    assert_allclose(estimator.forecast(y, 3), np.array(padded)[:, -3:], atol=1e-8)


def test_a_bootstrap_with_no_edge_to_keep_is_empty(data):
    estimator = GraphEM(noise="state", forbidden=[("rain", "rain")])
    assert estimator.fit(data["rain"]).bootstrap(data["rain"], 2).empty
