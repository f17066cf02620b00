import copy
import json

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError, StateSpaceModel
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.predicting import Predictor

TIME = np.arange(700)[:, None]
WAVE = 3 * np.sin(2 * np.pi * TIME / 12 + np.arange(4))


def predictor(found, rho=0.5, hidden=0):
    """With the true dynamics of the `ar` fixture, and states that nothing sees."""
    x = np.concatenate(found.runs)
    N = x.shape[1]
    model = StateSpaceModel(
        transition=rho * np.eye(N + hidden),
        transition_covariance=np.eye(N + hidden),
        observation=np.eye(N, N + hidden),
        observation_covariance=np.zeros((N, N)),
        observation_offset=np.nanmean(x, axis=0),
    )
    return Predictor(found.adjustments, model, [f"s{j}" for j in range(N)])


TABLES = {
    "cycle and trend": lambda x, walk: x + WAVE + TIME / 50,
    "yearly": lambda x, walk: (x + WAVE).set_axis(pd.date_range("1950", periods=700, freq="MS")),
    "shift": lambda x, walk: x + 6 * (TIME > 200),
    "drift": lambda x, walk: x + 0.2 * walk,
    "unit root": lambda x, walk: (x + 0.1).cumsum(),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(("first", "dated"), [(0, True), (0, False), (457, True), (457, False)])
def test_forecasts_of_later_rows_miss_by_the_shock_alone(ar, adjust, name, first, dated):
    x = ar(0, 700)
    table, shocks = TABLES[name](x, ar(1, 700, rho=1)), (x - 0.5 * x.shift()).to_numpy()
    found = adjust(table[:500])
    predict, ends = predictor(found, hidden=1), [550, 699]
    # One of the drifts stays still for the first 500 rows, so nothing can foresee its course.
    moved = found.spent.astype(bool) | found.adjustments.differencing.series
    assert moved.sum() >= (3 if name == "drift" else 4)
    pasts = [table.iloc[first:end] for end in ends]
    parts = [predict.forecast(p.to_numpy(), p.index if dated else None, 1, 0.9) for p in pasts]
    mean, lower, upper = np.concatenate(parts, axis=1)
    beyond = (table.to_numpy()[ends] - mean - shocks[ends])[:, moved]
    # The Kalman filter that knows the drift's variance is itself off by about 0.4.
    assert np.sqrt(np.mean(beyond**2)) < (0.55 if name == "drift" else 0.4)
    np.testing.assert_allclose(upper - lower, 2 * 1.645, rtol=0.15)


def test_a_forecast_goes_back_through_the_logarithm(ar, adjust):
    table = np.exp(ar(6))
    found = adjust(table)
    centre = np.log(table).mean().to_numpy()
    expected = centre + 0.5 * (np.log(table.to_numpy()[-1]) - centre)
    parts = predictor(found).forecast(table.to_numpy(), table.index, 1, 0.9)
    np.testing.assert_allclose(
        np.log(parts)[:, 0], expected + np.c_[[0.5, -1.64485, 1.64485]], atol=1e-4
    )


def test_small_counts_may_reach_zero_later(ar, adjust):
    table = np.ceil(np.exp(1.5 + ar(7)))
    run = np.vstack([table, np.zeros(4)])
    assert (predictor(adjust(table)).forecast(run, None, 1, 0.9)[0] > 0).all()


def test_the_interval_of_a_walk_grows_as_the_root_of_time(ar, adjust):
    table = ar(8, rho=1)
    _, lower, upper = predictor(adjust(table), rho=0).forecast(table.to_numpy(), None, 9, 0.9)
    np.testing.assert_allclose((upper - lower)[:, 0], 2 * 1.64485 * np.sqrt(np.arange(1, 10)), 1e-4)


def test_a_new_run_gets_its_own_level(ar, adjust):
    rng = np.random.default_rng(9)
    found = adjust([ar(seed, 50) + rng.normal(0, 5, 4) for seed in range(20)])
    mean, _, _ = predictor(found).forecast(ar(99, 100).to_numpy() + 9, None, 30, 0.9)
    np.testing.assert_allclose(mean[-1], 9, atol=0.6)


def test_intervals_follow_the_present_volatility(ar, adjust):
    size = np.where(TIME // 100 % 2, 3, 0.5)
    table = ar(10, 700, shocks=lambda shocks: shocks * size)
    predict = predictor(adjust(table[:500]))
    for end, sd in ((590, 3), (690, 0.5)):
        _, lower, upper = predict.forecast(table.to_numpy()[:end], None, 1, 0.9)
        assert np.mean(upper - lower) == pytest.approx(2 * 1.645 * sd, rel=0.3)


def test_a_reading_is_an_outlier_only_once_the_next_has_ignored_it(ar, adjust):
    table = ar(11)
    table.iloc[[50, 150, 250, 598], 0] = 20
    predict, run = predictor(adjust(table[:500])), table.to_numpy()
    assert predict.forecast(run[:599], None, 1, 0.9)[0][0, 0] == pytest.approx(10, abs=0.2)
    assert abs(predict.smooth(run, None, 0.9)[0][598, 0]) < 3
    assert predict.impute(run, None)[598, 0] == 20


def test_gaps_are_filled_with_the_cycle(ar, adjust):
    table = (ar(12, 700) + WAVE).mask((TIME // 20 % 5 == 3) & np.ones(4, bool))
    filled = predictor(adjust(table)).impute(table.to_numpy(), table.index)
    gaps = table.isna().to_numpy()
    np.testing.assert_array_equal(filled[~gaps], table.to_numpy()[~gaps])
    assert np.std((filled - WAVE)[gaps]) < 0.35


def test_offsets_that_vary_with_time_reach_the_forecast(ar, adjust):
    table = ar(13, rho=1)
    plain, offsets = predictor(adjust(table), rho=0), np.zeros((602, 4))
    offsets[600] = 7
    pushed = Predictor(
        plain.adjustments, plain.model.replace(transition_offset=offsets), plain.names
    )
    means = [p.forecast(table.to_numpy(), None, 2, 0.9)[0] for p in (plain, pushed)]
    np.testing.assert_allclose(means[1] - means[0], 7, atol=1e-5)


def test_new_data_that_cannot_be_adjusted_is_refused(ar, adjust):
    with pytest.raises(InputError, match="'s0' reaches -1"):
        predictor(adjust(np.exp(ar(14)))).impute(-np.ones((5, 4)), None)
    with pytest.raises(InputError, match="'s0' has no value"):
        predictor(adjust(ar(14, rho=1))).impute(np.full((5, 4), np.nan), None)
    weekdays = (ar(14, 700) + TIME / 50).set_axis(
        pd.bdate_range("2001", periods=700, freq="C", weekmask="Mon Tue Wed Thu")
    )
    with pytest.raises(InputError, match="uneven times"):
        predictor(adjust(weekdays)).impute(weekdays.to_numpy(), None)


def places(data, path=()):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data[:1]):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


def test_saved_adjustments_predict_the_same_and_damage_is_refused(draw, adjust):
    table = draw(0, ["skewed", "yearly", "shift", "volatility"], n_series=4)[0][0]
    before = predictor(adjust(table))
    data = json.loads(json.dumps(before.adjustments.encode(), allow_nan=False))
    after = Predictor(Adjustments.decode(data, 4), before.model, before.names)
    np.testing.assert_array_equal(
        *(p.forecast(table.to_numpy(), table.index, 3, 0.9) for p in (before, after))
    )
    for *path, last in places(data):
        for junk in (None, "junk", float("nan"), [[[1.0]]], {}):
            damaged = node = copy.deepcopy(data)
            for key in path:
                node = node[key]
            # Any text may name a plugin, and a series may have no transform.
            if (junk, last) in [("junk", "plugin"), ("junk", "formula")] or (
                junk is None and path == ["transform"]
            ):
                continue
            node[last] = junk
            with pytest.raises(InputError, match=r"adjustments\.applied"):
                Adjustments.decode(damaged, 4)


def test_counts_that_have_died_out_are_forecast_near_zero_and_not_below(ar, adjust):
    rates = np.exp(0.6 * ar(0, 700) + 5 - TIME / 75)
    table = pd.DataFrame(np.random.default_rng(0).poisson(rates) * 1.0)
    mean, _, upper = predictor(adjust(table)).forecast(table.to_numpy(), table.index, 20, 0.9)
    assert (mean < 1.5).all()
    assert (upper > 0).all()
