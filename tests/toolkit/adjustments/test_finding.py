import itertools

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit._adjustments import baseline, outliers, unit_roots
from graphem_toolkit._adjustments.autoregression import Autoregression, standard
from graphem_toolkit._adjustments.finding import find, notice
from graphem_toolkit._adjustments.rows import Rows
from graphem_toolkit._adjustments.volatility import local_scale

TIME = np.arange(600)[:, None]
NAMES = {
    "yearly": "cycle",
    "daily": "cycle",
    "weekly": "cycle",
    "cycle": "cycle",
    "trend": "trend",
    "drift": "drift",
    "unit_root": "difference",
    "shift": "shift",
    "run_levels": "runs",
    "outliers": "outliers",
    "volatility": "volatility",
    "skewed": "transform",
    "counts": "transform",
}


def kinds(found):
    return set(found.table["kind"])


def scale_of(table):
    x, rows = np.asarray(table).T, Rows.of([len(table)], None)
    shocks = Autoregression.fit(x, np.ones(x.shape), rows).shocks
    return local_scale(shocks, standard(x)[0], rows, "auto").T


def cut(table, n_steps):
    starts = range(0, len(table), n_steps)
    return [table.iloc[k : k + n_steps].reset_index(drop=True) for k in starts]


@pytest.mark.parametrize("trait", NAMES)
def test_each_trait_is_called_by_its_name(draw, trait):
    named = 0
    for seed in range(101, 106):
        runs, _ = draw(seed, [trait])
        said = notice([run.to_numpy() for run in runs], [run.index for run in runs], list(runs[0]))
        assert "graphem discover" in said[NAMES[trait]]
        named += len(said) == 1
    # A drift may happen to run straight, and counts are noisier where they are low.
    assert named >= 4


@pytest.mark.parametrize(
    "traits",
    [
        ["cycle"],
        ["trend", "shift"],
        ["yearly", "trend", "outliers"],
        ["skewed", "daily", "gaps"],
        ["cycle", "shift", "outliers"],
    ],
    ids="+".join,
)
@pytest.mark.parametrize("seed", [4, 102])
def test_the_series_under_the_traits_come_back(draw, adjust, traits, seed):
    clean = draw(seed)[0][0]
    left = pd.DataFrame(adjust(draw(seed, traits)[0]).runs[0], columns=clean.columns)
    assert left.rank().corrwith(clean.rank()).min() > 0.96
    assert left.isna().mean().max() < (0.15 if "gaps" in traits else 0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"traits": ["gaps"]}, {"traits": ["hidden"]}, {"n_steps": 200}, {"n_steps": 60}],
    ids=str,
)
def test_clean_tables_are_left_exactly_as_they_are(draw, adjust, options):
    untouched = 0
    for seed in range(200, 220):
        runs, _ = draw(seed, **options)
        found = adjust(runs)
        same = np.array_equal(found.runs[0], runs[0].to_numpy(), equal_nan=True)
        untouched += (
            same and found.table.empty and found.volatility_probability < 0.5 and not found.warnings
        )
    assert untouched >= 18


@pytest.mark.parametrize("rho", [0.9, 0.98])
def test_a_long_memory_is_no_drift(ar, adjust, rho):
    assert sum(adjust(ar(seed, 800, 12, rho)).table.empty for seed in range(10)) >= 9


def test_units_and_the_order_of_the_columns_change_nothing(draw, adjust):
    table = draw(103, ["counts", "cycle", "outliers", "volatility"], n_series=6)[0][0].clip(0, 1e9)
    units = 10.0 ** np.array([-30, 3, 0, 12, -2, 40])
    one, other = adjust(table), adjust((table * units).iloc[:, ::-1])
    standard = [(x - np.nanmean(x, 0)) / np.nanstd(x, 0) for x in (one.runs[0], other.runs[0])]
    np.testing.assert_allclose(standard[0], standard[1][:, ::-1], atol=1e-4)
    np.testing.assert_allclose(one.row_weights, other.row_weights, rtol=1e-4)


