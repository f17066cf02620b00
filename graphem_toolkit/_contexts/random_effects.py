"""How each run departs from its context: a little in any weight, and much in a few of its own.

A departure is N(0, spread^2), and with a small probability it also has a part of about +-size. The
spreads, that probability and that size maximise the marginal likelihood, on a grid. They are shared
by three classes of terms: the series' own lags, the common edges, and all other pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.patterns import Beliefs
from graphem_toolkit._contexts.quadratics import Quadratics
from graphem_toolkit._contexts.scores import DOUBT

_SPREADS = np.array([0, 0.03, 0.06, 0.09, 0.12, 0.16, 0.2, 0.27, 0.4])
_RATES, _SIZES = np.array([0.003, 0.01, 0.03, 0.06, 0.15]), np.array([0.25, 0.35, 0.5])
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
    factors = _own_factors(estimates, errors + spreads**2, sizes)
    chances = (
        rates * factors / (1 - rates + rates * factors) * (np.abs(estimates) >= beliefs.floors)
    )
    wrong = np.where(old.own, 0.5 - chances, chances - 0.5) + 1e-9 * score**2 * errors * ~old.own
    flips = (wrong > 1e-4) & (np.arange(wrong.shape[-1]) == wrong.argmax(-1)[..., None])
    return Variation(spreads, sizes, chances, old.own ^ flips)


def _fitted(
    residuals: Array, errors: Array, counts: Mask, *, near: Array
) -> tuple[Array, float, float]:
    """Each term's posterior spread, and the rate and size of own edges. The arrays are (U, n).

    Row s of `near` is the prior of a term's spread, if that of its class is the s-th of the grid.
    """
    variances = errors + _SPREADS[:, None, None] ** 2
    plain = -np.sum(counts * (residuals**2 / variances + np.log(variances)), 1) / 2
    options = [(*_likeliest(plain, near, _SPREADS), 0.0, _SIZES[0])]
    for size in _SIZES:
        priors = near[size >= _APART * _SPREADS]
        possible = priors.any(0)
        excess = counts * (_own_factors(residuals, variances[possible], size) - 1)
        excess = excess.astype(np.float32)  # whose logarithms take a fraction of the time
        for rate in _RATES:
            fits = plain[possible] + np.log(1 + float(rate) * excess).sum(1)
            evidence, squares = _likeliest(fits, priors[:, possible], _SPREADS[possible])
            options.append((evidence - DOUBT, squares, rate, size))
    _, squares, rate, size = max(options, key=lambda option: option[0])
    return np.sqrt(squares), rate, size


def _likeliest(fits: Array, priors: Array, spreads: Array) -> tuple[float, Array]:
    """The log evidence of the best of the priors, and each term's mean squared spread under it.

    `fits` holds the log-likelihood of each of the spreads for each term.
    """
    best, priors = fits.max(0), priors + 1e-300
    likelihoods = np.exp(fits - best)
    totals = priors @ likelihoods
    k = (evidence := np.log(totals).sum(1)).argmax()
    return evidence[k] + best.sum(), (priors[k] * spreads**2) @ likelihoods / totals[k]


def _own_factors(estimates: Array, variances: Array, size: Array | float) -> Array:
    """The Bayes factor of a further part that is N(+-size, (size / 4)^2), up to about e^80."""
    distance, precision = np.abs(estimates), 1 / (variances + (size / 4) ** 2)
    nearer = distance**2 / 2 / variances - (distance - size) ** 2 / 2 * precision
    both = np.exp(nearer.clip(-80, 80)) * (1 + np.exp((-2 * size * distance * precision).clip(-80)))
    return np.asarray(both * np.sqrt(variances * precision) / 2)
