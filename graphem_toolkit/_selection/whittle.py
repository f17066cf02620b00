"""The Fisher information of a structural model, from its spectrum alone."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from graphem_core._checks import Array, Mask

Indices = NDArray[np.intp]
WEIGHT, SHOCK, MEASUREMENT = range(3)


class Parameters(NamedTuple):
    """Entries of the weights, of Q and of R, as the `kind` says. The weights come first."""

    kind: Indices
    row: Indices
    lag: Indices
    column: Indices

    @classmethod
    def where(cls, weights: Array | Mask, Q: Array, R: Array) -> Self:
        """The entries that are not zero. Of a symmetric pair in Q or R, pass only one."""
        places = [np.nonzero(array) for array in (weights, Q[:, None], R[:, None])]
        kind = np.repeat([WEIGHT, SHOCK, MEASUREMENT], [len(place[0]) for place in places])
        return cls(kind, *np.hstack(places))


def whittle_information(
    weights: Array,
    Q: Array,
    H: Array,
    R: Array,
    free: Parameters,
    n_frequencies: int,
    groups: Sequence[Indices] | None = None,
) -> list[Array]:
    """The information that one row of stationary data holds about the `free` parameters.

    The model is ``x_k = sum_l weights[:, l] x_{k-l} + q_k`` from lag 0, seen as ``H x_k + r_k``.
    With ``T = (I - sum_l weights[:, l] exp(-i l w))^-1``, its spectrum at the frequency w is
    ``S = H T Q T* H' + R``, and the information between the parameters a and b is ::

        I_ab = 1/2 mean over w in (0, pi) of tr(S^-1 dS/da S^-1 dS/db)

    (Whittle, 1953, "The analysis of multiple stationary time series"). Each derivative is
    ``c u v*`` plus its adjoint, with u and v among the columns of ``[H T, H T Q T*, I]``, so the
    trace needs only the products of those columns. The mean is by the midpoint rule.

    Return a block for each of `groups`, which are positions in `free`; by default one, for all.
    """
    (m, M), kind = H.shape, free.kind
    groups = [np.arange(len(kind))] if groups is None else groups
    u = free.row + np.array([0, 0, 2 * M])[kind]
    v = free.column + np.array([M, 0, 2 * M])[kind]
    halved = np.where((kind != WEIGHT) & (free.row == free.column), 0.5, 1.0)
    a = np.concatenate([np.repeat(group, len(group)) for group in groups])
    b = np.concatenate([np.tile(group, len(group)) for group in groups])
    vu, uv, vv, uu = (x[a] * (2 * M + m) + y[b] for x, y in [(v, u), (u, v), (v, v), (u, u)])
    total, lags = np.zeros(len(a)), np.arange(weights.shape[1])
    for frequency in np.pi * (np.arange(n_frequencies) + 0.5) / n_frequencies:
        delays = np.exp(-1j * frequency * lags)
        T = np.linalg.inv(np.eye(M) - delays @ weights)
        G = H @ T
        moved = G @ Q @ T.conj().T
        columns = np.hstack([G, moved, np.eye(m)])
        products = columns.conj().T @ np.linalg.solve(moved @ H.T + R, columns)
        W, c = products.ravel(), halved * delays[free.lag]
        total += (c[b] * (c[a] * W[vu] * W[uv].conj() + c[a].conj() * W[uu] * W[vv].conj())).real
    parts = np.split(total / n_frequencies, np.cumsum([len(group) ** 2 for group in groups])[:-1])
    return [part.reshape(len(group), -1) for part, group in zip(parts, groups, strict=True)]
