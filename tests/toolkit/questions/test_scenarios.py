"""Forecasts with held series, against simulated interventions."""

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError, StateSpaceModel
from graphem_toolkit import GraphEM

pytestmark = pytest.mark.filterwarnings("ignore:.*discover handle this")


def check(found, futures, names, tolerance):
    """The means are within a share of the futures' spread, and the intervals hold nine in ten."""
    for name in names:
        (mean, lower, upper), x = (part[name].to_numpy() for part in found), futures[name]
        np.testing.assert_array_less(np.abs(mean - x.mean(1)), tolerance * x.std(1))
        covered = np.mean((lower[:, None] < x) & (x < upper[:, None]), 1)
        assert np.all((covered > 0.85) & (covered < 0.95)), (name, covered)


@pytest.mark.parametrize("law", ["standard_normal", "laplace"])
def test_a_scenario_is_the_simulated_intervention(loop, law):
    data, course = loop.table(4000, law=law), np.linspace(2, 5, 8)
    estimator = GraphEM(lags=2, penalty="spike-slab", noise="state").fit(data)
    found = estimator.forecast(data, 8, hold={"a": course})
    futures = loop.run(8, 5000, seed=1, start=data, change={"a": lambda k, _: course[k]}, law=law)
    check(found, futures, "zbc", 0.2)
    for part, plain in zip(found, estimator.forecast(data, 8), strict=True):
        np.testing.assert_array_equal(part["a"], course)
        pd.testing.assert_series_equal(part["z"], plain["z"], rtol=1e-12)
    assert "no common cause was left out" in found.mean.attrs["notes"][0]


def test_two_series_are_held_at_once_in_each_run_of_arrays(loop, loop_fit):
    data, estimator = loop_fit
    runs = [data[:100], data[100:300]]
    found = estimator.forecast([run.to_numpy() for run in runs], 5, hold={"a": 1, "b": -2})
    for run, parts in zip(runs, found, strict=True):
        futures = loop.run(5, 5000, start=run, change={"a": lambda *_: 1, "b": lambda *_: -2})
        check([pd.DataFrame(part, columns=data.columns) for part in parts], futures, "zc", 0.2)


def test_held_values_with_times_are_matched_by_them(loop_fit):
    days, estimator = pd.date_range("2020", periods=53), loop_fit[1]
    data, plan = loop_fit[0][:50].set_axis(days[:50]), pd.Series([1.0, 2, 3], days[50:])
    for hold in ({"a": plan[::-1]}, plan.to_frame("a"), {"a": plan.reset_index(drop=True)}):
        assert estimator.forecast(data, 3, hold=hold).mean["a"].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="hold has no value of 'a' for 2020-02-20"):
        estimator.forecast(data, 3, hold={"a": plan.shift(1, "D")})


def test_two_scenarios_differ_by_the_effect(loop_fit):
    data, estimator = loop_fit
    low, high = (estimator.forecast(data, 7, hold={"a": x}).mean.iloc[-1] for x in (2, 3))
    effects = estimator.effects(6, sources="a").set_index("target")["total"]
    np.testing.assert_allclose((high - low)[effects.index], effects, atol=1e-9)


def test_the_error_of_the_fit_widens_a_scenario_far_from_the_data(loop_fit):
    data, estimator = loop_fit
    far, effect = estimator.forecast(data, 7, hold={"a": 1e6}), estimator.effects(6, sources="a")
    widths = (far.upper - far.lower).iloc[-1][effect["target"]] / 1e6
    np.testing.assert_allclose(widths, effect["upper"] - effect["lower"], atol=1e-4)


def test_a_hold_beyond_the_data_has_a_note(loop_fit, bent_fit):
    def far(fit, value):
        notes = fit[1].forecast(fit[0], 2, hold={"a": [0, value]}).mean.attrs["notes"]
        return " ".join(note for note in notes if "far beyond" in note)

    a = loop_fit[0]["a"]
    assert not far(loop_fit, a.quantile(0.99))
    assert far(loop_fit, 1.05 * a.abs().max())
    assert "a (10 standard deviations)" in (note := far(loop_fit, a.mean() - 10 * a.std()))
    assert "curve" not in note
    assert "curve" in far(bent_fit, 20)


def test_a_walk_is_held_beyond_the_data_by_a_jump_and_not_by_its_level(world):
    data = world(a=lambda now, past: 0.0, b=lambda now, past: 0.5 * past[-1]["a"]).table(400)
    estimator = GraphEM(baseline="difference", noise="state").fit(walks := data.cumsum() + 100)
    for changes, far in [(np.arange(1, 9), False), (np.full(8, 8), True)]:
        mean = estimator.forecast(walks, 8, hold={"a": walks["a"].iloc[-1] + changes}).mean
        assert any("far beyond" in note for note in mean.attrs["notes"]) == far


