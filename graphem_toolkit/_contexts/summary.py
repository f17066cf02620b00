"""From an estimate to the graphs of the contexts and of the runs, and to the common graph."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from graphem_core import Entrywise, StateSpaceModel, Statistics, m_step
from graphem_core._checks import Array, Mask
from graphem_priors import Support
from graphem_toolkit._contexts.contexts import DIFFERENCES, GROUP, RUN, TIME, Graphs
from graphem_toolkit._contexts.estimation import Estimate, Estimator
from graphem_toolkit._contexts.patterns import ABSENT
from graphem_toolkit._contexts.quadratics import Slots, log_variances
from graphem_toolkit._contexts.reweighting import reweighted
from graphem_toolkit._contexts.structural import Structural
from graphem_toolkit._selection import Choice, with_history
from graphem_toolkit._selection.residuals import under_misfit
from graphem_toolkit._task.task import is_edge
from graphem_toolkit._terms.fitted import PLACE

# The least weight that still counts as an edge.
_TRACE = 1e-6
# A run differs in an edge of the common graph only by so many standard errors.
_CLEAR = 3


class _Common(NamedTuple):
    """The common graph, in (N, c) arrays. A term's score is the z of its clearest context."""

    weight: Array
    error: Array
    probability: Array
    score: Array


def summarise(
    estimator: Estimator, found: Estimate, *, per_run: bool
) -> tuple[Choice, dict[str, Any]]:
    """The common graph, with each term's mean weight over the rows, and fields of `Contexts`."""
    system, choice, design = estimator.system, estimator.choice, found.design
    options, per_run = estimator.options, per_run and design.runs is not None
    graphs = _graphs(system, found)
    _, (error,), (chance,) = found.posterior.combined(design.shares[None])
    if options.fdr is not None:
        graphs = _within_rate(estimator, found, graphs, chance)
    mean, present = np.tensordot(design.shares, graphs.weights, 1), graphs.weights.any(0)
    # Weights that cancel exactly would leave a term out of the graph, though contexts have it.
    mean = np.where(present & ~is_edge(mean), _TRACE, mean)
    common = _Common(mean, error, chance, np.abs(graphs.weights / graphs.errors).max(0))

    G, P = design.shape
    sizes = np.tensordot(design.contrasts, graphs.weights, 1)
    named = [(GROUP, g) for g in range(1, G)] + [(TIME, k) for k in range(P - 1)]
    _, errors, chances = found.contrasted
    differences = [(named, found.differing & is_edge(sizes), sizes, errors, chances)]
    shown, departures = found.beliefs.held | present, None
    if per_run:
        departures = _departures(system, found, graphs)
        own = (departures.probabilities > 0.5) & is_edge(departures.weights)
        shown |= own.any(0)
        usual = (2 * own.sum(0) >= len(own)) & ~present
        departures = _promoted(departures, usual, common, graphs)
        own &= ~(usual | present) | (np.abs(departures.weights) > _CLEAR * departures.errors)
        differences.append(([(RUN, i) for i in range(len(own))], own, *departures[:3]))

    places = _places(estimator, shown)
    table = places.assign(**{name: part[shown] for name, part in common._asdict().items()})
    table["probability"] = _probabilities(estimator, table, found.differing[:, shown])
    fields = {
        "shares": design.shares.reshape(G, P),
        "places": places.to_numpy(),
        "graphs": _among(graphs, shown),
        "departures": departures and _among(departures, shown),
        "spreads": found.variation.spreads[shown] if per_run else None,
        "differences": pd.concat(
            [_table(places, shown, *each) for each in differences], ignore_index=True
        ),
    }
    return reweighted(choice, table, stable=options.stable), fields


def _places(estimator: Estimator, shown: Mask) -> pd.DataFrame:
    target, slot = np.nonzero(shown)
    lag, source = np.divmod(estimator.slots.columns[target, slot], estimator.system.model.n_states)
    return pd.DataFrame(np.c_[target, lag, source], columns=PLACE)


def _within_rate(estimator: Estimator, found: Estimate, graphs: Graphs, chances: Array) -> Graphs:
    """Drop the least probable pairs, until the expected share of false ones is within the rate."""
    shown = graphs.weights.any(0) & found.beliefs.between
    table = _places(estimator, shown).assign(weight=1.0, probability=chances[shown])
    revised = _probabilities(estimator, table, found.differing[:, shown])
    table["doubt"] = np.nan_to_num(1 - revised)
    table["optional"] = found.beliefs.kinds[shown, ABSENT]
    pairs = table.groupby(["target", "source"])[["optional", "doubt"]].min()
    pairs = pairs.sort_values(["optional", "doubt"])
    beyond = pairs.index[
        pairs["optional"] & (pairs["doubt"].expanding().mean() > estimator.options.fdr)
    ]
    kept = np.ones(shown.shape, bool)
    kept[shown] = ~table.set_index(["target", "source"]).index.isin(beyond)
    return graphs._replace(weights=graphs.weights * kept)


def _graphs(system: Structural, found: Estimate) -> Graphs:
    """Those of the contexts. A new run has the pooled noise, which covers its unknown weights."""
    design, beliefs = found.design, found.beliefs
    weights, errors, chances = found.posterior.combined(np.eye(len(design.shares)))
    weights -= found.held_back * (weights != 0)
    weak = (np.abs(weights).max(0) < beliefs.common_floors) & ~found.differing.any(0)
    weak &= ~beliefs.held
    weights[..., -2:] = 0
    noise = design.membership @ _log_variances(found) * (design.runs is None)
    rows = design.membership * np.bincount(design.units)
    levels = rows @ found.levels / rows.sum(1, keepdims=True).clip(1)
    weights = _within_priors(system, found.slots, weights * ~weak)
    return Graphs(weights, errors, chances * ~weak, noise, levels)


