"""Forecasts, smoothing and imputation in the user's units, from a model of the adjusted series.

Each takes one run, (K, N), and its index or None. The model's offsets may vary with time, as the
effects of inputs do; they then cover the run and the steps ahead.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from graphem_core import InputError, NumericalError, StateEstimates, StateSpaceModel, smooth
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.errors import FEWEST, fit_errors, standard
from graphem_toolkit._adjustments.outliers import find_codes, find_outliers, varied
from graphem_toolkit._adjustments.rows import Mask, Rows, running, zeroed
from graphem_toolkit._adjustments.transform import Transform
from graphem_toolkit._adjustments.volatility import Volatility
from graphem_toolkit._reading import future_index

# The variances of an unknown level, and of the steps of a constant one, in units of a shock's.
_VAGUE, _JITTER = 1e6, 1e-9
# One series' variance is too noisy to score with if it comes from fewer rows than this.
_SHORTEST_REACH = 9


class _Posterior(NamedTuple):
    """Of the transformed series, each (N, K + n_ahead), and the smoothing that it comes from."""

    values: Array  # with outliers as gaps
    means: Array
    signal: Array  # the variances of the means
    noise: Array  # those of the measurements
    states: StateEstimates
    model: StateSpaceModel
    unknown: Mask  # (N,): the series whose level only their first value tells


def _gaussian(model: StateSpaceModel, y: Array) -> StateEstimates:
    states: StateEstimates = smooth(model, y, covariances=False)
    return states


@attrs.frozen(eq=False)
class Predictor:
    """The adjustments, the model that was fitted after them, and the names of its series."""

    adjustments: Adjustments
    model: StateSpaceModel
    names: Sequence[Hashable]
    smoother: Callable[[StateSpaceModel, Array], StateEstimates] = _gaussian

    def forecast(self, run: Array, index: Any, n_steps: int, level: float) -> tuple[Array, ...]:
        """The next observations' means and the ends of their intervals, each (n_steps, N)."""
        found, K = self._posterior(run, index, n_steps), len(run)
        return self._undo(found.means[:, K:], (found.signal + found.noise)[:, K:], level)

    def smooth(self, run: Array, index: Any, level: float) -> tuple[Array, ...]:
        """The series without measurement noise and outliers, and their intervals, each (K, N)."""
        found = self._posterior(run, index, 0)
        return self._undo(found.means, found.signal, level)

    def impute(self, run: Array, index: Any) -> Array:
        """The run with each gap replaced by its expectation. Readings stay, also outliers."""
        found = self._posterior(run, index, 0)
        shared = shared_noise((found.values - found.means).T, found.model.observation_covariance)
        expected = self._undo(found.means + shared.T, found.signal + found.noise, 0)[0]
        return np.where(np.isnan(run), expected, run)

    def states(self, run: Array, index: Any) -> StateEstimates:
        """The adjusted series, then any levels, then the model's further states.

        The residuals are in units of the present volatility.
        """
        states = self._posterior(run, index, 0).states
        if not self.adjustments.volatility.series.any():
            return states
        return attrs.evolve(states, residuals=_errors(states) / self._storms(states) ** 0.5)

    def log_likelihood(self, run: Array, index: Any) -> tuple[float, int]:
        """That of the run in its own units, and the number of values that it covers.

        It leaves out the outliers, and the values that only tell an unknown level.
        """
        found = self._posterior(run, index, 0)
        counted, total = ~np.isnan(found.values), found.states.log_likelihood
        levels = np.flatnonzero(found.unknown)
        counted[levels, counted[levels].argmax(1)] = False
        vague = np.diagonal(found.model.initial_covariance)[levels]
        total += np.log(2 * np.pi * vague).sum() / 2
        if self.adjustments.volatility.series.any():
            z, factors = zeroed(_errors(found.states)), self._storms(found.states)
            total += np.sum(counted.T * (z**2 * (1 - 1 / factors) - np.log(factors))) / 2
        slopes = _log_slopes(self.adjustments.transform, np.where(counted, run.T, np.nan))
        return float(total + slopes[counted].sum()), int(counted.sum())

    def _storms(self, states: StateEstimates) -> Array:
        """By what the variance of each one-step error is off, judged from the rows before it."""
        storms, z = self.adjustments.volatility, _errors(states).T
        factors, steps = np.ones(z.shape), np.arange(z.shape[1])
        own = np.where(storms.by_level, np.maximum(storms.own, 1), storms.own)
        for widths, pooled in ((storms.shared, True), (own, False)):
            for width in np.unique(widths[widths > 0]):
                some = widths == width
                parts = np.array([zeroed(z[some]) ** 2 / factors[some], ~np.isnan(z[some])])
                totals = running(parts.sum(1, keepdims=True) if pooled else parts)
                reach = int(width if pooled else max(width, _SHORTEST_REACH))
                near, far = (
                    totals[..., :-1] - totals[..., np.maximum(steps - n * reach, 0)] for n in (1, 3)
                )
                sums, counts = near + far / 3
                factors[some] *= (np.maximum(sums, 0) + 2) / (counts + 2)
        return factors.T

    def _undo(self, means: Array, variances: Array, level: float) -> tuple[Array, ...]:
        undo, margin = self.adjustments.transform.undo, ndtri((1 + level) / 2) * np.sqrt(variances)
        with np.errstate(over="ignore"):
            parts = undo(means, variances).T, undo(means - margin).T, undo(means + margin).T
        if not np.isfinite(parts).all():
            raise NumericalError("The prediction overflows in the series' units; use fewer steps.")
        return parts

    def _posterior(self, run: Array, index: Any, n_ahead: int) -> _Posterior:
        done, (K, N) = self.adjustments, run.shape
        y = run.T
        if done.outliers:
            codes = find_codes(y)
            codes[:, -1] &= codes[:, :-1].any(1)
            y = np.where(codes, np.nan, y)
        done.transform.check(y, self.names)
        x = np.hstack([done.transform.apply(y), np.full((N, n_ahead), np.nan)])
        clock, placed = self._clock(run, index, n_ahead)
        baseline = done.terms.at(clock) if placed else done.terms.matched(x, clock)
        # Counts cannot follow a baseline below zero.
        lowest = done.transform.floors - np.atleast_2d(self.model.observation_offset).T
        baseline = np.maximum(baseline, np.where(done.levels.differenced[:, None], -np.inf, lowest))
        x -= baseline
        if done.outliers and K >= FEWEST:
            x[:, :K][self._outliers(x)[:, :K] & varied(y)] = np.nan

        # A trend may have been a drift that ran straight. A tenth of such a drift costs a true
        # trend's forecasts little, and keeps a false one from leading them away.
        jumps = (done.terms.of("shift") ** 2).sum(1) + 0.1 * (done.terms.of("trend") ** 2).sum(1)
        lost = done.terms.of("trend", "shift").any(1) & (not placed)
        unknown = lost | done.levels.differenced | (done.levels.drift > 0)
        for j in np.flatnonzero(unknown & np.isnan(x).all(1)).tolist():
            raise InputError(
                f"The series {self.names[j]!r} has no value in a run, and its level moves, so the "
                "model cannot tell it; give it at least one."
            )
        # A level that has shifted may shift again, at the same rate, where the fit has not looked.
        inside = placed and clock[0] >= 0 and clock[K - 1] <= done.span
        steps = done.levels.drift + (0 if inside else jumps * done.step / max(done.span, done.step))
        model = _with_levels(
            self.model, x, steps, done.levels.between_runs, unknown, done.levels.differenced
        )
        posterior = self.smoother(model, np.ascontiguousarray(x.T))
        stormy = done.volatility.series.any()
        factors = done.volatility.apply(_errors(posterior).T, K) if stormy else np.ones(x.shape)
        means = (posterior.means[:, :N] + model.observation_offset).T + baseline
        noise = np.diagonal(model.observation_covariance)[:, None]
        signal = posterior.variances[:, :N].T * factors
        return _Posterior(x + baseline, means, signal, noise * factors, posterior, model, unknown)

    def _clock(self, run: Array, index: Any, n_ahead: int) -> tuple[Array, bool]:
        """The rows and the steps ahead on the fit's clock, and whether their place is known."""
        done, steps = self.adjustments, np.arange(len(run) + n_ahead) * self.adjustments.step
        rows, n = Rows.of([len(run)], [index], done.unit), min(len(run), len(done.opening))
        same_start = np.allclose(zeroed(run[:n]), done.opening[:n], rtol=1e-6, atol=0)
        # Row numbers from zero are what any table has, whenever it begins.
        timed = rows.dated or (rows.unit == "numbers" and (rows.clock[0] != 0 or same_start))
        if timed and (rows.unit == done.unit or (rows.unit, done.unit) == ("numbers", "positions")):
            later = rows.clock[-1] + done.step + steps[:n_ahead]
            if rows.dated and n_ahead:
                ahead = Rows.of([n_ahead], [future_index(index, n_ahead)], done.unit)
                later = ahead.clock if ahead.dated else later
            return np.r_[rows.clock, later] - done.origin, True
        if done.terms.terms and not done.regular:
            raise InputError(
                "The model has a baseline over uneven times, and data has no such times; pass a "
                "DataFrame with the kind of index that the fit had."
            )
        return steps, bool(same_start)

    def _outliers(self, x: Array) -> Mask:
        """As in the fit, but the latest readings stay: only the next ones can tell."""
        model = self.model
        known = model.transition_offset @ model.observation.T + model.observation_offset
        u, rows = standard(x - np.atleast_2d(known).T)[0], Rows.of([x.shape[1]], None)
        errors = fit_errors(u, np.ones(u.shape), rows)
        stormy = "auto" if self.adjustments.volatility.series.any() else None
        found, scale, _ = Volatility.find(errors.shocks, u, rows, stormy)
        scale = scale if found.series.any() else None
        bad = find_outliers(
            u, errors, np.ones(u.shape) if scale is None else scale, rows, forced=False
        )
        return np.asarray(
            bad & ~np.logical_and.accumulate((bad | np.isnan(x))[:, ::-1], 1)[:, ::-1]
        )


