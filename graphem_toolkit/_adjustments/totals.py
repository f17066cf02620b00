"""Columns that add up to a constant: shares of a whole, or channels less their common reference.

Such columns are x - r, or their logarithms are (Aitchison 1982), where the reference r is lost.
They seem to push each other down, since any one is fixed by the rest. So r is imputed: the fit gets
the columns less their weighted mean, plus a seeded draw that varies as that mean would have.
"""

from collections.abc import Iterator
from typing import ClassVar, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.interface import NewRun, Recording, Search, Trait
from graphem_toolkit._adjustments.rows import (
    Indices,
    Mask,
    as_indices,
    mean,
    ratio,
    seeded_noise,
    zeroed,
)

# Rounding may leave a sum this share of the variance that it would have for unrelated columns.
_ROUNDED = 0.005
# No column's shocks count for less than this share of the mean, as an estimate can be negative.
_LEAST_VARIANCE = 0.2


@attrs.frozen(eq=False)
class Totals(Recording):
    """Each series' group, from 1 up, or 0; the group's total; and the series' mean share of it.

    The share is 0 in a group with negative values, whose scale is no logarithm.
    """

    TRAITS: ClassVar = {
        "total": Trait(
            "A constant total of {}, and such columns seem to push each other down",
            "Allowed for the constant total of {}",
            "transform",
        )
    }
    SAVED: ClassVar = {key: f"recording.{key}" for key in ("groups", "totals", "shares")}

    groups: Indices = attrs.field(converter=as_indices)
    totals: Array
    shares: Array

    @classmethod
    def find(cls, search: Search) -> Self:
        y, found = search.values, cls(*np.zeros((3, len(search.values))))
        for k, members in enumerate(_groups(y, search.unclaimed), 1):
            total, positive = np.nanmedian(y[members].sum(0)), not (y[members] < 0).any()
            found.groups[members], found.totals[members] = k, total
            found.shares[members] = mean(y[members])[:, 0] / total if positive else 0
            search.claim(members, "log" if positive else None)
            search.groups.append(members)
            detail = f"one of {members.sum()} columns that add up to {round(total, 4) + 0:.4g}"
            search.describe("total", members, dict.fromkeys(range(len(y)), detail).__getitem__)
        return found

    @property
    def members(self) -> Iterator[Mask]:
        """The series of each group."""
        return (self.groups == k for k in np.unique(self.groups[self.groups > 0]))

    def narrowed(self, variances: Array) -> Array:
        """The (N, T) variances of x less its reference, sum_j p_j x_j, if the x are independent."""
        variances = variances.copy()
        for members in self.members:
            p, v = self.shares[members, None], variances[members]
            p = p if p.any() else np.full(p.shape, 1 / len(p))
            variances[members] = v * (1 - 2 * p) + np.sum(p**2 * v, axis=0)
        return variances

    def restore(self, parts: Array, known: Mask | bool = False) -> None:
        """Give each row its total again. The `known` cells stay as they are."""
        for members in self.members:
            own, total = parts[:, members], self.totals[members][0]
            free = ~np.broadcast_to(known, parts[0].shape)[members]
            lacking = total - own[0].sum(0)
            if self.shares[members].any():
                own = np.clip(own * (1 + free * ratio(lacking, (own[0] * free).sum(0))), 0, total)
            else:
                own = own + free * ratio(lacking, free.sum(0))
            parts[:, members] = own


@attrs.frozen(eq=False)
class References(Recording):
    """Each series' weight in the mean of its group, which is the precision of its shocks."""

    ON_VALUES = False
    SAVED: ClassVar = {"weights": "recording.reference_weights"}

    weights: Array

    @classmethod
    def find(cls, search: Search) -> Self:
        weights, rows = np.zeros(len(search.names)), search.rows
        noises = seeded_noise(len(search.groups), len(rows.clock))
        for members, noise in zip(search.groups, noises, strict=True):
            x, n = (search.values - search.removed)[members], int(members.sum())
            x -= mean(x)
            contrasts, unit = ar.standard(x - _reference(x, np.ones(n)))
            errors = ar.Autoregression.fit(contrasts, np.ones(x.shape), rows)
            # A contrast's variance is (1 - 2 / n) times the series' own, plus that of the mean.
            v = mean((errors.shocks * unit) ** 2)[:, 0]
            own = np.maximum((v - v.mean() / (n - 1)) * n / (n - 2), _LEAST_VARIANCE * v.mean())
            weights[members] = (1 / own) / np.sum(1 / own)
            memory = float(errors.memory.mean())
            draw = noise / np.sum(1 / own) ** 0.5
            for k in range(1, len(draw)):  # SciPy's filter takes longer to import than a small fit
                draw[k] += memory * draw[k - 1]
            search.values[members] += draw - draw.mean() - _reference(x, weights[members])
        return cls(weights)

    def apply(self, run: NewRun) -> None:
        means = np.atleast_2d(run.model.observation_offset).T
        for members in run.fitted.totals.members:
            # The draws of the fit stood for what no data tell, so their mean of zero is used here.
            if not run.levels.free[members].any():
                x = (run.values - run.baseline - means)[members]
                run.baseline[members] += _reference(x, self.weights[members])


def _reference(x: Array, weights: Array) -> Array:
    """The weighted mean of each row, where the gaps of centred series count as zero."""
    return np.asarray(weights @ zeroed(x) / weights.sum())


def _groups(y: Array, usable: Mask) -> Iterator[Mask]:
    """The sets of three or more series with a constant sum.

    They are the blocks of the projection on the null space of the covariance.
    """
    usable = usable & (np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1))
    x = y[usable][:, ~np.isnan(y[usable]).any(0)]
    if len(x) < 3 or x.shape[1] < ar.FEWEST or not (sd := x.std(1)).all():
        return
    x, candidates = x - x.mean(1, keepdims=True), [np.ones(len(x), bool)]
    if x.shape[1] > 2 * len(x):
        values, vectors = np.linalg.eigh(x @ x.T / np.outer(sd, sd) / x.shape[1])
        null = vectors[:, values < _ROUNDED]
        # Rounding leaves the other columns small loadings, which their units could blow up.
        null[(null**2).sum(1) < _ROUNDED * np.abs(values[values < _ROUNDED]).sum() + 1e-16] = 0
        basis = np.linalg.qr(null / sd[:, None])[0]
        projection = basis @ basis.T
        blocks = projection > np.diagonal(projection)[:, None] / 2
        candidates = [*np.unique(blocks[null.any(1)], axis=0), *candidates]
    left = np.ones(len(x), bool)
    for block in candidates:
        # Two mirror images have a constant sum with any columns that are too small to matter.
        constant = x[block].sum(0).var() < _ROUNDED * np.sort(sd[block] ** 2)[:-2].sum()
        if constant and block.sum() > 2 and left[block].all():
            left &= ~block
            members = usable.copy()
            members[usable] = block
            yield members
