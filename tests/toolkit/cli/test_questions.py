"""The commands that ask a saved model how much, what if and why."""

import io

import numpy as np
import pandas as pd
import pytest

from graphem_toolkit import load_model

pytestmark = pytest.mark.usefixtures("shared_fits")

FIT = "fit data.csv --noise state --forbid flow:rain"


def parsed(result, **options):
    return pd.read_csv(io.StringIO(result.out), **options)


def test_each_command_gives_the_table_of_its_method(graphem, data):
    graphem(FIT)
    estimator = load_model("graphem-results")
    result = graphem("effects graphem-results --source RAIN --steps 3")
    pd.testing.assert_frame_equal(parsed(result), estimator.effects(3, sources="rain"))
    assert "no common cause was left out" in result.err
    found = parsed(graphem("shares graphem-results --generalised --steps 4"), index_col=0)
    np.testing.assert_allclose(found, estimator.variance_shares(4, True))
    assert list(found.index) == list(found) == list(data)
    found = parsed(graphem("explain graphem-results data.csv --series flow"), index_col="time")
    np.testing.assert_allclose(found, estimator.explain(data, "flow"), atol=1e-12)
    assert found.index[0] == "2000-01"
    found = parsed(graphem("forecast graphem-results data.csv --hold rain=1,2,3 --hold wind=0"))
    expected = estimator.forecast(data, 3, hold={"rain": [1, 2, 3], "wind": 0})
    np.testing.assert_allclose(found["upper"], expected.upper.to_numpy().ravel())


def test_a_hold_is_in_the_files_units_after_difference_and_deseason(graphem, data):
    levels = data.cumsum()
    levels.to_csv("data.csv")
    graphem(f"{FIT} --difference --deseason")
    words, last = "forecast graphem-results data.csv --steps 40 --hold", levels["rain"].iloc[-1]
    low, high = (parsed(graphem(words, f"rain={last + x}")).set_index("series") for x in (0, 1))
    np.testing.assert_allclose(low.loc["rain", ["mean", "lower", "upper"]], last)
    # One more unit of rain adds 0.7 / (1 - 0.3) to the flow for good.
    assert (high["mean"] - low["mean"])["flow"].iloc[-1] == pytest.approx(1, abs=0.15)
    effects = parsed(graphem("effects graphem-results --source rain --steps 39"))
    assert effects["total"][0] == pytest.approx((high["mean"] - low["mean"])["flow"].iloc[-1])
    result = graphem("explain graphem-results data.csv --series flow")
    assert len(parsed(result)) == len(data) - 1
    assert "adds up to what the model was given of flow" in result.err


def test_wrong_flags_are_named(graphem, refusal):
    graphem(FIT)
    forecast, explain = (
        f"{command} graphem-results data.csv" for command in ("forecast", "explain")
    )
    assert "--hold is 'rain'; write a name and numbers" in refusal(f"{forecast} --hold rain")
    assert "Did you mean 'rain'" in refusal(f"{forecast} --hold rian=1")
    assert "--hold has 2 values for 'rain'" in refusal(f"{forecast} --hold rain=1,2 --steps 3")
    assert "--series names 2 series" in refusal(f"{explain} --series rain,flow")
    assert "--bound is 'x'" in refusal("shares graphem-results --bound x")
    assert "--steps is 0" in refusal("shares graphem-results --steps 0")
    assert "--source names 'x'" in refusal("effects graphem-results --source x")
