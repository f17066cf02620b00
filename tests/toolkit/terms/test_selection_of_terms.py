"""Term plugins from the table to the graph, the forecasts, the bootstrap and the saved model."""

import numpy as np
import pandas as pd
import pytest
from graphem_distance import Distance

from graphem_core import GraphEMWarning, InputError
from graphem_priors import Support
from graphem_toolkit import GraphEM, load_model, save_model


class Bins:
    def features(self, x):
        return 1.0 * (np.digitize(x, [-1, 0, 1])[:, None] == np.arange(4))


def draw(n_steps=400, seed=0, *, bend=0.9, lag=1, link=0.0, push=0.0, shared=0.0, n_series=4):
    """b follows the size of a, and c follows b. `link` joins c to d, and u pushes c."""
    rng = np.random.default_rng(seed)
    x, (u, driver) = rng.normal(size=(n_steps, n_series)), rng.normal(size=(2, n_steps))
    for k in range(lag, n_steps):
        x[k] += 0.4 * x[k - 1] + shared * driver[k]
        x[k, 1] += bend * abs(x[k - lag, 0])
        x[k, 2] += 0.4 * x[k - 1, 1] + push * u[k]
        x[k, 3] += link * x[k, 2]
    table = pd.DataFrame(x, columns=list("abcdef"[:n_series]))
    return table.assign(u=u) if push else table


def fit(data, **options):
    return GraphEM(**{"noise": "state", "terms": [Distance()]} | options, random_state=0).fit(data)


def terms(estimator):
    between = estimator.terms_.query("source != target").dropna(subset="probability")
    return set(between[["source", "target", "lag", "form"]].itertuples(index=False, name=None))


def truth(form="distance", lag=1):
    return {("a", "b", lag, "linear"), ("a", "b", lag, form), ("b", "c", 1, "linear")}


NOISE = np.random.default_rng(1).normal(size=(400, 4))
CASES = {
    "by name": (draw(), {"terms": ["auto", "distance"]}, truth()),
    "several columns": (draw(), {"terms": [Bins()]}, truth("Bins")),
    "the better of two": (draw(), {"terms": [Bins(), "distance"]}, truth()),
    "a later lag": (draw(lag=3), {"terms": [Bins()], "lags": "auto"}, truth("Bins", 3)),
    "gaps": (draw().mask(NOISE > 1.2), {}, truth()),
    "measurement noise": (draw() + 0.6 * NOISE, {"noise": "diagonal"}, truth()),
    "runs": ([draw(40, seed) for seed in range(12)], {}, truth()),
    "a link": (draw(link=0.6), {"same_step": True}, truth() | {("c", "d", 0, "linear")}),
    "an input": (draw(push=1.0), {"inputs": ["u"]}, truth()),
    "a driver": (draw(shared=1.0, n_series=6), {"hidden": 1}, truth()),
    "a trend": (draw() + np.arange(400)[:, None] / 50, {"baseline": "trend"}, truth()),
}


@pytest.mark.parametrize("case", CASES)
def test_a_u_shaped_link_is_found_at_its_lag_and_kept_in_resamples(case):
    data, options, expected = CASES[case]
    estimator = fit(data, **options)
    assert terms(estimator) == expected
    edges = estimator.edges_.query("source != target")
    assert len(edges) == len(expected) - 1
    assert edges["probability"].min() > 0.9
    resampled = estimator.bootstrap(data, 2, progress=False)
    assert edges[["source", "target", "lag"]].merge(resampled)["frequency"].min() == 1


@pytest.mark.parametrize("seed", range(8))
def test_a_short_linear_table_gets_no_curve_however_many_lags_are_tried(seed):
    estimator = fit(draw(150, seed, bend=0), terms=[Bins(), Distance()], lags="auto")
    assert set(estimator.terms_["form"]) == {"linear"}


def test_a_prior_for_one_lag_keeps_a_curve_from_later_lags_with_a_warning():
    with pytest.warns(GraphEMWarning) as caught:
        estimator = fit(draw(lag=3), lags="auto", priors=Support(np.ones((4, 4))))
    assert sum("More lags than 1 were not tried" in str(each.message) for each in caught) == 1
    assert estimator.edges_["lag"].max() == 1


def test_a_curve_of_one_source_does_not_spread_to_its_other_targets():
    table = draw()
    table["d"] += 0.6 * table["a"].shift(fill_value=0)
    assert set(fit(table).terms_.query("form != 'linear'")["target"]) == {"b"}


def test_a_saved_model_forecasts_the_bend_and_names_a_plugin_that_it_lacks(tmp_path):
    table, path = draw(), tmp_path / "model.json"
    save_model(fit(table, terms=[Bins()]), path)
    with pytest.raises(InputError, match="has the term 'Bins'"):
        load_model(path).bootstrap(table, 2, progress=False)
    loaded = load_model(path).set_params(terms=[Bins()])
    assert len(loaded.bootstrap(table, 2, progress=False).query("source == 'a' and target == 'b'"))

    save_model(fit(table, terms=[Bins(), Distance()]), path)  # Bins goes unused
    loaded = load_model(path)
    assert len(loaded.bootstrap(table, 2, progress=False))
    low, middle, high = (
        loaded.forecast(table.assign(a=[*table["a"][:-1], last]), 1).mean["b"].item()
        for last in (-2, 0, 2)
    )
    assert [low - middle, high - middle] == pytest.approx([1.8, 1.8], abs=0.3)


def test_a_prior_that_crushes_the_mean_slope_of_a_curve_is_named():
    with pytest.warns(GraphEMWarning, match="laplace acts on the mean slopes"):
        estimator = fit(draw(), priors="laplace:weight=80")
    assert terms(estimator) == {("b", "c", 1, "linear")}
    assert estimator.edge_probabilities_[1, 0] < 0.1
