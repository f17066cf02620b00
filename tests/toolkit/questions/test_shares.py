"""Variance shares, against statsmodels and against simulations."""

import itertools

import numpy as np
import pytest
from statsmodels.tsa.api import VAR

from graphem_core import InputError
from graphem_toolkit import GraphEM

pytestmark = pytest.mark.filterwarnings("ignore:.*discover (handle this|look for both)")


@pytest.fixture(scope="module")
def shared(loop):
    data = loop.table(3000)[["a", "b", "c"]] @ np.array([[1, 0.5, 0], [0, 1, 0.4], [0.3, 0, 1]])
    data = (data * [1e-3, 1, 50]).set_axis(list("abc"), axis=1)
    return data, GraphEM(lags=2, penalty=None, noise="shared-state").fit(data)


@pytest.mark.parametrize("n_steps", [1, 2, 10])
def test_shares_are_statsmodels_fevd(shared, n_steps):
    data, estimator = shared
    table = estimator.variance_shares(n_steps)
    assert (table.index.name, table.columns.name) == ("target", "source")
    assert list(table.index) == list(table) == list("abc")
    np.testing.assert_allclose(table, VAR(data).fit(2).fevd(n_steps).decomp[:, -1], atol=0.003)
    np.testing.assert_allclose(table.sum(axis=1), 1)


def test_the_bounds_are_those_of_moving_first_and_last(shared):
    data, estimator = shared
    lower, upper = (estimator.variance_shares(1, bound=end) for end in ("lower", "upper"))
    tables = []
    for order in map(list, itertools.permutations(range(3))):
        back = np.argsort(order)
        tables.append(VAR(data.iloc[:, order]).fit(2).fevd(1).decomp[back, 0][:, back])
    np.testing.assert_allclose(lower, np.min(tables, 0), atol=0.003)
    np.testing.assert_allclose(np.diag(upper), 1)
    assert "in the order of the columns" in upper.attrs["notes"][1]


def test_generalised_shares_follow_pesaran_and_shin(shared):
    data, estimator = shared
    peer = VAR(data.to_numpy()).fit(2)
    parts = np.sum((peer.ma_rep(9) @ peer.sigma_u) ** 2, 0) / np.diag(peer.sigma_u)
    expected = parts / parts.sum(1, keepdims=True)
    np.testing.assert_allclose(estimator.variance_shares(generalised=True), expected, atol=0.003)


def test_an_unknown_arrow_gives_the_range_over_both_directions(tied_fit):
    data, estimator = tied_fit
    lower, upper = (estimator.variance_shares(bound=end) for end in ("lower", "upper"))
    squared = data["a"].corr(data["b"]) ** 2
    for target, source in ("ab", "ba"):
        ends = lower.loc[target, source], upper.loc[target, source]
        assert ends == pytest.approx((0, squared), abs=0.005)
    assert lower.loc["c", "c"] == upper.loc["c", "c"]
    assert "cannot tell the direction" in estimator.variance_shares().attrs["notes"][1]


def test_a_curve_with_no_mean_slope_has_its_share(bent, bent_fit):
    whole = bent.run(50, 20_000)
    calm = bent.run(50, 20_000, change={"a": lambda k, x: 0})
    expected = [1 - calm[name][-1].var() / whole[name][-1].var() for name in "bc"]
    assert expected[0] > 0.5
    np.testing.assert_allclose(bent_fit[1].variance_shares()["a"][1:], expected, atol=0.04)


def test_a_hidden_driver_has_a_column_and_an_input_has_none(world):
    series = {name: lambda now, past: now["h"] + now["u"] for name in "abcd"}
    data = world(h=lambda now, past: 0.8 * past[-1]["h"], u=lambda now, past: 0.0, **series)
    estimator = GraphEM(hidden=1, inputs=["u"], noise="state").fit(
        data.table(1500).drop(columns="h")
    )
    table, driver = estimator.variance_shares(30), 1 / (1 - 0.8**2)
    assert list(table) == [*"abcd", "hidden 1"]
    np.testing.assert_allclose(table["hidden 1"], driver / (1 + driver), atol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_steps": 0}, "n_steps"),
        ({"generalised": "no"}, "generalised is 'no'"),
        ({"bound": "least"}, "bound is 'least'"),
    ],
)
def test_bad_arguments_are_named(shared, options, words):
    with pytest.raises(InputError, match=words):
        shared[1].variance_shares(**options)
