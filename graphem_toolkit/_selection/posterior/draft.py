"""A candidate model: its shape, its edges, and its fit.

The M nodes are the N series, the inputs and then the hidden drivers. Arrays over the possible
weights are (M, p + 1, M), as ``[target, lag, source]`` from lag 0.
"""

import functools
from collections.abc import Sequence
from typing import Any, Self, cast

import attrs
import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln, xlogy

from graphem_core import FitResult, Prior, StateSpaceModel, Update, fit
from graphem_core._checks import Array, Mask
from graphem_priors import Gaussian, Support
from graphem_toolkit._selection.information import regression
from graphem_toolkit._selection.posterior.block import OnSeries, on_block
from graphem_toolkit._selection.posterior.structure import MEANS, Structural
from graphem_toolkit._task.noise import STATE, NoiseModel
from graphem_toolkit._task.task import Task, is_edge

CROSS, OWN, DRIVER = range(3)
# Drivers can mimic any smoothing that a few series share, and a few of them any graph of links. So
# each must also gain a deviance of 1 / N a row, and at least this price. The first is spared this
# many rows, or a short table would show it as a fan of false edges.
_SHORT, DRIVER_PRICE = 400, 0.05
# One factor common to many series is likely in any table, so the widest pays for only this many.
_MOST_PAID = 7
# The prior's standard deviation of a weight in the fits, in units of the two series' shocks.
_SPREAD = np.array([0.5, 1.0, 1.0])


