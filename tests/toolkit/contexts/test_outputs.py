import json
import sys

import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit import load_model, save_model
from graphem_toolkit._cli import main
from graphem_toolkit.plots import html_report


@pytest.fixture
def graphem(tmp_path, monkeypatch, capsys):
    def run(words):
        monkeypatch.setattr(sys, "argv", ["graphem", *words.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == 0, err
        return out

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.parametrize(
    ("fit", "data", "context"),
    [("flipped", "flipping", {"time": "2024-01-02"}), ("compared", "study", {"run": "p3"})],
)
def test_a_saved_model_keeps_its_contexts(request, tmp_path, fit, data, context):
    fit, data = map(request.getfixturevalue, (fit, data))
    save_model(fit, path := tmp_path / "model.json")
    loaded = load_model(path)
    for name in ("differences_", "changes_", "subgroups_"):
        assert getattr(loaded, name).equals(getattr(fit, name))
    assert loaded.edges_for(**context).equals(fit.edges_for(**context))
    pd.testing.assert_frame_equal(loaded.forecast(data).mean, fit.forecast(data).mean)

    document = json.loads(path.read_text())
    document["contexts"]["places"][0][0] = 99
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"damaged \(contexts does not suit"):
        load_model(path)


def test_the_report_draws_each_period(flipping, flipped):
    section = html_report(flipped, flipping).partition('id="differences"')[2].partition("<h2")[0]
    assert "in 1 edge (a → b)" in section
    assert "<h3>before 2024-01-13" in section
    assert section.count("<svg") == 3


def test_the_commands_compare_groups_and_forecast_each_person(graphem, study, compared, tmp_path):
    study.to_csv("study.csv", index=False)
    said = graphem("fit study.csv --by arm --per-run --noise state --out out")
    assert "From arm control to arm treated, the graph differs in 1 edge (a -> b)." in said
    written = pd.read_csv(tmp_path / "out/differences.csv")
    pd.testing.assert_frame_equal(written, compared.differences_, check_dtype=False)
    own = pd.read_csv(tmp_path / "out/run_edges.csv").query("source == 'd' and target == 'a'")
    assert own[["run", "group"]].to_numpy().tolist() == [["p3", "treated"]]

    (last := study[study["person"] == "p3"][50:]).to_csv("one.csv", index=False)
    graphem("forecast out one.csv --steps 1 --out ahead.csv")
    expected = compared.forecast(last).mean.to_numpy().ravel()
    assert pd.read_csv("ahead.csv")["mean"].to_numpy() == pytest.approx(expected)


def test_the_command_tests_a_given_time_and_follows_conditions(graphem, flipping):
    flipping.assign(shift=["early"] * 300 + ["late"] * 300).to_csv("data.csv")
    found = json.loads(graphem("fit data.csv --changes 2024-01-13T12:00 --noise state --json"))
    assert [row["time"] for row in found["changes"]] == ["2024-01-13 12:00:00"]
    found = json.loads(graphem("fit data.csv --by shift --noise state --json"))
    assert [row["context"] for row in found["differences"]] == ["late"]
