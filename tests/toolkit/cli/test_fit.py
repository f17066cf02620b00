"""`graphem fit`: what it prints and writes, and its options."""

import inspect
import io
import json
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphem_toolkit import GraphEM, load_model, read_series
from graphem_toolkit._cli import options, reading_options, summary

pytestmark = pytest.mark.usefixtures("shared_fits")

FIT = "fit data.csv --noise state"
OUT = Path("graphem-results")
FILES = {"edges.csv", "transition.csv", "graph.graphml", "model.json", "report.html"}


def table(name, **keywords):
    # pandas' own parser has not always kept the last digit.
    exact = dict.fromkeys(["weight", "score", "frequency", "lower", "upper", "rain"], float)
    return pd.read_csv(OUT / name, converters=exact, **keywords)


def cross_edges():
    return {(s, t) for s, t in table("edges.csv")[["source", "target"]].to_numpy() if s != t}


def test_with_no_option_it_finds_the_edge_and_writes_what_python_finds(graphem, data):
    result = graphem("fit data.csv")
    assert [line.split()[:3] for line in result.out.splitlines() if "->" in line] == [
        ["rain", "->", "flow"]
    ]
    for told in ("Read 3 series", "Self-links: 3", "no measurement noise", "EM converged"):
        assert told in result.out
    assert result.err == ""
    assert {path.name for path in OUT.iterdir()} == FILES

    expected = GraphEM().fit(data)
    pd.testing.assert_frame_equal(table("edges.csv"), expected.edges_, check_exact=True)
    assert_array_equal(load_model(OUT).transition_, expected.transition_)
    weight = table("transition.csv", index_col=0).loc["flow", "rain"]
    assert weight == pytest.approx(0.7, abs=0.15)
    graph = nx.read_graphml(OUT / "graph.graphml")
    assert graph["rain"]["flow"]["weight"] == weight
    assert not graph.has_edge("flow", "rain")


def test_json_is_all_of_standard_output(graphem, data):
    data.assign(empty=np.nan).to_csv("data.csv")
    result = graphem(FIT, "--json", "--bootstrap", 2)
    found = json.loads(result.out)
    assert found["edges"] == table("edges.csv").to_dict("records")
    assert found["bootstrap"] == table("bootstrap.csv").to_dict("records")
    assert (found["series"], found["runs"]) == (["rain", "flow", "wind"], {"data.csv": 240})
    assert found["warnings"] == ["Set aside 'empty', with no values."]
    assert result.err == "Warning: Set aside 'empty', with no values.\n"
    assert all(Path(path).is_file() for path in found["files"].values())


def test_each_keyword_of_the_library_is_an_option():
    def keywords(function):
        return set(inspect.signature(function).parameters)

    assert keywords(reading_options.Reading) == keywords(read_series) - {"paths"}
    assert keywords(options.Estimating) >= keywords(GraphEM) - {"random_state"}


def test_options_reach_the_estimator(graphem):
    graphem(
        f"{FIT} --lags 2 --penalty laplace:weight=1 --weight 30 --criterion cv --stable --seed 4 "
        "--prior range:upper=0.9 --solver admm --estep auto --tol 0.01 --max-iter 99 --jobs 1 "
        "--require wind:rain --forbid rain->flow"
    )
    assert load_model(OUT).get_params() == GraphEM().get_params() | {
        "lags": 2,
        "priors": ["range:upper=0.9"],
        "penalty": "laplace:weight=1",
        "weight": 30,
        "criterion": "cv",
        "noise": "state",
        "refit": True,
        "model": None,
        "required": [("wind", "rain")],
        "forbidden": [("rain", "flow")],
        "stable": True,
        "solver": "admm",
        "estep": "auto",
        "tol": 0.01,
        "max_iter": 99,
        "n_jobs": 1,
        "random_state": 4,
    }
    assert ("wind", "rain") in cross_edges()
    assert ("rain", "flow") not in cross_edges()
    assert list(table("transition.csv"))[3:5] == ["wind (lag 1)", "rain (lag 2)"]


