import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from graphem_toolkit._report._picture import Axis, Line, Picture, signed_colour
from graphem_toolkit._report._residuals import _chance_if_normal
from graphem_toolkit._report._svg import svg


def drawn(x, y, across=None, up=None):
    """The line's points in a frame of 300 by 100, and where each text is."""
    picture = Picture([Line(x, y, gid="line")], (across or Axis(), up or Axis()))
    root = ElementTree.fromstring(svg(picture, (300, 100)))
    path = root.find("path[@class='line']").get("d")
    texts = {text.text: float(text.get("x")) for text in root.iter("text")}
    return np.array(re.findall(r"-?[\d.]+", path), float).reshape(-1, 2), texts, path


def test_points_lie_where_the_axes_say_with_y_upwards():
    points, texts, _ = drawn([100, 10], [0, 3], Axis("", (100, 1), "log"), Axis("", (0, 4)))
    np.testing.assert_allclose(points, [[0, 100], [150, 25]])
    assert texts["10"] == 150


@pytest.mark.parametrize(
    ("start", "tick", "end", "label"),
    [
        ("1959-07", "1980", "2009-07", "1980"),
        ("1650-03", "1700", "1950-01", "1700"),
        ("2020-01-15", "2020-04", "2021-01-01", "2020-04"),
        ("2020-01-01", "2020-01-03", "2020-01-05", "2020-01-03"),
        ("2020-01-01T01", "2020-01-01T12", "2020-01-01T23", "01-01 12:00"),
        ("2020-01-01T00:00:01", "2020-01-01T00:00:15", "2020-01-01T00:00:40", "00:00:15"),
    ],
)
def test_a_date_is_labelled_where_it_is(start, tick, end, label):
    points, texts, _ = drawn(np.array([start, tick, end], "M8[s]"), [0, 1, 2], Axis(scale="dates"))
    assert texts[label] == pytest.approx(points[1, 0], abs=0.1)


@pytest.mark.parametrize("y", [[0, 0], [1e9, 1e9 + 3], [1e-30, 3e-30], [1, 1 + 1e-15], [0, 1e300]])
def test_any_range_of_values_stays_in_the_frame_and_has_ticks(y):
    points, texts, _ = drawn([0, 1], y, Axis(names=["a", "b"]))
    assert ((points[:, 1] >= 0) & (points[:, 1] <= 100)).all()
    assert len(texts) >= 4


def test_a_long_line_is_thinned_but_keeps_a_spike():
    y = np.zeros(100_000)
    y[31_416] = 1
    points, _, _ = drawn(np.arange(len(y)), y, up=Axis("", (0, 1)))
    assert len(points) <= 600
    assert points[:, 1].min() == 0


def test_a_line_breaks_at_a_gap():
    assert drawn(range(5), [0, 1, np.nan, 1, 0])[2].count("M") == 2


def test_the_heat_map_runs_from_orange_to_blue():
    assert (signed_colour(-1), signed_colour(1)) == ("#d55e00", "#0072b2")


@pytest.mark.parametrize("n", [30, 2000])
def test_the_test_of_normality_is_uniform_on_normal_errors(n):
    errors = np.random.default_rng(0).normal(size=(400, n))
    assert stats.kstest([_chance_if_normal(one) for one in errors], "uniform").pvalue > 0.01
