"""Forecasts, smoothing and imputation in the user's units, from a model of the adjusted series.

Each takes one run, (K, N), and its index or None. The model's offsets may vary with time, as the
effects of inputs do; they then cover the run and the steps ahead.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import ndtri

from graphem_core import InputError, NumericalError, StateEstimates, StateSpaceModel, smooth
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import ADJUSTMENTS, Adjustments
from graphem_toolkit._adjustments.interface import NewRun
from graphem_toolkit._adjustments.levels import Levels
from graphem_toolkit._adjustments.rows import Indices, Rows, zeroed


class Posterior(NamedTuple):
    """Of the transformed series, each (N, K + n_ahead), and the smoothing that it comes from."""

    values: Array  # with outliers as gaps
    means: Array
    signal: Array  # the variances of the means
    noise: Array  # those of the measurements
    states: StateEstimates
    model: StateSpaceModel
    levels: Levels
    n_hidden: int

    @property
    def own(self) -> Indices:
        """Where the states of the fitted model are among these, which begin with the series."""
        N, n, moved = len(self.means), self.model.n_states, np.flatnonzero(self.levels.moved)
        places = np.r_[:N, n - self.n_hidden : n]
        places[moved] = N + np.arange(len(moved))
        return np.asarray(places)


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
        found, K = self.posterior(run, index, n_steps), len(run)
        parts = self.undo(found.means[:, K:], (found.signal + found.noise)[:, K:], level)
        self.adjustments.bounds.warn_if_pinned(parts[1], self.names)
        floors = self.adjustments.counters.floors(found.values)[:, K]
        return tuple(np.maximum(part, floors) for part in parts)

    def smooth(self, run: Array, index: Any, level: float) -> tuple[Any, ...]:
        """The series without measurement noise and outliers, and their intervals, each (K, N).

        Last come the `StateEstimates` behind them, which end with the model's further states.
        """
        found = self.posterior(run, index, 0)
        return *self.undo(found.means, found.signal, level), found.states

    def impute(self, run: Array, index: Any) -> Array:
        """The run with each gap replaced by its expectation. Readings stay, also outliers."""
        found = self.posterior(run, index, 0)
        shared = shared_noise((found.values - found.means).T, found.model.observation_covariance)
        expected = self.undo(found.means + shared.T, found.signal + found.noise, 0)[0]
        expected = self.adjustments.counters.between_readings(expected.T, run.T).T
        whole = np.where(np.isnan(run), expected, run)
        self.adjustments.totals.restore(whole.T[None], known=~np.isnan(run.T))
        return np.where(np.isnan(run), whole, run)

    def as_fitted(self, run: Array, index: Any) -> Array:
        """The run on the model's scale: adjusted, and differenced or less its smoothed level."""
        new, N = self._adjusted(run, index, 0), run.shape[1]
        x, summed = (new.values - new.baseline).T, new.levels.summed
        free, levels = np.flatnonzero(new.levels.moved), np.zeros(x.shape)
        if len(free) > summed.sum():
            # The states after the series are those that have a level, each without it.
            means = self.posterior(run, index, 0).states.means
            levels[:, free] = means[:, free] - means[:, N : N + len(free)]
        return np.where(summed, np.diff(x, axis=0, prepend=np.nan), x - levels)

    def log_likelihood(self, run: Array, index: Any) -> tuple[float, int]:
        """That of the run in its own units, and the number of values that it covers.

        It leaves out the outliers, and the values that only tell an unknown level.
        """
        found = self.posterior(run, index, 0)
        counted, total = ~np.isnan(found.values), found.states.log_likelihood
        levels = np.flatnonzero(found.levels.unknown)
        counted[levels, counted[levels].argmax(1)] = False
        vague = np.diagonal(found.model.initial_covariance)[levels]
        total += np.log(2 * np.pi * vague).sum() / 2
        if self.adjustments.volatility.series.any():
            z = _errors(found.states)
            factors = self.adjustments.volatility.factors(z)
            total += np.sum(counted * (zeroed(z) ** 2 * (1 - 1 / factors) - np.log(factors))) / 2
        self.adjustments.period_means.move(y := run.T.astype(float), Rows.of([len(run)], None))
        slopes = self.adjustments.transform.log_slopes(np.where(counted, y, np.nan))
        return float(total + slopes[counted].sum()), int(counted.sum())

    def undo(self, means: Array, variances: Array, level: float) -> tuple[Array, ...]:
        """The means and the intervals in the user's units, from (N, T) transformed moments."""
        transform, margin = self.adjustments.transform, ndtri((1 + level) / 2) * np.sqrt(variances)
        # A falling transform swaps the ends.
        ends = np.sort([transform.inverse(means - margin), transform.inverse(means + margin)], 0)
        parts = np.array([transform.mean(means, variances), *ends])
        if not np.isfinite(parts).all():
            raise NumericalError("The prediction overflows in the series' units; use fewer steps.")
        for name in reversed(ADJUSTMENTS):
            getattr(self.adjustments, name).restore(parts)
        return tuple(part.T for part in parts)

    def posterior(self, run: Array, index: Any, n_ahead: int) -> Posterior:
        """What the run says of the transformed series, at its own steps and those ahead."""
        new, (K, N) = self._adjusted(run, index, n_ahead), run.shape
        x = new.values - new.baseline
        model = _series_first(self.model, new.levels, x, self.names)
        states, volatility = self.smoother(model, np.ascontiguousarray(x.T)), new.fitted.volatility
        factors = volatility.factors(_errors(states), K) if volatility.series.any() else 1
        means = (states.means[:, :N] + model.observation_offset).T + new.baseline
        noise = np.diagonal(model.observation_covariance)[:, None] * factors
        signal = new.fitted.totals.narrowed(states.variances[:, :N].T * factors) + new.doubt
        n_hidden = self.model.n_states - N
        return Posterior(new.values, means, signal, noise, states, model, new.levels, n_hidden)

    def _adjusted(self, run: Array, index: Any, n_ahead: int) -> NewRun:
        fitted, model = self.adjustments, self.model
        times, indexed, placed = fitted.clock.place(run, index, n_ahead)
        if fitted.baseline.components and not (indexed or fitted.clock.regular):
            raise InputError(
                "The model has a baseline over uneven times, and data has no such times; pass a "
                "DataFrame with the kind of index that the fit had."
            )
        values = np.pad(run.T.astype(float), ((0, 0), (0, n_ahead)), constant_values=np.nan)
        new = NewRun(
            fitted=fitted,
            n_rows=len(run),
            names=self.names,
            values=values,
            times=times,
            placed=placed,
            model=model,
            baseline=np.zeros(values.shape),
            doubt=np.zeros(values.shape),
            levels=Levels.fixed(len(values)),
        )
        for name in ADJUSTMENTS:
            getattr(fitted, name).apply(new)
        new.baseline = new.levels.averaged(new.baseline)
        return new


