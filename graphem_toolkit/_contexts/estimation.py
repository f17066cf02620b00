"""The fit of a design, by Fisher scoring on the posterior of the units' quadratics."""

import functools
from typing import Self

import attrs
import numpy as np

from graphem_core import NumericalError
from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts import random_effects
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.patterns import (
    ABSENT,
    CONSTANT,
    PARTIAL,
    UNEQUAL,
    Beliefs,
    Patterns,
    Posterior,
    select,
)
from graphem_toolkit._contexts.quadratics import Quadratics, Slots, expand, log_variances
from graphem_toolkit._contexts.random_effects import Variation, departures, integrated
from graphem_toolkit._contexts.reweighting import with_shocks
from graphem_toolkit._contexts.structural import Structural
from graphem_toolkit._contexts.study import Comparisons
from graphem_toolkit._selection import Choice

# Scoring stops once a step moves the weights by less than this many standard errors, typically.
# If the last step that it may take is longer than the second figure, the result says so.
_SETTLED, _UNSETTLED = 0.15, 0.4
_MOST_STEPS = 6
# Scoring that converges has shortened its steps after so many, or to below one standard error.
_TRIAL_STEPS = 3
# After this many, a step is a thousandth of what it was.
_MOST_HALVINGS = 10
# A series that stands still has no least variance, so its logarithm stays within this of zero.
_BOUND = 6.0
# On one quadratic, the patterns and the random effects are updated in turn this many times.
_ROUNDS = 3
# What a pair must explain of its target where the model fits, as in the pooled fit.
_USUAL_SHARE = 0.01
# Measurement noise is tried from this share of the shocks' variance, while that is quick.
_NOISY, _FIRST_NOISE, _MOST_STATES = "state+measurement", 0.15, 60
_ASTRAY = "The weights of the parts do not settle, as when a series stands still in some."


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Estimate:
    """The posterior of a design, on the quadratics of its units.

    Attributes
    ----------
    design, slots, beliefs, variation, posterior, log_likelihood, settled
    values : (U, N, c)
        The posterior means of the units' parameters.
    levels : (U, N)
        The constant in each unit's equations.
    held_back : (N, c)
        The part of the posterior's last step, on average, that was not taken.
    departures : two (U, N, c)
        The score and the information of each one's departure from its context.
    """

    design: Design
    slots: Slots
    beliefs: Beliefs
    variation: Variation
    posterior: Posterior
    values: Array
    levels: Array
    departures: tuple[Array, Array]
    log_likelihood: float = np.nan
    settled: bool = True
    held_back: Array | float = 0.0

    @classmethod
    def of(
        cls, design: Design, slots: Slots, beliefs: Beliefs, units: Quadratics, old: Self | None
    ) -> Self:
        """Start from an estimate of the same design, or else take more rounds."""
        variation = old.variation if old else Variation.none(units.score.shape, design)
        patterns, chosen = Patterns.of(design), old.posterior.chosen if old else None
        for k in reversed(range(1 if design.runs is None else _ROUNDS + 1 + _ROUNDS * (not old))):
            variances = variation.variances
            marginal = integrated(units, variances)
            contexts = Quadratics(*(np.tensordot(design.membership, part, 1) for part in marginal))
            # Before the spreads are known, what varies between runs would pass for a difference.
            first = chosen is None and k > 0
            posterior = select(contexts, patterns, beliefs.as_pooled if first else beliefs, chosen)
            chosen = posterior.chosen
            means = np.moveaxis(posterior.means @ design.membership, -1, 0)
            single = departures(marginal, variances, means)
            if k:
                common = beliefs.between & (posterior.kinds != ABSENT)
                classes = [beliefs.held & ~beliefs.between, common, beliefs.between & ~common]
                learned = random_effects.learn(*single, design, classes, beliefs, variation)
                # A common edge that the pooled fit missed must have its turn before any run's own.
                variation = learned._replace(own=variation.own) if first else learned
        return cls(
            design=design,
            slots=slots,
            beliefs=beliefs,
            variation=variation,
            posterior=posterior,
            values=means + variances * (marginal.score - np.matvec(marginal.information, means)),
            levels=np.zeros(means.shape[:2]),
            departures=single,
        )

    @functools.cached_property
    def contrasted(self) -> tuple[Array, Array, Array]:
        """Three (G - 1 + P - 1, N, c). The value, error and probability of each contrast."""
        return self.posterior.combined(self.design.contrasts)

    @property
    def differing(self) -> Mask:
        """The terms in which each contrast of the design is probable."""
        values, _, chances = self.contrasted
        return np.asarray((values != 0) & (chances > 0.5))

    @property
    def period_departures(self) -> Array:
        """(P, N, J). The weights of each period less the pooled ones, over the scores' terms."""
        slots, (G, P) = self.slots, self.design.shape
        means = self.posterior.means.reshape(*slots.used.shape, G, P)
        means = np.moveaxis(self.design.shares.reshape(G, P).sum(1) @ means, -1, 0)
        departures = np.zeros((P, *slots.scores.free.shape))
        np.put_along_axis(departures, slots.places[None], (means - slots.pooled)[..., :-2], 2)
        return departures


