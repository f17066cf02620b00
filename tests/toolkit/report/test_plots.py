import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.base import clone

from graphem_core import InputError, StateSpaceModel, simulate, smooth
from graphem_toolkit import GraphEM, plots


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def named(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def every_plot(fit, data, name):
    return [
        lambda ax: plots.plot_graph(fit, ax=ax),
        lambda ax: plots.plot_matrix(fit, ax=ax),
        lambda ax: plots.plot_path(fit, ax=ax),
        lambda ax: plots.plot_convergence(fit, ax=ax),
        lambda ax: plots.plot_responses(fit, ax=ax),
        lambda ax: plots.plot_series(fit, data, name, ax=ax),
        lambda ax: plots.plot_residuals(fit, data, ax=ax),
        lambda ax: plots.plot_residuals(fit, data, kind="normality", ax=ax),
    ]


def test_plots_use_the_given_axes_and_leave_pyplot_and_the_settings_alone(fit, weather, ax):
    before = dict(dict.items(mpl.rcParams)), pyplot.get_fignums()
    for plot in every_plot(fit, weather, "rain"):
        own = ax.figure.add_subplot()
        assert plot(own) is own
    plots.html_report(fit, weather)
    assert (dict(dict.items(mpl.rcParams)), pyplot.get_fignums()) == before


def test_without_axes_each_plot_gets_a_figure_of_its_own(fit, weather):
    pyplot.switch_backend("agg")
    figures = {plot(None).figure for plot in every_plot(fit, weather, "rain")}
    assert len(figures) == 8
    for figure in figures:
        figure.draw_without_rendering()
        pyplot.close(figure)


def test_names_are_never_read_as_mathematics_or_hidden(with_transition, ax):
    names = ["$x_$", "_x"]
    data = pd.DataFrame(np.random.default_rng(0).exponential(size=(200, 2)), columns=names)
    for plot in every_plot(with_transition([[0.8, 0.1], [0, 0.8]], names), data, "$x_$"):
        last = plot(ax.figure.add_subplot())
    ax.figure.draw_without_rendering()  # "$x_$" would not parse
    assert sorted(named(last)) == names


def test_the_heat_map_holds_the_weights_of_the_standardised_series(fit, weather, ax):
    standardised = clone(fit).fit((weather - weather.mean()) / weather.std())
    plots.plot_matrix(fit, ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), standardised.transition_, 1e-4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("source", "target")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(weather)


@pytest.mark.parametrize(("lag", "expected"), [(1, 0.1), (2, -0.4), (None, -0.4)])
def test_the_heat_map_shows_one_lag_or_the_strongest(with_transition, ax, lag, expected):
    plots.plot_matrix(with_transition([[0, 0, 0, 0], [0.1, 0, -0.4, 0]]), lag=lag, ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), [[0, 0], [expected, 0]])


def test_the_path_rings_the_chosen_weight(fit, ax):
    curve, ring = plots.plot_path(fit, ax=ax).lines
    np.testing.assert_allclose(curve.get_xdata(), fit.path_["weight"])
    np.testing.assert_allclose(ring.get_xydata(), [[fit.weight_, 0]])


def test_an_empty_path_and_a_failure_to_converge_are_said(with_transition, ax):
    estimator = with_transition([[0.5]], path=[], converged=False)
    plots.plot_convergence(estimator, ax=plots.plot_path(estimator, ax=ax))
    assert [text.get_text() for text in ax.texts] == ["No penalty was tuned", "not converged"]


def test_a_series_is_drawn_in_its_own_units_with_skipped_dates_as_gaps(fit, weather, ax):
    plots.plot_series(fit, weather.drop(weather.index[12]), "sales", ax=ax)
    np.testing.assert_allclose(line(ax, "smoothed").get_ydata()[:12], weather["sales"][:12])
    assert list(line(ax, "gap").get_xdata()) == [np.datetime64("1991-01-01")]


@pytest.mark.parametrize(
    ("observation", "name", "gain"),
    [([[1, 0], [1, 1], [0, 2]], "state2", 1), ([[1, 0], [0, -3]], 1, -3)],
    ids=["states", "scaled columns"],
)
def test_a_known_model_is_drawn_as_its_smoother_has_it(ax, observation, name, gain):
    model = StateSpaceModel(
        transition=0.6 * np.eye(2),
        transition_covariance=np.eye(2),
        observation=observation,
        observation_covariance=np.eye(len(observation)),
    )
    runs = [simulate(model, 60, seed=seed)[1] for seed in range(2)]
    estimator = GraphEM(model=model, penalty=None).fit(runs)
    plots.plot_series(estimator, runs, name, run=1, ax=ax)
    expected = gain * smooth(estimator.model_, runs[1]).means[:, 1]
    np.testing.assert_allclose(line(ax, "smoothed").get_ydata(), expected, atol=1e-8)


@pytest.mark.parametrize(("kind", "culprit"), [("autocorrelation", "1"), ("normality", "2")])
def test_residual_checks_name_only_the_series_at_fault(with_transition, ax, kind, culprit):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(500, 3))
    data[2:, 1] += 0.5 * data[:-2, 1]
    data[:, 2] = rng.standard_t(3, 500)
    data[rng.random(data.shape) < 0.1] = np.nan
    plots.plot_residuals(with_transition(np.zeros((3, 3))), data, kind=kind, ax=ax)
    assert named(ax) == [culprit]


def test_autocorrelations_agree_with_statsmodels(with_transition, ax):
    from statsmodels.tsa.stattools import acf

    data = np.random.default_rng(0).normal(size=200)
    plots.plot_residuals(with_transition([[0.0]]), data, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), acf(data, True, 12)[1:], atol=1e-10)


def test_autocorrelations_do_not_reach_across_runs(with_transition, ax):
    runs = [np.array([[1.0], [1.0]]) * (-1) ** i for i in range(20)]
    plots.plot_residuals(with_transition([[0.0]]), runs, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), [1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: plots.plot_graph(GraphEM()), "not fitted"),
        (lambda fit, data: plots.plot_path(data), "estimator is a DataFrame"),
        (lambda fit, data: plots.plot_graph(fit, max_edges=0), "max_edges is 0"),
        (lambda fit, data: plots.plot_graph(fit, ax=np.zeros(2)), "ax is a ndarray"),
        (lambda fit, data: plots.plot_matrix(fit, lag=2), "lag is 2"),
        (lambda fit, data: plots.plot_series(fit, data, "snow"), "'snow'; choose from 'rain'"),
        (lambda fit, data: plots.plot_series(fit, data, "rain", run=1), "run is 1"),
        (lambda fit, data: plots.plot_residuals(fit, data, kind="qq"), "kind is 'qq'"),
        (lambda fit, data: plots.html_report(fit, data[["rain"]]), "lacks the column 'river'"),
        (lambda fit, data: plots.html_report(fit, data, bootstrap=fit.edges_), "bootstrap is"),
    ],
)
def test_bad_arguments_are_named(fit, weather, call, message):
    with pytest.raises(InputError, match=message):
        call(fit, weather)
