"""The plots of the answers, their sections of the page, and the display in a notebook."""

import re

import numpy as np
import pytest
import sklearn

from graphem_core import InputError
from graphem_toolkit import GraphEM, plots
from graphem_toolkit._report import _questions


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def section(html, name):
    return re.sub(r"<[^>]+>", "", html.split(f'<h2 id="{name}">')[1].split("<h2")[0])


def test_effects_are_drawn_largest_first(with_transition, ax):
    A = [[0, 0, 0], [0.5, 0, 0], [0.3, 0.8, 0]]
    plots.plot_effects(with_transition(A, list("xyz")), "x", ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z", "y"]
    np.testing.assert_allclose(drawn(ax, "total").get_xdata(), [0.7, 0.5])
    np.testing.assert_allclose(drawn(ax, "direct").get_xdata(), [0.3, 0.5])


def test_a_share_is_a_named_part_of_its_targets_bar(with_transition, ax):
    plots.plot_variance_shares(with_transition([[0, 0], [1, 0]], list("xy")), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["y", "x"]
    assert next(text for text in ax.texts if text.get_text() == "x").get_position() == (25, 0)


def test_a_scenario_is_drawn_beside_the_forecast(fit, weather, ax):
    plots.plot_forecast(fit, weather, "river", 4, hold={"rain": 9}, ax=ax)
    for label, hold in {"forecast": None, "scenario": {"rain": 9}}.items():
        expected = fit.forecast(weather, 4, hold=hold).mean["river"]
        np.testing.assert_allclose(drawn(ax, label).get_ydata(), expected)


def test_an_explanation_is_drawn_between_two_times(fit, weather, ax):
    plots.plot_explanation(fit, weather, "river", start="2000-01", end="2001-12", ax=ax)
    expected = (weather["river"] - weather["river"].mean())["2000-01":"2001-12"]
    np.testing.assert_allclose(drawn(ax, "their sum").get_ydata(), expected, atol=1e-9)
    named = {text.get_text() for text in ax.get_legend().get_texts()}
    assert named >= {"rain", "river"}
    assert "noise" not in named
    with pytest.raises(InputError, match="the data run from 1990-01 to 2014-12"):
        plots.plot_explanation(fit, weather, "river", start="2030")


def test_the_page_names_who_drives_and_where_an_incident_began(fit, weather):
    data, push = weather.copy(), np.array([8.0, 0, 0])
    for k in range(120, 140):
        data.iloc[k] += push * [1, 1e-3, 1e4]
        push = np.array([[0.5, 0, 0], [0.7, 0.3, 0], [-0.4, 0, 0.4]]) @ push
    html = plots.html_report(fit, data)
    assert "rain drives" in section(html, "roles")
    assert "river follows" in section(html, "roles")
    assert re.search(
        r"2000-01rain\+\d\.\driver \(\+\d\.\d\), sales \(-", section(html, "incidents")
    )
    calm = section(plots.html_report(fit, weather), "incidents")
    assert "None of these is larger than chance" in calm


def test_a_large_model_is_left_out_with_a_sentence(fit, weather, monkeypatch):
    monkeypatch.setattr(_questions, "_LARGEST_STATE", 2)
    monkeypatch.setattr(_questions, "_WORK", 1)
    html = plots.html_report(fit, weather)
    assert "this size is slow" in section(html, "roles")
    assert "this size is slow" in section(html, "incidents")


def test_a_notebook_shows_the_graph_once_there_is_one(with_transition):
    estimator = with_transition([[0, 0], [0.5, 0]], ["<b>x", "y"])
    html = estimator._repr_mimebundle_()["text/html"]
    assert html == estimator._repr_html_()
    assert "<svg" in html
    assert "<td>&lt;b&gt;x</td><td>→</td><td>y</td><td>1</td><td>0.50</td>" in html
    assert "graphem-fit" not in GraphEM()._repr_html_()
    with sklearn.config_context(display="text"):
        assert list(estimator._repr_mimebundle_()) == ["text/plain"]
