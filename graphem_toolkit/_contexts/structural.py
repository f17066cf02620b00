"""The pooled fit as a structural model whose weights may differ from one unit of rows to the next.

With B the links inside a step, ``x_k = B x_k + A z_{k-1} + b_k + q_k``. The offset b holds what is
kept constant and known: the effects of inputs, of curves and of long delays.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from graphem_core import StateSpaceModel, Statistics, context_statistics
from graphem_core._checks import Array, Mask
from graphem_toolkit._selection import Choice
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.structural import solved
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.table import Indices

# The general smoother is slow. A run is cut where its unit changes, if that leaves pieces of this
# many rows on average, since each piece loses only what its first rows would have told.
# With more states than the last figure it is slower still, and shorter pieces must do.
_LONG_PIECE, _SHORT_PIECE, _FEW_STATES = 20, 4, 30
# No data keep a unit to weights under which a shock would grow by more than this over its rows.
_MOST_GROWTH = 1e3
# A matrix whose powers have stayed this small after so many squarings does not explode.
_HUGE, _MOST_SQUARINGS = 1e100, 30


class Parameters(NamedTuple):
    """Those of one unit. The N series are the first of S states."""

    weights: Array  # (S, (p + 1) S), with the lags from 0
    variances: Array  # (2, N), the factors on the pooled variances of the shocks and of the noise
    level: Array  # (N,), a constant in the series' equations


class Smoothed(NamedTuple):
    """The n rows of one unit, given all the data."""

    states: Array  # (n, (p + 1) S), the means of [x_k; z_{k-1}]
    shocks: Array  # (n, N), the means of q_k
    shock_scores: Array  # (n, N), the same times the inverse of Q
    noise: Array  # (n, N), the means of the measurement noise
    noise_scores: Array  # (n, N), the same times the inverse of R
    unseen: Array  # (N, (p + 1) S), what the states' covariances add to each weight's score
    freedom: Array  # (2, N), the expected sums of shocks, and of noise, times their scores
    seen: Mask  # (n, N)
    log_likelihood: float

    def parted(self, members: list[Indices]) -> list["Smoothed"]:
        """Sets of the rows, each with a share of each sum that follows its share of the values."""
        total, found = self.seen.sum(0).clip(1), []
        for rows in members:
            share = self.seen[rows].sum(0) / total
            sums = self.unseen * share[:, None], self.freedom * share
            parts: list[Any] = [*(part[rows] for part in self[:5]), *sums, self.seen[rows], np.nan]
            found.append(Smoothed(*parts))
        return found


@attrs.frozen(eq=False, slots=False)
class Structural:
    """The task's runs, laid end to end in K rows, and the pooled fit."""

    task: Task
    model: StateSpaceModel
    pooled: Parameters
    shock_covariance: Array
    offsets: Array  # (K, S)

    @classmethod
    def of(cls, task: Task, choice: Choice) -> Self:
        """Split the terms into the weights among the states, and the offsets."""
        terms, p, N = choice.terms, choice.model.n_lags, choice.terms.n_series
        states, rows = terms.states, terms.rows
        known = rows["source"].between(N, N + terms.n_inputs - 1) | (rows["lag"] > p)
        known = list(rows[known | rows["curve"].notna()].itertuples())
        offsets = [np.zeros((len(y), len(states))) for y in task.runs]
        for i, y in enumerate(task.runs if known else ()):
            nodes = np.nan_to_num(np.hstack([y, task.inputs[i]]) if task.inputs else y)
            for row in known:
                values = row.curve.of(y) if row.curve else row.weight * nodes[:, row.source]
                offsets[i][row.lag :, row.target] += values[: max(len(y) - row.lag, 0)]
        weights = terms.structure[states, : p + 1][..., states].reshape(len(states), -1)
        return cls(
            task,
            choice.model,
            Parameters(weights, np.ones((2, N)), np.zeros(N)),
            terms.shock_covariance[states][:, states],
            np.concatenate(offsets),
        )

    @functools.cached_property
    def y(self) -> Array:
        """(K, N). The series."""
        return np.concatenate(self.task.runs)

    @functools.cached_property
    def runs(self) -> Indices:
        """(K,). The run of each row."""
        return np.repeat(np.arange(len(self.task.runs)), [len(y) for y in self.task.runs])

    @functools.cached_property
    def row_weights(self) -> Array:
        """(K,). The precision of each row's noise."""
        given = self.task.row_weights
        return np.concatenate(given) if given else np.ones(len(self.y))

    @functools.cached_property
    def noisy(self) -> Mask:
        """(N,). The series that have measurement noise."""
        return np.asarray(np.diagonal(self.model.observation_covariance) > 0)

    @functools.cached_property
    def seen_exactly(self) -> bool:
        """Whether the states are the readings, so that the model is a plain regression."""
        plain = self.model.n_states == self.model.n_obs and not self.task.estep.approximate
        gaps = np.delete(np.isnan(self.y), self.task.aside, 1).any()
        return bool(plain and not gaps and not self.noisy.any())

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """All rows under the pooled fit. It serves the tests, and each fit's first step."""
        return self.smooth(np.zeros(len(self.y), np.intp), [self.pooled])[0]

    def explodes(self, weights: Array, n_rows: int) -> bool:
        """Whether a shock would grow too much in so many rows, and more than in the pooled fit.

        A power of norm below 1 proves a spectral radius below 1. A few squarings mostly find one,
        at a small part of the cost of the eigenvalues.
        """
        S, size = self.model.transition.shape
        power = np.eye(size, k=-S)
        power[:S] = np.linalg.solve(np.eye(S) - weights[:, :S], weights[:, S:])
        power /= max(_MOST_GROWTH ** (1 / n_rows), self._radius)
        for _ in range(_MOST_SQUARINGS):
            if not 1 <= (square := np.vdot(power, power)) < _HUGE:
                return not square < 1
            power = power @ power
        return False

    @functools.cached_property
    def _radius(self) -> float:
        return self.model.spectral_radius

    def smooth(self, units: Indices, parameters: Sequence[Parameters]) -> list[Smoothed]:
        """One E-step, in which each row follows the parameters of its unit.

        While row weights change slowly the smoothed means do not depend on them, so only the means'
        share of each sum is weighted.
        """
        starts = np.diff(self.runs) != 0
        switches = starts | (np.diff(units) != 0)
        few = self.model.transition.shape[1] <= _FEW_STATES
        short = (_LONG_PIECE if few else _SHORT_PIECE) * (switches.sum() + 1) > len(units)
        cuts = 1 + np.flatnonzero(starts if short and not self.task.estep.approximate else switches)
        found = context_statistics(
            [self._reduced(own) for own in parameters],
            np.split(self.y, cuts),
            np.split(units, cuts),
            self.task.estep,
            inputs=np.split(self.offsets, cuts) if self._driven else None,
        )
        return list(map(self._smoothed, found, rows_of(units), parameters))

    @functools.cached_property
    def _driven(self) -> bool:
        return bool(self.offsets.any())

    def _covariances(self, parameters: Parameters) -> Iterator[Array]:
        pooled = self.shock_covariance, self.model.observation_covariance
        return map(scaled, pooled, parameters.variances)

    def _reduced(self, parameters: Parameters) -> StateSpaceModel:
        Q, R = self._covariances(parameters)
        spread, A, Q = solved(parameters.weights, Q)
        return StateSpaceModel(
            transition=A,
            transition_covariance=Q,
            transition_input=spread if self._driven else None,
            transition_offset=spread[:, : len(R)] @ parameters.level,
            observation=self.model.observation,
            observation_covariance=R,
            initial_covariance=self.model.initial_covariance,
        )

    def _smoothed(self, stats: Statistics, rows: Indices, own: Parameters) -> Smoothed:
        assert stats.means is not None
        Q, R = self._covariances(own)
        S, N, p, weights = len(Q), len(R), self.model.n_lags, own.weights
        starts = stats.initial_means or [np.zeros(S * p)] * len(stats.means)
        states = np.concatenate(
            [
                lagged(np.vstack([start.reshape(p, S)[::-1], x]), 0, p)
                for start, x in zip(starts, stats.means, strict=True)
            ]
        )
        equations, precision = np.eye(*weights.shape) - weights, np.linalg.inv(Q)[:N]
        driven, offsets = states.copy(), self.offsets[rows]
        offsets[:, :N] += own.level
        driven[:, :S] -= offsets @ np.linalg.inv(equations[:, :S]).T
        shocks, (now, past) = driven @ equations.T, np.hsplit(equations, [S])
        products = [now @ stats.psi + past @ stats.delta.T, now @ stats.delta + past @ stats.phi]
        unseen = precision @ (np.hstack(products) - shocks.T @ driven)
        noise = np.nan_to_num(self.y[rows] - states[:, :N]) * self.noisy
        sharpness = np.linalg.inv(R + np.diag(~self.noisy))
        hidden_noise = np.diagonal(sharpness @ (stats.omega - noise.T @ noise))
        freedom = len(rows) - np.array([np.sum(unseen * equations[:N], 1), hidden_noise])
        errors = shocks[:, :N], shocks @ precision.T, noise, noise @ sharpness
        squares = np.vecdot(errors[0], errors[1]) + np.vecdot(errors[2], errors[3])
        log_likelihood = stats.log_likelihood - (self.row_weights[rows] - 1) @ squares / 2
        return Smoothed(states, *errors, unseen, freedom, ~np.isnan(self.y[rows]), log_likelihood)


def scaled(covariance: Array, factors: Array) -> Array:
    """The same correlations, with the first variances multiplied by these factors."""
    roots = np.r_[np.sqrt(factors), np.ones(len(covariance) - len(factors))]
    return np.asarray(covariance * np.outer(roots, roots))


def rows_of(labels: Indices) -> list[Indices]:
    """The rows that have each label 0, 1, 2 and so on, in their order."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
