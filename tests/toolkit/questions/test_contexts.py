"""The answers where the graph changes, and where values are recorded in odd ways."""

import numpy as np
import pytest

from graphem_core import InputError
from graphem_toolkit import GraphEM

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(discover handle this|is off|taken to end in their row)"
)


@pytest.fixture(scope="module")
def flipping(world):
    """a raises b until row 500, and then lowers it."""
    system = world(
        a=lambda now, past: 0.5 * past[-1]["a"],
        b=lambda now, past: (
            0.5 * past[-1]["b"] + (0.6 if len(past) < 540 else -0.6) * past[-1]["a"]
        ),
    )
    data = system.table(1000)
    return system, data, GraphEM(changes=[500], noise="state").fit(data)


def test_answers_without_data_are_those_of_the_latest_graph(flipping):
    *_, estimator = flipping
    effects, shares = estimator.effects(30, sources="a"), estimator.variance_shares(2)
    responses = estimator.impulse_responses(1, shocks="a")
    assert effects["total"].item() == pytest.approx(-0.6 / (1 - 0.5), abs=0.15)
    assert responses["mean"].iloc[-1] == pytest.approx(-0.6, abs=0.08)
    assert shares.loc["b", "a"] == pytest.approx(0.36 / (1.25 + 0.36), abs=0.05)
    for table in (effects, shares, responses):
        assert any("the latest one, from row 500 on" in note for note in table.attrs["notes"])


def test_a_scenario_goes_on_under_the_graph_of_the_last_row(flipping):
    _, data, estimator = flipping
    for end, expected in [(300, 1.2), (1000, -1.2)]:
        low, high = (estimator.forecast(data[:end], 30, hold={"a": x}).mean["b"] for x in (0, 1))
        assert (high - low).iloc[-1] == pytest.approx(expected, abs=0.15)


def test_an_explanation_takes_each_row_under_its_own_graph(flipping):
    system, data, estimator = flipping
    table = estimator.explain(data, "b")
    truth = data["b"] - system.table(1000, change={"a": lambda *_: 0})["b"]
    np.testing.assert_allclose(table.sum(axis=1), data["b"])
    assert np.std(table["a"] - truth) < 0.15 * truth.std()
    np.testing.assert_allclose(table["a"][495:505], truth[495:505], atol=0.3)


@pytest.fixture(scope="module")
def recorded(world):
    """A direction near north drives a series that is recorded as a mean of four steps."""
    system = world(
        wind=lambda now, past: 0.6 * past[-1]["wind"],
        smoke=lambda now, past: 0.3 * past[-1]["smoke"] + 0.8 * past[-1]["wind"],
    )
    steps = system.table(1500)
    data = steps.assign(wind=20 * steps["wind"] % 360, smoke=steps["smoke"].rolling(4).mean())[3:]
    estimator = GraphEM(transform="auto", noise="state").fit(data)
    assert {"angle", "rolling"} <= set(estimator.adjustments_["kind"])
    return system, steps, data[-200:], estimator


def test_an_angle_is_held_across_its_cut_and_a_rolling_mean_follows_by_degrees(recorded):
    system, steps, data, estimator = recorded
    mean = estimator.forecast(data, 6, hold={"wind": 300}).mean["smoke"]
    future = system.run(6, 4000, start=steps, change={"wind": lambda *_: -3})["smoke"].mean(1)
    expected = np.convolve(np.r_[steps["smoke"][-3:], future], np.ones(4) / 4, "valid")
    np.testing.assert_allclose(mean, expected, atol=0.35)
    with pytest.raises(InputError, match="'smoke' is recorded as a rolling mean"):
        estimator.forecast(data, hold={"smoke": 1})


def test_the_parts_of_an_angle_and_of_a_rolling_mean_add_up(recorded):
    system, steps, data, estimator = recorded
    for name in data:
        np.testing.assert_allclose(estimator.explain(data, name).sum(axis=1), data[name], atol=1e-9)
    calm = system.table(1500, change={"wind": lambda *_: 0})
    truth = (steps - calm)["smoke"].rolling(4).mean()[-180:]
    assert np.std(estimator.explain(data, "smoke")["wind"][20:] - truth) < 0.2 * truth.std()
