"""The information criterion that compares candidates, and the weights that it gives them."""

import numpy as np
from scipy.special import betaln, gammaln, xlogy

from graphem_core._checks import remembered
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._terms.table import CROSS, EXOGENOUS, OWN

# No model is exactly right, so a difference of this much deviance a row is worth only odds of e.
_MISFIT = 0.03
# The difference between two wrong models also varies by chance with the root of the rows (Vuong,
# 1989), and more so the more lags they fit. In a short table this many times that root counts more.
# Lags count up to the second number, since whether a fit takes yet more is itself down to chance.
_CHANCE, _MANY_LAGS = 0.5, 4
# Before the data, one hidden driver is expected among this many series.
_SERIES_A_DRIVER = 50
# A driver that acts at many lags can mimic any graph of smooth series, as that many factors could.
# These are the prior odds of each lag from 2. One in the measurements alone needs lags 0 and 1.
_FURTHER_LAG = 1 / 3
# Under measurement noise a series' state is hidden too. If it moves this many others within a
# step, it does all that a hidden driver does, and has the prior of one.
_DRIVEN = 4


def criterion(candidate: Candidate, floor: float) -> float:
    """An extended BIC (Chen and Chen, 2008), in units of deviance. Lower is better.

    To twice the loss it adds ``log(1 + K / 10)`` for each weight, minus twice the log prior of the
    support, and ``floor * K`` for each pair and each loading, which must explain that share.
    """
    return remembered(candidate.memo, ("criterion", floor), lambda: _criterion(candidate, floor))


def _criterion(candidate: Candidate, floor: float) -> float:
    spec, terms, K = candidate.spec, candidate.spec.terms, candidate.spec.task.n_rows
    free = candidate.support & ~terms.required
    n_weights = free.sum() + spec.n_hidden * spec.n_series
    n_floors = terms.by_pair(free & (terms.kinds == CROSS)).sum() + _n_loadings(candidate, floor)
    penalty = n_weights * np.log1p(K / 10) - 2 * _log_prior(candidate) + n_floors * floor * K
    return float(2 * candidate.fitted.loss_history[-1] + penalty + spec.task.noise_cost(spec.noise))


def _log_prior(candidate: Candidate) -> float:
    """Each size of graph is as likely as any other, and each pair then chooses its lags.

    The terms of a series' own past and of the drivers are beta-binomial at each lag.
    """
    terms = candidate.spec.terms
    free, odds = candidate.support & ~terms.required, terms.prior_log_odds
    linked = terms.by_pair(cross := free & (terms.kinds == CROSS))
    n_pairs, n_possible = (linked & np.isnan(odds)).sum(), terms.by_pair(terms.optional).sum()
    total = (
        gammaln(n_pairs + 1) - xlogy(n_pairs, n_possible) + odds[linked & np.isfinite(odds)].sum()
    )
    total -= xlogy(cross.sum(), candidate.spec.lags)
    for kind in (OWN, EXOGENOUS):
        places = terms.allowed & ~terms.required & (terms.kinds == kind)
        n, k, imagined = places.sum((0, 2)), (places & free).sum((0, 2)), terms.imagined_counts
        total += np.sum(betaln(k + imagined, n - k + 1) - betaln(imagined, 1))
    return float(total)


def _n_loadings(candidate: Candidate, floor: float) -> float:
    """The pairs of a driver and a series. One that explains less than the floor counts in part."""
    N, hidden, shocks = candidate.spec.n_series, candidate.spec.hidden, np.diagonal(candidate.Q)
    if not (candidate.spec.n_hidden and floor):
        return 0.0
    noise = shocks[:N] + np.diagonal(candidate.R)
    shares = np.sum(candidate.weights[:N, :, hidden] ** 2, 1) * shocks[hidden] / noise[:, None]
    return float(np.minimum(shares / floor, 1).sum())


def log_prior_of_drivers(candidate: Candidate) -> float:
    """That of its hidden drivers and of their lags, up to a constant."""
    N = candidate.spec.n_series
    reach = candidate.support[:N, 0, :N].sum(0) * candidate.R.any()
    n_hidden = candidate.spec.n_hidden + np.sum(reach >= _DRIVEN)
    n_lags = candidate.support[:N, 2:, candidate.spec.hidden].any(0).sum()
    return float(n_hidden * np.log(N / (N + _SERIES_A_DRIVER)) + n_lags * np.log(_FURTHER_LAG))


def temperature(n_rows: int, n_lags: int, *, nested: bool = False) -> float:
    """What is worth odds of e in the criterion: ``2 + max(0.03 K, sqrt(K min(p, 4)) / 2)``.

    That makes the rivals' weights a coarsened posterior (Miller and Dunson, 2019). Between
    `nested` models only chance counts.
    """
    chance = _CHANCE * np.sqrt(n_rows * min(n_lags, _MANY_LAGS))
    return float(2 + max(0 if nested else _MISFIT * n_rows, chance))
