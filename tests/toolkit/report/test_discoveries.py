"""What AutoGraphEM finds, on the page and in the plots."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from graphem_core import InputError
from graphem_toolkit import AutoGraphEM, load_model, plots, save_model
from graphem_toolkit._report import render_report

from .test_graph_plot import drawn, names_in
from .test_page import Page
from .test_plots import every_plot, line, named

K = 400
DAYS = pd.date_range("2020-01-01", periods=K)
LEVEL = 50 + 12.0 * (np.arange(K) >= 250)
QUICK = {"lags": 1, "noise": "state", "hidden": None}
# The names are hostile, so that each new part of the page is tried with them.
DOSE, PULSE = "<img src=x>", "</svg><script>"


def follows(push, memory=0.5):
    return lfilter([1], [1, -memory], push, axis=0)


@pytest.fixture(scope="module")
def clinic():
    """An input moves a, which moves the pulse a day later. b and c share their shocks."""
    shocks = np.random.default_rng(0).normal(size=(5, K))
    a = follows(shocks[0] + shocks[4])
    data = pd.DataFrame({"a": a, DOSE: shocks[4]}, DAYS)
    data[PULSE] = follows(shocks[1] + 0.6 * np.r_[0, a[:-1]]) + LEVEL
    data["b"], data["c"] = follows(shocks[2], 0), follows(shocks[3] + 0.8 * shocks[2], 0)
    data.loc[DAYS[100], PULSE] = 5.25
    return AutoGraphEM(inputs=[DOSE], **QUICK).fit(data), data


@pytest.fixture(scope="module")
def driven():
    rng = np.random.default_rng(1)
    driver = follows(rng.normal(size=K), 0.9)
    data = pd.DataFrame(driver[:, None] + rng.normal(size=(K, 5)), columns=list("abcde"))
    return AutoGraphEM(**QUICK | {"hidden": 1}, same_step=False).fit(data), data, driver


@pytest.fixture(scope="module")
def stormy():
    """Positive series whose logarithms have a storm in rows 200 to 259."""
    sizes = np.where((np.arange(K) >= 200) & (np.arange(K) < 260), 5, 1)
    logs = follows(0.1 * sizes[:, None] * np.random.default_rng(2).normal(size=(K, 4)))
    data = pd.DataFrame(np.exp(logs), columns=list("abcd"))
    return AutoGraphEM(transform="log", baseline=None, outliers=None, **QUICK).fit(data), data


@pytest.fixture(scope="module")
def page(clinic):
    return Page(plots.html_report(*clinic))


def parts(ax, source, target):
    """The pieces that are drawn for an edge."""
    names = [text.get_text() for text in names_in(ax)]
    start = f"edge-{names.index(source)}-{names.index(target)}-"
    return {
        part.get_gid().removeprefix(start): part
        for part in [*ax.patches, *ax.texts]
        if (part.get_gid() or "").startswith(start)
    }


def test_the_summary_says_what_was_found_and_done(page):
    summary = page.text.partition("Arrows run")[0]
    assert f"Removed a level shift from {PULSE}" in summary
    assert f"{DOSE} moves a" in summary
    assert "Expected to be false" in summary
    assert "Higher b goes with higher c in the same step" in summary
    assert not {tag for tag, _ in page.tags} & {"script", "img"}


def test_the_table_has_each_edges_probability_interval_and_z(clinic, page):
    edge = clinic[0].intervals().set_index(["source", "target"]).loc["a", PULSE]
    (row,) = [row for row in page.rows if row[:2] == ["a", PULSE]]
    assert row[2:4] == ["1", ">99%"]
    assert row[-2:] == [f"{edge['lower']:.3g} to {edge['upper']:.3g}", f"{edge['z']:.1f}"]


def test_a_link_without_direction_is_one_row_and_one_double_line_with_no_head(clinic, page):
    assert sum(sorted(row[:2]) == ["b", "c"] for row in page.rows) == 1
    ax = drawn(clinic[0])
    link = parts(ax, "b", "c") | parts(ax, "c", "b")
    assert list(link) == ["lag0"]
    assert link["lag0"].get_path_effects()
    assert list(parts(ax, "a", PULSE)) == ["lag1", "lag1-head"]


def test_an_input_is_a_node_with_only_its_clear_effects(clinic):
    ax = drawn(clinic[0])
    assert [name for name in ("a", PULSE, "b", "c") if parts(ax, DOSE, name)] == ["a"]
    assert "input" in named(ax)


def test_a_doubtful_pair_shows_its_probability_and_weak_ones_are_listed(clinic):
    estimator, fitted = AutoGraphEM(), clinic[0]._fitted
    probabilities, weak = fitted.terms.probabilities.copy(), np.zeros((4, 4), bool)
    probabilities[1, 0], probabilities[0, 3], weak[0, 3] = 0.62, 0.97, True
    old = fitted.terms
    terms = old.from_arrays(
        old.structure, old.shock_covariance, old.scores, n_inputs=1, edges=fitted.weights,
        z=old.dense(old.rows, "z"), probabilities=probabilities, undirected=old.undirected,
        shares=0.005 * weak, weak=weak, covariances=old.covariances,
    )  # fmt: skip
    estimator._adopt(attrs.evolve(fitted, terms=terms))
    assert parts(drawn(estimator), "a", PULSE)["p"].get_text() == "62%"
    page = Page(render_report(estimator._fitted, clinic[1]))
    assert ["c", "a", "97%"] in [row[:3] for row in page.rows]
    assert "min_share=0" in page.text


def test_the_heat_map_at_lag_0_holds_only_the_links(clinic, ax):
    cells = plots.plot_matrix(clinic[0], lag=0, ax=ax).images[0].get_array().filled(0)
    assert np.argwhere(cells).tolist() == [[2, 3], [3, 2]]


def test_adjustments_are_drawn_in_the_users_units(clinic, ax, page):
    plots.plot_series(*clinic, PULSE, ax=ax)
    np.testing.assert_allclose(line(ax, "baseline").get_ydata(), LEVEL, atol=1)
    assert line(ax, "shift").get_xdata()[0] == DAYS[250]
    assert list(line(ax, "outlier").get_xdata()) == [DAYS[100]]
    assert ax.get_ylim()[0] > 30  # the outlier does not flatten the series
    assert ["2020-04-10", PULSE, "5.25"] in page.rows


def test_the_fits_outliers_are_not_drawn_on_other_data(clinic, ax):
    estimator, data = clinic
    plots.plot_series(estimator, data.set_axis(DAYS + pd.Timedelta(days=K)) + 1, PULSE, ax=ax)
    assert not {"outlier", "baseline"} & set(named(ax))


def test_residual_checks_allow_for_the_adjustments(page):
    assert "No clear pattern" in page.text
    assert "no clear departure" in page.text


def test_a_storm_is_shaded_and_is_no_fault_in_the_residuals(stormy, ax):
    plots.plot_series(*stormy, "a", ax=ax)
    shade = ax.collections[0].get_paths()[0]
    inside = shade.contains_points(np.c_[np.arange(K), np.full(K, 0.5)])
    assert inside[205:255].all()
    assert inside.sum() < 120
    text = Page(plots.html_report(*stormy)).text
    assert "fitted as log(x)" in text
    assert "no clear departure" in text


def test_a_hidden_driver_is_a_node_with_loadings_and_a_course(driven, ax):
    estimator, data, driver = driven
    graph = drawn(estimator)
    assert all(parts(graph, "hidden 1", name) for name in data)
    course = plots.plot_series(estimator, data, "hidden 1", ax=ax).lines[0].get_ydata()
    assert abs(np.corrcoef(course, driver)[0, 1]) > 0.9
    rows = Page(plots.html_report(estimator, data)).rows
    assert {row[1] for row in rows if row[:1] == ["hidden 1"]} == set(data)


def test_a_response_is_the_power_of_the_transition_in_standard_deviations(with_transition, ax):
    A = np.array([[0.5, 0, 0], [0.4, 0.3, 0], [0, 0, 0.2]])
    plots.plot_responses(with_transition(A, list("xyz")), n_steps=3, ax=ax)
    expected = [np.linalg.matrix_power(A, k)[1, 0] * 0.9**0.5 for k in range(4)]
    np.testing.assert_allclose(line(ax, "y").get_ydata(), expected)
    assert (ax.get_title("left"), named(ax)) == ("A shock to x", ["y"])


def test_responses_can_be_chosen_and_wrong_names_are_refused(fit, ax):
    plots.plot_responses(fit, "river", responses=["river", "sales"], ax=ax)
    assert named(ax) == ["river", "sales"]
    with pytest.raises(InputError, match="shock is 'snow'; choose from 'rain'"):
        plots.plot_responses(fit, "snow")
    with pytest.raises(InputError, match="responses is 'snow'"):
        plots.plot_responses(fit, responses="snow")


@pytest.mark.parametrize("case", ["clinic", "driven", "stormy"])
def test_every_plot_and_the_page_work_on_a_loaded_model(request, case, tmp_path, ax):
    estimator, data = request.getfixturevalue(case)[:2]
    save_model(estimator, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    for plot in every_plot(loaded, data, "a"):
        plot(ax.figure.add_subplot())
    ax.figure.draw_without_rendering()
    before, after = (Page(plots.html_report(one, data)) for one in (estimator, loaded))
    assert after.rows == before.rows
    assert ("shift" in after.plotted) == (case == "clinic")
