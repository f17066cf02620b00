"""`graphem discover`: what it says and writes, its flags, and the commands on its model."""

import io
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from graphem_toolkit import AutoGraphEM, load_model, save_model
from graphem_toolkit._cli.options import in_flags

pytestmark = pytest.mark.usefixtures("shared_fits")

OUT = Path("graphem-results")
FILES = {"edges.csv", "transition.csv", "graph.graphml", "model.json", "report.html"}
SAVED = Path(__file__).parents[1] / "saving"
DISCOVER = "discover data.csv"


def written():
    return {path.name for path in OUT.iterdir()}


def table(name):
    return pd.read_csv(
        OUT / name, converters=dict.fromkeys(["weight", "score", "probability", "z"], float)
    )


def parsed(result):
    return pd.read_csv(io.StringIO(result.out))


def row_of(text, edge):
    (line,) = [line for line in text.splitlines() if line.startswith(f"  {edge} ")]
    return line.removeprefix(f"  {edge} ").split()


def following(A, shocks):
    values = shocks.copy()
    for k in range(1, len(values)):
        values[k] += A @ values[k - 1]
    return values


@pytest.fixture
def shop():
    """Days on which a promotion multiplies sales by e, and sales move the stock. Five lie ahead."""
    rng = np.random.default_rng(0)
    promotion, shocks = 1.0 * (rng.random(405) < 0.3), 0.3 * rng.normal(size=(405, 2))
    x = following(np.array([[0.5, 0], [0.6, 0.4]]), shocks + np.outer(promotion, [1, 0]))
    days = pd.date_range("2020-01-01", periods=405, name="date")
    return pd.DataFrame({"sales": np.exp(x[:, 0]), "promotion": promotion, "stock": x[:, 1]}, days)


def test_discover_is_the_first_command(graphem):
    shown = graphem("--help").out.partition("Commands")[2]
    assert shown.index("discover") < shown.index("fit")


def test_it_shows_and_writes_what_python_finds(graphem, data):
    result, expected = graphem(DISCOVER, "--level", 0.8), AutoGraphEM().fit(data)
    assert (result.err, written()) == ("", FILES)
    pd.testing.assert_frame_equal(table("edges.csv"), expected.edges_)
    assert type(loaded := load_model(OUT)) is AutoGraphEM
    assert loaded.get_params() == expected.get_params() | {"random_state": 0}

    edge = expected.intervals(0.8).query("source != target").iloc[0]
    weight, probability, z, lower, _, upper = row_of(result.out, "rain -> flow")
    shown = [float(number) for number in (weight, z, lower, upper)]
    assert_allclose(shown, edge[["weight", "z", "lower", "upper"]].astype(float), rtol=5e-3)
    assert probability == ">0.99"
    assert "80 % interval" in result.out
    assert "Expected to be false" in result.out


def test_the_score_of_the_path_is_not_called_standard_errors(graphem):
    assert "standard error" not in graphem("fit data.csv --noise state").out


def test_fit_with_every_option_on_is_discover(graphem):
    options = ["lags", "min-share", "transform", "baseline", "outliers", "volatility", "hidden"]
    flags = " ".join(f"--{option} auto" for option in options)
    assert (
        graphem(f"fit data.csv {flags} --same-step --average --terms auto").out
        == graphem(f"{DISCOVER} --average").out
    )


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--transform off --baseline none --outliers off --volatility off --hidden off "
            "--min-share off --fdr off --inputs none --no-same-step",
            dict.fromkeys(["transform", "baseline", "outliers", "volatility", "hidden"])
            | {"min_share": None, "fdr": None, "inputs": None, "same_step": False},
        ),
        (
            "--transform RAIN=log,flow=off --baseline trend,12 --outliers on --volatility own "
            "--hidden 0 --min-share .05 --fdr 1e-2 --same-step",
            {"transform": {"rain": "log", "flow": None, "wind": "auto"}, "baseline": ["trend", 12]}
            | {"outliers": True, "volatility": "own", "hidden": 0}
            | {"min_share": 0.05, "fdr": 0.01, "same_step": True},
        ),
    ],
)
def test_each_choice_can_be_forced_or_switched_off(flags, expected, graphem, data):
    data.assign(rain=np.exp(data["rain"])).to_csv("data.csv")
    graphem(f"{DISCOVER} --lags 1 {flags}")
    assert {key: load_model(OUT).get_params()[key] for key in expected} == expected


