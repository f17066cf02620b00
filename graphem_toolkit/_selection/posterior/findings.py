"""What the posterior route found, as plain data in the task's units."""

import attrs
import numpy as np

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior.choose import echoes
from graphem_toolkit._selection.posterior.draft import Draft
from graphem_toolkit._selection.posterior.expansion import Expansion, expand
from graphem_toolkit._selection.posterior.search import Answer
from graphem_toolkit._selection.posterior.widening import widening
from graphem_toolkit._terms.fitted import FittedTerms

_CLEAR_Z = 3.0


def normalised(draft: Draft) -> Draft:
    """The same model with hidden drivers of variance 1, strongest first and mostly positive."""
    shape, nodes = draft.shape, np.arange(draft.shape.size[0])
    if not shape.n_hidden:
        return draft
    loadings = draft.weights[: shape.n_series, 0, shape.hidden]
    scale = np.ones(len(nodes))
    scale[shape.hidden] = (
        np.sqrt(np.mean(np.concatenate(draft.means)[:, shape.hidden] ** 2, 0)) + 1e-12
    )
    scale[shape.hidden] *= np.where(np.sum(loadings**3, 0) < 0, -1, 1)
    sizes = np.sum((loadings * scale[shape.hidden]) ** 2, 0)
    nodes[shape.hidden] = nodes[shape.hidden][np.argsort(-sizes)]
    weights, Q = draft.weights * scale / scale[:, None, None], draft.Q / np.outer(scale, scale)
    return attrs.evolve(
        draft,
        weights=weights[nodes][:, :, nodes],
        support=draft.support[nodes][:, :, nodes],
        Q=Q[nodes][:, nodes],
        fit=None,
    )


def shown(draft: Draft, z: Array, floor: float) -> tuple[Array, Mask]:
    """The weights of the edges among the series, and the links whose direction is unknown.

    Such a link has a weight each way. A pair is no edge if little is left beside its echoes. Nor
    is a weight that only makes up for the direction in which a link happened to be fitted.
    """
    shape, N = draft.shape, draft.shape.n_series
    weights, echo = draft.weights[:N, :, :N].copy(), echoes(draft)[:N, :, :N]
    weights[~shape.edges(draft.weights)[:N, :, :N]] = 0
    strong = (weights != 0) & ~echo & (z[:N, :, :N] ** 2 * (1 - floor) >= floor * shape.task.n_rows)
    weights *= (strong.any(1) | ~echo.any(1))[:, None]
    unknown = (weights[:, 0] != 0) & (False if shape.directed is None else ~shape.directed)
    faint = unknown & ~strong[:, 0] & strong.any(1)
    weights[:, 0] *= ~faint
    unknown &= ~faint
    links, shocks = weights[:, 0] * unknown, np.diagonal(draft.Q)[:N]
    # With the link turned round, the pair's lagged weights would be these, and less certain.
    fitted = draft.weights[:N, 1:, :N]
    turned = fitted + links[:, None] * np.einsum("jlj->lj", fitted)
    spread = np.sqrt(1 + links**2 * shocks / shocks[:, None])[:, None]
    holds = np.abs(turned * z[:N, 1:, :N]) >= _CLEAR_Z * spread * np.abs(fitted)
    weights[:, 1:] *= ~unknown[:, None] | (holds & (turned * fitted > 0)) | shape.held[:N, 1:, :N]
    weights[:, 0] += (links * shocks / (links**2 * shocks + shocks[:, None])).T
    return weights, unknown | unknown.T


def z_scores(draft: Draft, expansion: Expansion) -> Array:
    """Each weight over its standard error; outside the support, the weight that it would have."""
    shape = draft.shape
    estimates = np.where(draft.support, draft.weights, shape.whole(expansion.weights))
    return np.asarray(shape.allowed * estimates / np.maximum(shape.whole(expansion.errors), 1e-300))


