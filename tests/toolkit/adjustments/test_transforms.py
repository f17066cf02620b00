"""Transform plugins, from the fit to the saved model."""

import json

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from graphem_core import InputError, PluginError, register, unregister
from graphem_core.testing import check_transform
from graphem_toolkit import GraphEM, load_model, save_model
from graphem_toolkit._cli.choices import _transform


@attrs.frozen
class Odds:
    total: float = 1.0
    sign: int = 1

    def forward(self, y):
        return self.sign * logit(y / self.total)

    def inverse(self, z):
        return self.total * expit(self.sign * z)


class Root:
    """Its inverse gives a number also for a negative z."""

    def forward(self, y):
        return np.sqrt(y)

    def inverse(self, z):
        return z**2


class Folded(Root):
    def forward(self, y):
        return (y - 0.5) ** 2


@pytest.fixture
def registered():
    register("transform", "odds", Odds)
    yield
    unregister("transform", "odds")


@pytest.fixture
def shares(ar):
    return expit(ar(0, 200, 2) + np.array([0.5, -1]))


def fit(data, transform=None):
    return GraphEM(noise="state", penalty=None, transform=transform).fit(data)


@pytest.mark.parametrize("name", ["log", "log:offset=2", "sqrt"])
def test_the_built_in_transforms_pass_the_kit(name):
    check_transform(name)


@pytest.mark.parametrize("sign", [1, -1])
def test_predictions_are_those_of_the_transformed_series_taken_back(shares, sign):
    plain, estimator = fit(logit(shares)), fit(shares, Odds(sign=sign))
    assert estimator.weight_scales_ == estimator.adjustments_["detail"].tolist() == ["Odds(x)"] * 2
    z, y = plain.forecast(logit(shares), 2), estimator.forecast(shares, 2)
    assert_allclose([y.lower, y.upper], expit([z.lower, z.upper]), atol=1e-6)
    law = stats.norm(z.mean.iloc[1, 0], (z.upper - z.mean).iloc[1, 0] / stats.norm.ppf(0.95))
    assert y.mean.iloc[1, 0] == pytest.approx(law.expect(expit), abs=1e-6)
    slopes = -np.log(shares * (1 - shares)).to_numpy().mean()
    assert estimator.score(shares) == pytest.approx(plain.score(logit(shares)) + slopes, abs=1e-6)

    shares.iloc[50, 0] = np.nan
    z, y = plain.smooth(logit(shares)), estimator.smooth(shares)
    assert_allclose([y.lower, y.upper], expit([z.lower, z.upper]), atol=1e-4)
    law = stats.norm(z.mean.iloc[50, 0], (z.upper - z.mean).iloc[50, 0] / stats.norm.ppf(0.95))
    assert estimator.impute(shares).iloc[50, 0] == pytest.approx(law.expect(expit), abs=1e-6)


@pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")  # of the many zeros
def test_an_interval_stops_at_the_end_of_the_domain_and_a_zero_has_a_finite_score(ar):
    counts = np.floor(np.exp(ar(1, 200, 2) - 0.5))
    own, built_in = fit(counts, Root()), fit(counts, "sqrt")
    assert_allclose(own.forecast(counts, 5).lower, 0, atol=1e-12)
    assert_allclose(own.forecast(counts, 5).upper, built_in.forecast(counts, 5).upper)
    assert own.score(counts) == pytest.approx(built_in.score(counts))


def test_values_outside_the_domain_are_named(shares):
    estimator = fit(shares, {"s1": Odds()})
    shares.iloc[7, 1] = 1.5
    for use in (estimator.fit, estimator.forecast, estimator.score):
        with pytest.raises(InputError, match=r"'s1' reaches 1.5, where Odds\(x\) does not exist"):
            use(shares)


def test_a_plugin_that_breaks_its_contract_is_refused(shares):
    with pytest.raises(PluginError, match="both rises and falls"):
        fit(shares, Folded())
    with pytest.raises(PluginError, match="does not give 's0' back"):
        fit(shares + 1, Folded())
    with pytest.raises(InputError, match="defines forward and inverse"):
        fit(shares, np.log)


@pytest.mark.parametrize("choice", ["odds:total=100", {"s0": Odds(100)}], ids=str)
def test_a_saved_model_names_its_plugin_and_opens_without_it(shares, choice, registered, tmp_path):
    estimator = fit(data := 100 * shares, choice)
    save_model(estimator, path := tmp_path / "model.json")
    saved = json.loads(path.read_text())["adjustments"]["applied"]["transform"][0]
    assert saved["plugin"].startswith("odds:total=100")
    assert_allclose(load_model(path).forecast(data), estimator.forecast(data))

    unregister("transform", "odds")
    try:
        loaded = load_model(path)
        assert loaded.edges_.equals(estimator.edges_)
        assert loaded.weight_scales_[0] == "odds(x)"
        for other in (loaded.transform, Odds(200)):
            with pytest.raises(InputError, match=r"'odds:total=100.*install.*set_params"):
                loaded.set_params(transform=other).forecast(data)
        loaded.set_params(transform=Odds(100))
        assert_allclose(loaded.forecast(data), estimator.forecast(data))
    finally:
        register("transform", "odds", Odds)


def test_a_plugin_without_a_name_is_passed_again(shares, tmp_path):
    estimator = fit(shares, {"s0": Root()})
    save_model(estimator, tmp_path / "model.json")
    loaded = load_model(tmp_path).set_params(transform={"s0": Root()})
    assert loaded.score(shares) == estimator.score(shares)
    assert loaded.bootstrap(shares, 2, progress=False)["frequency"].max() == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("odds", "odds"),
        ("odds:total=9,sign=-1", "odds:total=9,sign=-1"),
        ("a=odds:total=9,sign=-1,b=log", {"a": "odds:total=9,sign=-1", "b": "log", "t:1": None}),
        ("t:1,a=odds", {"a": "odds", "b": None, "t:1": "odds"}),
    ],
)
def test_the_flag_takes_plugins_with_parameters(text, expected, registered):
    assert _transform(text, pd.DataFrame(columns=["a", "b", "t:1"]), False) == expected
