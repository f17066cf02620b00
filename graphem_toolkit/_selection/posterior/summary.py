"""The table of fitted terms, with their errors and the ranking of all pairs."""

import attrs
import numpy as np
from scipy.special import chdtrc, ndtri

from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.graph import Graph
from graphem_toolkit._selection.posterior.inflation import error_inflation
from graphem_toolkit._selection.posterior.linear_view import LinearView
from graphem_toolkit._selection.posterior.marginals import Marginals
from graphem_toolkit._selection.posterior.quadratic import Quadratic, expand
from graphem_toolkit._selection.posterior.specification import Specification
from graphem_toolkit._task.task import first_model
from graphem_toolkit._terms.fitted import FittedTerms, NonlinearTerm

# With fewer rows than this for each weight, a regression on all series is mostly noise.
_ROWS_A_WEIGHT = 5


def summarise(
    graph: Graph, marginals: Marginals, plainest: Specification, floor: float
) -> FittedTerms:
    """The variance of a weight is that in the fit, or if larger that among the fits averaged.

    Those are fits to halves of the data, so they show the sampling error too (McCarthy, 1969).
    """
    fit, edges, undirected, _, echoes, probabilities = graph
    spec, N, quadratic = fit.spec, fit.spec.n_series, expand(fit)
    L, M = min(spec.lags + 1, marginals.terms.shape[1]), marginals.terms.shape[2]
    among, errors = np.zeros(fit.support.shape), np.maximum(quadratic.errors, 1e-150)
    among[:N, :L, :M] = marginals.spread[:, :L] * fit.support[:N, :L, :M]
    inflation = np.maximum(error_inflation(fit), np.sqrt(among) / errors)
    z = spec.terms.allowed * np.where(fit.support, fit.weights, quadratic.estimates) / errors
    z /= inflation
    z[:N, 0, :N] = np.where(undirected & ~fit.support[:N, 0, :N], z[:N, 0, :N].T, z[:N, 0, :N])

    kept, shares, linked = edges.any(1), marginals.shares, marginals.linked.probabilities
    left_out = (linked > 0.5) & ~kept & ~echoes & (probabilities > 0) & ~np.eye(N, dtype=bool)
    explained = (kept | left_out) * np.sqrt(spec.task.n_rows * shares / (1 - shares))
    z_in_graph = spec.terms.by_pair(np.abs(z))[:N, :N]
    scores = (_plain_scores(plainest, spec.lags) + z_in_graph + explained) / 5
    # Direction is less sure than that a pair is linked, most of all inside a step.
    scores = np.maximum(scores, (scores * np.where(edges[:, 0] != 0, 1 / 2, 1 / 3)).T)
    scores *= spec.terms.allowed[:N, :, :N].any(1)

    covariances, view = _covariances(fit, quadratic, inflation), LinearView(fit)
    return FittedTerms.from_arrays(
        view.weights,
        fit.Q[view.nodes][:, view.nodes],
        np.where(undirected, (scores + scores.T) / 2, scores),
        n_inputs=spec.task.n_inputs,
        edges=edges,
        z=view.of(z),
        probabilities=probabilities,
        linked=linked,
        undirected=undirected,
        shares=shares,
        weak=left_out & (shares < floor),
        echoes=echoes & view.weights[:N, :, :N].any(1),
        covariances=[view.covariance(i, covariances[i]) for i in view.nodes.tolist()],
        nonlinear=_nonlinear_terms(fit, covariances, marginals, probabilities),
        delays=view.delays,
    )


def _covariances(fit: Candidate, quadratic: Quadratic, inflation: Array) -> list[Array]:
    """For each node, the covariance of its weights that are not zero, by lag and then source."""
    kept, ridge, blocks = quadratic.among(fit.nonzero), quadratic.among(quadratic.ridge), []
    for i, (own, columns) in enumerate(zip(kept, quadratic.columns, strict=True)):
        places = np.flatnonzero(own)[np.argsort(columns[own])]
        factors = inflation[i][fit.nonzero[i]]
        information = quadratic.curvature[i][np.ix_(places, places)] + np.diag(ridge[i, places])
        blocks.append(np.linalg.inv(information) * np.outer(factors, factors))
    return blocks


def _nonlinear_terms(
    fit: Candidate, covariances: list[Array], marginals: Marginals, probabilities: Array
) -> list[NonlinearTerm]:
    table, terms = fit.spec.terms, []
    for feature, (leader, *_) in zip(fit.spec.task.features, table.feature_columns, strict=True):
        for target, lag in np.argwhere(fit.nonzero[..., leader] & (not feature.delay)).tolist():
            lags, nodes = np.nonzero(fit.nonzero[target])
            own = (lags == lag) & (table.leaders[nodes] == leader)
            w, C = fit.weights[target, lag, nodes[own]], covariances[target][own][:, own]
            wald = float(w @ np.linalg.solve(C, w))
            # Far in the tail the chance underflows, and the root of the statistic is near enough.
            z = min(-ndtri(chdtrc(len(w), wald) / 2), np.sqrt(wald))
            chance = min(
                marginals.terms[target, lag, leader], probabilities[target, feature.sources[0]]
            )
            terms.append(NonlinearTerm(feature, target, lag, w, C, z, chance))
    return terms


def _plain_scores(spec: Specification, chosen_lags: int) -> Array:
    """Each pair's z-score beside all series, plus twice that beside its target's own past alone.

    They come from fits with no edges, so no choice of the search can hide a pair from the ranking.
    Those are fitted to the means of the rows if noise hides each single step.
    """
    task, N = spec.task, spec.n_series
    if task.averaged is not None:
        start = first_model(task.averaged, None, spec.lags)
        task = attrs.evolve(task, runs=task.averaged, start=start, row_weights=None, inputs=None)
    first = longer = Candidate.first(attrs.evolve(spec, task=task)).refitted(max_iter=2)
    if (lags := min(chosen_lags, task.n_rows // (_ROWS_A_WEIGHT * N))) > spec.lags:
        longer = first.respecified(task=task.with_lags(lags)).refitted(max_iter=1)
    stats = longer.fitted.statistics
    covariance = np.linalg.inv(stats.phi + np.diag(np.diagonal(stats.phi) / stats.n_steps + 1e-12))
    dense = stats.delta[:N] @ covariance
    left = np.maximum(np.diagonal(stats.psi)[:N] - np.sum(dense * stats.delta[:N], 1), 1e-12)
    z = np.abs(dense) / np.sqrt(np.outer(left / stats.n_steps, np.diagonal(covariance)))
    beside_all = z.reshape(N, -1, longer.spec.n_nodes)[:, -longer.spec.lags :, :N].max(1)
    return np.asarray(2 * np.abs(expand(first).z)[:N, :, :N].max(1) + beside_all)
