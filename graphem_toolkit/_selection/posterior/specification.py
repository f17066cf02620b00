"""What a candidate model may hold: its lags, noise, hidden drivers and order inside a step."""

import functools
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import logit

from graphem_core import Entrywise, Prior, StateSpaceModel, Update
from graphem_core._checks import Array, Mask
from graphem_priors import Gaussian, Support
from graphem_toolkit._selection.posterior.embedding import OnSeries, on_block
from graphem_toolkit._selection.posterior.structural import StructuralEStep
from graphem_toolkit._task.noise import STATE, NoiseModel
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.table import CROSS, TermTable

# A weak Gaussian prior keeps every fit well posed. This is its standard deviation for a weight
# between two series, in units of their shocks. Other weights are larger, and have 1.
_CROSS_DEVIATION = 0.5
# This share of a weight is within any bound on its size, and is more than rounding.
_SLIGHT = 1e-3


class Ordering(NamedTuple):
    """The order in which the series act inside a step. The arrays are ``[target, source]``.

    Attributes
    ----------
    permitted : (N, N)
        The links that may exist. They have no cycle.
    confidence : (N, N)
        The probability that a permitted link runs this way, and not the other way round.
    from_forest : bool
        Whether the order is that of a spanning forest, which measurement noise does not blur.
    """

    permitted: Mask
    confidence: Array
    from_forest: bool = False