def _errors(states: StateEstimates) -> Array:
    if states.residuals is None:
        raise InputError(
            "The fit's approximate E-step gives no residuals in its states, so the volatility "
            "cannot be followed; fit with volatility=None."
        )
    return states.residuals


def shared_noise(errors: Array, covariance: Array) -> Array:
    """The measurement noise expected in each gap of (K, m) errors, from the rest of its row."""
    expected, gaps = np.zeros(errors.shape), np.isnan(errors)
    if np.any(covariance * (1 - np.eye(errors.shape[1]))):
        for k in np.flatnonzero(gaps.any(1) & ~gaps.all(1)):
            R = covariance[k] if covariance.ndim == 3 else covariance
            used = ~gaps[k] & (np.diagonal(R) > 0)
            scale = np.sqrt(np.diagonal(R)[used])
            correlation = R[used][:, used] / np.outer(scale, scale)
            pull = np.linalg.lstsq(correlation, errors[k, used] / scale)[0] / scale
            expected[k, gaps[k]] = R[gaps[k]][:, used] @ pull
    return expected


def _log_slopes(transform: Transform, y: Array) -> Array:
    """The logarithm of the transform's derivative at each value, (N, K)."""
    slopes, logs, roots = np.zeros(y.shape), transform.powers == 0, transform.powers == 0.5
    slopes[logs] = -np.log(y[logs] + transform.offsets[logs, None])
    # A zero stands for the values up to half the least one, over which a root's slope is finite.
    least = np.fmin.reduce(np.where(y[roots] > 0, y[roots], np.nan), axis=1, keepdims=True)
    slopes[roots] = -np.log(4 * np.maximum(y[roots], np.nan_to_num(least, nan=1) / 8)) / 2
    return slopes


