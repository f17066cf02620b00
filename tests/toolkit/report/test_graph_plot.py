import itertools

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from graphem_toolkit import GraphEM
from graphem_toolkit.plots import plot_graph

BLUE, ORANGE = "#0072b2", "#d55e00"


def random_transition(n_nodes, n_edges, seed=0):
    rng = np.random.default_rng(seed)
    transition = 0.3 * np.eye(n_nodes)
    places = rng.permutation(np.flatnonzero(transition == 0))[:n_edges]
    transition.flat[places] = rng.uniform(-0.3, 0.3, n_edges)
    return transition


def drawn(estimator, **options):
    ax = Figure(figsize=(10, 10.8)).add_axes((0, 0, 1, 1))
    plot_graph(estimator, ax=ax, **options).figure.draw_without_rendering()
    return ax


def names_in(ax):
    return [text for text in ax.texts if (text.get_gid() or "").startswith("node")]


def arrows_in(ax):
    """Find each arrow's ends from the picture: the names nearest to its tail and its tip."""

    def nearest(point):
        distances = [np.hypot(*(point - text.get_position())) for text in names_in(ax)]
        return names_in(ax)[np.argmin(distances)].get_text()

    parts = [patch for patch in ax.patches if patch.get_gid().startswith("edge")]
    return {
        (nearest(line.get_path().vertices[0]), nearest(head.get_xy()[0])): line
        for line, head in zip(parts[::2], parts[1::2], strict=True)
    }


def outline(text):
    """The text's box, turned as the text is, where `get_window_extent` gives an upright one."""
    angle, anchor = text.get_rotation(), text.axes.transData.transform(text.get_position())
    text.set_rotation(0)
    box = text.get_window_extent()
    text.set_rotation(angle)
    turn = Affine2D().rotate_deg_around(*anchor, angle)
    return Path(turn.transform(box.corners()[[0, 1, 3, 2, 0]]))


def test_arrows_run_from_source_to_target_in_the_colour_of_their_sign(fit):
    colours = {ends: to_hex(line.get_edgecolor()) for ends, line in arrows_in(drawn(fit)).items()}
    assert colours == {("rain", "river"): BLUE, ("rain", "sales"): ORANGE}


def test_widths_follow_the_standardised_weights_not_the_raw_ones(fit, weather):
    arrows, sd = arrows_in(drawn(fit)), weather.std()
    ratio = arrows["rain", "river"].get_linewidth() / arrows["rain", "sales"].get_linewidth()
    river, sales = fit.transition_[1:, 0]
    assert ratio == pytest.approx(abs(river / sd["river"] / (sales / sd["sales"])), rel=1e-3)


def test_later_lags_are_dashed(with_transition):
    transition = np.zeros((3, 6))
    transition[1, 0], transition[2, 3 + 1] = 0.5, 0.5
    ax = drawn(with_transition(transition))
    assert arrows_in(ax)["0", "1"].get_linestyle() == "solid"
    assert arrows_in(ax)["1", "2"].get_linestyle() != "solid"
    assert "lag 2" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("name", ["s{}", "Northern hall, sensor number {}"])
@pytest.mark.parametrize(
    ("n_nodes", "n_edges"), [(1, 0), (2, 2), (5, 0), (5, 20), (14, 15), (25, 90), (100, 130)]
)
def test_names_overlap_neither_each_other_nor_the_border(with_transition, n_nodes, n_edges, name):
    names = [name.format(j) for j in range(n_nodes)]
    ax = drawn(with_transition(random_transition(n_nodes, n_edges), names))
    outlines = [outline(text) for text in names_in(ax)]
    assert len(outlines) >= 0.9 * n_nodes
    assert min(text.get_fontsize() for text in names_in(ax)) >= 7.5
    assert all(ax.bbox.count_contains(path.vertices) == 5 for path in outlines)
    assert not any(a.intersects_path(b) for a, b in itertools.combinations(outlines, 2))


@pytest.mark.parametrize(("n_nodes", "n_edges"), [(9, 14), (25, 40), (100, 150)])
def test_no_arrow_passes_behind_a_name(with_transition, n_nodes, n_edges):
    names = [f"gene{j}" for j in range(n_nodes)]
    ax = drawn(with_transition(random_transition(n_nodes, n_edges), names))
    boxes = [text.get_window_extent() for text in names_in(ax)]
    lines = [patch for patch in ax.patches if patch.get_gid().endswith("lag1")]
    assert len(lines) == n_edges
    for line in lines:
        points = ax.transData.transform(line.get_path().interpolated(5).vertices)
        assert not any(box.count_contains(points) for box in boxes)


def test_a_limit_keeps_the_strongest_edges_and_says_so(with_transition):
    transition = np.array([[0.9, 0.1, 0], [0, 0.9, -0.5], [0.3, 0, 0.9]])
    ax = drawn(with_transition(transition), max_edges=2)
    assert set(arrows_in(ax)) == {("2", "1"), ("0", "2")}
    assert "The 2 strongest of 3 edges" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("n_nodes", [4, 40])
def test_a_graph_with_no_edges_says_so(with_transition, n_nodes):
    ax = drawn(with_transition(0.5 * np.eye(n_nodes)))
    assert "No edges between series" in [text.get_text() for text in ax.texts]


def test_long_names_are_cut_to_where_they_differ(with_transition):
    names = [f"Temperature of the {side} hall, in degrees Celsius" for side in ("north", "south")]
    north, south = (text.get_text() for text in names_in(drawn(with_transition(np.eye(2), names))))
    assert "north" in north
    assert "south" in south


@pytest.mark.parametrize("size", [(0.5, 0.5), (12, 1), (1, 12)])
def test_a_cramped_axes_still_gets_a_picture(with_transition, size):
    ax = Figure(figsize=size).subplots()
    plot_graph(with_transition(random_transition(6, 5)), ax=ax).figure.draw_without_rendering()
    assert len(names_in(ax)) == 6


def test_a_pair_has_the_sign_of_its_first_strong_lag():
    x, noise = np.random.default_rng(0).normal(size=(2, 600))
    y = np.c_[x, noise + 0.6 * np.roll(x, 1) - 0.8 * np.roll(x, 2)]
    arrows = arrows_in(drawn(GraphEM(penalty="spike-slab", lags=2).fit(y)))
    assert {ends: to_hex(line.get_edgecolor()) for ends, line in arrows.items()} == {
        ("0", "1"): BLUE
    }