def test_a_scenario_follows_a_curve(bent, bent_fit):
    data, estimator = bent_fit
    for value in (-3, 0):
        futures = bent.run(6, 5000, start=data, change={"a": lambda *_, x=value: x})
        check(estimator.forecast(data, 6, hold={"a": value}), futures, "bc", 0.25)


def test_holding_a_series_leaves_its_hidden_driver_alone_and_inputs_act(world):
    system = world(
        h=lambda now, past: 0.8 * past[-1]["h"],
        u=lambda now, past: 0.0,
        a=lambda now, past: now["h"],
        b=lambda now, past: now["h"] + now["u"] + 0.6 * past[-1]["a"],
        c=lambda now, past: now["h"],
        d=lambda now, past: -now["h"],
    )
    whole = system.table(3000)
    data = whole.drop(columns="h")
    estimator = GraphEM(hidden=1, inputs=["u"], noise="state").fit(data)
    found = estimator.forecast(data, 12, hold={"a": 4}, inputs={"u": 2})
    futures = system.run(12, 5000, start=whole, change={"a": lambda *_: 4, "u": lambda *_: 2})
    # The driver's last value is not known, so the first steps are rightly less sure than these.
    check([part[5:] for part in found], {k: x[5:] for k, x in futures.items()}, "bcd", 0.25)


def test_a_scenario_is_in_the_datas_units_after_logarithms_cycles_and_changes(world):
    system = world(
        a=lambda now, past: past[-1]["a"],
        b=lambda now, past: past[-1]["b"] + 0.8 * (past[-1]["a"] - past[-2]["a"]),
    )
    logs = system.table(3000)
    estimator = GraphEM(transform="log", baseline="difference", noise="state")
    data, value = np.exp(0.05 * logs), logs["a"].iloc[-1] + 6
    found = estimator.fit(data).forecast(data, 6, hold={"a": np.exp(0.05 * value)})
    futures = system.run(6, 5000, start=logs, change={"a": lambda *_: value})
    check(found, {name: np.exp(0.05 * x) for name, x in futures.items()}, "b", 0.2)

    system = world(a=lambda now, past: 0.5 * past[-1]["a"], b=lambda now, past: past[-1]["a"])
    plain, wave = system.table(2400), 5 * np.sin(np.pi * np.arange(2406) / 6)[:, None]
    data = plain + wave[:2400]
    found = GraphEM(baseline=12, noise="state").fit(data).forecast(data, 6, hold={"a": 3})
    futures = system.run(6, 5000, start=plain, change={"a": lambda k, _: 3 - wave[2400 + k]})
    check(found, {"b": futures["b"] + wave[2400:]}, "b", 0.3)


def test_an_unknown_arrow_gives_the_range_over_both_directions(tied_fit):
    data, estimator = tied_fit
    mean, lower, upper = estimator.forecast(data, 1, hold={"a": 5})
    # If b moves first it has its whole spread, and otherwise it follows a, with its own shock.
    expected = -1.645 * np.hypot(1, 0.8), 0.8 * 5 + 1.645
    assert (lower["b"].item(), upper["b"].item()) == pytest.approx(expected, abs=0.2)
    assert any("cover both directions" in note for note in mean.attrs["notes"])


@pytest.mark.parametrize(
    ("hold", "words"),
    [
        ({"y": 1}, "hold names 'y', but the series are"),
        ({"a": [1, 2]}, "hold has 2 values for 'a'; pass one number, or one for each of 3 steps"),
        ({"a": np.nan}, "a gap or infinity"),
        ({"a": "high"}, "real numbers"),
        (["a"], "hold is a list; pass a dict"),
    ],
)
def test_a_bad_hold_is_named(loop_fit, hold, words):
    with pytest.raises(InputError, match=words):
        loop_fit[1].forecast(loop_fit[0], 3, hold=hold)


def test_a_state_behind_an_observation_matrix_cannot_be_held(loop_fit):
    data, eye = loop_fit[0][:200], np.eye(4)
    model = StateSpaceModel(
        transition=0 * eye,
        transition_covariance=eye,
        observation_covariance=eye,
        observation=2 * eye,
    )
    with pytest.raises(InputError, match="observation matrix"):
        GraphEM(model=model, penalty=None).fit(data).forecast(data, hold={"a": 1})
