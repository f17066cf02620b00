"""What all the fits to one table share."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from graphem_core import EStep, FitResult, MStepSolver, Prior, StateSpaceModel
from graphem_core._checks import Array
from graphem_core._em import EM
from graphem_core._noise import NoiseRule
from graphem_priors import Gaussian, Support

Mask = NDArray[np.bool_]

# Weights have a Gaussian prior that is worth this many steps of data. It keeps every fit well
# posed, and a series' own last value is all but free of it.
_PRIOR_STEPS, _OWN_PRIOR_STEPS = 10.0, 1.0
# Runs stand in for each other while the largest holds at most this many equal shares.
_LARGEST_RUN = 2.5


@attrs.frozen(eq=False, kw_only=True)
class Task:
    """The data and the user's choices, checked.

    Attributes
    ----------
    runs : list of (K, n_obs)
    start : StateSpaceModel
    units : (N, N * p)
        A transition times this is free of units.
    allowed, required : (N, N * p)
        The edges that may exist, and those that selection leaves alone.
    priors : list of Prior
        The user's. They join every fit but the pilots.
    """

    runs: Sequence[Array]
    start: StateSpaceModel
    units: Array
    allowed: Mask
    required: Mask
    priors: Sequence[Prior]
    solver: MStepSolver
    estep: EStep
    tol: float
    max_iter: int

    @property
    def n_rows(self) -> int:
        """The rows that hold any value."""
        return sum(int((~np.isnan(run)).any(1).sum()) for run in self.runs)

    def has_runs(self, enough: int) -> bool:
        """Whether this many runs hold values, and no single one holds a large part of them."""
        sizes = np.array([np.count_nonzero(~np.isnan(run)) for run in self.runs])
        spread_out = sizes.max() <= _LARGEST_RUN * sizes.sum() / enough
        return bool(np.count_nonzero(sizes) >= enough and spread_out)

    @property
    def candidates(self) -> Mask:
        """The edges that selection decides on."""
        return self.allowed & ~self.required

    @property
    def ridge(self) -> Gaussian:
        """The weak prior on the weights."""
        own = np.eye(*self.units.shape, dtype=np.bool_)
        return Gaussian(np.where(own, _OWN_PRIOR_STEPS, _PRIOR_STEPS) * self.units**2)

    def dense(self, fit: FitResult) -> Array:
        """The transition after one M-step with no penalty but about that of `ridge`."""
        stats, Q = fit.statistics, fit.model.transition_covariance
        ridge = _PRIOR_STEPS * np.tile(np.diagonal(Q), fit.model.n_lags)
        return np.linalg.solve(stats.phi + np.diag(ridge), stats.delta.T).T

    def support(self, model: StateSpaceModel) -> Mask:
        """The required edges and those of a model, even if its solver leaves no exact zeros."""
        return self.allowed & (self.required | (np.abs(model.transition * self.units) > 1e-7))

    def edge_cost(self, support: Mask) -> float:
        """What the information criterion charges for a graph, in units of deviance.

        Each edge pays for its weight, and the graph pays for being one of many of its size.
        """
        size, total = (support & self.candidates).sum(), self.candidates.sum()
        # total^size / size! is the binomial for sparse graphs, and never makes a dense one cheaper.
        choices = xlogy(size, total) - gammaln(size + 1)
        return float(size * np.log1p(self.n_rows / _PRIOR_STEPS) + 2 * choices)

    def fit(
        self,
        model: StateSpaceModel,
        priors: Sequence[Prior],
        rules: Mapping[str, NoiseRule],
        support: Mask | None = None,
        **settings: Any,
    ) -> FitResult:
        """Run EM from a model, within a support or else the allowed edges."""
        mask = self.allowed if support is None else support
        defaults = {name: getattr(self, name) for name in ("solver", "estep", "tol", "max_iter")}
        return EM(
            sequences=self.runs,
            priors=[*priors] if mask.all() else [*priors, Support(mask)],
            rules=rules,
            n_jobs=1,
            **(defaults | settings),
        ).run(model)