def test_a_shift_is_dated_and_sized_and_only_where_it_is(ar, adjust):
    table = (ar(0) + (TIME >= 250) * np.array([5, -5, 0, 0])).set_axis(
        pd.date_range("2001", periods=600)
    )
    found = adjust(table)
    assert found.shifts["time"].tolist() == [table.index[250]] * 2
    np.testing.assert_allclose(found.shifts["size"], [5, -5], atol=0.5)
    assert found.spent.tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(found.baselines[0][[0, -1], 0], [0, 5], atol=0.4)
    assert np.isnan(found.baselines[0][:, 2]).all()


def test_a_jump_in_a_random_walk_is_a_shock(ar, adjust):
    assert kinds(adjust(ar(1, rho=1) + 60 * (TIME >= 300))) == {"difference"}


def test_walks_that_are_tied_together_keep_their_levels(ar, adjust):
    found = adjust(ar(2, rho=0.3) + ar(3, n_series=1, rho=1).to_numpy() * 3)
    assert "difference" not in kinds(found)
    assert "tied to others" in found.warnings[0]


def test_a_cycle_too_weak_to_fake_an_edge_stays(ar, adjust):
    assert adjust(ar(4, 6000, rho=0) + 0.3 * np.sin(np.arange(6000))[:, None]).table.empty


def test_centring_short_runs_does_not_shorten_their_memory(ar, adjust):
    rng = np.random.default_rng(5)
    found = adjust([run + rng.normal(0, 3, 4) for run in cut(ar(5, 6000), 20)])
    x = np.array(found.runs) - np.mean(found.runs, axis=(0, 1))
    # Plain centring would give 0.5 - 1.5 / 20, or less.
    assert (x[:, 1:] * x[:, :-1]).mean() / x.var() == pytest.approx(0.5, abs=0.035)
    assert found.spent.tolist() == [299] * 4


def test_a_response_that_comes_and_goes_is_not_a_level_of_its_run(ar, adjust):
    rng, pulse = np.random.default_rng(6), np.exp(-(((np.arange(21) - 7) / 4) ** 2))
    runs = [run + np.outer(pulse, rng.normal(0, 8, 4)) for run in cut(ar(6, 420), 21)]
    assert adjust(runs).table.empty


def test_two_bad_readings_do_not_vouch_for_each_other(ar, adjust):
    table = ar(7, rho=0)
    table.iloc[200, 0], table.iloc[201, 1] = 25, 25
    cells = adjust(table).outliers[["time", "series", "value"]]
    assert cells.to_numpy().tolist() == [[200, "s0", 25], [201, "s1", 25]]


@pytest.mark.parametrize("trait", ["crashes", "student"])
def test_real_shocks_stay(draw, adjust, trait):
    assert sum(len(adjust(draw(seed, [trait])[0]).outliers) for seed in range(104, 109)) <= 2


def test_nearly_every_bad_reading_is_found_and_no_good_one(draw, adjust):
    missed = 0
    for seed in range(110, 115):
        table = draw(seed, ["outliers"])[0][0]
        bad, gaps = ~np.isclose(table, draw(seed)[0][0]), np.isnan(adjust(table).runs[0])
        assert not gaps[~bad].any()
        missed += (~gaps[bad]).mean() / 5
    assert missed < 0.01


def test_wild_readings_of_any_size_are_all_found(draw, adjust):
    table, rng = draw(2)[0][0], np.random.default_rng(2)
    errors = (rng.random(table.shape) < 0.02) * rng.normal(0, 300, table.shape)
    gaps = np.isnan(adjust(table + errors).runs[0])
    assert gaps[np.abs(errors) > 15].all()
    assert not gaps[errors == 0].any()


def test_a_code_for_missing_values_does_not_hide_the_skew(ar, adjust):
    table = np.exp(ar(8))
    table.iloc[100:140, 0] = -999
    found = adjust(table)
    assert found.outliers["row"].tolist() == list(range(100, 140))
    assert found.adjustments.scales == ["log(x)"] * 4
    assert "More than 5 %" in found.warnings[0]


