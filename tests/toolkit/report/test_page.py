import re
from html.parser import HTMLParser

import attrs
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from graphem_core import GraphEMWarning, StateSpaceModel, simulate
from graphem_toolkit import GraphEM
from graphem_toolkit._report import render_report
from graphem_toolkit._result.words import UNTRUSTED
from graphem_toolkit.plots import html_report


class Page(HTMLParser):
    """The tags, the words, the table rows and the text in the plots, as a browser reads them."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces, self.rows, self.plotted = [], [], [], []
        self.feed(html)
        self.text = " ".join("".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.pieces.append(data)
        if self.lasttag == "td" and data.strip():
            self.rows[-1].append(data)
        if self.lasttag == "text":
            self.plotted.append(data)


@pytest.fixture(scope="module")
def html(fit, weather):
    return html_report(fit, weather)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_the_summary_says_what_was_found(html):
    text = Page(html).text
    assert "3 series · 300 steps, 1990-01 to 2014-12 · no gaps" in text
    assert "kept 2 of 6 possible edges" in text
    assert "Higher rain predicts higher river one step later" in text
    assert "Higher rain predicts lower sales one step later" in text
    assert "not proof of cause" in text
    assert "No clear pattern" in text
    assert "no clear departure" in text


def test_the_page_needs_nothing_from_outside(html):
    tags = Page(html).tags
    assert not {tag for tag, _ in tags} & {"script", "link", "iframe", "object"}
    ids = {f"#{attrs['id']}" for _, attrs in tags if "id" in attrs}
    links = [attrs[key] for _, attrs in tags for key in ("href", "src") if key in attrs]
    links += re.findall(r"url\((.*?)\)", html)
    assert {link for link in links if not link.startswith("data:")} <= ids
    assert "://" not in html
    assert len(html) < 200_000


def test_the_page_is_the_same_every_time_whatever_the_matplotlib_style(fit, weather, html):
    with mpl.rc_context({"text.usetex": True, "svg.image_inline": False, "font.size": 30}):
        assert html_report(fit, weather) == html


def test_a_plugin_is_named_in_the_settings_without_its_address(fit, weather):
    class Squash:
        def __init__(self):
            self.power = 2

    settings = attrs.evolve(fit._fitted.settings, transform={"rain": Squash()}, terms=[Squash()])
    text = Page(render_report(attrs.evolve(fit._fitted, settings=settings), weather)).text
    assert "transform{'rain': Squash}" in text
    assert "termsSquash" in text


def test_the_table_is_by_strength_with_each_edges_own_bootstrap(fit, weather):
    bootstrap = pd.DataFrame(
        [
            ("rain", "sales", 1, -1, 0.75, -5, -3),
            ("rain", "river", 1, 1, 1.0, 1, 2),
            ("river", "rain", 1, 0, 0.6, 0, 1),
        ],
        columns=["source", "target", "lag", "weight", "frequency", "lower", "upper"],
    )
    page = Page(html_report(fit, weather, bootstrap=bootstrap))
    assert [row[:2] + row[-2:] for row in page.rows[1:3]] == [
        ["rain", "river", "100%", "1 to 2"],
        ["rain", "sales", "75%", "-5 to -3"],
    ]
    assert "river → rain (60%)" in page.text


def test_any_name_stays_text(with_transition):
    names = ["<script>", "=1+1", "_x", "$x_$", "東京", 'a d="1.2345" & b', "{{7*7}}", "</svg>"]
    estimator = with_transition(0.5 * np.eye(8, k=1), names)
    tag = "<img src=x>"
    page = Page(
        render_report(
            estimator._fitted,
            [pd.DataFrame(noise(40, 8), columns=names)] * 2,
            run_names=[tag, "b"],
            title=tag,
            settings={tag: tag},
            notes=[tag],
            warnings=[tag],
        )
    )
    assert not {tag for tag, _ in page.tags} & {"script", "img"}
    # The title twice, a setting's two halves, a note, a warning, and the run of two incidents.
    assert page.text.count(tag) == 8
    # In the graph, on both axes of the heat map, and over its series.
    assert all(page.plotted.count(name) >= 4 for name in names)
    assert set(names) <= {cell for row in page.rows for cell in row}


def test_warnings_come_before_the_graph_and_only_once(weather):
    data = weather.head(60).assign(flat=1.0)
    with pytest.warns(GraphEMWarning, match="constant"):
        estimator = GraphEM(noise="state", lags=2, weight=50).fit(data)
    page = Page(render_report(estimator._fitted, data, warnings=estimator.warnings_))
    assert page.text.count("'flat' is constant") == 1
    assert page.text.index("'flat' is constant") < page.text.index("Arrows run")
    assert "the 3 series checked" in page.text
    assert "set aside are not drawn" in page.text


def test_a_known_model_shows_its_states_and_no_path():
    model = StateSpaceModel(
        transition=0.6 * np.eye(2),
        transition_covariance=np.eye(2),
        observation=noise(50, 3, 2),
        observation_covariance=np.eye(3),
    )
    y = simulate(model, 50, seed=0)[1]
    page = Page(html := html_report(GraphEM(model=model, penalty=None).fit(y), y))
    assert "among 2 states" in page.text
    assert "no selection path" in page.text
    assert ">state2</text>" in html.partition('id="series"')[2]


def test_noise_models_are_listed_best_first(with_transition):
    criteria = {"shared-state": 112.5, "state": 100.0}
    page = Page(html_report(with_transition([[0.5]], noise_criteria=criteria), noise(8, 1)))
    assert [row[-1] for row in page.rows[-2:]] == ["chosen", "12.5"]
    assert "only one series" in page.text
    assert "No series has enough values to check" in page.text


def test_long_data_are_cut_and_the_page_says_so(with_transition, monkeypatch):
    monkeypatch.setattr("graphem_toolkit._report._page._MOST_STEPS", 1500)
    html = html_report(with_transition([[0.5]]), [noise(1200, 1), noise(500_000, 1)])
    text = Page(html).text
    assert "2 runs are drawn end to end" in text
    assert "first 1,500 of 501,200 steps are drawn" in text
    assert "checks use the first 1,500 of 501,200 steps" in text
    assert len(html) < 200_000


def test_a_large_graph_is_cut_and_the_page_says_so(with_transition, monkeypatch):
    monkeypatch.setattr("graphem_toolkit._report._page._RESPONSE_WORK", 1e5)
    html = html_report(with_transition(np.diag(np.linspace(0.9, 0.1, 399), 1)), noise(120, 400))
    text = Page(html).text
    assert "The 99 strongest of 399 edges, among 100 of 400 series" in text
    assert "the 300 strongest of 399" in text
    assert "The 100 most connected of 400 series" in text
    assert "Left out, because smoothing" in text
    assert "They are not smoothed" in text
    assert "These are 18 of 400" in text
    assert "plot_responses draws them" in text
    assert len(html) < 1_000_000


def test_the_score_of_a_path_is_not_sold_as_standard_errors(html):
    assert "a ranking that blends several terms" in Page(html).text
    assert "Probability" not in html


def test_a_warning_that_condemns_the_graph_comes_first(fit, weather):
    warnings = ["Mind the gap.", f"{UNTRUSTED} <i>so</i>."]
    html = render_report(fit._fitted, weather, warnings=warnings)
    assert html.index('class="untrusted"') < html.index("The fit kept") < html.index("Mind the gap")
    assert Page(html).text.count(f"{UNTRUSTED} <i>so</i>.") == 1


def test_responses_that_overflow_do_not_cost_the_page(with_transition):
    html = html_report(with_transition([[1e40, 0], [0.5, 0]]), noise(1, 2))
    assert "The responses overflow" in html


def test_responses_that_would_be_slow_are_left_out(fit, weather, monkeypatch):
    monkeypatch.setattr("graphem_toolkit._report._page._RESPONSE_WORK", 1)
    assert "plot_responses draws them" in html_report(fit, weather)


def test_a_series_with_no_value_in_the_steps_drawn_has_an_empty_panel(with_transition, monkeypatch):
    monkeypatch.setattr("graphem_toolkit._report._page._WORK", 0)
    monkeypatch.setattr("graphem_toolkit._report._page._MOST_STEPS", 100)
    y = noise(150, 2)
    y[:120, 1] = np.nan
    html = html_report(with_transition(0.5 * np.eye(2), ["early", "late"]), y)
    assert {"late", "gap"} <= set(Page(html.partition('id="series"')[2]).plotted)
    assert not re.search(r"(?<![a-z])nan", html)


def test_a_run_that_cannot_be_smoothed_does_not_cost_the_page():
    walks = pd.DataFrame(noise(200, 2).cumsum(0), columns=["here", "absent"])
    runs = [walks[:150], walks[150:].assign(absent=np.nan)]
    page = Page(html_report(GraphEM(baseline="difference", noise="state").fit(runs), runs))
    assert "could not be smoothed. The series 'absent' has no value in a run" in page.text
    assert "Left out, because the series could not be smoothed" in page.text
    assert "slow" not in page.text
    assert "measured" in page.plotted


def test_a_diary_is_shown_by_its_days_and_prompts_and_without_its_nights():
    diary = pd.DataFrame(noise(300, 2), columns=["mood", "rest"])
    diary.insert(0, "day", np.arange(300) // 5 + 1)
    diary.insert(1, "beep", np.arange(300) % 5 + 1)
    diary["rest"] += np.where(diary["day"] > 30, 1, -1) * diary["mood"].shift(fill_value=0)
    diary.loc[(diary["day"] == 12) & (diary["beep"] == 4), "mood"] = 40
    # Six steps a day, so the first prompt of day 31 is step 181.
    fit = GraphEM(noise="state", outliers=True, changes=[181]).fit(diary)
    page = Page(html_report(fit, diary))
    assert "2 series · 300 steps · no gaps" in page.text
    assert "The graph changes at day 31 beep 1" in page.text
    assert ["day 12 beep 4", "mood", "40"] in page.rows
    assert "gap" not in page.plotted


@pytest.mark.parametrize(("every", "label"), [(10, "gap"), (4, "share of gaps")])
def test_gaps_too_many_to_mark_are_drawn_as_a_share(fit, weather, every, label):
    weather = weather.copy()
    weather.iloc[::every] = np.nan
    assert {"gap", "share of gaps"} & set(Page(html_report(fit, weather)).plotted) == {label}


def test_no_sentence_has_an_arrow_that_a_line_could_break(fit, weather):
    text = Page(render_report(fit._fitted, weather, notes=["See a -> b and c -- d."])).text
    assert "See a → b and c — d." in text
