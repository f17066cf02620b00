import numpy as np
import pandas as pd
import pytest
from graphem_logit import Logit
from scipy.special import expit

from graphem_core import InputError, create
from graphem_core.testing import check_transform
from graphem_toolkit import AutoGraphEM


@pytest.mark.parametrize("choice", ["logit", "logit:total=100"])
def test_passes_the_kit(choice):
    check_transform(choice)


def test_percentages_become_their_log_odds():
    log_odds = Logit(100).forward(np.array([20.0, 50.0, 75.0]))
    np.testing.assert_allclose(np.exp(log_odds), [1 / 4, 1, 3])


def test_the_bounds_are_outside_the_domain_and_are_never_passed():
    assert not np.isfinite(Logit().forward(np.array([-0.1, 0.0, 1.0, 1.1]))).any()
    np.testing.assert_array_equal(Logit().inverse(np.array([-1e4, 1e4])), [0, 1])


def test_a_total_of_zero_is_named():
    with pytest.raises(InputError, match="'total' must be > 0"):
        create("transform", "logit:total=0")


def test_a_link_between_log_odds_is_found_and_forecasts_stay_within_the_bounds():
    ads, noise = np.random.default_rng(0).normal(size=(2, 300))
    ads[-1] = 3
    table = pd.DataFrame({"ads": ads[1:], "share": 100 * expit(1 + 1.5 * ads[:-1] + noise[1:])})
    fitted = AutoGraphEM(transform={"share": "logit:total=100"}, noise="state").fit(table)
    (weight,) = fitted.edges_.query("source != target")["weight"]
    assert weight == pytest.approx(1.5, abs=0.2)
    forecast = fitted.forecast(table, 1)
    assert 90 < forecast.lower["share"].item() < forecast.upper["share"].item() < 100
