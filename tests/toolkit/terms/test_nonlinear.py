"""Predictions, files and words of a result with a nonlinear term, against the law that drew it."""

import json
import sys
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from graphem_core import InputError, NumericalError, register, unregister
from graphem_toolkit import load_model, plots, save_model
from graphem_toolkit._cli import main
from graphem_toolkit._report._style import INK
from graphem_toolkit._terms.features import Feature
from graphem_toolkit._terms.fitted import NonlinearTerm

from .conftest import Vee, draw, table

pytestmark = pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")
# Enough rows that the errors of the fit hide none in its forecasts.
LONG = draw(24_000)
VALUES = LONG[:3000]
DATA = table(VALUES)
# After the last of these rows the heat is far below its mean, and so the sales rise.
END = 1 + int(VALUES[1000:, 0].argsort()[20]) + 1000
PATHS = draw(6, 1, VALUES[END - 1], (40_000,))


def test_the_term_is_a_row_of_its_own_beside_the_mean_slope(by_hand):
    estimator = by_hand(DATA)
    assert list(estimator.terms_) == [
        *("source", "partner", "target", "lag", "form", "weight", "z", "probability")
    ]
    slope, vee = estimator.terms_.iloc[:2].itertuples()
    assert (slope.form, vee.form, vee.source, vee.target, vee.z) == (
        "linear",
        "vee",
        "heat",
        "sales",
        30,
    )
    assert vee.weight == pytest.approx(100 * 1.5 * np.abs(VALUES[:, 0]).std(), rel=0.03)
    assert len(estimator.edges_) == 3
    assert estimator.edges_["weight"][0] == estimator.transition_[1, 0] == slope.weight


def test_forecasts_have_the_moments_of_the_true_paths(by_hand):
    forecast = by_hand(table(LONG)).forecast(DATA[:END], 6)
    spread = (forecast.upper - forecast.mean) / norm.ppf(0.95)
    assert_allclose((forecast.mean - [20, 1000]) / [5, 100], PATHS.mean(1), atol=0.1)
    assert_allclose(spread / [5, 100], PATHS.std(1), rtol=0.06)


def test_a_forecast_knows_that_the_last_source_is_uncertain(by_hand):
    data = DATA[: END + 1].copy()
    data.iloc[-1] = np.nan
    estimator = by_hand(DATA)
    after_gap, whole = estimator.forecast(data, 2), estimator.forecast(DATA[:END], 3)
    assert_allclose(after_gap, np.array(whole)[:, 1:])
    data.iloc[-1, 1] = DATA["sales"][END]
    forecast = estimator.forecast(data)
    spread = (forecast.upper - forecast.mean)["sales"].item() / norm.ppf(0.95)
    assert spread == pytest.approx(100 * np.hypot(0.3, 1.5 * 0.6), rel=0.06)


def test_the_score_is_that_of_the_true_law(by_hand):
    heat, sales = (new := draw(2000, seed=2)).T
    errors = heat[1:] - 0.8 * heat[:-1], sales[1:] - 0.3 * sales[:-1] - 1.5 * (abs(heat[:-1]) - 0.8)
    truth = np.mean([norm.logpdf(5 * errors[0], 0, 3), norm.logpdf(100 * errors[1], 0, 30)])
    assert by_hand(DATA).score(table(new)) == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(("source_too", "error"), [(False, 0.3), (True, 0.7)])
def test_gaps_are_filled_through_the_term(source_too, error, by_hand):
    data, rows = DATA.copy(), np.arange(10, 3000, 10)
    data.loc[rows, "sales"] = np.nan
    if source_too:
        data.loc[rows - 1, "heat"] = np.nan
    estimator, truth = by_hand(DATA), DATA["sales"][rows]
    # Without the term the error would be that of 1.5 |heat| and the shock: 0.95.
    assert (estimator.impute(data)["sales"][rows] - truth).std() < 1.1 * 100 * error
    _, lower, upper = (part["sales"][rows] for part in estimator.smooth(data))
    assert 0.85 < np.mean((lower < truth) & (truth < upper)) < 0.96