@attrs.frozen(eq=False, slots=False)
class Shape:
    """What a model may hold.

    `permitted` is (N, N): the links inside a step, which have no cycle. Those that are `directed`
    cannot be turned round, and an order `from_forest` is not sought again. Only a solver's refusal
    turns `ridged` off.
    """

    task: Task
    noise: NoiseModel
    n_hidden: int = 0
    permitted: Mask | None = None
    directed: Mask | None = None
    from_forest: bool = False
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
    def size(self) -> tuple[int, int, int]:
        """That of an array over the possible weights."""
        M = self.n_series + self.task.n_inputs + self.n_hidden
        return M, self.lags + 1, M

    @property
    def hidden(self) -> slice:
        """The nodes that are hidden drivers."""
        return slice(self.size[0] - self.n_hidden, None)

    @property
    def first(self) -> int:
        """The earliest lag that can have a weight."""
        return int(self.size[0] == self.n_series and self.permitted is None)

    def flat(self, array: Any) -> Any:
        """As a transition, which starts at the first lag."""
        return array[:, self.first :].reshape(len(array), -1)

    def whole(self, transition: Any) -> Any:
        """Undo `flat`."""
        array = np.zeros(self.size, transition.dtype)
        array[:, self.first :] = transition.reshape(len(array), -1, len(array))
        return array

    def _from_task(self, mask: Mask) -> Mask:
        N, array = self.n_series, np.zeros(self.size, bool)
        array[:N, 1:, :N] = mask.reshape(N, -1, N)
        return array

    @functools.cached_property
    def kinds(self) -> Any:
        """CROSS, OWN or DRIVER, for each weight."""
        M = self.size[0]
        kinds = np.where(np.eye(M), OWN, np.where(np.arange(M) < self.n_series, CROSS, DRIVER))
        return np.broadcast_to(kinds[:, None], self.size)

    @functools.cached_property
    def allowed(self) -> Mask:
        """The weights that may exist. A hidden driver follows its own last value alone."""
        N, allowed = self.n_series, self._from_task(self.task.allowed)
        allowed[:N, :, N:] = ~np.isin(np.arange(N), self.task.aside)[:, None, None]
        allowed[self.hidden, 1, self.hidden] = np.eye(self.n_hidden, dtype=bool)
        if self.permitted is not None:
            allowed[:N, 0, :N] = self.permitted & allowed[:N, 1, :N]
        return allowed

    @functools.cached_property
    def held(self) -> Mask:
        """The weights that selection leaves alone."""
        N, held = self.n_series, self._from_task(self.task.required)
        held[:, 0, N:] = held[N:] = True
        return np.asarray(held & self.allowed)

    @functools.cached_property
    def variances(self) -> Array:
        """A typical variance of each node's shocks."""
        own = np.diagonal(self.task.start.transition_covariance)
        return np.concatenate([own, np.ones(self.size[0] - self.n_series)])

    @functools.cached_property
    def units(self) -> Array:
        """A weight times this is the target's response to a shock of the source, both typical."""
        spread = np.sqrt(self.variances)
        return np.broadcast_to((spread / spread[:, None])[:, None], self.size)

    @functools.cached_property
    def ridge(self) -> Array:
        """The precision of the weak prior that keeps every fit well posed."""
        return np.asarray((self.units / _SPREAD[self.kinds]) ** 2)

    def edges(self, weights: Array) -> Mask:
        """Which weights are edges, even if a solver leaves no exact zeros."""
        return is_edge(weights * self.units)

    def model(self, weights: Array, Q: Array, R: Array) -> StateSpaceModel:
        """The model that poses for these parameters."""
        start, (M, L, _), N = self.task.start, self.size, self.n_series
        if self.first:
            noise = {"transition_covariance": Q, "observation_covariance": R}
            return start.replace(transition=self.flat(weights), **noise)
        # A hidden driver starts with its own steady variance.
        memory = np.minimum(np.diagonal(weights[:, 1]) ** 2, 0.99)
        spread = np.diag(np.tile(np.diagonal(Q) / (1 - memory), L))
        series = self.series_columns
        spread[np.ix_(series, series)] = start.initial_covariance
        return StateSpaceModel(
            transition=self.flat(weights),
            transition_covariance=Q,
            observation=np.eye(N, M),
            observation_covariance=R,
            initial_covariance=spread,
        )

    @property
    def series_columns(self) -> Any:
        """The columns of the posing transition that hold the task's own."""
        M, L, _ = self.size
        return (
            np.arange(M * (L - self.first))
            .reshape(-1, M)[1 - self.first :, : self.n_series]
            .ravel()
        )

    def priors(self, support: Mask) -> list[Prior]:
        """The user's, the ridge and the support, on the posing transition."""
        mask, priors = self.flat(support), list(self.task.priors)
        if not self.first:
            block = np.ix_(np.arange(self.n_series), self.series_columns)
            priors = [on_block(prior, block, mask.shape) for prior in priors]
        return [*priors, *[Gaussian(self.flat(self.ridge))] * self.ridged, Support(mask)]

    def updates(self, *, rough: bool) -> dict[str, Update]:
        """The `learn` of the fits.

        The data leave a driver's scale open. Learning its shocks speeds up EM's first steps, but a
        fit that must converge holds them, or it would drift along that scale for ever.
        """
        n_drivers = self.size[0] - self.n_series
        if not n_drivers or (rough and not isinstance(self.noise.state, Update)):
            return self.noise.updates(self.task.start, n_drivers)
        updates = self.noise.updates(self.task.start)
        return updates | {STATE: OnSeries(updates[STATE], self.n_series)} if updates else updates

    def cost(self, support: Mask, floor: float) -> float:
        """What the criterion charges, in units of deviance.

        Each weight pays for its value, the graph for being one of many of its size, and a linked
        pair for its lags. A pair must also explain the share `floor` of its target.
        """
        K, free = self.task.n_rows, support & ~self.held
        cross = free & (self.kinds == CROSS)
        pairs, possible = cross.any(1).sum(), (self.allowed & (self.kinds == CROSS)).any(1).sum()
        choices = xlogy(pairs, possible) - gammaln(pairs + 1) + xlogy(cross.sum(), self.lags)
        loadings = self.n_hidden * self.n_series
        weights = (free.sum() + loadings) * np.log1p(K / 10)
        cost = weights + 2 * choices + self.task.noise_cost(self.noise)
        return float(cost + pairs * floor * K)


