"""The M-step for H, the input matrices and the offsets.

Each equation of the model is a regression, whose moments `Statistics` holds in one matrix. Changing
a coefficient, or shifting the states, is a linear map of that matrix. So the statistics follow the
model through the M-step, and every later update sees the noises that are left.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array, Mask, is_diagonal
from graphem_core._learning import Entries, applied
from graphem_core._linalg import solve_semidefinite
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics
from graphem_core._update import MEASURING, MOVING, Update


def free_entries(
    model: StateSpaceModel, updates: Mapping[str, Update], names: Sequence[str]
) -> Mask:
    """Which coefficients of one equation are learned by regression, side by side."""
    masks = []
    for name in names:
        update, ndim = updates.get(name), 1 if name.endswith("offset") else 2
        held = np.zeros(getattr(model, name).shape[-ndim:], np.bool_)
        masks.append(update.free if isinstance(update, Entries) else held)
    return np.column_stack(masks)


@attrs.define
class Regressions:
    """A model on its way through one M-step, with the statistics under it."""

    model: StateSpaceModel
    stats: Statistics
    updates: Mapping[str, Update]

    def _whole_columns(self, names: Sequence[str]) -> Mask:
        """The entries of w_k whose coefficients in this equation are all free."""
        free = free_entries(self.model, self.updates, names)
        return np.asarray(free[:, -self.model.n_inputs - 1 :].all(0))

    def _given_inputs(self, moments: Array) -> Array:
        """What remains of `dynamics` once the free columns of [B b] have explained their part."""
        at = sum(self.model.transition.shape) + np.flatnonzero(self._whole_columns(MOVING))
        return moments - moments[:, at] @ solve_semidefinite(moments[np.ix_(at, at)], moments[at])

    def shift_states(self) -> None:
        """Move the states by the best G w_k, and [D d] by -H G, which leaves r_k as it is.

        Given the states, y pins D and d down to within R, so plain EM moves them very slowly where
        R is small or the states are persistent. This step is fast just there.
        """
        model, dynamics, measurement = self.model, self.stats.dynamics, self.stats.measurement
        if dynamics is None or measurement is None or model.observation.ndim == 3:
            return
        columns = np.flatnonzero(self._whole_columns(MEASURING))
        if not columns.size:
            return
        (N, n), m, c, lags = model.transition.shape, model.n_obs, model.n_inputs + 1, model.n_lags
        # The shift adds the sum over j of weights[j] G w_{k-j} to the state noise.
        noise = np.hstack([np.eye(N), -model.transition])
        weights = noise.reshape(N, lags + 1, N).transpose(1, 0, 2)
        pulls = weights.mT @ np.linalg.inv(model.transition_covariance)
        moments, at = (
            self._given_inputs(dynamics),
            N + n + c * np.arange(lags + 1)[:, None] + columns,
        )
        slope = np.einsum("jab,bjc->ac", pulls @ noise, moments[: N + n, at])
        products = moments[at[:, :, None, None], at]
        curvature = np.einsum("ijab,icjd->acbd", pulls[:, None] @ weights, products, optimize=True)
        # Where B can undo a shift, `products` is rounding, which shows only beside its full size.
        sizes = np.outer(np.diagonal(pulls[0]), np.diagonal(dynamics)[at[0]]).ravel()
        G = np.zeros((N, c))
        step = solve_semidefinite(curvature.reshape(slope.size, -1), slope.reshape(-1, 1), sizes)
        G[:, columns] = -step.reshape(slope.shape)

        self._restate(
            _mapped(dynamics, 0, N + n, np.kron(np.eye(lags + 1), G)),
            _mapped(measurement, m, m + N, G),
        )
        self._add(MEASURING[1:], -model.observation @ G)

    def profiled(self) -> Statistics:
        """The statistics for A, with the free columns of [B b] at their best for every A."""
        if self.stats.dynamics is None or not self._whole_columns(MOVING).any():
            return self.stats
        return attrs.evolve(self.stats, **self._blocks(self._given_inputs(self.stats.dynamics)))

    def follow(self, transition: Array) -> tuple[StateSpaceModel, Statistics]:
        """Take the new A, and update B and b, and then H, D and d."""
        self.model = self.model._with(transition=transition)
        for names in (MOVING, MEASURING) if self.stats.dynamics is not None else ():
            if (free := free_entries(self.model, self.updates, names)).any():
                self._move(names, self._least_squares(names, free))
            for name in names:
                update = self.updates.get(name)
                if update is not None and not isinstance(update, Entries):
                    change = np.zeros(free.shape)
                    new = applied(update, name, self.model, self.stats)
                    part = (new - getattr(self.model, name)).reshape(len(new), -1)
                    change[:, self._columns(name)] = part
                    self._move(names, change)
                    self.model = self.model._with(**{name: new})
        return self.model, self.stats

    def _least_squares(self, names: Sequence[str], free: Mask) -> Array:
        """The best change of the free coefficients of one equation."""
        (N, n), (rows, width) = self.model.transition.shape, free.shape
        if names == MOVING:
            moments = self.stats.dynamics
            assert moments is not None
            at, noise = slice(N + n, N + n + width), self.model.transition_covariance
            cross: Array = moments[:N, at] - self.model.transition @ moments[N : N + n, at]
        else:
            moments = self.stats.measurement
            assert moments is not None
            at, noise = slice(rows, None), self.model.observation_covariance
            cross = moments[:rows, at]
        return _regress(cross, moments[at, at], noise, free)

    def _move(self, names: Sequence[str], change: Array) -> None:
        dynamics, measurement = self.stats.dynamics, self.stats.measurement
        assert dynamics is not None
        if names == MOVING:
            dynamics = _mapped(dynamics, 0, sum(self.model.transition.shape), -change)
        elif measurement is not None:
            measurement = _mapped(measurement, 0, len(change), -change)
        self._restate(dynamics, measurement)
        self._add(names, change)

    def _columns(self, name: str) -> slice:
        if name == "observation":
            return slice(self.model.n_states)
        return slice(-1, None) if name.endswith("offset") else slice(-self.model.n_inputs - 1, -1)

    def _add(self, names: Sequence[str], change: Array) -> None:
        parts = {name: getattr(self.model, name) for name in names if name in self.updates}
        self.model = self.model._with(
            **{
                name: part + change[:, self._columns(name)].reshape(part.shape)
                for name, part in parts.items()
            }
        )

    def _blocks(self, dynamics: Array) -> dict[str, Any]:
        N, n = self.model.transition.shape
        x, z = slice(N), slice(N, N + n)
        return {"psi": dynamics[x, x], "delta": dynamics[x, z], "phi": dynamics[z, z]}

    def _restate(self, dynamics: Array, measurement: Array | None) -> None:
        m = self.model.n_obs
        self.stats = attrs.evolve(
            self.stats,
            **self._blocks(dynamics),
            omega=self.stats.omega if measurement is None else measurement[:m, :m],
            dynamics=dynamics,
            measurement=measurement,
        )


def _mapped(moments: Array, target: int, source: int, matrix: Array) -> Array:
    """The moments of v, after `matrix` times the entries from `source` is added at `target`."""
    mixing, (rows, columns) = np.eye(len(moments)), matrix.shape
    mixing[target : target + rows, source : source + columns] = matrix
    return mixing @ moments @ mixing.T


def _regress(cross: Array, squares: Array, noise: Array, free: Mask) -> Array:
    """The C, zero where not free, that minimises tr(noise^-1 (C squares C' / 2 - cross C'))."""
    change = np.zeros(free.shape)
    if is_diagonal(noise) or (free == free[0]).all():  # the rows are separate problems
        for pattern in np.unique(free[free.any(1)], axis=0):
            block = np.ix_((free == pattern).all(1), pattern)
            change[block] = solve_semidefinite(squares[pattern][:, pattern], cross[block].T).T
    else:
        precision, (rows, columns) = np.linalg.inv(noise), np.nonzero(free)
        system = precision[rows][:, rows] * squares[columns][:, columns]
        change[free] = solve_semidefinite(system, (precision @ cross)[free][:, None])[:, 0]
    return change
