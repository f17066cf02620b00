"""The user's priors and updates, on a model that holds more than the edges among the series."""

from typing import Any

import attrs
import numpy as np
from scipy.linalg import block_diag

from graphem_core import Entrywise, Prior, StateSpaceModel, Statistics, Update
from graphem_core._checks import Array


@attrs.frozen(eq=False)
class _OnBlock(Prior):
    """A prior on the entries `block` of a larger matrix: the edges among the series."""

    prior: Prior
    block: tuple[Any, ...]
    shape: tuple[int, int]

    def _placed(self, part: Array | float, rest: Array | float) -> Array:
        whole = np.array(np.broadcast_to(rest, self.shape), float)
        whole[self.block] = part
        return whole

    def value(self, matrix: Array) -> float:
        return self.prior.value(matrix[self.block])

    @property
    def convex(self) -> bool:
        return self.prior.convex

    @property
    def is_constraint(self) -> bool:
        return self.prior.is_constraint

    @property
    def exact_zeros(self) -> bool:
        return self.prior.exact_zeros

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        rows, columns = (index.ravel() for index in self.block)
        return self.prior.cvxpy_form(variable[rows][:, columns])

    @property
    def has_cvxpy_form(self) -> bool:
        return self.prior.has_cvxpy_form


class _Proximal(_OnBlock):
    def prox(self, matrix: Array, step: float) -> Array:
        return self._placed(self.prior.prox(matrix[self.block], step), matrix)


class _Smooth(_OnBlock):
    def gradient(self, matrix: Array) -> Array:
        return self._placed(self.prior.gradient(matrix[self.block]), 0.0)


class _Majorised(_OnBlock):
    def majorize(self, matrix: Array) -> Prior:
        return on_block(self.prior.majorize(matrix[self.block]), self.block, self.shape)


def on_block(prior: Prior, block: tuple[Any, ...], shape: tuple[int, int]) -> Prior:
    """The prior on a part of a larger matrix. Core asks a prior's class how it can be solved."""
    if (form := prior.entrywise()) is not None:  # as the majoriser of another prior may be
        placed, free = _Proximal(prior, block, shape)._placed, attrs.asdict(Entrywise())
        return Entrywise(**{name: placed(getattr(form, name), free[name]) for name in free})
    kind: Any = _Proximal if prior.has_prox and prior.convex else _Smooth
    if prior.majorize(np.zeros(shape)[block]) is not prior:
        kind = _Majorised
    embedded: Prior = kind(prior, block, shape)
    return embedded


@attrs.frozen(eq=False)
class OnSeries(Update):
    """An update of the first `size` states' covariance. The drivers' shocks stay as they are."""

    inner: Update
    size: int

    def _placed(self, part: Array, whole: Array) -> Array:
        return np.asarray(block_diag(part, whole[self.size :, self.size :]))

    def update(self, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
        own, nothing = np.s_[: self.size, : self.size], np.zeros((self.size, self.size))
        # The update is given a model whose states are the shocks, and have no past.
        shocks = StateSpaceModel(
            transition=nothing,
            transition_covariance=model.transition_covariance[own],
            observation_covariance=model.observation_covariance,
        )
        sums = attrs.evolve(
            stats, psi=stats.scatter(model.transition)[own], delta=nothing, phi=nothing
        )
        return self._placed(self.inner.update(name, shocks, sums), model.transition_covariance)

    def penalty(self, value: Array) -> float:
        return self.inner.penalty(value[: self.size, : self.size])

    def conform(self, value: Array) -> Array:
        return self._placed(self.inner.conform(value[: self.size, : self.size]), value)