@attrs.frozen(eq=False, slots=False)
class Draft:
    """Parameters of some shape. `fit` is the run of EM that ended at them, if one did."""

    shape: Shape
    weights: Array
    support: Mask
    Q: Array
    R: Array
    fit: FitResult | None = None

    @classmethod
    def first(cls, shape: Shape) -> Self:
        """The task's start, with the edges that must be."""
        start = shape.noise.start(shape.task.start)
        N, weights = shape.n_series, np.zeros(shape.size)
        weights[:N, 1:, :N] = start.transition.reshape(N, -1, N)
        Q = block_diag(start.transition_covariance, np.eye(shape.size[0] - N))
        return cls(shape, weights, shape.held, Q, start.observation_covariance)

    @property
    def fitted(self) -> FitResult:
        """`fit`, where there must be one."""
        assert self.fit is not None
        return self.fit

    @property
    def most_targets(self) -> int:
        """The most other series that one series drives."""
        return int((self.support & (self.shape.kinds == CROSS)).any(1).sum(0).max())

    @property
    def means(self) -> Sequence[Array]:
        """The smoothed nodes of each run, (K, M)."""
        return cast(Sequence[Array], self.fitted.statistics.extra[MEANS])

    @functools.cached_property
    def seen(self) -> Sequence[Array]:
        """The same with the series as they were measured, wherever they were."""
        if self.shape.task.known is not None:
            return self.means
        N, runs = self.shape.n_series, self.shape.task.runs
        return [
            np.hstack([np.where(np.isnan(y), x[:, :N], y), x[:, N:]])
            for y, x in zip(runs, self.means, strict=True)
        ]

    def shocks(self, nodes: Sequence[Array], gap: int = 0) -> Array:
        """What the weights leave of these values of the nodes, with `gap` zeros after each run."""
        weights = self.shape.task.row_weights
        return regression(self.fitted.model, nodes, self.shape.first, weights, gap)[1]

    @functools.cached_property
    def products(self) -> Array:
        """(N, N): the series' shocks times each other, summed. If none are shared, about diagonal.

        Smoothed shocks are correlated even then, which their expected products make up for.
        """
        N, fit = self.shape.n_series, self.fitted
        products = fit.statistics.scatter(fit.model.transition)[:N, :N].copy()
        squares = np.sum(self.shocks(self.means)[:, :N] ** 2, axis=0)
        np.fill_diagonal(products, np.where(squares > 0, squares, np.diagonal(products)))
        return products

    def reshaped(self, **changes: Any) -> Self:
        """The nearest parameters of another shape. New weights are zero."""
        shape = attrs.evolve(self.shape, **changes)
        shared = tuple(slice(min(a, b)) for a, b in zip(shape.size, self.shape.size, strict=True))
        weights, support = np.zeros(shape.size), np.zeros(shape.size, bool)
        weights[shared], support[shared] = self.weights[shared], self.support[shared]
        support = (support & shape.allowed) | shape.held
        Q = block_diag(self.Q, np.eye(shape.size[0]))[: shape.size[0], : shape.size[0]]
        R, N = self.R, shape.n_series
        if shape.noise is not self.shape.noise:
            Q[:N, :N], R = shape.noise.split(Q[:N, :N] + R)
        return type(self)(shape, weights * support, support, Q, R)

    def improved(
        self, priors: Sequence[Prior] | None = None, *, rough: bool = False, **settings: Any
    ) -> Self:
        """Run EM within the support, or under other priors. The settings are those of `fit`."""
        shape, task = self.shape, self.shape.task
        settings = {name: getattr(task, name) for name in ("solver", "tol", "max_iter")} | settings
        result = fit(
            shape.model(self.weights * self.support, self.Q, self.R),
            task.runs,
            priors or shape.priors(self.support),
            learn=shape.updates(rough=rough),
            estep=Structural(task.estep, shape.first, task.row_weights, task.inputs),
            n_jobs=1,
            warn=False,
            **settings,
        )
        model = result.model
        Q, R = model.transition_covariance, model.observation_covariance
        return type(self)(shape, shape.whole(model.transition), self.support, Q, R, result)

    def criterion(self, floor: float) -> float:
        """Twice the loss, and the charges for the graph and the drivers. Lower is better."""
        charges = self.shape.cost(self.support, floor) + self._driver_cost(floor)
        return float(2 * self.fitted.loss_history[-1] + charges)

    def _driver_cost(self, floor: float) -> float:
        """Drivers pay as edges do for each series that they move, or by the row if that is more.

        A loading too weak to be worth an edge pays only what it gains, so a driver of a few series
        among many stays within reach.
        """
        shape, shocks = self.shape, np.diagonal(self.Q)
        N, K, hidden = shape.n_series, shape.task.n_rows, shape.hidden
        if not shape.n_hidden:
            return 0.0
        noise = shocks[:N] + np.diagonal(self.R)
        gains = K * self.weights[:N, 0, hidden] ** 2 * shocks[hidden] / noise[:, None]
        prices = np.minimum(gains, floor * K + 2 * np.log(N))
        as_edges = prices.sum() - np.sort(prices[:, prices.sum(0).argmax()])[:-_MOST_PAID].sum()
        by_row = max(1 / N, DRIVER_PRICE) * (shape.n_hidden * K - min(K, _SHORT))
        return float(max(as_edges, by_row))