def _with_levels(
    model: StateSpaceModel, x: Array, steps: Array, spread: Array, unknown: Mask, summed: Mask
) -> StateSpaceModel:
    """The model with a state for each level that is not fixed, and the series as its first states.

    A level takes random `steps`, from a start that is `unknown` or has the variance `spread`. That
    of a `summed` series adds up what the model observes, and is itself observed without noise.
    """
    H, R = model.observation, model.observation_covariance
    N, n, p = model.n_obs, model.n_states, model.n_lags
    if H.ndim > 2 or R.ndim > 2 or n < N or np.linalg.slogdet(H[:, :N])[0] == 0:
        raise InputError(
            "Adjusted series need a model whose first states they measure, in the same way at "
            "every step; switch transform, baseline, outliers and volatility off."
        )
    free = np.flatnonzero(unknown | (steps > 0) | (spread > 0))
    size, pick = n + len(free), np.eye(N)[free]
    shock = np.diagonal(H @ model.transition_covariance @ H.T + R)[free]
    adding = pick * summed
    lift, states = np.vstack([np.eye(n), adding @ H]), np.kron(np.eye(p), np.eye(n, size))
    levels = np.eye(len(free), size * p, n)
    A = lift @ model.transition @ states + np.eye(size, len(free), -n) @ levels
    Q = lift @ model.transition_covariance @ lift.T
    Q += block_diag(
        np.zeros((n, n)), adding @ R @ adding.T + np.diag(steps[free] + _JITTER * shock)
    )
    d = model.observation_offset * ~summed
    b = model.transition_offset @ lift.T + np.insert(
        model.observation_offset @ adding.T, [0] * n, 0, axis=-1
    )
    first = zeroed((x - np.atleast_2d(d).T)[np.arange(N), np.isnan(x).argmin(1)])
    mean = model.initial_mean @ states + (first * unknown)[free] @ levels
    start = np.where(unknown[free], _VAGUE * shock, spread[free])
    P = states.T @ model.initial_covariance @ states + levels.T * start @ levels

    # A change of basis makes the series states, so that their variances are on a diagonal.
    basis = np.vstack(
        [np.hstack([H * ~summed[:, None], pick.T]), np.eye(n, size)[np.r_[free, N:n]]]
    )
    stacked = np.kron(np.eye(p), basis)
    return StateSpaceModel(
        transition=basis @ A @ np.kron(np.eye(p), np.linalg.inv(basis)),
        transition_covariance=basis @ Q @ basis.T,
        transition_offset=b @ basis.T,
        observation=np.eye(N, size),
        observation_covariance=R * np.outer(~summed, ~summed),
        observation_offset=d,
        initial_mean=stacked @ mean,
        initial_covariance=stacked @ P @ stacked.T,
    )
