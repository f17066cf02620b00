"""The nonlinear terms and the long delays of a fit, as a known input of its linear model.

A feature of past observations is known one step ahead, so the Kalman filter stays exact wherever
the sources were observed. Where they were not, each term is replaced by its expectation, and its
variance is added to that of the linear model. Intervals are thus normal, with the right moments.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from graphem_core import (
    GraphEMError,
    InputError,
    NumericalError,
    StateEstimates,
    StateSpaceModel,
    create,
)
from graphem_core._checks import Array, Mask, warn
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.system import matrix_root
from graphem_toolkit._terms.features import Feature
from graphem_toolkit._terms.fitted import Curve

Smooth = Callable[[StateSpaceModel, Array], StateEstimates]
# The mean of so many paths errs by 1.6 % of a term's spread, far less than a forecast does.
_N_PATHS = 4000
# A feature may have a kink, over which Gauss-Hermite quadrature needs this many points for 1 %.
_N_POINTS = 40
# This share of paths that run away is enough to move the ends of an interval.
_ASTRAY = 0.01


@attrs.frozen(eq=False)
class NonlinearPart:
    """The rows of the nonlinear `terms` and of the `delays`, each with a `curve`.

    `spreading` is ``(I - B)^-1``, by which links B inside a step spread what they add. `scales` are
    the series' standard deviations. The methods take the linear model, and the (K, N) series on the
    scale that was fitted.
    """

    terms: list[Any]
    delays: list[Any]
    spreading: Array
    scales: Array

    @classmethod
    def of(cls, fitted: Fitted) -> Self | None:
        """That of a fit, if it has any. A saved model's plugins are made again here."""
        rows, late = fitted.terms.nonlinear, fitted.terms.delays
        if rows.empty and late.empty:
            return None
        choices, states = fitted.settings.term_choices, fitted.terms.states
        rows = rows.assign(curve=[_with_plugin(curve, choices) for curve in rows["curve"]])
        late = late.assign(curve=[_straight(row, fitted.model) for row in late.itertuples()])
        links = fitted.terms.structure[states, 0][:, states]
        spreading = np.linalg.inv(np.eye(len(states)) - links)
        return cls([*rows.itertuples()], [*late.itertuples()], spreading, fitted.scales)

    @property
    def _all(self) -> list[Any]:
        return [*self.terms, *self.delays]

    def observed(self, y: Array) -> Array:
        """(K, n_states). What the terms add at each step. As in the fit, a gap adds nothing."""
        return self._summed([term.curve.of(y) for term in self._all])

    def expected(
        self, model: StateSpaceModel, y: Array, smooth: Smooth, summed: Mask
    ) -> tuple[Array, Array]:
        """What the terms are expected to add to the states, and to the variances of the series.

        Rows without a value at the end of `y` are the steps ahead. The variances of the `summed`
        series are there those of their running sums.
        """
        offsets = np.broadcast_to(model.transition_offset, (len(y), model.n_states))
        K = 1 + int(np.flatnonzero(~np.isnan(y).all(1)).max(initial=0))
        pushes, variances = self.observed(y), np.zeros(y.shape)
        if np.isnan(y[:K, [j for term in self._all for j in term.curve.feature.sources]]).any():
            states = smooth(model.replace(transition_offset=(offsets + pushes)[:K]), y[:K])
            pushes[:K], variances[:K] = self._over_gaps(model, y[:K], states)
        if len(y) > K:
            states = smooth(model.replace(transition_offset=(offsets + pushes)[:K]), y[:K])
            with np.errstate(over="ignore", invalid="ignore"):
                pushes[K:], variances[K:] = self._ahead(model, y[:K], states, offsets[K:], summed)
            if not np.isfinite(variances).all():
                raise overflow(model)
        return pushes, variances

    def _summed(self, parts: Sequence[Array], power: int = 1) -> Array:
        """Delay each term's (K,) values by its lag, and add them up for each state."""
        total = np.zeros((len(parts[0]), len(self.spreading)))
        for term, part in zip(self._all, parts, strict=True):
            total[term.lag :, term.target] += part[: -term.lag]
        return np.asarray(total @ self.spreading.T**power)

    def _over_gaps(
        self, model: StateSpaceModel, y: Array, states: StateEstimates
    ) -> tuple[Array, Array]:
        """Integrate each term over the smoothed law of its sources, by Gauss-Hermite quadrature."""
        N, unseen = y.shape[1], np.isnan(y)
        centres = np.where(unseen, states.means[:, :N] + model.observation_offset, y)
        spreads = np.sqrt(states.variances[:, :N] + np.diagonal(model.observation_covariance))
        means, variances = [], []
        for term in self._all:
            sources = list(term.curve.feature.sources)
            gaps, (points, shares) = unseen[:, sources].any(1), _quadrature(len(sources))
            centre, spread = (x[gaps][:, sources].T[..., None] for x in (centres, spreads * unseen))
            values = term.curve(*(centre + spread * points[:, None]))
            means.append(term.curve.of(y))
            variances.append(np.zeros(len(y)))
            means[-1][gaps] = values @ shares
            variances[-1][gaps] = (values - means[-1][gaps, None]) ** 2 @ shares
        return self._summed(means), self._summed(variances, 2)[:, :N]

    def _ahead(
        self, model: StateSpaceModel, y: Array, states: StateEstimates, offsets: Array, summed: Mask
    ) -> tuple[Array, Array]:
        """Simulate seeded paths with and without the terms, under the same shocks."""
        rng, (mean, covariance) = np.random.default_rng(0), final_state(states)
        n, N, p = model.n_states, model.n_obs, model.n_lags

        def draws(root: Array) -> Array:
            half = rng.standard_normal((_N_PATHS // 2, len(root))) @ root.T
            return np.vstack([half, -half])  # which leaves no error in the mean of a straight term

        start, shock, noise = map(
            matrix_root, (covariance, model.transition_covariance, model.observation_covariance)
        )
        paths = np.stack([mean + draws(start)] * 2)
        last = paths[0].reshape(_N_PATHS, p, n)[..., :N] + model.observation_offset

        @functools.cache
        def reading(age: int) -> Array:
            """The row so many steps before the last. What was not seen is drawn for each path."""
            row = y[-1 - age] if age < len(y) else np.full(N, np.nan)
            if not np.isnan(row).any():
                return row
            if age < p:
                return np.where(np.isnan(row), last[:, age] + draws(noise), row)
            centre, spread = 0 * self.scales, self.scales
            if age < len(y):
                variance = states.variances[-1 - age, :N] + model.observation_covariance.diagonal()
                centre, spread = states.means[-1 - age, :N], np.sqrt(variance)
            drawn = model.observation_offset + centre + draws(np.diag(spread))
            return np.where(np.isnan(row), drawn, row)

        past, reach = list[Array](), max(term.lag for term in self._all)
        pushes, variances = np.zeros((len(offsets), n)), np.zeros((len(offsets), N))
        totals, astray = np.zeros((2, _N_PATHS, N)), 0.0
        for k, offset in enumerate(offsets):
            push = np.zeros((_N_PATHS, n))
            for term in self._all:
                source = past[term.lag - 1] if term.lag <= k else reading(term.lag - 1 - k)
                push[:, term.target] += term.curve.of(source)
                feature = term.curve.feature
                astray = max(astray, float(feature.stops(source[..., feature.sources]).mean()))
            push = push @ self.spreading.T
            now = paths @ model.transition.T + offset + draws(shock)
            now[0] += push
            paths = np.concatenate([now, paths[..., :-n]], 2)
            measured = now[..., :N] + model.observation_offset + draws(noise)
            past, totals = [measured[0], *past][:reach], measured + totals * summed
            pushes[k], variances[k] = push.mean(0), totals[0].var(0) - totals[1].var(0)
        if astray > _ASTRAY:
            warn(
                "The forecast goes far beyond the values that its curves were fitted to, where "
                "they say nothing; trust only its first steps, or fit with terms=None."
            )
        return pushes, variances


def _quadrature(n_sources: int) -> tuple[Array, Array]:
    """The points, (n_sources, n), and the weights for independent standard normal sources."""
    points, shares = hermegauss(round(_N_POINTS ** (1 / n_sources)))
    grid = np.array(list(itertools.product(range(len(points)), repeat=n_sources))).T
    return points[grid], np.prod(shares[grid] / shares.sum(), 0)


def _straight(row: Any, model: StateSpaceModel) -> Curve:
    feature = Feature.straight(row.form, row.source, model.observation_offset[row.source])
    return Curve(feature, np.array([row.weight]), np.zeros((1, 1)))


def final_state(states: StateEstimates) -> tuple[Array, Array]:
    """The mean and the covariance from which a forecast starts."""
    if states.final_mean is None or states.final_covariance is None:
        raise InputError(
            "The fit's approximate E-step gives no final_mean and final_covariance in its states, "
            "so there is nothing to forecast from; add rows of NaN to the data, and smooth."
        )
    return states.final_mean, states.final_covariance


def overflow(model: StateSpaceModel) -> NumericalError:
    """The error for a forecast that leaves the range of floating point."""
    return NumericalError(
        f"The forecast overflows, as the spectral radius is {model.spectral_radius:.3g}; "
        "use fewer steps, or fit with stable=True."
    )


def _with_plugin(curve: Curve, choices: list[Any]) -> Curve:
    if (feature := curve.feature).plugin is not None:
        return curve
    for choice in [*choices, feature.name]:
        with contextlib.suppress(GraphEMError):  # a choice may be "auto", lost, or another term
            if feature.came_from(plugin := create("term", choice)):
                return attrs.evolve(curve, feature=attrs.evolve(feature, plugin=plugin))
    raise InputError(
        f"The model has the term {feature.name!r}, and no plugin here gives the features that it "
        "was fitted with; install that plugin, or pass it again with set_params(terms=[...])."
    )