def test_a_link_without_direction_is_shown_once_and_with_no_arrow(graphem):
    shocks = np.random.default_rng(0).normal(size=(500, 3)) @ [[1, 0.8, 0], [0, 1, 0], [0, 0, 1]]
    pd.DataFrame(shocks, columns=["a", "b", "c"]).to_csv("data.csv", index=False)
    shown = graphem(DISCOVER).out
    assert "1 edge among 3 series" in shown
    assert row_of(shown, "a -- b")[0] == "0"
    assert "->" not in shown
    graph, expected = nx.read_graphml(OUT / "graph.graphml"), load_model(OUT).to_networkx()
    for ends in ("ab", "ba"):
        assert graph.edges[ends] == expected.edges[ends]
        assert graph.edges[ends]["directed"] is False
    assert "taken to move first" in graphem("responses graphem-results").err


def test_adjustments_are_told_and_listed_and_their_files_go_with_them(graphem, data):
    marred = data + 5 * np.sin(np.arange(240) * np.pi / 6)[:, None]
    marred.loc["2008-05", "rain"] = 99
    marred.to_csv("marred.csv")
    shown = graphem("discover marred.csv").out
    assert "Removed a cycle from all 3 series: yearly." in shown
    assert "rain = 99 at 2008-05" in shown
    assert written() == FILES | {"adjustments.csv", "outliers.csv"}
    assert table("outliers.csv").to_numpy().tolist() == [["marred.csv", "2008-05", "rain", 99]]
    found = json.loads(graphem("discover marred.csv --json").out)
    for key in ("edges", "adjustments", "outliers"):
        assert found[key] == table(f"{key}.csv").to_dict("records")
    assert found["weak_edges"] == found["hidden_drivers"] == []
    assert found["intervals"][0]["lower"] < found["edges"][0]["weight"]

    graphem("fit data.csv --noise state")
    assert written() == FILES


def test_a_file_that_only_has_the_name_of_a_result_is_safe(graphem, refusal, data):
    data.to_csv("outliers.csv")
    Path("adjustments.csv").write_text("mine")
    graphem("fit outliers.csv --noise state --out .")
    assert "which is an input" in refusal("discover outliers.csv --out .")
    graphem(DISCOVER, "--out", ".")
    assert Path("adjustments.csv").read_text() == "mine"
    assert Path("outliers.csv").read_text() == Path("data.csv").read_text()


def test_weak_links_are_counted_and_can_be_shown(graphem):
    shown = graphem(DISCOVER, "--min-share", 0.9).out
    assert "No edges" in shown
    assert "Left out 1 probable link" in shown
    assert table("weak_edges.csv").iloc[0, [0, 1, 4]].tolist() == ["rain", "flow", "weak"]
    assert "--min-share off" in shown
    assert "rain -> flow" in graphem(DISCOVER, "--min-share", "off").out
    assert written() == FILES


def test_a_hidden_driver_is_told_with_its_loadings_and_its_course(graphem):
    rng = np.random.default_rng(0)
    driver = following(np.array([[0.8]]), rng.normal(size=(400, 1)))
    frame = pd.DataFrame(driver + rng.normal(size=(400, 6)), columns=list("abcdef"))
    frame[:250].to_csv("one.csv", index=False)
    frame[250:].to_csv("two.csv", index=False)
    assert "Found 1 hidden driver" in graphem("discover one.csv two.csv --lags 1 --hidden 1").out
    assert set(table("hidden_loadings.csv")["target"]) == set("abcdef")
    course = table("hidden_drivers.csv")
    assert course.iloc[250, :2].tolist() == ["two.csv", 1]
    assert np.corrcoef(course["hidden 1"], driver[:, 0])[0, 1] > 0.9
    assert list(table("transition.csv"))[1:] == list("abcdef")
    for command in ("smooth graphem-results one.csv", "responses graphem-results"):
        assert "hidden" not in graphem(command).out
    graphem(DISCOVER)
    assert written() == FILES