def test_no_penalty_keeps_every_edge_and_a_long_list_is_cut(graphem, monkeypatch):
    monkeypatch.setattr(summary, "_MOST_EDGES", 4)
    lines = graphem(FIT, "--penalty", "none").out.splitlines()
    scores = [float(line.split()[-1]) for line in lines if "->" in line]
    edges = table("edges.csv").query("source != target")
    assert scores == sorted(edges["score"].round(1), reverse=True)[:4]
    assert f"  and 2 more in {OUT / 'edges.csv'}" in lines


def test_an_edge_can_name_series_that_hold_colons(graphem, data):
    data.set_axis(["a:1", "b:2", "c"], axis=1).to_csv("data.csv")
    graphem(FIT, "--require", "b:2:a:1")
    assert ("b:2", "a:1") in cross_edges()


@pytest.mark.parametrize("flags", ["--missing -99.9 --missing x", "--missing=-99.9 --missing=x"])
def test_missing_codes_may_be_negative_and_several(flags, graphem, data, reports):
    data = data.astype(object)
    data.iloc[5, 0], data.iloc[9, 1] = -99.9, "x"
    data.to_csv("data.csv")
    assert "2 values missing" in graphem(f"{FIT} {flags}").out
    assert reports[0]["settings"]["Reading"] == "--missing -99.9 --missing x"


def test_standard_input_and_several_files_are_read(graphem, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("data.csv").read_bytes())))
    runs = json.loads(graphem(FIT, "-", "--json").out)["runs"]
    assert runs == {"data.csv": 240, "standard input": 240}


def test_warnings_are_plain_and_said_once(graphem, data):
    data.assign(flat=1.0).to_csv("data.csv")
    result = graphem(FIT, "--max-iter", 1, "--tol", 0, "--bootstrap", 2)
    lines = result.err.splitlines()
    assert len(lines) == len(set(lines))
    assert all(line.startswith("Warning: ") for line in lines)
    assert "Warning: Column 'flat' is constant, so it gets no edges." in lines
    assert "EM did not converge in 1 iteration." in result.out


def test_measurement_noise_is_told_as_a_share_of_the_variance(graphem):
    rng = np.random.default_rng(1)
    states = rng.normal(size=(3000, 2)) * np.sqrt(1 - 0.9**2)
    for k in range(1, len(states)):
        states[k] += 0.9 * states[k - 1]
    noisy = 50 * (states + [1, 0.1] * rng.normal(size=states.shape))
    pd.DataFrame(noisy, columns=["rough", "clean"]).to_csv("noisy.csv", index=False)
    told = graphem("fit noisy.csv --noise state+measurement").out.partition("variance in rough ")
    assert int(told[2].split()[0]) == pytest.approx(50, abs=7)


def test_the_bootstrap_follows_the_seed_and_is_removed_by_a_run_without(graphem):
    assert "100 %" in graphem(FIT, "--bootstrap", 3).out
    first = table("bootstrap.csv")
    graphem(FIT, "--bootstrap", 3)
    assert table("bootstrap.csv").equals(first)
    graphem(FIT, "--bootstrap", 3, "--seed", 1)
    assert not table("bootstrap.csv").equals(first)
    (OUT / "notes.txt").write_text("mine")
    graphem(FIT)
    assert {path.name for path in OUT.iterdir()} == FILES | {"notes.txt"}


def test_someone_elses_bootstrap_csv_is_left(graphem):
    Path("bootstrap.csv").write_text("mine")
    graphem(FIT, "--out", ".")
    assert Path("bootstrap.csv").read_text() == "mine"


def test_names_stay_text_everywhere(graphem, data):
    names = ["=1+1", "<script>[bold]$x_$", "\x1b[31mred\u202e", "-1.5", "@a", "débit"]
    noise = np.random.default_rng(1).normal(size=data.shape)
    pd.DataFrame(np.c_[data, noise], data.index, names).to_csv("data.csv")
    shown = graphem(FIT, "--penalty", "none").out
    smoothed = graphem("smooth graphem-results data.csv").out
    assert "=1+1 -> <script>[bold]$x_$" in shown
    assert "\x1b" not in shown + smoothed

    spelt = [*names[:2], r"\x1b[31mred\u202e", *names[3:]]
    cells = ["'=1+1", *spelt[1:4], "'@a", "débit"]
    assert [name for _, name in nx.read_graphml(OUT / "graph.graphml").nodes("name")] == spelt
    assert set(table("edges.csv")["source"]) == set(cells)
    assert list(table("transition.csv"))[1:] == list(table("transition.csv").iloc[:, 0]) == cells
    assert list(pd.read_csv(io.StringIO(smoothed))["series"][:6]) == cells
    assert table("edges.csv")["weight"].min() < 0
    assert load_model(OUT).names_ == names