def _log_variances(found: Estimate) -> Array:
    return log_variances(found.values).reshape(len(found.values), -1)


def _promoted(departures: Graphs, usual: Mask, common: _Common, graphs: Graphs) -> Graphs:
    """Write into the common graph the edges that half of the runs have, however they vary."""
    weights, errors, chances = (part[:, usual] for part in departures[:3])
    mean = np.where(is_edge(weights.mean(0)), weights.mean(0), _TRACE)
    error = np.sqrt((weights.var(0) + np.mean(errors**2, 0)) / len(weights))
    parts = mean, error, chances.max(0), np.abs(weights / errors).max(0)
    for array, part in zip((*common, *graphs[:3]), (*parts, *parts[:3]), strict=True):
        array[..., usual] = part
    return departures._replace(weights=departures.weights - common.weight * usual)


def _probabilities(estimator: Estimator, common: pd.DataFrame, differing: Mask) -> Array:
    """A difference may raise a pair's pooled probability, and variation between runs lower it.

    The part of the scores' dispersion that is not chance gives the odds that the model is wrong.
    """
    choice, odds = estimator.choice, 1 - 1 / estimator.dispersion
    assert choice.terms.probabilities is not None
    pair, chances = (common["target"], common["source"]), common["probability"]
    pooled, kept = choice.terms.probabilities[pair], common["weight"] != 0
    new = ~choice.terms.pairs(choice.terms.edges)[pair] | differing.any(0)
    raised = np.maximum(pooled, under_misfit(chances.to_numpy(), odds))
    revised = np.where(new & kept, raised, np.minimum(pooled, chances))
    # Terms that were held constant, such as a long delay, keep their pair in the graph.
    others = choice.terms.edges.merge(common[PLACE], "left", indicator=True)
    others = choice.terms.pairs(others[others["_merge"] == "left_only"])[pair]
    return np.where(others | (pair[0] == pair[1]), np.nan, revised)


def _departures(system: Structural, found: Estimate, graphs: Graphs) -> Graphs:
    """Each run's weights less those of its contexts. It has the common edges and its own."""
    design, variation, (_, information) = found.design, found.variation, found.departures
    contexts = design.contexts[design.firsts]
    base = design.run_means(graphs.weights[contexts])
    # An own edge that the fit has not taken up has no weight to show.
    chances: Array = np.minimum(variation.chances, np.where(variation.own, 1, 0.5))
    left = variation.variances / (1 + variation.variances * information)
    weights, variances, chances = map(design.run_means, (found.values, left, chances))
    weights = _within_priors(system, found.slots, weights * ((chances > 0.5) | (base != 0)))
    noise = design.run_means(_log_variances(found))
    levels = design.run_means(found.levels - graphs.levels[contexts])
    return Graphs(weights - base, np.sqrt(variances) + 1e-12, chances, noise, levels)


def _within_priors(system: Structural, slots: Slots, values: Array) -> Array:
    """Take each (N, c) set of weights through one M-step under the user's priors.

    Its quadratic has its top at those weights, and the curvature of all the rows. The links inside
    a step keep to the bounds of lag 1, or to zero, as in the pooled fit.
    """
    if not (task := system.task).priors:
        return values
    (N, _), S, p = slots.used.shape, system.model.n_states, system.model.n_lags
    past = with_history(np.nan_to_num(system.y), p)[:, N:]
    phi, Q = past.T @ past + np.eye(N * p), system.shock_covariance[:N, :N]
    sums: dict[str, Any] = {"psi": Q, "omega": Q, "n_observed": np.ones(N), "n_steps": len(past)}
    bounds, values = Entrywise.merge(task.priors)[0] or Entrywise(), values.copy()
    lower, upper = (np.broadcast_to(x, (N, N * p))[:, :N] for x in (bounds.lower, bounds.upper))
    for own in values:
        weights = slots.parameters(own).weights.reshape(S, p + 1, S)
        A = weights[:N, 1:, :N].reshape(N, -1)
        model = StateSpaceModel(transition=A, transition_covariance=Q, observation_covariance=Q)
        stats = Statistics(delta=A @ phi, phi=phi, log_likelihood=0, **sums)
        support = Support((A != 0) | task.with_lags(p).required)
        A = m_step(model, stats, [*task.priors, support], task.solver).transition
        weights[:N, 1:, :N] = (A * is_edge(A)).reshape(N, p, N)
        weights[:N, 0, :N] = weights[:N, 0, :N].clip(np.minimum(lower, 0), np.maximum(upper, 0))
        weights = np.take_along_axis(weights[:N].reshape(N, -1), slots.columns, 1)
        own[:, :-2] = weights * slots.used[:, :-2]
    return values


def _among(graphs: Graphs, shown: Mask) -> Graphs:
    weights, errors, chances, *others = graphs
    return Graphs(weights[:, shown], errors[:, shown], chances[:, shown], *others)


def _table(
    places: pd.DataFrame, shown: Mask, named: list[tuple[str, int]], *arrays: Any
) -> pd.DataFrame:
    """The differences of some contexts, from which terms differ, by how much, and how surely."""
    differing, sizes, errors, chances = (array[:, shown] for array in arrays)
    k, term = at = np.nonzero(differing)
    table = places.iloc[term].assign(
        kind=pd.array([named[i][0] for i in k], object),
        context=np.array([named[i][1] for i in k], np.intp),
        difference=sizes[at],
        z=sizes[at] / errors[at],
        probability=chances[at],
    )
    return table[DIFFERENCES].iloc[np.lexsort([-np.abs(table["z"].to_numpy()), k])]