def test_inputs_are_reported_and_forecast_from_a_file_or_from_the_last_rows(graphem, shop):
    shop[:400].to_csv("data.csv")
    shown = graphem(DISCOVER, "--inputs", "Promotion").out
    assert float(row_of(shown, "promotion -> sales")[1]) == pytest.approx(1, abs=0.1)
    assert "sales as log(x)" in shown
    assert set(table("input_effects.csv")["input"]) == {"promotion"}

    shop[390:].to_csv("dated.csv")
    shop[400:][["promotion"]].to_csv("plain.csv", index=False)
    pd.concat([shop[:400], shop[400:][["promotion"]]]).to_csv("longer.csv")
    expected = load_model(OUT).forecast(shop[:400], 5, inputs=shop[400:])
    for words in ("data.csv --inputs dated.csv", "data.csv --inputs plain.csv", "longer.csv"):
        found = parsed(graphem(f"forecast graphem-results {words}"))
        assert found["time"].iloc[[0, -1]].tolist() == ["2021-02-04", "2021-02-08"]
        for key, frame in expected._asdict().items():
            assert_allclose(found[key], frame.to_numpy().ravel())
    assert len(parsed(graphem("forecast graphem-results longer.csv --steps 1"))) == 2

    filled = parsed(graphem("smooth graphem-results longer.csv --impute")).set_index("time")
    assert_allclose(filled[:400], shop[:400])
    assert_allclose(filled[400:][["sales", "stock"]], expected.mean, rtol=1e-6)


def test_the_inputs_of_an_array_go_by_position_and_runs_by_name(graphem, shop):
    values, ahead = shop.to_numpy()[:400], {"y": [0.0, 1.0], "x": [1.0, 0.0]}
    save_model(estimator := AutoGraphEM(inputs=[1], lags=1).fit(values), "array.json")
    shop[:400].assign(run=["x"] * 200 + ["y"] * 200).to_csv("data.csv", index=False)
    pd.DataFrame(ahead).melt(var_name="run", value_name="u").to_csv("plan.csv", index=False)
    found = parsed(graphem("forecast array.json data.csv --inputs plan.csv"))
    for name, run in {"x": values[:200], "y": values[200:]}.items():
        expected = estimator.forecast(run, 2, inputs=ahead[name]).mean
        assert_allclose(found[found["run"] == name]["mean"], expected.ravel())


def test_future_inputs_that_do_not_serve_are_refused(graphem, refusal, shop):
    shop[:400].to_csv("data.csv")
    graphem("fit data.csv --inputs promotion --noise state")
    shop[401:].to_csv("late.csv")
    shop[400:].drop(index=shop.index[402]).to_csv("holed.csv")
    shop[400:].drop(columns="promotion").to_csv("other.csv")
    shop[400:].to_csv("plan.csv")
    for flags, message in {
        "": "needs the future values of 'promotion'; pass them with --inputs",
        "--inputs plan.csv --steps 6": "for 6 steps and not 5",
        "--inputs late.csv": "late.csv: it has no row for 2021-02-04,",
        "--inputs holed.csv": "'promotion' has no value at 2021-02-06;",
        "--inputs other.csv": "other.csv: The model names 'promotion'",
        "--inputs plan.csv --out plan.csv": "which is an input",
    }.items():
        assert message in refusal(f"forecast graphem-results data.csv {flags}")
    graphem("fit data.csv --noise state")
    assert "has no inputs" in refusal("forecast graphem-results data.csv --inputs plan.csv")


def test_an_input_that_looks_like_a_label_survives_reading(graphem, data):
    data.assign(weekday=np.arange(240) % 7).to_csv("data.csv")
    found = json.loads(
        graphem(DISCOVER, "--inputs", "weekday", "--columns", "rain,flow", "--json").out
    )
    assert (found["series"], found["inputs"]) == (["rain", "flow"], ["weekday"])
    assert len(parsed(graphem("smooth graphem-results data.csv"))) == 480


@pytest.mark.parametrize("command", ["discover", "fit --penalty spike-slab"])
def test_difference_and_deseason_are_undone_in_forecasts_and_responses(command, graphem, data):
    season = 20 * np.sin(np.arange(240) * np.pi / 6)[:, None]
    levels = data.cumsum() + season
    levels[:-1].to_csv("data.csv")
    assert "rain -> flow" in graphem(f"{command} data.csv --difference --deseason --lags 1").out
    ahead = parsed(graphem("forecast graphem-results data.csv --level 0.999"))
    assert (ahead["lower"].to_numpy() < levels.iloc[-1]).all()
    assert (ahead["upper"].to_numpy() > levels.iloc[-1]).all()
    assert (ahead["upper"] - ahead["lower"]).max() < 9
    # In the long run a shock of 1 has moved the level of rain by 1 / (1 - 0.5).
    responses = parsed(graphem("responses graphem-results --shock rain --steps 30"))
    last = responses.query("response == 'rain'").iloc[-1]
    assert last["mean"] == pytest.approx(2, abs=0.5)


def test_the_bootstrap_takes_the_place_of_the_intervals(graphem):
    assert "100 %" in graphem(DISCOVER, "--bootstrap", 2).out
    assert list(table("bootstrap.csv"))[-4:] == ["directed", "frequency", "lower", "upper"]
    graphem(DISCOVER)
    assert written() == FILES