@attrs.frozen(eq=False, slots=False)
class Specification:
    """A structural VAR with hidden drivers, seen through noise.

    ``x_k = B x_k + A_1 x_{k-1} + ... + A_p x_{k-p} + q_k``, where the task gives p, the inputs and
    the features. Without an `ordering`, B holds only the effects of inputs and hidden drivers.
    Only a solver's refusal turns `ridged` off.
    """

    task: Task
    noise: NoiseModel
    n_hidden: int = 0
    ordering: Ordering | None = None
    ridged: bool = True

    @property
    def n_series(self) -> int:
        """N."""
        return self.task.start.n_states

    @property
    def lags(self) -> int:
        """p."""
        return self.task.start.n_lags

    @property
    def n_nodes(self) -> int:
        """M: the series, the inputs, the columns of the features, and the hidden drivers."""
        return self.n_series + self.task.n_regressors + self.n_hidden

    @property
    def known_nodes(self) -> slice:
        """The nodes that are given and not modelled: the inputs and the features."""
        return slice(self.n_series, self.n_nodes - self.n_hidden)

    @property
    def hidden(self) -> slice:
        """The nodes that are hidden drivers."""
        return slice(self.n_nodes - self.n_hidden, None)

    @functools.cached_property
    def terms(self) -> TermTable:
        """Every term that the model may hold. A hidden driver follows its own last value alone."""
        task, N, M, hidden = self.task, self.n_series, self.n_nodes, self.hidden
        penalty = self._penalty()
        allowed, required = self._among_series(task.allowed), self._among_series(task.required)
        allowed &= (penalty.lower < penalty.upper) | required
        # A scattered series' own later lags would join rows that are never read, and could explode.
        thin = np.flatnonzero(task.scattered)
        allowed[thin, 2:, thin] &= required[thin, 2:, thin]
        if self.ordering:
            allowed[:N, 0, :N] = self.ordering.permitted & allowed[:N, 1, :N]
        sources, partners, leaders = np.tile(np.arange(M), (3, 1))
        delays, node = np.zeros(M, np.intp), N + task.n_inputs
        for feature in task.features:
            columns = slice(node, node := node + feature.n_columns)
            sources[columns], partners[columns] = feature.sources[0], feature.sources[-1]
            leaders[columns], delays[columns] = columns.start, feature.delay
            for target, lag in (place for place in feature.places if place[1] <= self.lags):
                allowed[target, lag, columns] = allowed[target, lag, list(feature.sources)].all()
        exogenous = sources >= N
        allowed[:N, :, exogenous] = ~np.isin(np.arange(N), task.aside)[:, None, None]
        allowed[hidden, 1, hidden] = np.eye(self.n_hidden, dtype=bool)
        required[:, 0, exogenous] = required[N:] = True
        return TermTable(
            n_series=N,
            first_lag=int(M == N and self.ordering is None),
            sources=sources,
            partners=partners,
            delays=delays,
            leaders=leaders,
            variances=np.r_[np.diagonal(task.start.transition_covariance), np.ones(M - N)],
            allowed=allowed,
            required=required & allowed,
            penalty=penalty,
            prior_log_odds=np.pad(logit(task.edge_priors), (0, M - N), constant_values=np.nan),
        )

    def _among_series(self, matrix: Any, elsewhere: Any = False) -> Any:
        """An (N, N * p) matrix as an array over the terms."""
        N, M = self.n_series, self.n_nodes
        array = np.full((M, self.lags + 1, M), elsewhere)
        array[:N, 1:, :N] = np.broadcast_to(matrix, (N, N * self.lags)).reshape(N, -1, N)
        return array

    def _penalty(self) -> Entrywise:
        """The user's entrywise priors. Lag 0 has those of lag 1, but may always be zero."""
        if (merged := Entrywise.merge(self.task.priors)[0]) is None:
            return Entrywise()
        N, free = self.n_series, attrs.asdict(Entrywise())
        fields = {name: self._among_series(getattr(merged, name), free[name]) for name in free}
        for field in fields.values():
            field[:N, 0, :N] = field[:N, 1, :N]
        fields["lower"][:, 0] = np.minimum(fields["lower"][:, 0], 0)
        fields["upper"][:, 0] = np.maximum(fields["upper"][:, 0], 0)
        return Entrywise(**fields)

    def link_costs(self, weights: Array) -> Array:
        """(N, N). What the user's entrywise priors charge for links of these weights.

        A link costs infinity if any constraint rules out even a slight one of its sign.
        """
        N, penalty = self.n_series, self.terms.penalty
        l1, l2, lower, upper = (
            np.broadcast_to(field, self.terms.shape)[:N, 0, :N]
            for field in (penalty.l1, penalty.l2, penalty.lower, penalty.upper)
        )
        costs = l1 * np.abs(weights) + l2 * weights**2 / 2
        costs[np.clip(weights, lower, upper) == 0] = np.inf
        for prior in Entrywise.merge(self.task.priors)[1]:
            if prior.is_constraint and prior not in self.task.lagged_only_priors:
                for target, source in np.argwhere(weights):
                    alone = np.zeros((N, N * self.lags + N))
                    alone[target, source - N] = _SLIGHT * weights[target, source]
                    costs[target, source] += prior.value(alone)
        return np.asarray(costs)

    @functools.cached_property
    def ridge(self) -> Array:
        """The precision of the weak Gaussian prior on each term."""
        terms = self.terms
        return np.asarray((terms.units / np.where(terms.kinds == CROSS, _CROSS_DEVIATION, 1)) ** 2)

    @functools.cached_property
    def estep(self) -> StructuralEStep:
        """That of `model`."""
        task, terms = self.task, self.terms
        used = np.asarray(terms.allowed[..., self.known_nodes].any(0))
        return StructuralEStep(
            task.estep, terms.first_lag, task.row_weights, task.regressors, used, task.longest_gaps
        )

    def model(self, weights: Array, Q: Array, R: Array) -> StateSpaceModel:
        """The structural VAR as a state-space model, with any lag 0 in its transition."""
        start, transition = self.task.start, self.terms.flat(weights)
        if self.terms.first_lag:
            return start.replace(
                transition=transition, transition_covariance=Q, observation_covariance=R
            )
        # A hidden driver starts with its own stationary variance.
        memory = np.minimum(np.diagonal(weights[:, 1]) ** 2, 0.99)
        initial = np.diag(np.tile(np.diagonal(Q) / (1 - memory), self.lags + 1))
        lagged = self._series_columns(range(1, self.lags + 1))
        initial[np.ix_(lagged, lagged)] = start.initial_covariance
        return StateSpaceModel(
            transition=transition,
            transition_covariance=Q,
            observation=np.eye(self.n_series, self.n_nodes),
            observation_covariance=R,
            initial_covariance=initial,
        )

    def _series_columns(self, lags: Any) -> Any:
        return (self.n_nodes * np.array(lags)[:, None] + np.arange(self.n_series)).ravel()

    @functools.cached_property
    def user_priors(self) -> list[Prior]:
        """The user's priors, on the transition of `model`.

        One that is not entrywise sees ``[A_1 ... A_p B]``, so that its lagged entries keep their
        places. If it cannot take that shape, it sees the lagged edges alone.
        """
        terms = self.terms
        if terms.first_lag:
            return list(self.task.priors)
        (merged, others), rows = Entrywise.merge(self.task.priors), np.arange(self.n_series)
        fields = attrs.asdict(terms.penalty, recurse=False).items()
        priors: list[Prior] = []
        if merged:
            priors.append(Entrywise(**{name: terms.flat(field) for name, field in fields}))
        for prior in others:
            links = self.ordering is not None and prior not in self.task.lagged_only_priors
            columns = self._series_columns([*range(1, self.lags + 1), *[0] * links])
            priors.append(on_block(prior, np.ix_(rows, columns), terms.flat(0).shape))
        return priors

    def priors(self, support: Mask) -> list[Prior]:
        """The user's priors, the ridge and the support."""
        flat = self.terms.flat
        ridge = [Gaussian(flat(self.ridge))] * self.ridged
        return [*self.user_priors, *ridge, Support(flat(support))]

    def updates(self, *, rough: bool) -> dict[str, Update]:
        """The `learn` of the fits.

        The data leave a driver's scale open. Learning its shocks speeds up EM's first steps, but a
        fit that must converge holds them, or it would drift along that scale for ever.
        """
        n_others = self.n_nodes - self.n_series
        if not n_others or (rough and not isinstance(self.noise.state, Update)):
            return self.noise.updates(self.task.start, n_others)
        updates = self.noise.updates(self.task.start)
        return updates | {STATE: OnSeries(updates[STATE], self.n_series)} if updates else updates
