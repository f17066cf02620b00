"""A candidate model: its specification, the terms that it holds, and their fit."""

import functools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np
from scipy.linalg import block_diag

from graphem_core import FitResult, Prior, StateSpaceModel, check_problem, e_step, feasible, fit
from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.information import regression
from graphem_toolkit._selection.posterior.specification import Specification
from graphem_toolkit._selection.posterior.structural import (
    MEANS,
    explodes_in_gaps,
    reduced_form,
)
from graphem_toolkit._task.task import is_edge


@attrs.frozen(eq=False, slots=False)
class Candidate:
    """The parameters of a specification. `fit` is the run of EM that ended at them, if one did.

    `weights` and `support` are arrays over the terms. Q covers the nodes, and R the sensors.
    """

    spec: Specification
    weights: Array
    support: Mask
    Q: Array
    R: Array
    fit: FitResult | None = None

    @classmethod
    def first(cls, spec: Specification) -> Self:
        """The task's start, with the required terms alone."""
        start = spec.noise.start(spec.task.start)
        N, weights = spec.n_series, np.zeros(spec.terms.shape)
        weights[:N, 1:, :N] = start.transition.reshape(N, -1, N)
        Q = block_diag(start.transition_covariance, np.eye(spec.n_nodes - N))
        return cls(spec, weights, spec.terms.required, Q, start.observation_covariance)

    @functools.cached_property
    def memo(self) -> dict[Any, Any]:
        """What has been worked out from this candidate, and will be asked for again."""
        return {}

    @property
    def fitted(self) -> FitResult:
        """`fit`, where there must be one."""
        assert self.fit is not None
        return self.fit

    @property
    def reduced_form(self) -> StateSpaceModel:
        """The ordinary state-space model. Its inputs are the last p + 1 rows of the known nodes."""
        return self._reduced(self.fitted.model)

    def _reduced(self, model: StateSpaceModel) -> StateSpaceModel:
        return model if self.spec.terms.first_lag else reduced_form(model, self.spec.known_nodes)

    @property
    def nonzero(self) -> Mask:
        """The terms whose weight is more than a solver's rounding."""
        return is_edge(self.weights * self.spec.terms.units)

    @functools.cached_property
    def means(self) -> Sequence[Array]:
        """The smoothed nodes of each run, (K, M)."""
        kept = self.fitted.statistics.extra[MEANS]
        return cast(Sequence[Array], kept or self.spec.task.means(self.fitted.model))

    @functools.cached_property
    def observed(self) -> Sequence[Array]:
        """The same with the series as they were measured, wherever they were."""
        if self.spec.task.known is not None:
            return self.means
        N, runs = self.spec.n_series, self.spec.task.runs
        return [
            np.hstack([np.where(np.isnan(y), x[:, :N], y), x[:, N:]])
            for y, x in zip(runs, self.means, strict=True)
        ]

    def shocks(self, nodes: Sequence[Array], gap: int = 0) -> Array:
        """What the weights leave of these values of the nodes, with `gap` zeros after each run."""
        first_lag, weights = self.spec.terms.first_lag, self.spec.task.row_weights
        return regression(self.fitted.model, nodes, first_lag, weights, gap)[1]

    @functools.cached_property
    def shock_products(self) -> Array:
        """(N, N): the series' shocks times each other, summed. If none are shared, about diagonal.

        Smoothed shocks are correlated even then, which their expected products make up for.
        """
        N, fit = self.spec.n_series, self.fitted
        products = fit.statistics.scatter(fit.model.transition)[:N, :N].copy()
        squares = np.sum(self.shocks(self.means)[:, :N] ** 2, axis=0)
        np.fill_diagonal(products, np.where(squares > 0, squares, np.diagonal(products)))
        return products

    def respecified(self, held: Mask | None = None, **changes: Any) -> Self:
        """The nearest parameters of another specification. New lags and nodes have no weight.

        `held` replaces the first part of the support. Nodes are matched by position, so features
        can be added only before any hidden driver.
        """
        spec = attrs.evolve(self.spec, **changes)
        terms, N, M = spec.terms, spec.n_series, spec.n_nodes
        shared = tuple(map(slice, np.minimum(terms.shape, self.support.shape)))
        weights, support = np.zeros(terms.shape), np.zeros(terms.shape, bool)
        support[shared] = self.support[shared]
        support[:N, 0, :N] |= support[:N, 0, :N].T  # a link stays if the order turns it round
        if held is not None:
            support[tuple(map(slice, held.shape))] = held
        support = (support & terms.allowed) | terms.required
        kept = np.zeros(self.support.shape, bool)
        kept[shared] = support[shared]
        refreshed, Q = self._regressed(kept)
        weights[shared], Q, R = refreshed[shared], block_diag(Q, np.eye(M))[:M, :M], self.R
        if spec.noise is not self.spec.noise:
            Q[:N, :N], R = spec.noise.split(Q[:N, :N] + R)
        return type(self)(spec, weights, support, Q, R)

    def _regressed(self, support: Mask) -> tuple[Array, Array]:
        """The weights and Q after an M-step for each target that has other terms in `support`.

        The lags of a smooth series nearly cancel, so one that is merely dropped would leave huge
        shocks, from which EM takes hundreds of steps to recover.
        """
        weights, scale = self.weights * support, np.ones(len(self.Q))
        if self.fit is None:
            return weights, self.Q
        stats, ridge, moments = self.fit.statistics, self.spec.ridge, self.fit.statistics.phi
        if self.spec.terms.first_lag:
            moments = np.block([[stats.psi, stats.delta], [stats.delta.T, moments]])
        for i in np.flatnonzero((support != self.support).any((1, 2))):
            own, variance = np.flatnonzero(support[i]), self.Q[i, i]
            normal = moments[np.ix_(own, own)] + np.diag(ridge[i][support[i]] * variance)
            weights[i][support[i]] = slopes = np.linalg.solve(normal, moments[own, i])
            if isinstance(self.spec.noise.state, str):
                squares = max(moments[i, i] - slopes @ moments[own, i], 0)
                scale[i] = np.sqrt((squares / variance + 1) / (stats.n_steps + 1))
        return weights, self.Q * np.outer(scale, scale)

    def holding(self, support: Mask, weights: Array | None = None) -> Self:
        """The same specification with other terms, yet to be fitted.

        Where states are unseen, an M-step goes only a part of the way, so given `weights` are used.
        """
        support = self.spec.terms.completed(support)
        unseen = self.R.any() or self.spec.n_hidden or not self.spec.task.complete
        if unseen and weights is not None:
            return type(self)(self.spec, weights * support, support, self.Q, self.R)
        stepped, Q = self._regressed(support)
        return type(self)(self.spec, stepped, support, Q, self.R)

    def refitted(
        self,
        priors: Sequence[Prior] | None = None,
        *,
        rough: bool = False,
        least_gain: float = -np.inf,
        callback: Callable[[FitResult], object] | None = None,
        **settings: Any,
    ) -> Self:
        """Run EM within the support, or under other priors. The settings are those of `fit`.

        It also ends at a step that gains less deviance than `least_gain`. Under row weights the
        loss is only a bound, which EM lowers at first and may then raise for hundreds of steps. So
        there it ends before the first rise that follows a step.
        """
        spec, task, last = self.spec, self.spec.task, deque[FitResult](maxlen=2)
        settings = {name: getattr(task, name) for name in ("solver", "tol", "max_iter")} | settings
        least_gain = least_gain if task.row_weights is None else max(least_gain, 0)

        def stalled(run: FitResult) -> bool:
            # The first step may rise to get into the set of an update.
            gain = 2 * (run.loss_history[-2] - run.loss_history[-1]) if run.n_iter else np.inf
            return bool(gain < least_gain and (run.n_iter > 1 or gain >= 0))

        def watch(run: FitResult) -> bool:
            last.append(run)
            if callback:
                callback(run)
            return stalled(run)

        result = fit(
            self._start(),
            task.runs,
            priors or spec.priors(self.support),
            learn=spec.updates(rough=rough),
            estep=spec.estep,
            callback=watch,
            n_jobs=1,
            warn=False,
            **settings,
        )
        if not result.converged and stalled(result):
            lowest = min(last, key=lambda run: run.loss_history[-1])
            message = "converged: a further step did not lower the loss."
            result = attrs.evolve(lowest, n_esteps=result.n_esteps, converged=True, message=message)
        return self.ending_at(result)

    def evaluated(self) -> Self:
        """Take one E-step and no M-step, for parameters that need none."""
        spec, runs = self.spec, self.spec.task.runs
        priors, updates = spec.priors(self.support), spec.updates(rough=True)
        model = self._start()
        check_problem(model, runs, priors, learn=updates, solver=spec.task.solver, estep=spec.estep)
        model = model.replace(transition=feasible(model.transition, priors))
        stats = e_step(model, runs, spec.estep, n_jobs=1)
        loss = sum(prior.value(model.transition) for prior in priors) - stats.log_likelihood
        loss += sum(update.penalty(getattr(model, name)) for name, update in updates.items())
        result = FitResult(
            model=model,
            statistics=stats,
            loss_history=np.array([loss]),
            converged=False,
            n_iter=0,
            n_esteps=1,
            message="not run.",
        )
        return self.ending_at(result)

    def _start(self) -> StateSpaceModel:
        """A Newton step from another graph can overshoot. Any start will do, so it is halved."""
        start = self.spec.model(self.weights * self.support, self.Q, self.R)
        gaps = self.spec.task.longest_gaps
        while gaps.any() and explodes_in_gaps(self._reduced(start), gaps):
            start = start.replace(transition=start.transition / 2)
        return start

    def ending_at(self, result: FitResult) -> Self:
        """The same terms with the parameters of a run of EM."""
        spec, model = self.spec, result.model
        Q, R = model.transition_covariance, model.observation_covariance
        return type(self)(spec, spec.terms.whole(model.transition), self.support, Q, R, result)