def test_a_diary_is_given_back_without_its_nights(graphem):
    places = pd.MultiIndex.from_product([[1, 2], range(1, 11), range(1, 7)])
    values = np.random.default_rng(0).normal(size=(120, 2))
    diary = pd.DataFrame(values, places.set_names(["subject", "day", "beep"]), ["sad", "tense"])
    diary.to_csv("data.csv")
    graphem("fit data.csv --noise state --run subject --time day,beep")
    assert_allclose(parsed(graphem("smooth graphem-results data.csv --impute")).iloc[:, 2:], values)
    assert len(parsed(graphem("smooth graphem-results data.csv"))) == 240


def test_responses_of_a_version_1_model_are_the_powers_of_its_transition(graphem, refusal):
    found = parsed(graphem("responses --steps 2", SAVED / "version1.json"))
    assert list(found) == ["shock", "response", "step", "mean", "lower", "upper"]
    # The transition is [[0.5, 0], [0.25, -0.5]], and the shocks have variances 1 and 4.
    assert_allclose(found["mean"], [1, 0.5, 0.25, 0, 0.25, 0, 0, 0, 0, 2, -1, 0.5], atol=1e-15)
    result = graphem("responses --steps 2 --shock DÉBIT", SAVED / "version1_prepared.json")
    assert_allclose(parsed(result)["mean"], [0, 0, 0, 2, 1, 1.5])
    assert "added up" in result.err
    assert "Did you mean 'rain'" in refusal("responses --shock rian", SAVED / "version1.json")
    assert "--steps is -1" in refusal("responses --steps -1", SAVED / "version1.json")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("or fit with stable=True.", "or fit with --stable."),
        ("hidden is 2; use penalty='adaptive'.", "--hidden is 2; use --penalty adaptive."),
        ("try min_share=0.5, or raise max_iter.", "try --min-share 0.5, or raise --max-iter."),
        ("A hidden driver is in laplace:weight=1.", "A hidden driver is in laplace:weight=1."),
    ],
)
def test_the_keywords_in_a_message_are_spelt_as_flags(message, expected):
    assert in_flags(message) == expected


def test_too_many_edges_are_listed_as_one_lag_of_each_pair(graphem, monkeypatch):
    x, *noise = np.random.default_rng(0).normal(size=(3, 600))
    flow, level = noise[0] + 0.5 * np.roll(x, 1) + np.roll(x, 2), noise[1] + 0.3 * np.roll(x, 1)
    pd.DataFrame({"rain": x, "flow": flow, "level": level}).to_csv("many.csv", index=False)
    monkeypatch.setattr("graphem_toolkit._cli.summary._MOST_EDGES", 2)
    shown = graphem("discover many.csv").out
    assert "3 edges among 3 series, in 2 pairs" in shown
    assert [row_of(shown, f"rain -> {name}")[0] for name in ("flow", "level")] == ["2", "1"]


def test_discover_advises_its_own_flags_and_never_itself(graphem, data):
    shared = np.random.default_rng(1).normal(size=240) + np.sin(np.arange(240) * np.pi / 6)
    data.add(2 * shared, axis=0).to_csv("data.csv")
    off = "--hidden off --no-same-step --transform off --outliers off --volatility off"
    said = graphem(f"{DISCOVER} {off} --baseline off").err
    assert "--hidden auto and --same-step look for them" in said
    assert "baseline is off" in said
    assert "graphem discover" not in said


def test_the_edges_are_listed_in_the_order_that_is_stated(graphem, data):
    assert "series, by falling evidence:" in graphem(DISCOVER).out
    assert table("edges.csv")["score"].is_monotonic_decreasing


def test_the_help_names_matlab_among_the_formats_and_limits_the_level(graphem):
    words = " ".join(graphem("discover --help").out.replace("│", " ").split())
    assert "npy or MATLAB" in words
    assert "all intervals" not in words


def test_a_root_near_one_is_told_with_the_time_that_a_shock_takes_to_halve(graphem, data):
    assert "so the model is stable." in graphem("fit data.csv --noise state").out
    slow = following(0.97 * np.eye(3), np.random.default_rng(0).normal(size=(240, 3)))
    pd.DataFrame(slow, data.index, data.columns).to_csv("data.csv")
    said = graphem("fit data.csv --noise state").out.partition("barely stable")[2]
    steps, radius = int(said.split("about ")[1].split()[0]), load_model(OUT).model_.spectral_radius
    assert radius ** (steps + 1) < 0.5 < radius ** (steps - 1)