def findings(answer: Answer, plain: Array) -> FittedTerms:
    """`plain` is what `plain_scores` gave."""
    draft, beliefs, pruned, floor = answer
    shape, N, expansion = draft.shape, draft.shape.n_series, expand(draft)
    z = z_scores(draft, expansion)
    weights, unknown = shown(draft, z, floor)
    z /= (wider := widening(draft))

    # A link without direction is one finding, and counts for both of its pairs.
    def mirrored(values: Array, links: Array) -> Array:
        return np.where(unknown & ~draft.support[:N, 0, :N], links.T, values)

    among = z[:N, :, :N]
    among[:, 0] = mirrored(among[:, 0], among[:, 0])
    pairs, shares = (
        np.maximum(each[:N, :N], mirrored(each[:N, :N], each[:N, :N]))
        for each in (np.where(shape.held.any(1), 1.0, beliefs.pairs), pruned.shares)
    )
    kept = weights.any(1)
    echo = np.asarray(shape.edges(draft.weights)[:N, :, :N].any(1) & ~kept)
    weak = (pruned.shares[:N, :N] > 0) & ~pruned.support[:N, :, :N].any(1) & ~kept
    explained = (kept | weak) * np.sqrt(shape.task.n_rows * shares / (1 - shares))
    scores = _either_way((plain + np.abs(among).max(1) + explained) / 5, weights[:, 0] != 0)
    scores *= shape.allowed[:N, 1, :N]
    return FittedTerms.from_arrays(
        draft.weights,
        draft.Q,
        np.where(unknown, (scores + scores.T) / 2, scores),
        n_inputs=shape.task.n_inputs,
        edges=weights,
        z=z,
        probabilities=np.clip(pairs, 0, 1),
        undirected=unknown,
        shares=shares,
        weak=weak,
        echoes=echo,
        covariances=_covariances(draft, expansion, wider),
    )


def _either_way(scores: Array, links: Mask) -> Array:
    """Direction is less sure than that a pair is linked, most of all inside a step."""
    return np.asarray(np.maximum(scores, (scores * np.where(links, 1 / 2, 1 / 3)).T))


def plain_scores(first: Draft, longer: Draft) -> Array:
    """Each pair's z-score beside all series, plus twice that beside its target's own past alone.

    They come from fits with no edges, so no choice of the search can hide a pair from the ranking.
    The one that is `longer` gives the lags for all series.
    """
    shape, stats, N = longer.shape, longer.fitted.statistics, longer.shape.n_series
    covariance = np.linalg.inv(stats.phi + np.diag(np.diagonal(stats.phi) / stats.n_steps + 1e-12))
    dense = stats.delta[:N] @ covariance
    left = np.maximum(np.diagonal(stats.psi)[:N] - np.sum(dense * stats.delta[:N], 1), 1e-12)
    errors = np.sqrt(np.outer(left / stats.n_steps, np.diagonal(covariance)))
    beside_all = np.abs(dense / errors).reshape(N, -1, shape.size[0])[:, -shape.lags :, :N].max(1)
    alone = np.abs(z_scores(first, expand(first)))[:N, :, :N].max(1)
    return np.asarray((2 * alone + beside_all) * shape.allowed[:N, 1, :N])


def _covariances(draft: Draft, expansion: Expansion, wider: Array) -> list[Array]:
    """For each node, the covariance of its weights that are not zero, by lag and then source."""
    shape = draft.shape
    kept, ridge = expansion.among(draft.weights != 0), expansion.among(shape.ridge)
    blocks = []
    for own, columns, curvature, prior in zip(
        kept, expansion.columns, expansion.curvature, ridge, strict=True
    ):
        places = np.flatnonzero(own)[np.argsort(columns[own])]
        blocks.append(np.linalg.inv(curvature[np.ix_(places, places)] + np.diag(prior[places])))
    factors = [row[weights != 0] for row, weights in zip(wider, draft.weights, strict=True)]
    return [block * np.outer(own, own) for block, own in zip(blocks, factors, strict=True)]
