"""From the averaged posterior to one model that holds the graph."""

from typing import NamedTuple

import attrs
import numpy as np

from graphem_core import Entrywise
from graphem_core._checks import Array, Mask
from graphem_priors import Range
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.marginals import ARROW, Marginals, probable
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.order_search import CLEAR
from graphem_toolkit._selection.posterior.ordering import order_holding
from graphem_toolkit._selection.posterior.pruning import FLOOR
from graphem_toolkit._selection.posterior.quadratic import expand
from graphem_toolkit._selection.posterior.specification import Ordering
from graphem_toolkit._selection.stability import shrunk
from graphem_toolkit._task.task import Task

# Beside a link without direction, a lagged weight must keep this z-score either way round.
_CLEAR_Z = 3.0


class Graph(NamedTuple):
    """A fit, and what is shown of it. The arrays are (N, N) unless they say otherwise."""

    fit: Candidate
    edges: Array  # (N, p + 1, N); a link without direction has a weight each way
    undirected: Mask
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
    floor = FLOOR if options.min_share is None else options.min_share
    optional = table.by_pair(table.optional)[:N, :N]
    kept = probable(probabilities, optional, options.fdr) & (
        ~optional | (marginals.shares >= floor)
    )
    echoes = ~kept & (marginals.echoes > 0.5) & (marginals.shares >= floor)
    fit = _holding(typical, task, marginals, kept | echoes, optional)
    fit = fit.refitted()
    # A feature goes with the linear term beside it, if a prior sets that one to zero.
    if (orphans := fit.support & fit.spec.terms.nonlinear & ~fit.nonzero[..., table.sources]).any():
        fit = fit.holding(fit.support & ~orphans).refitted()
    fit = _normalised(_stabilised(fit) if options.stable else fit)

    edges = np.where(fit.nonzero, fit.weights, 0)[:N, :, :N] * ~echoes[:, None]
    unknown = (edges[:, 0] != 0) & (marginals.edges.direction <= ARROW)
    one_way = _held_one_way(fit, unknown)
    edges = _both_ways(fit, edges, unknown & ~one_way)
    # Whatever the rivals said, the user's priors have the last word.
    overruled = (kept | one_way.T) & ~edges.any(1) & optional & bool(task.priors)
    undirected = (unknown & ~one_way) | (unknown & ~one_way).T
    return Graph(fit, edges, undirected, echoes, probabilities * ~overruled)


def _holding(
    typical: Candidate, task: Task, marginals: Marginals, pairs: Mask, optional: Mask
) -> Candidate:
    """A start that holds these pairs, each with its likeliest term and its other likely ones."""
    N, table, direction = typical.spec.n_series, typical.spec.terms, marginals.edges.direction
    chances, sources = marginals.terms.copy(), table.sources[: typical.spec.hidden.start]
    chances[:, 0, :N] *= direction >= 1 - ARROW
    best = np.zeros((N, len(sources)))
    np.maximum.at(best.T, sources, chances.max(1).T)
    likely = (chances >= best[:, None, sources]) | (
        chances > marginals.terms.max(1, keepdims=True) / 2
    )
    pairs, optional = (
        np.pad(x, [(0, 0), (0, len(sources) - N)])[:, None, sources] for x in (pairs, optional)
    )
    chosen = np.where(optional, pairs & likely, chances > 0.5)

    # A link is fitted its likelier way. On a tie, the order of the typical fit decides.
    links, usual = chosen[:, 0, :N] | chosen[:, 0, :N].T, typical.spec.ordering
    strengths = links * (direction + 1e-9 * (usual.permitted if usual else 0))
    ordering = None
    if links.any():
        permitted = order_holding(typical.spec, np.where(strengths >= strengths.T, strengths, 0))
        ordering, chosen[:, 0, :N] = Ordering(permitted, direction), links & permitted
    used = (
        np.flatnonzero(x.any((0, 2))).max(initial=0)
        for x in (chosen, typical.support[..., typical.spec.hidden])
    )
    task = attrs.evolve(task, features=typical.spec.task.features)
    start = typical.respecified(
        task=task.with_lags(int(max(*used, task.start.n_lags))), ordering=ordering
    )
    support, L = start.support.copy(), min(start.spec.lags + 1, chosen.shape[1])
    support[:N, :L, : len(sources)] = chosen[:, :L]
    return start.holding((support & start.spec.terms.allowed) | start.spec.terms.required)


def _held_one_way(fit: Candidate, links: Mask) -> Mask:
    """The links that the user's priors object to having both ways, as one against cycles does."""
    found, flat = np.zeros(links.shape, bool), fit.spec.terms.flat
    for prior in Entrywise.merge(fit.spec.user_priors)[1]:
        for target, source in np.argwhere(links & (not prior.convex)):
            both = fit.weights.copy()
            both[source, 0, target] = both[target, 0, source]
            found[target, source] |= (
                prior.value(flat(both)) - prior.value(flat(fit.weights)) > CLEAR
            )
    return found


def _both_ways(fit: Candidate, edges: Array, unknown: Mask) -> Array:
    """Give each link without direction the weight that it would have the other way round.

    A lagged weight of its pair goes if it only makes up for the direction that was fitted.
    """
    if not unknown.any():
        return edges
    N, edges, table = len(edges), edges.copy(), fit.spec.terms
    links, shocks = edges[:, 0] * unknown, np.diagonal(fit.Q)[:N]
    fitted, z = edges[:, 1:], expand(fit).z[:N, 1:, :N]
    turned = fitted + links[:, None] * np.einsum("jlj->lj", fitted)
    spread = np.sqrt(1 + links**2 * shocks / shocks[:, None])[:, None]
    holds = (np.abs(turned * z) >= _CLEAR_Z * spread * np.abs(fitted)) & (turned * fitted > 0)
    needed = table.completed(fit.support & table.nonlinear) | table.required
    edges[:, 1:] *= ~unknown[:, None] | holds | needed[:N, 1:, :N]
    edges[:, 0] += (links * shocks / (links**2 * shocks + shocks[:, None])).T
    return edges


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