def test_a_known_model_is_read_from_files_and_left_as_it_is(graphem, data):
    H = np.array([[1.0, 0.0], [0.0, 1.0], [0.5, 0.5]])
    for name, matrix in {"h": H, "q": np.diag([1.0, 2.0]), "r": 0.5 * np.eye(3)}.items():
        np.savetxt(f"{name}.txt", matrix)
    result = graphem("fit data.csv -H h.txt -Q q.txt -R r.txt --require state2:state1")
    assert "among 2 states" in result.out
    model = load_model(OUT).model_
    assert_array_equal(model.observation, H)
    assert_array_equal(model.transition_covariance, [[1, 0], [0, 2]])
    assert_array_equal(model.observation_covariance, 0.5 * np.eye(3))


def test_labelled_matrices_are_matched_by_name(graphem, data):
    order = ["wind", "rain", "flow"]
    pd.DataFrame(np.diag([3.0, 1.0, 2.0]), order, order).to_csv("q.csv")
    pd.DataFrame(np.diag([0.3, 0.1, 0.2]), order, order).iloc[::-1].to_csv("r.csv")
    pd.DataFrame([[1, 0, 1], [0, 1, 0], [0, 0, 1]], order, order).to_csv("mask.csv")
    (data + 100).to_csv("data.csv")
    result = graphem("fit data.csv -Q q.csv -R r.csv --penalty none --prior support:mask=@mask.csv")
    model = load_model(OUT).model_
    assert_allclose(np.diagonal(model.transition_covariance), [1, 2, 3])
    assert_allclose(np.diagonal(model.observation_covariance), [0.1, 0.2, 0.3])
    assert cross_edges() == {("flow", "wind")}
    assert "a known model has no offsets" in result.err


def test_a_written_matrix_of_several_lags_can_be_a_mask(graphem):
    graphem(FIT, "--lags", 2)
    edges = table("edges.csv")[["source", "target", "lag"]]
    (table("transition.csv", index_col=0) != 0).iloc[::-1, ::-1].astype(int).to_csv("mask.csv")
    graphem(f"{FIT} --lags 2 --penalty none --prior support:mask=@mask.csv")
    assert set(edges.itertuples(index=False)) == {
        edge[:3] for edge in table("edges.csv").itertuples(index=False)
    }


def test_graphml_ids_are_tokens_and_valid_names_keep_theirs(graphem, data):
    data.set_axis(["GDP growth", "GDP_growth", "débit"], axis=1).to_csv("data.csv")
    graphem(FIT)
    graph = nx.read_graphml(OUT / "graph.graphml")
    names = {"GDP_growth_2": "GDP growth", "GDP_growth": "GDP_growth", "débit": "débit"}
    assert dict(graph.nodes("name")) == names
    assert graph.has_edge("GDP_growth_2", "GDP_growth")


def test_a_name_with_a_semicolon_is_quoted(graphem, data):
    data.rename(columns={"rain": "x;=2+2"}).to_csv("data.csv")
    graphem(FIT, "--separator", ",")
    for name in ("edges.csv", "transition.csv"):
        text = (OUT / name).read_text()
        assert text.count("x;=2+2") == text.count('"x;=2+2"') > 0


def test_no_refit_leaves_the_weights_shrunk(graphem):
    weights = []
    for flag in ("--refit", "--no-refit"):
        graphem(f"{FIT} --penalty laplace:weight=1 --weight 60", flag)
        weights.append(load_model(OUT).transition_[1, 0])
    assert 0 < weights[1] < weights[0] - 0.05
