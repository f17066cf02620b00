"""What all the fits to one table share."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
from scipy.special import gammaln, xlogy

from graphem_core import (
    EStep,
    FitResult,
    GraphEMError,
    InputError,
    MStepSolver,
    Prior,
    StateSpaceModel,
    Statistics,
    Update,
    check_problem,
    e_step,
    feasible,
    fit,
)
from graphem_core._checks import Array, Mask, Reused, require_memory
from graphem_priors import Gaussian, Support
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.start import more_lags, starting_model
from graphem_toolkit._terms.features import Feature

# Weights have a Gaussian prior that is worth this many steps of data. It keeps every fit well
# posed, and a series' own last value is all but free of it.
_PRIOR_STEPS, _OWN_PRIOR_STEPS = 10.0, 1.0
# Runs stand in for each other while the largest holds at most this many equal shares.
_LARGEST_RUN = 2.5
# A series is scattered if less than this share of its readings follow on another.
_SCATTERED = 0.1
# A solver that gives no exact zeros leaves less than this of a weight that is free of units.
_ROUNDING = 1e-7
# "auto" weighs loading the compiled smoother against one call. Selection makes hundreds.
MANY_PASSES = "steady-state"


def _reused(runs: Sequence[Array]) -> Sequence[Array]:
    return runs if isinstance(runs, Reused) else Reused(runs)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Task:
    """The data and the user's choices, at one number of lags.

    Attributes
    ----------
    runs : list of (K, n_obs)
    names : list
        Those of the N states.
    aside : list of int
        The states that can have no edges.
    known : StateSpaceModel or None
    start : StateSpaceModel
    forbidden, wanted : (N, N)
        The pairs that the user rules out, and those that the user requires.
    edge_priors : (N, N)
        The probability that the user gives each pair, or NaN.
    noises : list of NoiseModel
        Those to choose from.
    priors : list of Prior
        The user's. They join every fit but the pilots.
    row_weights : list of (K,), or None
        The precision of each row's noise, about 1 on average. Only the posterior route uses them.
    inputs : list of (K, n_inputs), or None
        Standardised, with no gaps. Only the posterior route uses them.
    term_plugins : dict
        Those to try, by name.
    reach : int or None
        The longest delay, if the user gave it.
    features : list of Feature
        What the fits have of them as further inputs, with the `feature_values` of each run.
    averaged : list of (K', n_obs), or None
        Where noise hides each step: means of the runs before any adjustment, to rank pairs by.
    gridded : bool
        Whether the rows are the cells of a grid for uneven times.
    """

    runs: Sequence[Array] = attrs.field(converter=_reused)
    names: Sequence[Hashable]
    aside: Sequence[int]
    known: StateSpaceModel | None
    start: StateSpaceModel
    forbidden: Mask
    wanted: Mask
    edge_priors: Array
    noises: Sequence[NoiseModel]
    priors: Sequence[Prior]
    solver: MStepSolver
    estep: EStep
    tol: float
    max_iter: int
    row_weights: Sequence[Array] | None = None
    inputs: Sequence[Array] | None = None
    term_plugins: Mapping[str, Any] = attrs.Factory(dict)
    reach: int | None = None
    features: Sequence[Feature] = ()
    feature_values: Sequence[Array] | None = None
    averaged: Sequence[Array] | None = None
    gridded: bool = False

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return self.inputs[0].shape[1] if self.inputs else 0

    @property
    def n_regressors(self) -> int:
        """The number of inputs and of the features' columns."""
        return self.n_inputs + sum(feature.n_columns for feature in self.features)

    @functools.cached_property
    def regressors(self) -> list[Array] | None:
        """For each run, the inputs and then the features' columns; or None if there are none."""
        if not self.n_regressors:
            return None
        parts = filter(None, [self.inputs, self.feature_values])
        return [np.hstack(run) for run in zip(*parts, strict=True)]

    @functools.cached_property
    def lagged_only_priors(self) -> list[Prior]:
        """The priors that cannot take the links inside a step as one more block of columns."""
        wider = np.eye(len(self.names), self.units.shape[1] + len(self.names)) / 2

        def takes(prior: Prior) -> bool:
            try:
                prior.majorize(feasible(wider, [prior])).check_shape(wider.shape)
            except (GraphEMError, ValueError, IndexError):
                return False
            return True

        return [prior for prior in self.priors if not (prior.entrywise() or takes(prior))]

    @property
    def built_in(self) -> bool:
        """Whether all that a fit calls is GraphEM's own, and so known to be safe in threads."""
        updates = [part for noise in self.noises for part in (noise.state, noise.measurement)]
        own = ("builtins", "graphem_core", "graphem_priors", "graphem_solvers")
        parts = [*self.priors, *updates, self.solver, self.estep]
        return all(type(part).__module__.partition(".")[0] in own for part in parts)

    def with_lags(self, lags: int) -> Self:
        """The same task for another number of lags. A known model keeps at least its own."""
        if lags == self.start.n_lags:
            return self
        return attrs.evolve(self, start=first_model(self.runs, self.known, lags))

    def with_features(self, features: Sequence[Feature]) -> Self:
        """The same task with these features. Pieces of its runs keep the past that delays need."""
        if features is self.features:
            return self
        values = [np.hstack([y[:, :0], *(each.values(y) for each in features)]) for y in self.runs]
        return attrs.evolve(self, features=features, feature_values=values)

    def with_runs(self, runs: Sequence[Array]) -> Self:
        """The same task for other runs. Gaps make one as long as a model that varies with time."""
        if (short := (self.start.n_steps or 0) - max(map(len, runs))) > 0:
            *rest, longest = sorted(runs, key=len)
            runs = [*rest, np.pad(longest, [(0, short), (0, 0)], constant_values=np.nan)]
        return attrs.evolve(self, runs=runs)

    def with_pieces(self, pieces: Sequence[tuple[int, slice]]) -> Self:
        """The same task for these rows of these runs, with their weights and inputs."""

        def cut(arrays: Sequence[Array] | None) -> list[Array] | None:
            return None if arrays is None else [arrays[i][rows] for i, rows in pieces]

        task = attrs.evolve(
            self,
            row_weights=cut(self.row_weights),
            inputs=cut(self.inputs),
            feature_values=cut(self.feature_values),
        )
        return task.with_runs([self.runs[i][rows] for i, rows in pieces])

    def within(self, start: float, share: float) -> Self:
        """The same task for a stretch of the runs laid end to end, which may wrap round.

        Its start and its length are shares of all the rows.
        """
        lengths = np.array([len(run) for run in self.runs])
        total, pieces = lengths.sum(), []
        for first in (round(start * total) - total, round(start * total)):
            ends = np.array([first, first + round(share * total)])
            for i, rows in enumerate(
                np.clip(ends - (lengths.cumsum() - lengths)[:, None], 0, lengths[:, None])
            ):
                pieces += [(i, slice(*rows))] * int(rows[1] > rows[0])
        return self.with_pieces(pieces)

    def starting_anywhere(self, model: StateSpaceModel) -> Self:
        """The same task for pieces of runs, which start wherever the series happen to be."""
        stats = self.statistics(model)
        start = self.start.replace(
            initial_mean=np.zeros(len(stats.phi)), initial_covariance=stats.phi / stats.n_steps
        )
        return attrs.evolve(self, start=start)

    @functools.cached_property
    def units(self) -> Array:
        """(N, N * p). A transition times this is free of units."""
        # Under a known model the states keep their units, and their noise says what those are.
        variances = np.diagonal(self.start.transition_covariance)
        spread = np.sqrt(variances) if self.known else np.ones_like(variances)
        return np.asarray(np.tile(spread, self.start.n_lags) / spread[:, None])

    @functools.cached_property
    def allowed(self) -> Mask:
        """(N, N * p). The edges that may exist."""
        usable = ~np.isin(np.arange(len(self.names)), self.aside)
        return np.tile(np.outer(usable, usable) & ~self.forbidden, self.start.n_lags)

    @functools.cached_property
    def required(self) -> Mask:
        """(N, N * p). The edges that selection leaves alone."""
        own = np.eye(*self.units.shape, dtype=np.bool_)
        return np.asarray(np.tile(self.wanted, self.start.n_lags) | self._forced | own)

    @functools.cached_property
    def _forced(self) -> Mask:
        """The edges that the priors keep away from zero."""
        return np.asarray(feasible(np.zeros(self.units.shape), self.priors) != 0)

    @functools.cached_property
    def n_rows(self) -> int:
        """The rows that hold any value. On a grid, the readings of the series that has the most.

        So shares and penalties refer to the time between readings, however fine the grid is.
        """
        if self.gridded:
            return int(np.sum(~np.isnan(np.concatenate(self.runs)), axis=0).max())
        return sum(int((~np.isnan(run)).any(1).sum()) for run in self.runs)

    @functools.cached_property
    def complete(self) -> bool:
        """Whether the runs have no gap."""
        return not any(np.isnan(run).any() for run in self.runs)

    @functools.cached_property
    def longest_gaps(self) -> Array:
        """(N,). The most rows in turn that each series lacks. Under a known model, zeros."""
        longest = np.zeros(len(self.names))
        for run in self.runs if self.known is None and not self.complete else ():
            steps = np.arange(1, len(run) + 1)[:, None]
            since = steps - np.maximum.accumulate(steps * ~np.isnan(run))
            longest = np.maximum(longest, since.max(0))
        longest[list(self.aside)] = 0
        return longest

    @functools.cached_property
    def scattered(self) -> Mask:
        """(N,). The series that are hardly ever read in two rows running."""
        if self.known is not None or self.complete:
            return np.zeros(len(self.names), bool)
        seen = [~np.isnan(run) for run in self.runs]
        pairs = sum((each[1:] & each[:-1]).sum(0) for each in seen)
        return np.asarray(pairs < _SCATTERED * sum(each.sum(0) for each in seen))

    def has_runs(self, enough: int) -> bool:
        """Whether this many runs hold values, and no single one holds a large part of them."""
        sizes = np.array([np.count_nonzero(~np.isnan(run)) for run in self.runs])
        spread_out = sizes.max() <= _LARGEST_RUN * sizes.sum() / enough
        return bool(np.count_nonzero(sizes) >= enough and spread_out)

    @functools.cached_property
    def candidates(self) -> Mask:
        """The edges that selection decides on."""
        return self.allowed & ~self.required

    @functools.cached_property
    def ridge(self) -> Gaussian:
        """The weak prior on the weights."""
        own = np.eye(*self.units.shape, dtype=np.bool_)
        return Gaussian(np.where(own, _OWN_PRIOR_STEPS, _PRIOR_STEPS) * self.units**2)

    def dense(self, fit: FitResult) -> Array:
        """The transition after one M-step with no penalty but about that of `ridge`."""
        stats, Q = fit.statistics, fit.model.transition_covariance
        ridge = _PRIOR_STEPS * np.tile(np.diagonal(Q), fit.model.n_lags)
        return np.linalg.solve(stats.phi + np.diag(ridge), stats.delta.T).T

    def edges(self, model: StateSpaceModel) -> Mask:
        """Which entries of a model's transition are edges."""
        return is_edge(model.transition * self.units)

    def support(self, model: StateSpaceModel) -> Mask:
        """The required edges and those of a model."""
        return self.allowed & (self.required | self.edges(model))

    def edge_cost(self, support: Mask) -> float:
        """What the information criterion charges for a graph, in units of deviance.

        Each edge pays for its weight, and the graph pays for being one of many of its size.
        """
        size, total = (support & self.candidates).sum(), self.candidates.sum()
        # total^size / size! is the binomial for sparse graphs, and never makes a dense one cheaper.
        choices = xlogy(size, total) - gammaln(size + 1)
        return float(size * np.log1p(self.n_rows / _PRIOR_STEPS) + 2 * choices)

    def noise_cost(self, noise: NoiseModel) -> float:
        """What the information criterion charges for a noise model."""
        return noise.cost(self.start.n_states, self.n_rows)

    def statistics(self, model: StateSpaceModel) -> Statistics:
        """One E-step."""
        return e_step(model, self.runs, self.estep, n_jobs=1)

    def means(self, model: StateSpaceModel) -> Sequence[Array]:
        """The smoothed states of each run. All exact E-steps agree, so the fastest stands in."""
        estep = self.estep if self.estep.approximate else MANY_PASSES
        seen_exactly = not (
            self.known or self.estep.approximate or model.observation_covariance.any()
        )
        if seen_exactly and self.complete:
            return self.runs
        means = e_step(model, self.runs, estep, n_jobs=1, keep_means=True).means
        assert means is not None
        return means

    def fit(
        self,
        model: StateSpaceModel,
        priors: Sequence[Prior],
        updates: Mapping[str, Update],
        support: Mask | None = None,
        **settings: Any,
    ) -> FitResult:
        """Run EM from a model, within a support or else the allowed edges. It gives no warning."""
        defaults = {name: getattr(self, name) for name in ("solver", "estep", "tol", "max_iter")}
        priors, settings = self._within(priors, support), defaults | settings
        return fit(model, self.runs, priors, learn=updates, n_jobs=1, warn=False, **settings)

    def check_fit(
        self,
        noise: NoiseModel,
        priors: Sequence[Prior],
        support: Mask | None = None,
        solver: str | None = None,
    ) -> None:
        """Raise what `fit` would, at any point that it may reach under this noise model."""
        check_problem(
            noise.start(self.start),
            self.runs,
            self._within(priors, support),
            learn=noise.updates(self.start),
            solver=solver or self.solver,
            estep=self.estep,
        )

    def check_priors(self) -> None:
        """Blame a clash on what the user passed, and not on the Support that stands for it."""
        check_problem(self.start, self.runs, self.priors)
        if not len(clashes := np.argwhere(self._forced & ~self.allowed)):
            return
        try:
            feasible(np.zeros(self.units.shape), self._within(self.priors, None))
        except GraphEMError:
            target, source = (int(i) % len(self.names) for i in clashes[0])
            aside = [self.names[j] for j in (source, target) if j in self.aside]
            rule = "edge_priors" if self.edge_priors[target, source] == 0 else "forbidden"
            why = f"column {aside[0]!r} is set aside" if aside else f"{rule} names it"
            raise InputError(
                f"priors keep the edge {self.names[source]!r} -> {self.names[target]!r} away from "
                f"zero, but {why}; let the priors allow zero there."
            ) from None

    def _within(self, priors: Sequence[Prior], support: Mask | None) -> list[Prior]:
        mask = self.allowed if support is None else support
        return [*priors] if mask.all() else [*priors, Support(mask)]


def is_edge(weights: Array) -> Mask:
    """The one test, of weights that are free of units. A result has exact zeros elsewhere."""
    return np.asarray(np.abs(weights) > _ROUNDING)


def first_model(runs: Sequence[Array], known: StateSpaceModel | None, lags: int) -> StateSpaceModel:
    """The model that a task with this many lags starts from."""
    require_room(runs, known.n_states if known else runs[0].shape[1], lags)
    return more_lags(known, lags) if known else starting_model(runs, lags)


def require_room(runs: Sequence[Array], n_series: int, lags: int) -> None:
    """Refuse a graph whose fits the memory cannot hold, before any matrix of its size is made."""
    size = n_series * lags
    require_memory(
        size * (100 * size + 3 * sum(map(len, runs))),
        f"A graph of {n_series:,} series" + f" and {lags} lags" * (lags > 1),
    )