def test_the_scale_follows_the_storms_of_the_series_that_have_them(ar, adjust):
    size = np.exp(np.sin(TIME / 30) * np.array([1, 1, 1, 0]))
    table = ar(9, shocks=lambda shocks: shocks * size)
    found = adjust(table)
    np.testing.assert_array_equal(found.runs[0], table)
    scale = scale_of(table)
    assert np.abs(np.log(scale / size)).mean() < 0.15
    assert (scale[:, 0] == scale[:, 1]).all()
    assert (scale[:, 3] == 1).all()


def test_noise_that_grows_with_the_level_gets_a_scale():
    rng, x = np.random.default_rng(10), np.zeros((2000, 2))
    for k in range(1, len(x)):
        x[k] = 0.5 * x[k - 1] + np.exp(0.8 * np.tanh(x[k - 1])) * rng.standard_normal(2)
    scale = scale_of(x)
    assert np.corrcoef(np.log(scale[1:, 0]), np.tanh(x[:-1, 0]))[0, 1] > 0.8


@pytest.mark.parametrize("stimulus", [TIME % 50 < 10, TIME >= 300, TIME % 97 == 40])
def test_the_response_to_an_input_is_no_trait(ar, adjust, stimulus):
    table = ar(11) + 12 * stimulus
    assert not adjust(table).table.empty
    assert adjust(table, inputs=[stimulus * 1.0]).table.empty


@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_move_nothing_change_no_adjustment(ar, adjust, seed):
    table = ar(seed, shocks=lambda e: e * np.exp(0.6 * np.sin(TIME / 30)))
    idle = ar(seed + 10, n_series=2).to_numpy()
    alone, beside = adjust(table), adjust(table, inputs=[idle])
    assert "volatility" in set(alone.table["kind"])
    assert beside.table.equals(alone.table)
    assert np.corrcoef(*beside.row_weights, *alone.row_weights)[0, 1] > 0.98


def test_one_of_two_inputs_that_are_alike_still_explains_the_response(ar, adjust):
    stimulus = (TIME >= 300) * 1.0
    twins = stimulus + 1e-4 * ar(1, n_series=2).to_numpy()
    assert "shift" not in set(adjust(ar(11) + 12 * stimulus, inputs=[twins]).table["kind"])


def test_options_force_or_forbid(ar, draw, adjust):
    off = dict.fromkeys(["transform", "baseline", "outliers", "volatility"])
    assert adjust(draw(0, ["skewed", "trend", "outliers"])[0], **off).table.empty
    found = adjust(
        ar(12) + 10, transform={"s1": "log"}, baseline=["trend", 12], volatility="shared"
    )
    assert found.adjustments.scales == ["x", "log(x)", "x", "x"]
    assert found.table["kind"].value_counts().to_dict() == {
        "trend": 4,
        "cycle": 4,
        "volatility": 4,
        "transform": 1,
    }
    changes = adjust(ar(12), baseline="difference").runs[0]
    np.testing.assert_allclose(changes, ar(12).diff())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, "'s0' reaches -"),
        ({"transform": {"s9": "log"}}, "transform names 's9'"),
        ({"baseline": "monthly"}, "choose from"),
        ({"baseline": "yearly"}, "no dates"),
        ({"baseline": 1}, "at least 2 steps"),
        ({"baseline": 1000}, "600 steps cannot show"),
        ({"baseline": ["drift", "difference"]}, "choose one"),
        ({"outliers": 3}, "outliers is 3"),
        ({"inputs": [np.ones((5, 1))]}, "one row for each row"),
    ],
)
def test_a_bad_option_is_named(ar, adjust, options, message):
    with pytest.raises(InputError, match=message):
        adjust(ar(0), **options)


def test_a_graph_from_too_short_runs_is_not_to_be_trusted(ar, adjust):
    assert "should not be trusted" in adjust(cut(ar(13), 3), baseline="runs").warnings[0]


