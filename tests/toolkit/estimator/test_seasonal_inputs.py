"""An input is judged by its departures from its own season, and is still passed as it is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from graphem_core import GraphEMWarning
from graphem_toolkit import AutoGraphEM, GraphEM, load_model, save_model

TIME = np.arange(412)
MONTHS = pd.period_range("1980-01", periods=len(TIME), freq="M")


def season(phase=0.0):
    return np.sin(2 * np.pi * TIME / 12 + phase)


def trend(phase=0.0):
    return np.cos(phase) * (TIME / 120 - 1.7)


def follow(memory, pushes):
    return lfilter([1], [1, -memory], pushes)


def draw(course, seed=0):
    """Heat moves a at once and c a step later, and a moves b. d, e and f only have a course."""
    shocks = np.random.default_rng(seed).normal(size=(7, len(TIME)))
    heat = 3 * course() + 0.7 * follow(0.5, shocks[6])
    a = follow(0.5, 0.5 * heat + shocks[0])
    b = follow(0.4, np.r_[0, 0.4 * a[:-1]] + shocks[1])
    c = follow(0.3, np.r_[0, -0.5 * heat[:-1]] + shocks[2]) + course(1)
    others = {name: follow(0.5, shocks[3 + j]) + course(2.5 * j) for j, name in enumerate("def")}
    return pd.DataFrame({"a": a, "b": b, "c": c, **others, "heat": 20 + 10 * heat}, MONTHS)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("course", [season, trend])
def test_a_course_of_its_own_is_no_effect_of_an_input(course, seed):
    estimator = AutoGraphEM(inputs=["heat"]).fit(draw(course, seed))
    effects = estimator.input_effects_.set_index(["target", "lag"])
    clear = effects[effects["z"].abs() > 3]
    assert set(clear.index) == {("a", 0), ("c", 1)}
    assert_allclose(clear["weight"][[("a", 0), ("c", 1)]], [0.05, -0.05], atol=0.02)
    # The departures alone allow about 0.5 * 0.8 * sqrt(412) = 8.
    assert clear["z"].abs().max() < 12


@pytest.mark.parametrize(
    ("course", "options"),
    [
        (season, {"baseline": "yearly"}),
        (season, {"baseline": "yearly", "lags": 3, "hidden": 1}),
        (season, {"baseline": ["yearly", "difference"]}),
        (trend, {"baseline": "trend", "lags": 2}),
    ],
)
def test_forecasts_are_those_of_an_input_that_was_adjusted_beforehand(course, options, tmp_path):
    data = draw(course)
    fit, known = slice(400), np.c_[np.ones(len(TIME)), course(), course(np.pi / 2).round(9)]
    removed = known @ np.linalg.lstsq(known[fit], data["heat"][fit])[0]
    adjusted = data.assign(heat=data["heat"] - removed)
    raw, clean = (GraphEM(inputs=["heat"], **options).fit(x[fit]) for x in (data, adjusted))
    found = raw.forecast(data[fit], 12, inputs=data)
    expected = clean.forecast(adjusted[fit], 12, inputs=adjusted)
    assert_allclose(found.mean, expected.mean, atol=0.05)
    assert_allclose(found.upper, expected.upper, atol=0.1)
    assert raw.score(data[203:]) == pytest.approx(clean.score(adjusted[203:]), abs=0.02)

    save_model(raw, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.forecast(data[fit], 12, inputs=data).mean.equals(found.mean)


def test_an_input_that_is_only_a_season_gets_a_warning():
    with pytest.warns(GraphEMWarning, match="'heat' was fitted with its cycle or trend"):
        AutoGraphEM(inputs=["heat"], lags=1).fit(draw(season).assign(heat=season()))


def test_an_input_keeps_its_trend_beside_differenced_series_with_a_warning():
    with pytest.warns(GraphEMWarning, match="'heat' was fitted with its cycle or trend"):
        GraphEM(inputs=["heat"], baseline=["trend", "difference"]).fit(draw(trend))


def test_a_fit_with_no_baseline_names_the_season_that_an_input_could_cover():
    with pytest.warns(GraphEMWarning, match="A cycle in 'a', 'b'"):
        GraphEM(inputs=["heat"], noise="state").fit(draw(season))