SEASON = 3 * np.sin(2 * np.pi * np.arange(len(LONG)) / 24)[:, None]
ADJUSTED = {
    "log and cycle": (
        {"transform": "log", "baseline": 24},
        lambda x, k: np.exp((x + SEASON[k]) / 20),
    ),
    "difference": ({"baseline": "difference"}, lambda x, k: np.cumsum(x, 0)),
}


@pytest.mark.parametrize("case", ADJUSTED)
def test_forecasts_use_the_term_after_adjustments(case, by_hand):
    options, observe = ADJUSTED[case]
    data = observe(LONG, np.arange(len(LONG)))
    forecast = by_hand(data, **options).forecast(data[:END], 6)
    steps = np.arange(END, END + 6)[:, None]
    paths = observe(PATHS, steps) + (data[END - 1] if case == "difference" else 0)
    # The fitted mean and cycle err by about 0.15 of these spreads. Without the term it is 8.
    assert_allclose((forecast.mean - paths.mean(1)) / paths.std(1), 0, atol=0.3)
    inside = (forecast.lower[:, None] < paths) & (paths < forecast.upper[:, None])
    assert_allclose(inside.mean(1), 0.9, atol=0.05)


def test_a_new_run_loses_its_own_level_before_the_term_sees_it(by_hand):
    runs = [run + level for run, level in zip(np.split(VALUES, 3), [-6, 0, 9], strict=True)]
    forecast = by_hand(runs, baseline="runs").forecast(VALUES[:END] + 5)
    assert_allclose(forecast.mean[0], PATHS[0].mean(0) + 5, atol=0.15)


def test_a_link_inside_the_step_passes_the_term_on(by_hand):
    estimator = by_hand(VALUES)
    before, fitted = estimator.forecast(VALUES[:END]).mean[0], estimator._result
    old, means = fitted.terms, fitted.model.observation_offset
    structure, spread = old.structure, np.array([[1, 2], [0, 1]])
    structure[0, 0, 1] = 2
    row = old.nonlinear["curve"].item()
    term = (row.feature, 1, 1, row.coefficients, row.covariance, 30.0, 1.0)
    terms = old.from_arrays(structure, old.shock_covariance, old.scores[:, 0])
    terms = terms.with_nonlinear([NonlinearTerm(*term)])
    model = fitted.model.replace(transition=spread @ fitted.model.transition)
    estimator._adopt(attrs.evolve(fitted, terms=terms, model=model))
    assert_allclose(estimator.forecast(VALUES[:END]).mean[0] - means, spread @ (before - means))


def test_a_term_of_size_zero_changes_no_prediction_of_a_model_with_everything_else():
    """This model has two lags, links, a hidden driver, an input, a cycle, a logarithm and gaps."""
    folder = Path(__file__).parents[2] / "release-0.2.0"
    data = pd.read_csv(folder / "data.csv", index_col=0, parse_dates=True)
    data.iloc[[50, -1], 0] = np.nan
    linear, other = (load_model(folder / "discover.json") for _ in range(2))
    feature = Feature.fit("vee", Vee(), (0,), [VALUES])
    term = NonlinearTerm(feature, 3, 2, np.zeros(1), np.eye(1), 0.0, 0.5)
    other._adopt(attrs.evolve(other._result, terms=other._result.terms.with_nonlinear([term])))
    assert other.score(data) == pytest.approx(linear.score(data))
    assert_allclose(other.smooth(data), linear.smooth(data), atol=1e-6)
    assert_allclose(*(each.forecast(data, 3, inputs={"heat": 1}) for each in (other, linear)))


def test_a_forecast_that_explodes_says_so(by_hand):
    estimator = by_hand(DATA)
    model = estimator.model_.replace(transition=9 * estimator.model_.transition)
    estimator._adopt(attrs.evolve(estimator._result, model=model))
    with pytest.raises(NumericalError, match="overflows"):
        estimator.forecast(DATA, 500)