def _errors(states: StateEstimates) -> Array:
    if states.residuals is None:
        raise InputError(
            "The fit's approximate E-step gives no residuals in its states, so the volatility "
            "cannot be followed; fit with volatility=None."
        )
    return states.residuals.T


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


def _series_first(
    model: StateSpaceModel, levels: Levels, x: Array, names: Sequence[Hashable]
) -> StateSpaceModel:
    """Add the levels, in a basis whose first states are the series, to get at their variances."""
    H, N, n = model.observation, model.n_obs, model.n_states
    varies = H.ndim > 2 or model.observation_covariance.ndim > 2
    if varies or n < N or np.linalg.slogdet(H[:, :N])[0] == 0:
        raise InputError(
            "Adjusted series need a model whose first states they measure, in the same way at "
            "every step; switch transform, baseline, outliers and volatility off."
        )
    model = levels.with_windows(levels.added_to(model, x, names))
    # A series takes the place of its newest step if it has a window, or else of its level.
    widths, windows = levels.widths, n + levels.free.sum()
    newest = (windows + widths.cumsum() - widths)[widths > 0]
    added = np.r_[
        n + np.flatnonzero(widths[levels.free]),
        np.setdiff1d(np.r_[windows : model.n_states], newest),
    ]
    rest = np.eye(model.n_states)[np.r_[np.flatnonzero(levels.moved), added, N:n]]
    basis = np.vstack([model.observation, rest])
    stacked = np.kron(np.eye(model.n_lags), basis)
    return model.replace(
        transition=basis @ model.transition @ np.kron(np.eye(model.n_lags), np.linalg.inv(basis)),
        transition_covariance=basis @ model.transition_covariance @ basis.T,
        transition_offset=model.transition_offset @ basis.T,
        observation=np.eye(N, model.n_states),
        initial_mean=stacked @ model.initial_mean,
        initial_covariance=stacked @ model.initial_covariance @ stacked.T,
    )