@pytest.mark.parametrize("n_steps", [1, 5, 25, 600])
def test_awkward_columns_and_runs_keep_their_values(ar, adjust, n_steps):
    table = ar(14)[:n_steps].assign(constant=2.0, empty=np.nan, alarm=lambda t: (t.s0 > 2) * 1.0)
    runs = [table[:1], table * np.nan, table]
    found = adjust(runs)
    assert [np.isnan(run).sum() for run in found.runs] == [run.isna().sum().sum() for run in runs]


def test_storms_do_not_hide_a_cycle(draw, adjust):
    tables = (draw(seed, ["cycle", "shift", "volatility"])[0] for seed in range(500, 510))
    assert all("cycle" in kinds(adjust(table)) for table in tables)


def test_counts_that_are_often_zero_get_a_warning(ar, adjust):
    assert "are zero" in adjust(np.floor(np.exp(ar(15)))).warnings[0]


def test_a_switch_is_not_transformed():
    rng = np.random.default_rng(0)
    y = np.c_[rng.random(600) < 0.05, np.exp(1.5 * rng.normal(size=(600, 2)))]
    assert find([y], None, ["switch", "a", "b"]).adjustments.scales == ["x", "log(x)", "log(x)"]


def test_a_drift_is_told_as_random_steps_and_not_as_a_slope(ar, adjust):
    table = adjust(ar(0, 3000) + 0.1 * ar(1, 3000, rho=1), baseline="drift").table
    steps = table["detail"].str.extract(r"random steps of about (\S+) up or down")[0]
    assert steps.astype(float).median() == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize(("crossing", "n_drifts"), [(0.1, 6), (0.5, 0)])
def test_a_series_that_may_be_a_walk_lends_no_evidence_to_drifts(monkeypatch, crossing, n_drifts):
    spectra = np.array([[5, 4, 3, 0, 0, 0], [crossing, *[0.1] * 5], np.ones(6)])
    monkeypatch.setattr(unit_roots, "_low_spectrum", lambda *_: spectra)
    u = np.random.default_rng(0).normal(size=(6, 400))
    assert unit_roots.find_unit_roots(u, Rows.of([400], None)).drifts.sum() == n_drifts


def test_a_trend_is_not_tested_again_for_each_change_of_the_outliers(ar, adjust, monkeypatch):
    verdicts, searches = itertools.cycle([True, False]), []

    def wavering(u, *_):
        found = np.zeros(u.shape, bool)
        found[0, 100] = next(verdicts)
        return found

    monkeypatch.setattr(outliers, "_outliers", wavering)
    monkeypatch.setattr(baseline, "add_components", searches.append)
    adjust(ar(0))
    assert len(searches) == 2


def test_shocks_follow_their_definition_across_gaps_and_runs():
    rng, lengths = np.random.default_rng(0), [60, 1, 3, 50]
    u = rng.standard_normal((2, 114)).cumsum(1) / 5
    u[rng.random(u.shape) < 0.3] = u[0, -2:] = u[1, :2] = u[0, 58:62] = np.nan
    fit = Autoregression.fit(u, rng.uniform(0.5, 2, u.shape), Rows.of(lengths, None))
    for series, a, (r,), shocks in zip(u, fit.coefficients, fit.memory, fit.shocks, strict=True):
        expected = []
        for run in np.split(series, np.cumsum(lengths)[:-1]):
            x, steps = [], np.inf
            for value in run:
                lags = [x[max(len(x) - k, 0)] if x else 0 for k in (1, 2, 3)]
                means = [np.mean(x[-k:] or 0) for k in (10, 40)]
                shrink = np.sqrt((1 - r**2) / (1 - r ** (2 * steps)))
                expected.append((value - a @ (lags + means)) * shrink)
                x.append(r * lags[0] if np.isnan(value) else value)
                steps = steps + 1 if np.isnan(value) else 1
        np.testing.assert_allclose(shocks, expected, atol=1e-12)
