"""The limits on the work: which rows a sketch keeps, which gaps it fills, and the lags tried."""

from types import SimpleNamespace

import numpy as np
import pytest

from graphem_toolkit._common.progress import silent
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.search import Search
from graphem_toolkit._selection.posterior.sketch import to_compare, to_judge
from graphem_toolkit._selection.posterior.specification import Specification
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings

OPTIONS = SelectionOptions(min_share=None)


def table(n_rows, gaps=slice(0), n_series=2):
    """Each series counts the rows, so a line across a gap restores it. The first has the gaps."""
    y = np.tile(np.arange(n_rows, dtype=float)[:, None], n_series)
    y[gaps, 0] = np.nan
    return y


def task_of(y, aside=(), noise="state"):
    names = [*range(y.shape[1])]
    return make_task([y], Settings(noise=noise), names=names, aside=aside, known=None)


@pytest.mark.parametrize(
    ("n_rows", "compared", "judged"),
    [(10_000, 10_000, 10_000), (15_000, 5_000, 15_000), (60_000, 5_000, 20_000)],
)
def test_a_long_table_is_thinned_more_to_compare_models_than_to_judge_edges(
    n_rows, compared, judged
):
    task = task_of(table(n_rows))
    assert (to_compare(task, OPTIONS).n_rows, to_judge(task, OPTIONS).n_rows) == (compared, judged)


def test_the_pieces_are_spread_over_the_table():
    pieces = [run[:, 0] for run in to_compare(task_of(table(15_000)), OPTIONS).runs]
    np.testing.assert_array_equal(pieces, 3000 * np.arange(5)[:, None] + np.arange(1000))


def test_every_row_is_kept_if_the_weakest_links_are_wanted():
    task = task_of(table(15_000))
    assert to_compare(task, SelectionOptions(min_share=0)) is task


def gaps(n_gaps, length):
    """Gaps in 1000 rows, with one value between each and the next."""
    return (1 + (length + 1) * np.arange(n_gaps)[:, None] + np.arange(length)).ravel()


@pytest.mark.parametrize(
    ("missing", "to_compare_fills", "to_judge_fills"),
    [
        pytest.param(gaps(50, 1), True, True, id="few short gaps"),
        pytest.param(gaps(51, 1), False, False, id="too many short gaps"),
        pytest.param(gaps(3, 20), False, False, id="the longest short gaps"),
        pytest.param(gaps(3, 21), True, False, id="the shortest long gaps"),
        pytest.param(gaps(1, 50), True, True, id="few rows in a long gap"),
        pytest.param(gaps(1, 333), True, False, id="a third in a long gap"),
        pytest.param(gaps(1, 334), False, False, id="more than a third"),
    ],
)
def test_gaps_are_filled_only_within_the_limits(missing, to_compare_fills, to_judge_fills):
    task = task_of(table(1000, missing))
    for sketch, fills in [(to_compare, to_compare_fills), (to_judge, to_judge_fills)]:
        expected = table(1000) if fills else table(1000, missing)
        np.testing.assert_allclose(sketch(task, OPTIONS).runs[0], expected)
    np.testing.assert_array_equal(task.runs[0], table(1000, missing))


def test_the_gaps_of_a_column_that_is_set_aside_do_not_count():
    y = table(1000, gaps(400, 1))
    y[500, 1] = np.nan
    assert to_judge(task_of(y, aside=[0]), OPTIONS).complete


@pytest.mark.parametrize(
    ("noise", "missing", "lags"),
    [
        ("state+measurement", [5], 12),
        ("state+shared-measurement", [5], 4),
        ("state+shared-measurement", [], 60),
    ],
)
def test_shared_measurement_noise_is_tried_with_fewer_lags_if_there_are_gaps(noise, missing, lags):
    """1000 rows may have (2e9 / 1000)^(1/3) = 126 states, or 40 at 30 times the cost."""
    task = task_of(table(1000, missing, n_series=10), noise=noise)
    candidate = SimpleNamespace(spec=Specification(task, task.noises[0]))
    assert Search(OPTIONS, silent)._affordable_lags(candidate) == lags
