"""Terms that differ at a lag that the pooled graph does not use.

A weight that flips its sign cancels in the pooled fit, which then says nothing of its lag. Once the
contexts are known, a score test of each pair at each lag finds it.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from graphem_core._checks import Mask
from graphem_toolkit._contexts.scores import DOUBT, SLAB, Scores, log_factor, prepared, summed
from graphem_toolkit._contexts.structural import Structural
from graphem_toolkit._contexts.study import Comparisons
from graphem_toolkit._selection import Choice
from graphem_toolkit._terms.table import Indices

# Lags are tried up to this one, or up to the last of the pooled fit.
_LAST_LAG = 3


def further_terms(
    system: Structural,
    choice: Choice,
    scores: Scores,
    contexts: Indices,
    options: Comparisons,
    dispersion: float,
) -> Mask:
    """(N, p + 1, N). For each pair, the lag that differs most, if that is clear and not yet free.

    The last of the p lags is that of the pooled fit, or the last that any such term needs.
    """
    task, p, S, N = system.task, choice.model.n_lags, choice.model.n_states, len(scores.free)
    # A long delay must stay beyond the lags of the state.
    last = min([max(p, _LAST_LAG), *(choice.terms.delays["lag"] - 1)])
    last = max(last, p) if options.chooses_lags else p
    x = prepared(system, system.smoothed.states[:, :N])
    evidence = np.full((N, last + 1, N), -np.inf)
    for lag in range(int(not options.same_step), last + 1):
        sources = np.roll(x, lag, 0) * (np.roll(system.runs, lag) == system.runs)[:, None]
        U, V = summed(scores.shocks, sources, contexts, task.allowed[:, :N])
        factors = log_factor(U / dispersion, V / dispersion, SLAB**2).sum(0)
        evidence[:, lag][task.allowed[:, :N]] = factors

    found = (evidence == evidence.max(1, keepdims=True)) & (evidence > np.log(N * N * last) + DOUBT)
    lags, sources = np.divmod(scores.columns, S)
    found[:, lags, sources] &= ~scores.free
    found[range(N), :, range(N)] = False
    # The likelihood holds only while the links inside a step form no cycle. The clearest go first.
    links = system.pooled.weights[:N, :N] != 0
    for target, source in np.argwhere(found[:, 0])[np.argsort(-evidence[:, 0][found[:, 0]])]:
        found[target, 0, source] = target not in breadth_first_order(links, source)[0]
        links[target, source] |= found[target, 0, source]
    return np.asarray(found[:, : max([p, *np.nonzero(found)[1]]) + 1])
