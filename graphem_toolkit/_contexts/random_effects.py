"""How each run departs from its context: a little in any weight, and much in a few of its own.

A departure is N(0, spread^2), and with a small probability it also has a part of about +-size. The
spreads, that probability and that size maximise the marginal likelihood, on a grid. They are shared
by three classes of terms: the series' own lags, the common edges, and all other pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.patterns import Beliefs
from graphem_toolkit._contexts.quadratics import Quadratics
from graphem_toolkit._contexts.scores import DOUBT

_SPREADS = np.array([0, 0.03, 0.06, 0.09, 0.12, 0.16, 0.2, 0.27, 0.4])
_RATES, _SIZES = np.array([0, 0.003, 0.01, 0.03, 0.06, 0.15]), np.array([0.25, 0.35, 0.5])
# An own edge must be this many spreads in size, or it would only be the tail of their variation.
_APART = 4
# A common term's own spread is near that of its class, by a kernel over the places in the grid.
_NEAR = softmax(-np.abs(np.subtract.outer(*[np.arange(len(_SPREADS))] * 2)), 1)
# The spreads of a series' log variance from unit to unit, and of its noise's beyond that. One run's
# rows can hardly tell noise from shocks, so runs keep near the common proportion.
_SCALE_SPREAD, _NOISE_SPREAD = 1.0, 0.2


class Variation(NamedTuple):
    """The prior of the units' departures, and which of them have an edge of their own."""

    spreads: Array  # (N, c)
    sizes: Array  # (N, c)
    chances: Array  # (U, N, c)
    own: Mask  # (U, N, c)

    @classmethod
    def none(cls, shape: tuple[int, ...], design: Design) -> "Variation":
        """Only the variances vary."""
        spreads = np.zeros(shape[1:])
        spreads[:, -2:] = _SCALE_SPREAD, _SCALE_SPREAD if design.runs is None else _NOISE_SPREAD
        return cls(spreads, np.zeros(shape[1:]), np.zeros(shape), np.zeros(shape, bool))

    @property
    def variances(self) -> Array:
        """(U, N, c)."""
        return np.asarray(self.spreads**2 + self.own * self.sizes**2)


def integrated(units: Quadratics, variances: Array) -> Quadratics:
    """Each unit's quadratic in the weights of its context, with its departures integrated out."""
    score, F = units
    both = np.concatenate([F, score[..., None]], -1)
    both = np.linalg.solve(np.eye(F.shape[-1]) + F * variances[..., None, :], both)
    return Quadratics(both[..., -1], both[..., :-1])


def departures(marginal: Quadratics, variances: Array, means: Array) -> tuple[Array, Array]:
    """The score and the information of each single departure from `means`, given the others."""
    # Rounding can make either negative, where a run's series hardly moves.
    information = np.maximum(np.diagonal(marginal.information, axis1=-2, axis2=-1), 0)
    left = np.maximum(1 - variances * information, np.finfo(float).eps)
    return (marginal.score - np.matvec(marginal.information, means)) / left, information / left


def learn(
    score: Array,
    information: Array,
    design: Design,
    classes: list[Mask],
    beliefs: Beliefs,
    old: Variation,
) -> Variation:
    """From the single departures. The last of the `classes` has one spread for all its terms.

    Each target of a unit gains or loses one own edge at most, since its terms compete.
    """
    estimates, errors = score / (information + 1e-6), 1 / (information + 1e-6)
    # Spreads are measured around each context's own mean, so that no difference passes for one.
    weights = 1 / (errors + old.variances)
    totals, units = design.context_sums(weights), beliefs.units
    left = 1 - weights / totals
    means = design.context_sums(weights * estimates) / totals
    residuals = (estimates - means) / np.sqrt(left + 1e-12)
    spreads, sizes, rates = np.zeros((3, *units.shape))
    for k, kind in enumerate(classes):
        near = np.eye(len(_SPREADS)) if k == len(classes) - 1 else _NEAR
        if kind.any():
            own = (residuals / units)[:, kind], (errors / units**2)[:, kind], left[:, kind] > 1e-6
            spreads[kind], rates[kind], sizes[kind] = _fitted(*own, near=near)
    # No run is likelier to have an edge than the user believes the pair to be linked at all.
    spreads, sizes, rates = spreads * units, sizes * units, np.fmin(rates, beliefs.chances)
    spreads[:, -2:] = old.spreads[:, -2:]
    factors = np.exp(np.minimum(_own_factor(estimates, errors + spreads**2, sizes), 100))
    chances = (
        rates * factors / (1 - rates + rates * factors) * (np.abs(estimates) >= beliefs.floors)
    )
    wrong = np.where(old.own, 0.5 - chances, chances - 0.5) + 1e-9 * score**2 * errors * ~old.own
    flips = (wrong > 1e-4) & (np.arange(wrong.shape[-1]) == wrong.argmax(-1)[..., None])
    return Variation(spreads, sizes, chances, old.own ^ flips)


def _fitted(
    residuals: Array, errors: Array, counts: Mask, *, near: Array
) -> tuple[Array, float, float]:
    """Each term's posterior spread, and the rate and size of own edges. The arrays are (U, n)."""
    variances = errors + _SPREADS[:, None, None] ** 2
    plain = -np.sum(counts * (residuals**2 / variances + np.log(variances)), 1) / 2
    options = []
    for size in _SIZES:
        factors = np.exp(np.minimum(_own_factor(residuals, variances, size), 100))
        for rate in _RATES[int(size != _SIZES[0]) :]:
            fits = plain + np.sum(counts * np.log1p(rate * (factors - 1)), 1)
            joint = np.log(near + 1e-300)[:, :, None] + fits
            evidence = logsumexp(joint, 1).sum(1) - DOUBT * (rate > 0)
            evidence[(rate > 0) & (size < _APART * _SPREADS)] = -np.inf
            options.append((evidence.max(), rate, size, joint[evidence.argmax()]))
    _, rate, size, joint = max(options, key=lambda option: option[0])
    return np.sqrt(_SPREADS**2 @ softmax(joint, 0)), rate, size


def _own_factor(estimates: Array, variances: Array, size: Array | float) -> Array:
    """The log Bayes factor of a further part that is N(+-size, (size / 4)^2)."""
    wider = variances + (size / 4) ** 2
    sides = np.logaddexp(*(-((estimates + sign * size) ** 2) / (2 * wider) for sign in (-1, 1)))
    return np.asarray(sides + (estimates**2 / variances - np.log(4 * wider / variances)) / 2)
