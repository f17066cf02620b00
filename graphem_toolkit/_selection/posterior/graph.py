"""From the averaged posterior to one model that holds the graph."""

from collections import deque
from typing import Any, NamedTuple

import attrs
import numpy as np

from graphem_core import FitResult, NumericalError
from graphem_core._checks import Array, Mask
from graphem_priors import Range
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.linear_view import LinearView
from graphem_toolkit._selection.posterior.marginals import ARROW, Marginals, probable
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.ordering import order_holding
from graphem_toolkit._selection.posterior.penalised import permitted_reverse
from graphem_toolkit._selection.posterior.pruning import prune
from graphem_toolkit._selection.posterior.quadratic import expand
from graphem_toolkit._selection.posterior.specification import Ordering
from graphem_toolkit._selection.stability import shrunk
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.table import Indices, TermTable

# Beside a link without direction, a lagged weight must keep this z-score either way round.
_CLEAR_Z = 3.0


class Graph(NamedTuple):
    """A fit, and what is shown of it. The arrays are (N, N) unless they say otherwise."""

    fit: Candidate
    edges: Array  # (N, lags from 0, N); a link without direction has a weight each way
    undirected: Mask
    stand_ins: Mask  # (N, p, N): fitted, and not shown
    echoes: Mask
    probabilities: Array


def fit_graph(
    typical: Candidate,
    task: Task,
    marginals: Marginals,
    probabilities: Array,
    options: SelectionOptions,
) -> Graph:
    """Keep the probable pairs, and fit them to all of `task` with the noise and drivers given."""
    N, table = typical.spec.n_series, typical.spec.terms
    optional = table.by_pair(table.optional)[:N, :N]
    large = marginals.shares >= options.least_share
    kept = probable(probabilities, optional & large, options.fdr) & (large | ~optional)
    echoes = (marginals.echoes > 0.5) & large & ~kept
    chosen = _likely_terms(table, marginals, kept | echoes)
    fit = _holding(typical, task, chosen, marginals.edges.direction)
    # EM is slow where much is unseen, and its steps are several times quicker on the sketch.
    sketch = typical.spec.task.with_lags(fit.spec.lags)
    if sketch.runs is not task.runs and (fit.R.any() or fit.spec.n_hidden):
        fit = _converged(fit.respecified(task=sketch)).respecified(task=fit.spec.task)
    fit = _converged(fit)
    # A feature goes with the linear term beside it, if a prior sets that one to zero.
    if (orphans := fit.support & table.nonlinear & ~table.beside(fit.nonzero)).any():
        fit = _converged(fit.holding(fit.support & ~orphans))
    fit = _normalised(_stabilised(fit) if options.stable else fit)

    edges = LinearView(fit).weights[:N, :, :N] * ~echoes[:, None]
    unknown = (edges[:, 0] != 0) & (marginals.edges.direction <= ARROW)
    reverse = permitted_reverse(fit, _reverse_weights(fit, unknown))
    either_way = reverse != 0
    edges[:, 1 : fit.spec.lags + 1] *= ~(stand_ins := _stand_ins(fit, either_way.T))
    edges[:, 0] += reverse
    # Whatever the rivals said, the user's priors have the last word.
    overruled = ((kept | unknown.T) & ~edges.any(1)) | ~table.allowed[:N, :, :N].any(1)
    undirected = either_way | either_way.T
    return Graph(fit, edges, undirected, stand_ins, echoes, probabilities * ~overruled)


def needless_odds(fit: Candidate, stand_ins: Mask | bool = False) -> Array:
    """(N, N). The likelihood ratio of the fit without each of its pairs, ``exp(-Wald / 2)``.

    Rivals may each link two series for a reason of their own. The pair is then likely on average,
    but must not be called sure if the model that is shown can do without it. The `stand_ins`, which
    are not shown, do not speak for their pair.
    """
    N, quadratic = fit.spec.n_series, expand(fit).by_features()
    support = fit.support.copy()
    support[:N, 1:, :N] &= ~np.asarray(stand_ins)
    shares = prune(quadratic, support, 0.0).shares[:N, :N]
    # A link without direction is fitted one way, and speaks for the other way too.
    wald = quadratic.n_rows * shares / (1 - shares) + (quadratic.z**2 * fit.support)[:N, 0, :N].T
    judged = (wald > 0) & np.isnan(quadratic.terms.prior_log_odds[:N, :N])
    return np.asarray(judged * np.exp(-wald / 2))


def _converged(start: Candidate) -> Candidate:
    """Run EM to its end. If it heads for a model that explodes in a gap, stop before that."""
    steps: deque[FitResult] = deque(maxlen=1)
    try:
        return start.refitted(callback=steps.append)
    except NumericalError as error:
        A = start.spec.terms.flat(start.weights)
        fit = start.ending_at(steps[-1]) if steps else start.refitted([Range(A, A)], solver="auto")
        message = f"stopped early, because in the next step {error}"
        return attrs.evolve(fit, fit=attrs.evolve(fit.fitted, converged=False, message=message))


