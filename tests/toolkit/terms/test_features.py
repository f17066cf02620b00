"""What a term plugin adds to a straight line."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphem_core import PluginError
from graphem_toolkit._terms.features import Feature

Y = np.random.default_rng(0).gamma(2, 3, size=(300, 2))


def fitted(features, runs=(Y[:100], Y[100:])):
    return Feature.fit("mine", SimpleNamespace(features=features), (1,), runs)


def test_the_columns_are_orthonormal_and_span_what_a_line_lacks():
    values = fitted(lambda x: np.c_[1e9 * x**2, x**2 + x, 1e-9 * np.abs(x), 3 + 0 * x]).values(Y)
    x = (Y[:, 1] - Y[:, 1].mean()) / Y[:, 1].std()
    whole = np.c_[np.ones(300), x, values]
    assert_allclose(whole.T @ whole / 300, np.eye(4), atol=1e-10)
    assert_allclose(whole @ (whole.T @ np.abs(x)) / 300, np.abs(x), atol=1e-10)


@pytest.mark.parametrize("source", [Y[:, 1] > 5, np.ones(300), np.full(300, np.nan)])
def test_a_source_with_at_most_two_values_has_no_curve(source):
    run = np.c_[source, source] * 1.0
    assert fitted(lambda x: x[:, None] ** 2, [run]).values(run).shape == (300, 0)


def test_a_gap_gives_zeros_and_values_beyond_the_data_go_on_straight_until_they_stop():
    feature, top, width = fitted(lambda x: np.abs(x)[:, None]), Y[:, 1].max(), np.ptp(Y[:, 1])
    x = np.array([np.nan, top - 1, top, top + 1, top + width, 1e300])
    gap, before, end, after, last, far = feature.at(x[:, None])[:, 0]
    assert_allclose([gap, after - end, last - end], np.array([0, 1, width]) * (end - before))
    assert_array_equal(far, last)


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (lambda x: 1 / 0, "raised ZeroDivisionError"),
        (np.abs, r"shape \(300,\)"),
        (lambda x: x[1:, None], r"shape \(299, 1\)"),
        (lambda x: 1j * x[:, None], "complex"),
        (lambda x: np.where(x > 0, x, np.nan)[:, None], "NaN or infinity at x = -"),
    ],
)
def test_a_broken_plugin_is_named(features, message):
    with pytest.raises(PluginError, match=f"'mine' .*{message}"):
        fitted(features)
