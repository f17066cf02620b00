"""Uneven times go on one grid."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from graphem_core import GraphEMWarning, InputError
from graphem_toolkit import GraphEM, load_model, save_model
from graphem_toolkit._cli import app
from graphem_toolkit._estimator.plan import Plan
from graphem_toolkit._estimator.preprocessing import preprocess
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import as_panel
from graphem_toolkit._runs.timeline import Timeline
from graphem_toolkit._task.settings import Settings

START = pd.Timestamp("2024-05-01")


def rng():
    return np.random.default_rng(0)


def dated(counts, unit):
    return pd.DatetimeIndex(START + pd.to_timedelta(counts, unit), name="time").round("s")


def placed(data, step="auto"):
    panel = as_panel(data)
    timeline = Timeline.find(panel, step)
    return timeline, timeline.place(panel)


def fit(data, step="auto", **options):
    return GraphEM(step=step, penalty="spike-slab", noise="state", **options).fit(data)


@pytest.fixture(scope="module")
def at_random(series):
    """A system that moves every minute, read at random in about a quarter of the minutes."""
    data = series(dated(np.arange(1200), "min"))
    data = data[rng().random(1200) < 0.4]
    data = data.set_axis(data.index + pd.to_timedelta(rng().integers(0, 50, len(data)), "s"))
    return data, fit(data, "2min")


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (dated(rng().uniform(0.5, 1.5, 400).cumsum(), "h"), "20 minutes"),
        (dated(rng().exponential(0.8, 2000).cumsum(), "h"), "15 minutes"),
        (pd.Index(rng().exponential(0.8, 2000).cumsum(), name="time"), "0.25"),
        (dated(np.arange(400) + rng().normal(0, 0.1, 400), "h"), "1 hour"),
        (dated(7 * np.arange(200) + rng().choice([-1, 0, 0, 0, 2], 200), "D"), "7 days"),
        (dated(7 * rng().geometric(0.02, 2000).cumsum(), "min"), "119 minutes"),  # 2 hours
        (
            pd.date_range("2000", periods=99, freq="MS")
            + rng().integers(0, 28, 99).astype("m8[D]"),
            "1 month",
        ),
    ],
)
def test_the_step_is_the_schedule_or_else_a_part_of_the_usual_interval(times, expected, series):
    assert str(placed(series(times))[0].calendar) == expected


def test_readings_between_those_of_a_schedule_keep_their_own_steps(series):
    minutes = np.sort(np.r_[60 * np.arange(400), 600 * np.arange(40) + 20])
    _, panel = placed(series(dated(minutes + rng().uniform(0, 5, 440), "min")))
    assert np.sum(~np.isnan(panel.values[0][:, 0])) == 440


def test_the_step_is_shorter_than_most_intervals_however_long_the_others(series):
    short = np.arange(400) % 5 < 3
    minutes = np.where(short, rng().uniform(8, 14, 400), rng().uniform(30, 150, 400))
    assert str(placed(series(dated(minutes.cumsum(), "min")))[0].calendar) == "5 minutes"


def test_bursts_make_the_grid_finer_but_only_so_far(series):
    def step(short):
        intervals = np.where(rng().random(2000) < 0.45, short, 1) * np.tile(
            [0.7, 0.9, 1.4, 1.1], 500
        )
        return placed(series(pd.Index(intervals.cumsum(), name="time")))[0].calendar.step

    # The mean interval is about 0.6. A step of 0.2 would join a fifth of the readings.
    assert step(0.1) <= 0.15
    assert 0.05 <= step(0.0001) <= 0.1


def test_a_share_refers_to_the_time_between_readings(series):
    data = series(dated(np.arange(3000), "min"))
    seen = rng().random(data.shape) < 0.3
    late = data.where(seen).set_axis(data.index + rng().integers(0, 50, 3000).astype("m8[s]"))
    prepared = preprocess(placed(late, "1min")[1], Inputs(), Settings(), Plan.of(Settings()))
    assert prepared.task.n_rows == seen.sum(0).max()


@pytest.mark.parametrize("freq", ["h", "B", "MS"])
def test_regular_times_with_gaps_get_no_grid(freq, series):
    data = series(pd.date_range("2000", periods=200, freq=freq))[rng().random(200) < 0.7]
    assert placed(data)[0].grid is None


def test_visits_share_one_grid_whenever_each_patient_began(series):
    draw, visits = rng(), np.array([0, 1, 2, 4, 6])
    days = [draw.integers(999) + 182 * visits + draw.integers(-15, 16, 5) for _ in range(60)]
    timeline, panel = placed([series(dated(each, "D")) for each in days])
    assert timeline.calendar.step == pytest.approx(182, abs=1)
    assert all(run.arranged.rows.tolist() == visits.tolist() for run in panel.runs)


@pytest.mark.parametrize("offsets", [(10, 27, 44), (0, 20, 40)])
def test_sensors_that_take_turns_share_a_step(offsets, series):
    seconds = 60 * np.arange(100)[:, None] + offsets + rng().integers(-3, 4, (100, 3))
    log = pd.DataFrame({"sensor": list("uvw") * 100, "value": rng().normal(size=300)})
    log["time"] = dated(seconds.ravel(), "s")
    timeline, panel = placed(log)
    assert str(timeline.calendar) == "1 minute"
    assert np.isnan(panel.values[0]).sum() <= 3
    with pytest.raises(InputError, match=r"never share a time.*option step"):
        placed(log, None)


@pytest.mark.parametrize(
    ("step", "rule"),
    [("1D", "D"), ("6 hours", "6h"), (pd.Timedelta(hours=6), "6h"), ("month", "MS"), ("QS", "QS")],
)
def test_a_longer_step_takes_means_as_pandas_does(step, rule, series):
    data = series(pd.date_range("2021-02-20 05:00", periods=3000, freq="h", tz="Europe/Paris"))
    data = data.tz_localize(None)[:800] if rule == "6h" else data
    (run,), expected = placed(data, step)[1].runs, data.resample(rule).mean()
    np.testing.assert_allclose(run.values, expected)
    assert list(run.times) == list(expected.index)


def test_readings_that_are_never_neighbours_keep_their_memory():
    draw = rng()
    times = draw.integers(2, 5, 800).cumsum()
    slow = lfilter([1], [1, -0.97], draw.normal(size=(times[-1] + 1, 6)), axis=0)
    data = pd.DataFrame(slow[times], dated(times, "min"))
    estimator = fit(data, "1min", baseline="auto")
    assert set(estimator.adjustments_["kind"]) == {"grid"}
    np.testing.assert_allclose(np.diagonal(estimator.transition_), 0.97, atol=0.02)
    with pytest.raises(InputError, match="make it longer"):
        fit(data, "30s")


def test_two_events_at_one_time_are_averaged():
    log = pd.DataFrame({"sensor": list("uvw") * 50, "value": 1.0})
    log["time"] = dated(20 * np.arange(150), "s")
    timeline, panel = placed(pd.concat([log, log[:1].assign(value=3.0)]))
    assert panel.values[0][0].tolist() == [2, 1, 1]
    assert timeline.counting(panel).n_averaged == [2, 0, 0]


def test_runs_with_different_steps_share_the_finer_one_or_are_warned_of(series):
    runs = [series(pd.Index(np.arange(0, 40, step), name="time")) for step in (2, 1)]
    assert [len(y) for y in placed(runs)[1].values] == [39, 40]
    assert not placed(runs)[1].remarks("warnings")
    assert "different steps (2, 1)" in placed(runs, None)[1].remarks("warnings")[0]


def test_a_mistyped_year_does_not_make_a_huge_grid(series):
    times = dated(np.r_[np.arange(99), 10**6], "h")
    timeline, panel = placed(series(times))
    assert len(panel.values[0]) < 250
    assert "1 very long pause" in list(timeline.notes(panel))[1]


@pytest.mark.parametrize(
    ("index", "step", "message"),
    [
        *((dated(range(9), "h"), step, "a duration such as") for step in ("soon", -1, "0s", [1])),
        (dated(range(9), "h"), 2, "the times are dates"),
        (pd.Index(range(9), name="time"), "1h", "plain numbers"),
        (range(9), 2, "named 'time'"),
    ],
)
def test_a_step_that_does_not_suit_is_refused(index, step, message, series):
    with pytest.raises(InputError, match=message):
        placed(series(index), step)


def test_the_grid_finds_the_weights_that_equal_steps_miss(at_random):
    data, _ = at_random
    np.testing.assert_allclose(fit(data, "1min").transition_, [[0.6, 0], [0.5, 0.4]], atol=0.12)
    with pytest.warns(GraphEMWarning, match="option step"):
        assert fit(data, None).transition_[0, 0] < 0.45


def test_averaged_readings_are_counted(at_random):
    data, estimator = at_random
    sizes = data["a"].resample("2min").count()
    detail = f"steps of 2 minutes, {sizes[sizes > 1].sum()} readings averaged"
    assert estimator.adjustments_.to_numpy().tolist() == [[name, "grid", detail] for name in "ab"]


def test_answers_come_at_the_users_times_also_after_saving(at_random, tmp_path):
    data, estimator = at_random
    save_model(estimator, tmp_path / "model.json")
    loaded, gappy = load_model(tmp_path / "model.json"), data.mask(data > 2)[::-1]
    assert loaded.step == "2min"
    assert loaded.adjustments_.equals(estimator.adjustments_)
    assert loaded.smooth(gappy).mean.index.equals(gappy.index)
    filled = loaded.impute(gappy)
    assert filled.notna().all(axis=None)
    assert filled.where(gappy.notna()).equals(gappy)
    first = data.index[-1].floor("2min") + pd.Timedelta("2min")
    assert list(loaded.forecast(data.tail(3), 2).mean.index) == [
        first,
        first + pd.Timedelta("2min"),
    ]
    with pytest.warns(GraphEMWarning, match="taken as steps of 2 minutes"):
        loaded.forecast(data.to_numpy())


def test_the_commands_tell_lags_in_real_time(at_random, tmp_path):
    data, file, out = at_random[0], str(tmp_path / "data.csv"), str(tmp_path / "out")
    data.to_csv(file)

    def run(*words):
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert "irregular" not in result.output
        return result.stdout

    assert "1 (1 minute)" in run("fit", file, "--step", "1min", "--noise", "state", "--out", out)
    assert "1 minute later" in (tmp_path / "out" / "report.html").read_text()
    run("smooth", out, file, "--impute", "--out", str(tmp_path / "filled.csv"))
    filled = pd.read_csv(tmp_path / "filled.csv", parse_dates=["time"])
    assert list(filled["time"]) == list(data.index)