class Hinge:
    def __init__(self, at):
        self.at = at

    def features(self, x):
        return np.maximum(x - self.at, 0)[:, None]


def test_a_saved_model_opens_without_its_plugin_and_says_what_it_needs(by_hand, tmp_path):
    estimator = by_hand(DATA, Hinge(0))
    save_model(estimator, tmp_path / "model.json")
    loaded = load_model(tmp_path)
    pd.testing.assert_frame_equal(loaded.terms_, estimator.terms_)
    for terms in (loaded.terms, [Hinge(0.5)]):
        with pytest.raises(InputError, match=r"term 'vee'.* set_params\(terms="):
            loaded.set_params(terms=terms).forecast(DATA)
    loaded.set_params(terms=[Vee(), Hinge(0)])
    assert_array_equal(loaded.forecast(DATA, 3), estimator.forecast(DATA, 3))


@pytest.fixture
def installed():
    register("term", "vee", Vee)
    yield
    unregister("term", "vee")


def test_a_saved_model_finds_an_installed_plugin_by_its_name(by_hand, installed, tmp_path):
    save_model(estimator := by_hand(DATA), tmp_path / "model.json")
    loaded = load_model(tmp_path)
    assert loaded.terms == ["vee"]
    assert loaded.score(DATA) == estimator.score(DATA)


@pytest.mark.parametrize(
    ("part", "key", "value", "message"),
    [
        ("curves", "coefficients", [9.0], "checksum"),
        ("curves", "row", 0, "no term of the model"),
        ("curves", "row", 4, "no row of the table"),
        ("curves", "scale", [0], "does not describe a feature"),
        ("rows", "source", [0, 0, 1, 2], "no term of the model"),
        ("rows", "lag", [1, 1, 2, 1], "no term of the model"),
        ("rows", "weight", [1, 1, 1, "nan"], "no term of the model"),
        ("rows", "weight", [1, 1, 1, 1], "checksum"),
        ("rows", "status", ["shown"], "differ in length"),
    ],
)
def test_a_damaged_term_is_refused(part, key, value, message, by_hand, tmp_path):
    save_model(by_hand(DATA[:200]), path := tmp_path / "model.json")
    terms = (document := json.loads(path.read_text()))["terms"]
    (terms["curves"][0] if part == "curves" else terms["rows"])[key] = value
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"damaged .*{message}"):
        load_model(path)


def test_the_report_names_the_form_and_gives_it_no_sign(by_hand):
    estimator = by_hand(data := DATA[:300])
    page = plots.html_report(estimator, data)
    assert "but not along a straight line" in page
    assert "<td>vee " in page
    assert "Higher <b>" not in page
    ax = plots.plot_graph(estimator, ax=Figure().subplots())
    (shaft,) = ax.findobj(lambda artist: artist.get_gid() == "edge-0-1-lag1")
    assert to_hex(shaft.get_edgecolor()) == INK
    cells = plots.plot_matrix(estimator, ax=Figure().subplots()).images[0].get_array()
    assert cells.mask[1, 0]


def test_the_command_names_the_form(by_hand, installed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA[:300].to_csv("data.csv", index=False)
    for words in ("fit data.csv --noise state", "fit data.csv --noise state --json"):
        monkeypatch.setattr(sys, "argv", ["graphem", *words.split()])
        with pytest.raises(SystemExit, match="0"):
            main()
    text, _, rest = capsys.readouterr().out.partition("{")
    assert "1 edge follows no straight line. When heat has been near 19," in text
    assert "only those of the mean slope" in text
    assert [term["form"] for term in json.loads("{" + rest)["terms"][:2]] == ["linear", "vee"]
    saved = pd.read_csv("graphem-results/terms.csv")
    assert saved["form"][1] == "vee"
    assert saved["partner"].isna().all()
