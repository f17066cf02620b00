"""A fit as a system of equations, and how well its data pin the parameters down.

Whittle's formula gives the Fisher information from the model's spectrum, so no data are needed.
"""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask, is_diagonal
from graphem_toolkit._result.fitted import Fitted, by_lag

Indices = NDArray[np.intp]
WEIGHT, SHOCK, MEASUREMENT = range(3)
# Beyond this many pairs of parameters times frequencies, about 2 s, each row is taken alone.
_MOST_JOINT = 5e7
# What is believed of a parameter that the data leave open, in the units of `System`: a weight is
# about 1, and a variance is anywhere from 0 to 1.
_PRIOR_PRECISION = np.array([1.0, 12.0, 12.0])


class Parameters(NamedTuple):
    """Entries of the weights, of Q and of R, as the `kind` says. The weights come first."""

    kind: Indices
    row: Indices
    lag: Indices
    column: Indices


@attrs.frozen(eq=False, kw_only=True)
class System:
    """``x_k = sum_l weights[:, l] x_{k-l} + q_k`` from lag 0, seen as ``H x_k + r_k``.

    The M nodes are the series and then the hidden drivers. Inputs answer no shock, and are left
    out. Each node is divided by its `unit`, which makes its one-step error about 1.

    Attributes
    ----------
    undirected : (M, M)
        The links at lag 0 whose direction is unknown.
    n_learned : int
        The first nodes, whose noise was learned. A hidden driver's shocks only set its scale.
    covariances : list of M square matrices, or None
        The fit's own, of each row's weights. They know of gaps, but take the noise as known.
    """

    weights: Array
    Q: Array
    H: Array
    R: Array
    unit: Array
    undirected: Mask
    n_learned: int
    n_rows: int
    radius: float
    covariances: list[Array] | None

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The system of any fit."""
        model, found, N = fitted.model, fitted.findings, len(fitted.names)
        M, (H, R) = model.n_states, _sensors(fitted.model)
        n_learned, undirected = 0 if fitted.known else N, np.zeros((M, M), bool)
        Q, covariances = model.transition_covariance, None
        weights = by_lag(model.transition)
        if found is not None:
            nodes = np.r_[:N, N + found.input_weights.shape[2] : len(found.structure)]
            weights, Q = found.structure[nodes][..., nodes], found.shock_covariance[nodes][:, nodes]
            undirected[:N, :N] = found.undirected
        unit = np.sqrt(np.diagonal(Q) + np.pad(np.diagonal(R)[:n_learned], (0, M - n_learned)))
        if found is not None:
            covariances = []
            for i, node in enumerate(nodes):
                kept = np.isin(np.nonzero(found.structure[node])[1], nodes)
                sizes = unit[np.nonzero(weights[i])[1]] / unit[i]
                covariances.append(found.covariances[node][kept][:, kept] * np.outer(sizes, sizes))
        seen = np.sqrt((H @ Q * H).sum(1) + np.diagonal(R))
        return cls(
            weights=weights * unit / unit[:, None, None],
            Q=Q / np.outer(unit, unit),
            H=H * unit / seen[:, None],
            R=R / np.outer(seen, seen),
            unit=unit,
            undirected=undirected,
            n_learned=n_learned,
            n_rows=max(sum(max(K - model.n_lags, 0) for K in fitted.n_steps), 1),
            radius=model.spectral_radius,
            covariances=covariances,
        )

    def parameters(self, *, shared: bool) -> Parameters:
        """All that was learned. Without `shared`, of Q and R only the diagonals."""
        n = self.n_learned
        free = np.tri(n) if shared else np.eye(n)
        arrays = [self.weights, *((each[:n, :n] * free)[:, None] for each in (self.Q, self.R))]
        places = [np.nonzero(array) for array in arrays]
        kind = np.repeat([WEIGHT, SHOCK, MEASUREMENT], [len(place[0]) for place in places])
        return Parameters(kind, *np.hstack(places))

    @property
    def frequencies(self) -> Array:
        """A mean over F of them errs by about radius^2F. The data resolve no more than K / 2."""
        F = int(max(16, min(3 / max(1 - self.radius, 1e-9), self.n_rows / 2, 256)))
        return np.pi * (np.arange(F) + 0.5) / F


def _sensors(model: StateSpaceModel) -> tuple[Array, Array]:
    """H and R. Where they vary with time, constant ones that tell as much on average."""
    H, R = model.observation, model.observation_covariance
    R = R.mean(0) if R.ndim == 3 else R
    if H.ndim == 2:
        return H, R
    signal = np.mean(H @ model.transition_covariance @ H.mT, 0)
    noise = R + 1e-8 * np.diag(np.diagonal(signal + R))
    values, vectors = np.linalg.eigh(np.mean(H.mT @ np.linalg.solve(noise, H), 0))
    return (vectors * np.sqrt(np.maximum(values, 0))).T, np.eye(len(values))


class Errors(NamedTuple):
    """`root` times its transpose is the covariance of the parameters. It may be sparse.

    Unless they are `joint`, the parameters lack what the shocks share.
    """

    parameters: Parameters
    root: Any
    joint: bool


def errors(system: System) -> Errors:
    """The errors of the weights and of the noise, together: each can stand in for the other."""
    M, own = len(system.Q), system.covariances
    # Without anything unseen or shared, the rows are separate regressions.
    plain = system.n_learned == M and not system.R.any() and is_diagonal(system.Q)
    free = system.parameters(shared=True)
    groups: list[Indices]
    if joint := not plain and len(free.row) ** 2 * len(system.frequencies) <= _MOST_JOINT:
        groups = [np.arange(len(free.row))]
    else:
        free = system.parameters(shared=False)
        groups = [np.flatnonzero(free.row == i) for i in range(M)]
    if plain and own is not None:
        roots = [np.pad(_root(block), (0, 1)) for block in own]
        for root in roots:
            root[-1, -1] = np.sqrt(2 / system.n_rows)
    else:
        roots = []
        for group, block in zip(groups, _information(system, free, groups), strict=True):
            block[np.diag_indices(len(block))] += _PRIOR_PRECISION[free.kind[group]]
            sizes = _shortfall(system, free.kind[group], free.row[group], block)
            roots.append(sizes[:, None] * _root(np.linalg.inv(block)))
    if joint:
        return Errors(free, roots[0], joint)
    stacked = sparse.csr_array(sparse.block_diag(roots))
    return Errors(free, stacked[np.argsort(np.concatenate(groups))], joint)


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _shortfall(system: System, kinds: Indices, rows: Indices, information: Array) -> Array:
    """The fit's own standard errors over those of complete rows. Noise takes its row's median."""
    sizes, weights = np.ones(len(kinds)), kinds == WEIGHT
    if system.covariances is None or not weights.any():
        return sizes
    own = np.concatenate([np.diagonal(system.covariances[i]) for i in np.unique(rows[weights])])
    sizes[weights] = np.sqrt(own / np.diagonal(np.linalg.inv(information[weights][:, weights])))
    for i in np.unique(rows[weights]):
        sizes[~weights & (rows == i)] = np.median(sizes[weights & (rows == i)])
    return sizes


def _information(system: System, free: Parameters, groups: list[Indices]) -> list[Array]:
    """For each group, K / 2 times the mean over frequencies of ``tr(S^-1 dS S^-1 dS)``.

    With T the response of the nodes, the spectrum is ``S = H T Q T* H' + R``. Each parameter moves
    it by ``c u v*`` and its adjoint, with u and v among the columns of ``[H T, H T Q T*, I]``.
    """
    (m, M), kind = system.H.shape, free.kind
    u = free.row + np.array([0, 0, 2 * M])[kind]
    v = free.column + np.array([M, 0, 2 * M])[kind]
    halved = np.where((kind != WEIGHT) & (free.row == free.column), 0.5, 1.0)
    e = np.concatenate([np.repeat(group, len(group)) for group in groups])
    f = np.concatenate([np.tile(group, len(group)) for group in groups])
    n = 2 * M + m
    vu, uv, vv, uu = (a[e] * n + b[f] for a, b in [(v, u), (u, v), (v, v), (u, u)])
    total, lags = np.zeros(len(e)), np.arange(system.weights.shape[1])
    for frequency in (frequencies := system.frequencies):
        delays = np.exp(-1j * frequency * lags)
        T = np.linalg.inv(np.eye(M) - delays @ system.weights)
        G = system.H @ T
        moved = G @ system.Q @ T.conj().T
        columns = np.hstack([G, moved, np.eye(m)])
        products = columns.conj().T @ np.linalg.solve(moved @ system.H.T + system.R, columns)
        W, c = products.ravel(), halved * delays[free.lag]
        first, second = c[e].conj(), c[f]
        total += (
            second * (first.conj() * W[vu] * W[uv].conj() + first * W[uu] * W[vv].conj())
        ).real
    ends = np.cumsum([len(group) ** 2 for group in groups])
    parts = np.split(total * system.n_rows / len(frequencies), ends[:-1])
    return [part.reshape(len(group), len(group)) for part, group in zip(parts, groups, strict=True)]
