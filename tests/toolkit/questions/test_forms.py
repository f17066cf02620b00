"""Every answer for a product and a long delay, against simulations."""

import numpy as np
import pytest

from graphem_toolkit import GraphEM


@pytest.fixture(scope="module")
def mixed(world):
    """c is a times b, where b follows a; and d follows c after 20 steps."""
    system = world(
        a=lambda now, past: 0.6 * past[-1]["a"],
        b=lambda now, past: 0.3 * past[-1]["b"] + 0.5 * past[-1]["a"],
        c=lambda now, past: 0.3 * past[-1]["c"] + 0.5 * past[-1]["a"] * past[-1]["b"],
        d=lambda now, past: 0.3 * past[-1]["d"] + 0.6 * past[-20]["c"],
    )
    data = system.table(4000)
    estimator = GraphEM(terms=["product", "delay"], noise="state").fit(data)
    assert {"product", "delay"} <= set(estimator.terms_["form"])
    return system, data, estimator


def test_effects_pass_through_both_factors_and_arrive_late(mixed):
    system, _, estimator = mixed
    table = estimator.effects(30, sources="a").set_index("target")
    total, direct = (system.effect("a", 30, kept=kept, n_paths=10_000) for kept in ("", "b"))
    assert total["c"] > 0.4
    # Over 30 such tables the effects spread by 0.05, mostly as the means of a and b vary.
    for name in "cd":
        row = table.loc[name]
        assert row["total"] == pytest.approx(total[name], abs=2 * 0.05)
        assert (row["upper"] - row["total"]) / 1.645 == pytest.approx(0.05, rel=0.2)
    assert table.loc["c", "direct"] == pytest.approx(direct["c"], abs=2 * 0.05)
    assert estimator.effects(19, sources="c")["total"].iloc[-1] == 0


def test_a_scenario_takes_the_delayed_source_from_the_data_and_then_from_the_hold(mixed):
    system, data, estimator = mixed
    mean, lower, upper = estimator.forecast(data, 30, hold={"a": 2})
    futures = system.run(30, 4000, seed=1, start=data, change={"a": lambda *_: 2})
    for name in "cd":
        x = futures[name].T
        np.testing.assert_array_less(np.abs(mean[name] - x.mean(0)), 0.25 * x.std(0))
        covered = np.mean((lower[name].to_numpy() < x) & (x < upper[name].to_numpy()), 0)
        assert np.all((covered > 0.85) & (covered < 0.95))


def test_an_explanation_leaves_nothing_of_them_to_the_baseline(mixed):
    _, data, estimator = mixed
    table = estimator.explain(data[:500], "d")
    np.testing.assert_allclose(table.sum(axis=1), data["d"][:500])
    assert table["baseline"][100:].std() < 1e-6
    assert min(table["a"].std(), table["b"].std()) > 0.1
    assert estimator.variance_shares(20).loc["d", "d"] == 1
    assert estimator.variance_shares(40).loc["d", "a"] > 0.1
