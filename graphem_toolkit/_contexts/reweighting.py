"""A choice with other weights on the linear terms among its series."""

from typing import TypeVar

import attrs
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._contexts.structural import scaled
from graphem_toolkit._selection import Choice
from graphem_toolkit._selection.posterior.structural import solved
from graphem_toolkit._selection.stability import shrunk
from graphem_toolkit._terms.fitted import (
    LINEAR,
    NO_PARTNER,
    PLACE,
    REVERSE,
    SHOWN,
    WEAK,
    FittedTerms,
)

AnyChoice = TypeVar("AnyChoice", bound=Choice)


def reweighted(choice: AnyChoice, table: pd.DataFrame, *, stable: bool) -> AnyChoice:
    """Give the terms at the table's places its `weight`, with its `error`. Zero removes a term.

    Each pair takes the greatest `probability` of its rows, unless all of those are NaN.
    """
    if table.empty:
        return choice
    terms = _with_rows(choice.terms, table)
    model = _reduced(choice, terms)
    lags = np.repeat(np.arange(1.0, model.n_lags + 1), model.n_states)
    if stable and (A := shrunk(model.transition, lags, model.spectral_radius, ())) is not None:
        rate = (np.abs(A).sum(0) / np.abs(model.transition).sum(0).clip(1e-300)) ** (1 / lags)
        rows = terms.rows
        among = rows["source"].isin(terms.states) & rows["curve"].isna()
        factors = rate.max() ** rows["lag"].where(among, 0)
        terms = attrs.evolve(terms, rows=rows.assign(weight=rows["weight"] * factors))
        model = model.replace(transition=A)
    return attrs.evolve(choice, terms=terms, model=model)


def with_shocks(choice: AnyChoice, factors: Array, means: Array) -> AnyChoice:
    """Multiply the variances of the series' shocks and noise by these (2, N) factors.

    The shocks also gain these (N,) means.
    """
    terms, R = choice.terms, scaled(choice.model.observation_covariance, factors[1])
    terms = attrs.evolve(terms, shock_covariance=scaled(terms.shock_covariance, factors[0]))
    model = _reduced(choice, terms, means).replace(observation_covariance=R)
    return attrs.evolve(choice, terms=terms, model=model)


def with_lags(choice: AnyChoice, n_lags: int) -> AnyChoice:
    """The same fit, with room in its state for at least so many lags."""
    model, S = choice.model, choice.model.n_states
    if (more := n_lags - model.n_lags) <= 0:
        return choice

    def wider(matrix: Array, n_blocks: int) -> Array:
        return np.pad(matrix, [(0, 0), (0, more * matrix.shape[1] // n_blocks)])

    oldest = model.initial_covariance[-S:, -S:]
    model = model.replace(
        transition=wider(model.transition, model.n_lags),
        transition_input=wider(model.transition_input, model.n_lags + 1),
        observation_input=wider(model.observation_input, model.n_lags + 1),
        initial_mean=np.pad(model.initial_mean, (0, more * S)),
        initial_covariance=block_diag(model.initial_covariance, *[oldest] * more),
    )
    terms = attrs.evolve(choice.terms, n_lags=max(choice.terms.n_lags, n_lags))
    return attrs.evolve(choice, terms=terms, model=model)


def _with_rows(terms: FittedTerms, table: pd.DataFrame) -> FittedTerms:
    assert terms.probabilities is not None
    N, old, at = terms.n_series, terms.structure, tuple(table[PLACE].to_numpy().T)
    new, errors = old.copy(), np.zeros(old.shape)
    new[at], errors[at] = table["weight"], table["error"]
    table = table.assign(z=table["weight"] / table["error"])

    chances, scores = np.full((N, N), np.nan), terms.scores.copy()
    np.fmax.at(chances, (at[0], at[2]), table["probability"].to_numpy())
    settled, added = ~np.isnan(chances), table[(new[at] != 0) & (old[at] == 0)]
    probabilities = np.where(settled, chances, terms.probabilities)
    # A pair is ranked by the evidence of its best context, which the mean weight need not show.
    evidence = table.get("score", table["z"].abs())[added.index].to_numpy()
    np.maximum.at(scores, (added["target"], 0, added["source"]), evidence)

    rows = terms.rows.copy()
    target, lag, source = rows[PLACE].to_numpy().T
    # The other way of a link without direction keeps its proportion to the way that was fitted.
    turned = (rows["status"] == REVERSE).to_numpy()
    place = np.where(turned, source, target), lag, np.where(turned, target, source)
    touched = (errors[place] > 0) & (old[place] != 0) & rows["curve"].isna().to_numpy()
    place = tuple(axis[touched] for axis in place)
    rows.loc[touched, "weight"] *= new[place] / old[place]
    rows.loc[touched, "z"] = new[place] / errors[place]
    joined = np.pad(terms.pairs(added), (0, len(old) - N))[target, source]
    replaced = (rows["status"] == WEAK) & joined & (old[target, lag, source] == 0)
    rows = rows[~(touched & (rows["weight"] == 0) | replaced)]
    added = added[[*PLACE, "weight", "z"]].assign(
        partner=NO_PARTNER, form=LINEAR, directed=True, status=SHOWN, curve=None
    )
    rows = pd.concat([rows, added], ignore_index=True) if len(added) else rows.copy()
    pair = rows["target"], rows["source"]
    revised = np.pad(settled, (0, len(old) - N))[pair] & rows["curve"].isna()
    rows.loc[revised, "probability"] = np.pad(probabilities, (0, len(old) - N))[pair][revised]
    linear = rows["curve"].isna()
    return attrs.evolve(
        terms,
        rows=pd.concat([rows[linear].sort_values(PLACE), rows[~linear]], ignore_index=True),
        scores=scores,
        probabilities=probabilities,
        covariances=terms.covariances and [*map(_covariance, terms.covariances, old, new, errors)],
    )


def _covariance(block: Array, old: Array, new: Array, errors: Array) -> Array:
    """That of one target's new weights. Those that stay keep their correlations."""
    before, after = old != 0, new != 0
    sizes, stays, stayed = np.sqrt(np.diagonal(block)), after[before], before[after]
    correlations, spread = np.eye(len(stayed)), errors[after]
    correlations[np.ix_(stayed, stayed)] = (block / np.outer(sizes, sizes))[np.ix_(stays, stays)]
    spread[stayed] = np.where(spread[stayed] > 0, spread[stayed], sizes[stays])
    return np.asarray(correlations * np.outer(spread, spread))


def _reduced(choice: Choice, terms: FittedTerms, means: Array | float = 0.0) -> StateSpaceModel:
    """The choice's model for other terms. Known effects spread through the new links."""
    model, states = choice.model, terms.states
    old, new = (each.structure[states][..., states] for each in (choice.terms, terms))
    weights = new[:, : model.n_lags + 1].reshape(len(states), -1)
    spread, A, Q = solved(weights, terms.shock_covariance[states][:, states])
    equations = np.eye(len(states)) - old[:, 0]
    offset = equations @ model.transition_offset
    offset[: terms.n_series] += means
    return model.replace(
        transition=A,
        transition_covariance=Q,
        transition_input=spread @ equations @ model.transition_input,
        transition_offset=spread @ offset,
    )
