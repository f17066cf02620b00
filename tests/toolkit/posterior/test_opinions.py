"""The second opinions of plainer methods, and the other weights of the average."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from scipy.special import expit, logit

from graphem_toolkit._common.progress import silent
from graphem_toolkit._selection.posterior import averaging
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.fitter import Fitter
from graphem_toolkit._selection.posterior.graph import needless_odds
from graphem_toolkit._selection.posterior.marginals import Pairs
from graphem_toolkit._selection.posterior.opinions import second_log_odds
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.specification import Specification
from graphem_toolkit._task.making import make_task
from graphem_toolkit._task.settings import Settings

# Among six series, the first moves the second, and the third moves the fourth.
LINKED = np.zeros((6, 6))
LINKED[[1, 3], [0, 2]] = 1


def task_of(y, **settings):
    settings = Settings(noise="state", **settings)
    return make_task([y], settings, names=[*range(y.shape[1])], aside=[], known=None)


def correlated(pairs, n_rows=1006):
    """Six series with just these correlations in the sample, and none between other pairs."""
    x, wanted = np.random.default_rng(0).normal(size=(n_rows, 6)), np.eye(6)
    for (i, j), correlation in pairs.items():
        wanted[i, j] = wanted[j, i] = correlation
    return np.linalg.qr(x - x.mean(0))[0] @ np.linalg.cholesky(n_rows * wanted).T


def opinion(y, probabilities=LINKED, floor=0.0, misfit=1.0, **settings):
    task = task_of(y, **settings)
    return second_log_odds(task, [task], probabilities, floor, misfit)


@pytest.fixture(scope="module")
def clear():
    return correlated({(0, 1): 0.8, (2, 3): 0.8})


@pytest.mark.parametrize(("misfit", "doubt"), [(0, 0.3), (0.5, 0.65), (1, 1)])
def test_each_clear_opinion_is_worth_log_odds_of_seven_times_the_doubt(clear, misfit, doubt):
    """The opinions are 1 and -1, so the discriminant is twice those, times the trust of 3.5.

    The values and their changes are both clear, and the last values say nothing.
    """
    expected = 2 * np.where(LINKED + LINKED.T, 7, -7) * (1 - np.eye(6)) * doubt
    np.testing.assert_allclose(opinion(clear, misfit=misfit), expected, rtol=0.1)


def test_the_stepwise_regression_speaks_for_edges_that_leave_no_trace_in_one_row(lab):
    y = lab.data(6, {(0, 1, 1): 0.6, (2, 3, 1): 0.6, (4, 5, 1): 0.6}, 2000, memory=0)
    found = opinion(y)
    assert min(found[1, 0], found[5, 4]) > 5
    assert max(found[2, 0], found[5, 1]) < -5


@pytest.mark.parametrize(("floor", "neutral"), [(0, 7 / 1000), (0.04, 0.04)])
def test_the_opinion_turns_at_what_chance_gives_or_at_the_floor(floor, neutral):
    def of(share):
        y = correlated({(0, 1): 0.8, (2, 3): 0.8, (4, 5): np.sqrt(share)})
        return opinion(y, floor=floor)[4, 5]

    assert of(0.7 * neutral) < -1 < 1 < of(1.5 * neutral)


@pytest.mark.parametrize("pairs", [{}, {(4, 5): 0.8}])
def test_there_is_no_opinion_where_links_leave_no_trace_in_the_values(pairs):
    np.testing.assert_allclose(opinion(correlated(pairs), floor=0.1), 0, atol=0.02)


def test_there_is_no_opinion_on_one_pair_alone_or_from_too_few_rows(clear):
    assert not opinion(clear[:, :2], LINKED[:2, :2]).any()
    assert not opinion(clear[:11]).any()


def test_a_pair_counts_by_the_share_of_the_rows_that_hold_both(clear):
    y = clear.copy()
    y[:503, 0] = np.nan
    found = opinion(y, floor=0.01)
    assert found[0, 1] == pytest.approx(found[2, 3] / 2, rel=0.01)


def test_the_opinion_is_the_same_in_any_order_of_columns(clear):
    y, order = np.exp(clear[:100]), [3, 5, 0, 2, 4, 1]
    moved = np.ix_(order, order)
    np.testing.assert_allclose(opinion(y[:, order], LINKED[moved]), opinion(y)[moved])


def test_under_a_model_that_fits_the_opinions_leave_an_edge_at_a_late_lag_alone(lab, monkeypatch):
    y = lab.data(6, {(0, 1, 1): 0.6, (2, 3, 1): 0.6, (4, 5, 3): 0.17}, 600, memory=0.3)
    asked = lab.fit(y, lags=3, noise="state", average=True).edge_probabilities_[5, 4]
    monkeypatch.setattr(averaging, "second_log_odds", lambda *_: 0.0)
    alone = lab.fit(y, lags=3, noise="state", average=True).edge_probabilities_[5, 4]
    assert 0.3 < alone < 0.99
    assert asked == pytest.approx(alone, abs=0.1)


def test_a_tilt_adds_to_the_log_odds_of_a_pair_and_keeps_the_shares_of_its_ways():
    joined = np.array([[1, 0.3, 0], [0.6, 1, 0], [1, 0, 1]])
    tilted = Pairs(joined, joined / 2, joined / 4).tilted(-2 * (1 - np.eye(3)))
    p = expit(logit(0.6) - 2)
    expected = np.array([[1, p / 2, 0], [p, 1, 0], [1, 0, 1]])
    np.testing.assert_allclose(tilted, [expected, expected / 2, expected / 4])


def fitted(y, edges=(), **settings):
    task = task_of(y, **settings)
    start = Candidate.first(Specification(task, task.noises[0]))
    support = start.support.copy()
    for source, target in edges:
        support[target, 1, source] = True
    return start.holding(support).refitted()


def test_a_stretch_counts_for_a_pair_by_the_values_of_its_stiller_series():
    y = np.array([[1, 2, 3, 4, 5], [7, 7, 7, 8, 8], [1, np.nan, 2, np.nan, 3], [np.nan] * 5]).T
    expected = [[5, 2, 3, 1], [2, 2, 2, 1], [3, 2, 3, 1], [1, 1, 1, 1]]
    np.testing.assert_array_equal(averaging.say(SimpleNamespace(runs=[y[:2], y[2:]])), expected)


def edge_over_stretches(filler):
    """The vote on an edge whose source holds only the filler in the first half."""
    y = np.random.default_rng(0).normal(size=(240, 3))
    y[:120, 0] = filler
    y[1:, 1] += np.nan_to_num(y[:-1, 0])
    fit, search = fitted(y, [(0, 1)]), Fitter(SelectionOptions(average=True), silent)
    return averaging.average(search, [fit], fit.spec.task).marginals.linked.probabilities[1, 0]


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_an_edge_of_a_series_that_is_missing_or_still_for_half_the_table_is_sure(filler):
    assert edge_over_stretches(filler) > 0.98


def test_with_an_equal_say_a_stretch_in_which_a_series_is_still_would_vote_it_down(monkeypatch):
    monkeypatch.setattr(averaging, "say", lambda _: np.ones((3, 3)))
    assert edge_over_stretches(0.0) < 0.92


@pytest.mark.parametrize(("n_series", "width"), [(4, 40), (10, 16), (25, 8)])
def test_the_last_beam_is_wider_where_there_are_few_series(lab, monkeypatch, n_series, width):
    inclusion, asked = averaging.inclusion, []

    def watched(quadratic, support, widths, temperature):
        asked.append(widths[-1])
        return inclusion(quadratic, support, widths, temperature)

    monkeypatch.setattr(averaging, "inclusion", watched)
    averaging.marginals(Fitter(SelectionOptions(), silent), fitted(lab.data(n_series, {}, 100)), 0)
    assert asked == [width]


def weighed(standings, temperature=300):
    """The weights of fits to 10,000 rows. The keys are their numbers of drivers and of lags."""
    noise = SimpleNamespace(name="state", state="diagonal", measurement=None)
    common = {"noise": noise, "ordering": None, "task": SimpleNamespace(n_rows=10_000)}
    fits = [
        SimpleNamespace(key=key, spec=SimpleNamespace(n_hidden=key[0], lags=key[1], **common))
        for key in standings
    ]
    search = SimpleNamespace(standing=lambda fit: standings[fit.key], temperature=temperature)
    rivals, weights = averaging._rivals(search, fits)
    return {rival.key: weight for rival, weight in zip(rivals, weights, strict=True)}


def test_an_explanation_gains_no_weight_by_being_fitted_with_several_lags():
    weights = weighed({(0, 1): 0, (0, 4): 0, (0, 3): 50, (1, 1): 0})
    assert weights == pytest.approx({(1, 1): 1 / 2, (0, 1): 1 / 4, (0, 4): 1 / 4})


def test_only_chance_speaks_for_the_fewer_lags_of_one_explanation():
    """Odds of e are 2 + sqrt(10,000 * 4) / 2 between the lags, and 300 between explanations."""
    weights = weighed({(0, 4): 0, (0, 1): 102, (1, 1): 300})
    p = np.e / (1 + np.e)
    assert weights == pytest.approx({(0, 4): p * p, (0, 1): p * (1 - p), (1, 1): 1 - p})


def test_the_odds_that_a_pair_is_needless_are_the_likelihood_ratio_without_it(lab):
    y = lab.data(3, {(0, 1, 1): 0.07, (1, 2, 1): 0.6}, 1000, memory=0)
    y = (y - y.mean(0)) / y.std(0)
    odds = needless_odds(fitted(y, [(0, 1), (1, 2)]))
    without, within = (np.linalg.lstsq(y[:-1, j], y[1:, 1])[1].item() for j in ([1], [0, 1]))
    ratio = (within / without) ** (999 / 2)
    assert 0.001 < ratio < 0.5
    assert np.log(odds[1, 0]) == pytest.approx(np.log(ratio), rel=0.1)
    assert odds[2, 1] < 1e-30
    assert not odds[[0, 0, 1, 2], [1, 2, 2, 0]].any()


def test_a_pair_with_the_users_own_probability_is_never_called_needless(lab):
    fit = fitted(lab.data(2, {}, 200), [(0, 1), (1, 0)])
    task = attrs.evolve(fit.spec.task, edge_priors=np.array([[np.nan, np.nan], [0.9, np.nan]]))
    odds = needless_odds(fit.respecified(task=task).refitted())
    assert odds[1, 0] == 0 < odds[0, 1]


def test_a_lagged_term_that_is_not_shown_does_not_speak_for_its_pair(lab):
    fit = fitted(lab.data(2, {(0, 1, 1): 0.6}, 500), [(0, 1)])
    fit = fit.respecified(task=fit.spec.task.with_lags(2))
    fit = fit.holding(fit.support | (np.arange(12) == 10).reshape(2, 3, 2)).refitted()
    first_lag = (np.arange(8) == 4).reshape(2, 2, 2)
    assert needless_odds(fit)[1, 0] < 1e-20 < needless_odds(fit, first_lag)[1, 0]
