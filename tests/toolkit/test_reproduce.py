import io
import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from graphem_toolkit._cli import app, main
from graphem_toolkit._common.progress import progress_bar, silent
from graphem_toolkit._reproduce import report, trials
from graphem_toolkit.datasets import make_dataset


def quick_run(experiment, folder):
    arguments = ["reproduce", experiment, "--quick", "--jobs", "1", "--out", str(folder)]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0
    assert "did not converge: 0 of" in result.stdout
    assert result.stderr == ""
    return folder


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    return quick_run("synthetic", tmp_path_factory.mktemp("synthetic"))


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    return quick_run("channel", tmp_path_factory.mktemp("channel"))


def test_the_quick_table_is_near_the_papers(synthetic):
    for _, part in pd.read_csv(synthetic / "synthetic.csv").groupby("dataset"):
        table = part.set_index("method")
        error = table["rmse"]
        # One realisation's RMSE varies by about a fifth, and the quick run has two.
        for method in ("MLEM", "OracleEM"):
            assert error[method] == pytest.approx(table.loc[method, "paper_rmse"], rel=0.3)
        assert error["GraphEM, best RMSE"] < error["StableEM"] < error["MLEM"]
        assert table.loc["GraphEM, best accuracy", "f1"] > 0.8
        assert table.loc["OracleEM", "f1"] == 1


def test_the_table_holds_the_means_of_the_runs_at_the_best_kappas(synthetic):
    runs = pd.read_csv(synthetic / "synthetic_runs.csv").query("dataset == 'C'")
    table = pd.read_csv(synthetic / "synthetic.csv").query("dataset == 'C'").set_index("method")
    grid = runs.groupby("kappa")[["accuracy", "rmse"]].mean()
    assert table.loc["GraphEM, best accuracy", "kappa"] == grid["accuracy"].idxmax()
    assert table.loc["GraphEM, best RMSE", "rmse"] == pytest.approx(grid["rmse"].min(), 1e-5)
    unpenalised = runs.query("method == 'MLEM'")["rmse"].mean()
    assert f"{unpenalised:.3f} (0.245)" in (synthetic / "synthetic.md").read_text()


def test_graphem_tracks_the_channel_better_than_mlem(channel):
    for _, part in pd.read_csv(channel / "channel.csv").groupby("dataset"):
        best, plain = part.loc[part["kappa"].notna()], part.set_index("method").loc["MLEM"]
        assert best.set_index("kappa")["rmse"].idxmin() == 100
        assert (best["rmse"] < plain["rmse"]).all()
        assert (best["bit_error_rate"] < plain["bit_error_rate"]).all()


def test_the_plots_are_written(synthetic, channel):
    pictures = [*synthetic.glob("*.png"), *channel.glob("*.png")]
    assert len(pictures) == 4
    assert all(imread(picture).std() > 0 for picture in pictures)


def test_results_depend_on_the_seed_and_not_on_the_jobs():
    def trial(name, rng):
        data = make_dataset(name, n_steps=100, seed=rng)
        return [{"loss": trials.paper_em(data, []).loss_history[-1]}]

    def runs(seed, n_jobs):
        return trials.run_trials(trial, "AB", 3, seed, n_jobs, silent)

    serial = runs(3, 1)
    pd.testing.assert_frame_equal(runs(3, 2), serial, check_exact=True)
    assert len({*serial["loss"], *runs(4, 1)["loss"]}) == 12


def test_fits_that_do_not_converge_are_counted_and_named():
    def trial(name, rng):
        limit = 2 if name == "A" else 500
        method = trials.Method(
            "EM", lambda d: trials.paper_em(d, [], max_iter=limit).model.transition
        )
        return [trials.attempt(method, make_dataset(name, seed=rng))[1]]

    steps = []
    runs = trials.run_trials(trial, "AB", 2, 0, 1, lambda *step: steps.append(step))
    assert trials.average(runs)["not_converged"].tolist() == [2, 0]
    assert "2 of 4 (2 of EM on A)" in report.convergence_note(runs)
    assert steps == [("Realisations", done, 4) for done in range(5)]


def test_a_failed_write_leaves_earlier_results_whole(tmp_path):
    (tmp_path / "a.md").write_text("old")
    with pytest.raises(ValueError, match="cannot be written"):
        report.save(report.Report("", {"a.md": "new", "no/such/folder.md": ""}), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_results_are_written_when_the_reader_has_left(tmp_path, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    done = report.Report("summary", {"channel.md": "table"})
    monkeypatch.setattr("graphem_toolkit._reproduce.channel.Channel.run", lambda *_: done)
    monkeypatch.setattr(sys, "stdout", Closed())
    app(["reproduce", "channel", "--out", str(tmp_path)], standalone_mode=False)
    assert (tmp_path / "channel.md").read_text() == "table"


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--seed", "-1", "--seed is -1"),
        ("--jobs", "0", "--jobs is 0"),
        ("--out", "file", "--out cannot be written in file"),
    ],
)
def test_bad_options_end_in_one_message(option, value, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setattr(sys, "argv", ["graphem", "reproduce", "channel", option, value])
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_bar_shows_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar() as progress:
        progress("Fits", 3, 7)
    assert "3/7" in terminal.getvalue()


@pytest.mark.parametrize(("module", "allowed"), [("_cli", set()), ("_builtin", {"numpy", "scipy"})])
def test_start_up_and_plugin_discovery_load_nothing_heavy(module, allowed):
    code = f"import sys, graphem_toolkit.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"numpy", "scipy", "pandas", "matplotlib", "sklearn", "numba", "joblib"}
    assert heavy.intersection(loaded) <= allowed


def test_the_estimator_loads_no_library_for_graphs_or_plots():
    code = "import sys; from graphem_toolkit import GraphEM; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"networkx", "matplotlib"}.intersection(loaded)