@attrs.frozen(eq=False)
class Estimator:
    """Fits designs to one table.

    Where no runs show how much weights vary without cause, the log-likelihood is divided by the
    `dispersion` of the scores, as in a quasi-likelihood. A `wary` one gives up a fit whose steps
    do not get shorter, and any other takes all its steps and says that they did not settle.
    """

    system: Structural
    choice: Choice
    slots: Slots
    options: Comparisons
    dispersion: float
    wary: bool

    def fit(
        self, design: Design, start: Estimate | None = None, n_steps: int = _MOST_STEPS
    ) -> Estimate:
        """Fit a design, from the pooled fit or from that of a design with the same units.

        The first step from the pooled fit takes its smoothed rows as they are.
        """
        dispersion = self.dispersion if design.runs is None else 1.0
        system, slots = self.system, self.slots
        values = start.values if start else np.repeat(slots.pooled[None], len(design.members), 0)
        levels = start.levels if start else np.zeros(values.shape[:2])
        found, fits, sizes, last, taken = None, [], [], 0 * values, 0 * values
        for k in range(n_steps):
            if k or start:
                rows = system.smooth(design.units, list(map(slots.parameters, values, levels)))
                fits.append(sum(own.log_likelihood for own in rows))
            else:
                rows = system.smoothed.parted(design.members)
            units, shocks, sources = expand(system, slots, design, values, rows)
            if fits and fits[-1] < fits[0] - values.size:  # more than any shrinkage could cost
                raise NumericalError(_ASTRAY)
            beliefs = found.beliefs if found else self._beliefs(design, units)
            tempered = Quadratics(*(part / dispersion for part in units))
            found = Estimate.of(design, self.slots, beliefs, tempered, found)
            if not np.isfinite(step := found.values - values).all():
                raise NumericalError("The weights of the parts overflow.")
            step[..., -2:] = np.clip((values + step)[..., -2:], -_BOUND, _BOUND) - values[..., -2:]
            taken = step / _overshoot(last - step, taken, units.information) if k else step
            last, taken = step, self._without_explosions(design, values, taken)
            values, levels = values + taken, levels + shocks - np.vecdot(taken[..., :-2], sources)
            size = np.sqrt(np.vdot(taken, np.matvec(tempered.information, taken)) / taken.size)
            sizes.append(size)
            if size < _SETTLED and fits:
                break
            if self.wary and len(sizes) == _TRIAL_STEPS and min(sizes[1:]) > max(sizes[0], 1):
                raise NumericalError(_ASTRAY)
        assert found
        return attrs.evolve(
            found,
            held_back=(found.values - values).mean(0),
            values=values,
            levels=levels,
            log_likelihood=fits[-1] / dispersion if fits else np.nan,
            settled=size < _UNSETTLED,
        )

    def _without_explosions(self, design: Design, values: Array, step: Array) -> Array:
        """Halve a unit's step while its model explodes, since the smoother would overflow."""
        step = step.copy()
        for rows, unit, own in zip(design.members, values, step, strict=True):
            for _ in range(_MOST_HALVINGS):
                if not self.system.explodes(self.slots.parameters(unit + own).weights, len(rows)):
                    break
                own[:, :-2] /= 2
        return step

    def with_noise(self, found: Estimate) -> tuple[Self, Estimate]:
        """Try measurement noise again, if the pooled fit has none, and keep it if it fits better.

        What a change leaves in the pooled errors can hide the noise, and then every difference
        comes out too small. Under no noise the gain in deviance is about N / 2.
        """
        system, choice, N = self.system, self.choice, len(self.slots.used)
        offered = _NOISY in (noise.name for noise in system.task.noises) and choice.noise == "state"
        quick = choice.model.transition.shape[1] <= _MOST_STATES
        if not (offered and quick and system.seen_exactly and found.settled):
            return self, found
        R = np.diag(_FIRST_NOISE * np.diagonal(system.shock_covariance))
        note = "Once the differences are allowed for, the series show measurement noise."
        choice = attrs.evolve(
            choice,
            model=choice.model.replace(observation_covariance=R),
            noise=_NOISY,
            suspected_noise=None,
            notes=[*choice.notes, note],
        )
        used = np.c_[self.slots.used[:, :-1], self.slots.used[:, -2]]
        system = attrs.evolve(system, model=choice.model)
        other = attrs.evolve(self, system=system, slots=attrs.evolve(self.slots, used=used))
        noisy = other.fit(found.design, found)
        if 2 * (noisy.log_likelihood - found.log_likelihood) <= N:
            return self, found
        values = noisy.values.copy()
        mean = np.average(values[..., -2:], 0, np.bincount(found.design.units))
        values[..., -2:] -= mean
        choice = with_shocks(choice, np.exp(log_variances(mean)), np.zeros(N))
        return attrs.evolve(other, choice=choice), attrs.evolve(noisy, values=values)

    def _beliefs(self, design: Design, units: Quadratics) -> Beliefs:
        system, slots, terms = self.system, self.slots, self.choice.terms
        task, scores, N = system.task, slots.scores, terms.n_series
        lags, sources = np.divmod(scores.columns, len(terms.states))
        held = slots.among(scores.held)
        # A pair that has a curve keeps the mean slope beside it.
        kept = task.required[:, :N] | terms.pairs(terms.nonlinear)
        required = held & slots.among(kept[:, sources] & (lags > 0))
        kinds = np.repeat(slots.used[..., None], 4, -1)
        kinds[..., ABSENT] = ~required
        kinds[..., PARTIAL] &= ~required
        kinds[:, -2:, ABSENT], kinds[:, -2:, PARTIAL:] = ~slots.used[:, -2:], False
        share = common = self.choice.min_share or 0.0
        if design.runs is None:
            # The pooled fit has weighed rival models, and knows best which edges never change.
            kinds[..., ABSENT] &= ~held
            kinds[:, :-2, CONSTANT] &= held[:, :-2]
        else:
            # All runs together have told noise from shocks, better than steps by target can.
            # But a context that is measured less well would seem to have weaker weights.
            own_noise = slots.used[:, -1] & (len(design.shares) > 1)
            kinds[:, -1] = np.eye(4, dtype=bool)[np.where(own_noise, UNEQUAL, ABSENT)]
            # What raised the pooled floor was the runs' own weights, which are now in the model.
            share = min(share, _USUAL_SHARE) if self.options.min_share is None else share
        # A weight w explains w^2 i / (1 + w^2 i) of its target, where i is the information a row.
        total = units.information.sum(0)[:, :-2, :-2]
        variances = np.linalg.inv(total + np.eye(total.shape[-1])).diagonal(0, -2, -1) * task.n_rows
        variances = np.pad(variances, [(0, 0), (0, 2)])
        R = system.model.observation_covariance
        sizes = np.sqrt(np.diagonal(system.shock_covariance)[:N] + np.diagonal(R))
        # A smooth source moves far more than its shocks, and a small weight on it is a strong edge.
        ratios = slots.among(sizes[:, None] / sizes[sources], 1.0)
        ratios = np.where(variances > 0, np.minimum(ratios, 2 * np.sqrt(variances)), 1)
        return Beliefs(
            kinds=kinds,
            between=slots.among(scores.between),
            held=held,
            units=ratios,
            chances=slots.among(task.edge_priors[:, sources], np.nan),
            floors=np.sqrt(share / (1 - share) * variances),
            common_floors=np.sqrt(common / (1 - common) * variances),
        )


def _overshoot(change: Array, taken: Array, information: Array) -> Array:
    """(U, N, 1). How much too long the steps are, by the change that the last one made to them.

    Under heavy noise the targets' steps add to each other's, and swing. This is the secant rule of
    Barzilai and Borwein (1988), in which each unit counts as much as the mean of them all.
    """
    pull = np.matvec(information, taken)
    made, meant = (np.vecdot(each, pull)[..., None] for each in (change, taken))
    return np.asarray(np.maximum((made + made.mean(0)) / (meant + meant.mean(0) + 1e-12), 1))