def _likely_terms(table: TermTable, marginals: Marginals, pairs: Mask) -> Mask:
    """Each of these pairs' likeliest term, and those that are more than half as likely.

    Terms that need no such pair, like a series' own lags, are judged alone. The result has the
    shape of `marginals.terms`.
    """
    N, either_way = table.n_series, marginals.terms
    sources = table.sources[: either_way.shape[2]]
    chances = either_way.copy()
    chances[:, 0, :N] *= marginals.edges.direction >= 1 - ARROW

    def of_pair(values: Array | Mask, series: Indices = sources) -> Any:
        return np.pad(values, [(0, 0), (0, len(sources))])[:N, None, series]

    likeliest = (chances == of_pair(table.by_pair(chances))) & (chances > 0)
    likely = likeliest | (chances > of_pair(table.by_pair(either_way)) / 2)
    optional, partners = table.by_pair(table.optional), table.partners[: len(sources)]
    partnered = of_pair(pairs, partners) | ~of_pair(optional, partners)
    return np.asarray(
        np.where(of_pair(optional), of_pair(pairs) & likely, chances > 0.5) & partnered
    )


def _holding(typical: Candidate, task: Task, chosen: Mask, direction: Array) -> Candidate:
    """A start for `task` that holds the chosen terms, and the drivers of the typical fit."""
    spec, chosen = typical.spec, chosen.copy()
    N, ordering = spec.n_series, None
    if (links := chosen[:, 0, :N] | chosen[:, 0, :N].T).any():
        # A link is fitted its likelier way. On a tie, the typical fit or the shocks' sizes decide.
        usual = spec.ordering.permitted if spec.ordering else order_holding(spec, 0 * direction)
        strengths = links * (direction + 1e-9 * usual)
        permitted = order_holding(spec, np.where(strengths >= strengths.T, strengths, 0))
        ordering, chosen[:, 0, :N] = Ordering(permitted, direction), links & permitted
    lags = max(task.start.n_lags, _last_lag(chosen), _last_lag(typical.support[..., spec.hidden]))
    task = task.with_features(spec.task.features).with_lags(lags)
    start = typical.respecified(chosen[:, : lags + 1], task=task, ordering=ordering)
    return start.holding(start.support)


def _last_lag(terms: Mask) -> int:
    return int(np.nonzero(terms)[1].max(initial=0))


def _reverse_weights(fit: Candidate, links: Mask) -> Array:
    """The weights that these links would have the other way round, each at its new place.

    If y = b x + e, where x and e have variances u and v, the slope of x on y is b u / (b^2 u + v).
    """
    N = len(links)
    b, shocks = fit.weights[:N, 0, :N] * links, np.diagonal(fit.Q)[:N]
    return np.asarray((b * shocks / (b**2 * shocks + shocks[:, None])).T)


def _stand_ins(fit: Candidate, links: Mask) -> Mask:
    """(N, p, N). The lagged terms beside these links that only make up for the direction fitted.

    With a link b turned round, a lagged weight a becomes a + b m, where m is the source's weight
    on its own past. It must keep its sign, and stand clear of zero.
    """
    N, table = len(links), fit.spec.terms
    if not links.any():
        return np.zeros((N, fit.spec.lags, N), bool)
    b, a, shocks = fit.weights[:N, 0, :N], fit.weights[:N, 1:, :N], np.diagonal(fit.Q)[:N]
    turned = a + b[:, None] * np.einsum("jlj->lj", a)
    widening = np.sqrt(1 + b**2 * shocks / shocks[:, None])[:, None]
    z = expand(fit).z[:N, 1:, :N] * turned / (np.where(a == 0, np.inf, a) * widening)
    holds = (np.abs(z) >= _CLEAR_Z) & (turned * a > 0)
    needed = table.completed(fit.support & table.nonlinear) | table.required
    return np.asarray(links[:, None] & ~holds & ~needed[:N, 1:, :N])


def _stabilised(fit: Candidate) -> Candidate:
    table, radius = fit.spec.terms, fit.reduced_form.spectral_radius
    lags = table.flat(np.arange(fit.spec.lags + 1)[:, None])
    A = shrunk(fit.fitted.model.transition, lags, radius, fit.spec.priors(fit.support))
    return fit if A is None else _with_weights_held(attrs.evolve(fit, weights=table.whole(A)))


def _normalised(fit: Candidate) -> Candidate:
    """The same model with hidden drivers of variance 1, strongest first and mostly positive."""
    hidden, nodes = fit.spec.hidden, np.arange(fit.spec.n_nodes)
    if not fit.spec.n_hidden:
        return fit
    loadings, scale = fit.weights[: fit.spec.n_series, 0, hidden], np.ones(len(nodes))
    scale[hidden] = np.sqrt(np.mean(np.concatenate(fit.means)[:, hidden] ** 2, 0)) + 1e-12
    scale[hidden] *= np.where(np.sum(loadings**3, 0) < 0, -1, 1)
    nodes[hidden] = nodes[hidden][np.argsort(-np.sum((loadings * scale[hidden]) ** 2, 0))]
    weights, Q = fit.weights * scale / scale[:, None, None], fit.Q / np.outer(scale, scale)
    weights, support = weights[nodes][:, :, nodes], fit.support[nodes][:, :, nodes]
    return _with_weights_held(
        attrs.evolve(fit, weights=weights, support=support, Q=Q[nodes][:, nodes])
    )


def _with_weights_held(changed: Candidate) -> Candidate:
    """Learn the noise alone. The last free fit still says whether EM converged."""
    A = changed.spec.terms.flat(changed.weights)
    held = changed.refitted([Range(A, A)], solver="auto")
    told = {
        name: getattr(changed.fitted, name) for name in ("loss_history", "converged", "message")
    }
    return attrs.evolve(held, fit=attrs.evolve(held.fitted, **told))
