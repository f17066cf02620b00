"""Whether the runs differ at all, and whether they fall into subgroups."""

import numpy as np
from scipy.special import entr, logsumexp

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.scores import DOUBT, SLAB, Scores, Sums, log_factor, sparse_evidence
from graphem_toolkit._terms.table import Indices

# Beforehand, this share of the runs' terms are edges of their own, or this share of the terms vary
# from run to run by one of these standard deviations.
_OWN_RATE, _VARYING_RATE, _SPREADS = 0.01, 0.05, (0.1, 0.3)
# Fewer runs than this, or a smaller share of them, are outliers and no subgroup.
_FEWEST_RUNS, _LEAST_SHARE = 3, 0.1
# Cuts between runs are tried at no more places than this, since each two of them are tried.
_MOST_PLACES = 500


def runs_differ(scores: Scores, runs: Indices) -> bool:
    """A score test. The two halves of each run show how much its scores vary without cause."""
    sizes = np.bincount(runs)
    later = np.arange(len(runs)) >= (np.cumsum(sizes) - sizes // 2)[runs]
    U, V = scores.sums(np.r_[2 * runs + later])
    if len(U) % 2:  # the last run has a single row
        U, V = np.vstack([U, 0 * U[:1]]), np.vstack([V, 0 * V[:1]])
    dispersion = scores.dispersion(Sums(U[::2], V[::2]), Sums(U[1::2], V[1::2]))
    U, V = ((each[::2] + each[1::2]) / dispersion for each in (U, V))
    evidence = [sparse_evidence(log_factor(U, V, SLAB**2).ravel(), _OWN_RATE)]
    for spread in _SPREADS:
        # The common weight was fitted to the same runs, which gives back one Occam factor.
        spent = np.log(V.sum(0) / (V / (1 + V * spread**2)).sum(0)) / 2
        evidence.append(sparse_evidence(log_factor(U, V, spread**2).sum(0) + spent, _VARYING_RATE))
    return bool(logsumexp(evidence) - np.log(len(evidence)) > DOUBT)


def groups_differ(scores: Scores, runs: Indices, groups: Indices) -> bool:
    """A score test for the groups of the runs. Those within a group show how much scores vary."""
    U, V = scores.sums(runs)
    members = np.eye(groups.max() + 1)[groups].T
    totals, information = members @ U, members @ V
    within = U - V * (totals / information)[groups]
    dispersion = np.maximum(np.sum(within**2, 0) / V.sum(0) / (1 - len(members) / len(U)), 1)
    factors = log_factor(totals / dispersion, information / dispersion, SLAB**2).sum(0)
    return bool(sparse_evidence(factors, _VARYING_RATE) > DOUBT)


def subgroups(scores: Array, information: Array) -> Indices:
    """Each run's subgroup, numbered in order of appearance, from (n_runs, n_terms) scores."""
    labels, left = np.zeros(len(scores), np.intp), [np.arange(len(scores))]
    fewest = max(_FEWEST_RUNS, int(_LEAST_SHARE * len(scores)))
    while left:
        runs = left.pop()
        if (second := _split(scores[runs], information[runs], fewest)) is not None:
            labels[runs[second]] = labels.max() + 1
            left += [runs[second], runs[~second]]
    return np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))[labels]


def _split(scores: Array, information: Array, fewest: int) -> Mask | None:
    """Cut the first principal component of the terms that vary, if it has separate modes.

    The test is the integrated completed likelihood (Biernacki, Celeux and Govaert, 2000). Unlike
    the likelihood of a mixture, it is not raised by a single mode that is skewed or flat. Three
    modes in a row look flat to one cut, so if that fails two are tried, and the first is made.
    """
    if (n := len(scores)) < 2 * fewest:
        return None
    information = information + 1e-9
    z = (scores - information * scores.sum(0) / information.sum(0)) / np.sqrt(information)
    # What fewer runs share than would make a subgroup is an edge of their own, and does not count.
    excess = np.minimum(z**2, np.sort(z**2, 0)[-fewest]).mean(0) - 1
    if not (varying := excess > 3 * np.sqrt(2 / n)).any():
        return None
    # These are the posterior means of the departures, so long and short runs of one kind lie near.
    excess, relative = excess[varying], (information / information.mean(0))[:, varying]
    z = z[:, varying] * np.sqrt(relative) * excess / (1 + excess * relative)
    component = np.linalg.svd(z - z.mean(0), full_matrices=False)[0][:, 0]
    order, places = np.argsort(component), np.arange(fewest, n - fewest + 1, 1 + n // _MOST_PLACES)
    first, second = np.meshgrid(places, np.r_[places, n])
    ends = np.array([0 * first, first, second, 0 * first + n])[:, second - first >= fewest]
    sizes, sums = np.diff(ends, axis=0), np.diff(np.r_[0, component[order].cumsum()][ends], axis=0)
    explained = np.sum(sums**2 / sizes.clip(1), 0)
    gains = -n / 2 * np.log1p(1e-12 - explained) - n * entr(sizes / n).sum(0)
    gains -= np.log(n) * (sizes[2] > 0)
    # The component was picked among the terms that vary, any of which may have two modes by chance.
    clear = gains > np.log(n * varying.sum()) + DOUBT / 2
    best = np.lexsort([gains, sizes[2] == 0, clear])[-1]
    return np.isin(np.arange(n), order[ends[1, best] :]) if clear[best] else None
