"""What the terminal and the report say of the rival explanations."""

import attrs
import numpy as np
import pytest

from graphem_core import InputError
from graphem_toolkit import GraphEM, load_model, plots, save_model
from graphem_toolkit._cli.summary import _show_rivals
from graphem_toolkit._result.rivals import Disagreement
from graphem_toolkit._selection import Rival
from graphem_toolkit._terms.fitted import FittedTerms

from .test_page import Page


def pairs(*edges, n=3):
    mask = np.eye(n, dtype=bool)
    for source, target in edges:
        mask[target, source] = True
    return mask


def with_rivals(fit, rivals, **changes):
    estimator = GraphEM()
    estimator._adopt(attrs.evolve(fit._fitted, rivals=rivals, **changes))
    return estimator


@pytest.fixture
def averaged(fit):
    """The graph is rain -> river and rain -> sales."""
    rivals = [
        Rival("1 hidden <driver>", 0.3, pairs((0, 1), (1, 2))),
        Rival("no hidden driver", 0.68, pairs((0, 1), (0, 2))),
        Rival("2 hidden drivers", 0.02, pairs((2, 0))),
    ]
    return with_rivals(fit, rivals)


def test_the_terminal_names_what_depends_on_a_rival_of_some_weight(averaged, capsys):
    _show_rivals(averaged._fitted)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines() if line]
    assert lines[2:] == [
        "#1 no hidden driver 68 % 0 0",
        "#2 1 hidden <driver> 30 % 1 1",
        "and 1 more, with 2 % in all",
        "Shown, but not kept by every explanation, 1 pair: rain -> sales (not in #2).",
        "Not shown, but kept by an explanation, 1 pair: river -> sales (in #2).",
    ]


def test_the_report_lists_each_rival_and_each_disputed_pair(averaged, fit, weather):
    page = Page(html := plots.html_report(averaged, weather))
    rows = [[cell for cell in row if cell] for row in page.rows]
    assert ["#3", "2 hidden drivers", "2%", "2", "1"] in rows
    assert ["rain", "sales", "yes", "68%", "✓"] in rows
    assert ["river", "sales", "no", "30%", "✓"] in rows
    assert "<driver>" not in html
    assert "ival explanations" not in plots.html_report(fit, weather)


def test_a_rival_may_keep_a_link_without_direction_either_way(fit):
    structure = np.zeros((3, 2, 3))
    structure[1, 0, 0] = 0.5
    edges, links = structure + structure.swapaxes(0, 2), pairs((0, 1), (1, 0)) & ~pairs()
    terms = FittedTerms.from_arrays(structure, np.eye(3), np.eye(3), edges=edges, undirected=links)
    rivals = [
        Rival("a", 0.5, pairs((0, 1))),
        Rival("b", 0.3, pairs((1, 0))),
        Rival("c", 0.2, pairs()),
    ]
    found = Disagreement.of(with_rivals(fit, rivals, terms=terms)._fitted)
    assert found.sentences(3) == [
        "Shown, but not kept by every explanation, 1 pair: rain -- river (not in #3)."
    ]


@pytest.mark.parametrize("edges", [[(0, 1)], [(0, 1), (0, 2), (1, 2)]])
def test_a_graph_that_goes_against_every_rival_says_why_it_may(fit, edges):
    rivals = [Rival("a", 0.6, pairs(*edges)), Rival("b", 0.4, pairs(*edges))]
    assert "plainer methods" in Disagreement.of(with_rivals(fit, rivals)._fitted).sentences(3)[-1]


def test_eight_rivals_and_hundreds_of_edges_take_a_few_lines(with_transition, capsys):
    rng = np.random.default_rng(0)
    graph = rng.random((60, 60)) < 0.06
    rivals = [Rival(f"{i} drivers", 1 / 8, graph ^ (rng.random((60, 60)) < 0.02)) for i in range(8)]
    _show_rivals(with_transition(0.1 * graph, rivals=rivals)._fitted)
    text = capsys.readouterr().out
    assert text.count("\n") < 17
    assert len(text) < 1300


def test_the_rivals_are_saved(averaged, tmp_path):
    save_model(averaged, path := tmp_path / "model.json")
    for loaded, rival in zip(load_model(path)._fitted.rivals, averaged._fitted.rivals, strict=True):
        assert (loaded.description, loaded.weight) == (rival.description, rival.weight)
        assert np.array_equal(loaded.pairs, rival.pairs)
    path.write_text(path.read_text().replace('"weight": 0.68', '"weight": 68'))
    with pytest.raises(InputError, match=r"rivals\[1\].weight is not between"):
        load_model(path)
