"""The limit of a Kalman filter with constant H and R, and the powers of its transition."""

from typing import NamedTuple

import numpy as np

from graphem_core._checks import Array, times
from graphem_core._linalg import inverse, symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._stacked import Stacked, stack

_MAX_DOUBLINGS = 16


class Limit(NamedTuple):
    """The filter m_k = F m_{k-1} + G (y_k - d_k) + (I - G H) b_k, once it has settled."""

    P: Array  # filtered covariance
    HT: Array
    precision: Array  # of the innovations
    log_det: float  # of their covariance
    powers: list[Array]  # F, F^2, F^4, ..., for as long as they matter
    information: Array  # what an endless future says about the filtered state
    # The transposes of G, H T and the powers, as BLAS is much slower on a transposed view.
    Gt: Array
    HTt: Array
    transposes: list[Array]

    @property
    def horizon(self) -> int:
        """The rows after which the filter has forgotten everything."""
        return int(2 ** len(self.powers))

    def information_in(self, F_K: Array | None) -> Array:
        """What the next K rows say about the filtered state, given `power_of` K."""
        whole = self.information
        return whole if F_K is None else whole - F_K.T @ whole @ F_K


def _around(outer: Array, inner: Array) -> Array:
    return times(times(outer.T, inner), outer)


def _gain(system: Stacked, predicted: Array) -> tuple[Array, Array, Array]:
    """The innovations' covariance, its inverse, and the Kalman gain."""
    H = system.H[0]
    shared = times(predicted, H.T)
    S = times(H, shared) + system.R[0]
    precision = symmetric(inverse(S))
    return S, precision, times(shared, precision)


def limit_of(model: StateSpaceModel) -> Limit | None:
    """The limit, or None if there is none that can be found accurately."""
    scale = np.concatenate([np.sqrt(model.transition_covariance.diagonal())] * model.n_lags)
    try:
        return _settle(stack(model), scale / scale[:, None])
    except np.linalg.LinAlgError:
        return None


def _settle(system: Stacked, units: Array) -> Limit | None:
    """Solve the Riccati equation by doubling. `units` makes a transition free of units."""
    T, Q, H = system.T, system.Q, system.H[0]
    identity, HT = np.eye(len(T)), times(H, T)
    # After 2^j rows from a known state z: the mean is A z + ..., the covariance is P, and the rows
    # hold the information J about z.
    _, precision, G = _gain(system, Q)
    A, P, J = T - times(G, HT), symmetric(Q - times(G, times(H, Q))), _around(HT, precision)
    for _ in range(_MAX_DOUBLINGS):
        if not abs(A * units).max() >= 1e-8:
            break
        # In these loops `dot` stands for `@`, whose call costs twice a small product's time.
        W, At = inverse(identity + P.dot(J)), A.T.copy()
        WA = W.dot(A)
        A, P, J = A.dot(WA), P + A.dot(W.dot(P)).dot(At), J + At.dot(J).dot(WA)
    else:
        return None

    predicted = symmetric(_around(T.T, P) + Q)
    S, precision, G = _gain(system, predicted)
    settled = symmetric(predicted - G @ times(H, predicted))
    # A lagged state that was seen exactly has no variance, so its size is that of its first lag.
    N = np.count_nonzero(Q.diagonal())
    scale = np.sqrt(np.abs(predicted.diagonal()) + np.tile(predicted.diagonal()[:N], len(T) // N))
    if not (np.abs(settled - P) <= 1e-12 * scale * scale[:, None]).all():
        return None
    powers: list[Array] = [T - times(G, HT)]
    while np.abs((square := powers[-1].dot(powers[-1])) * units).max() > 1e-15:
        if len(powers) > _MAX_DOUBLINGS:
            return None
        powers.append(square)
    transposes, log_det = [F.T.copy() for F in powers], np.linalg.slogdet(S)[1]
    information = symmetric(geometric_sum(transposes, powers, _around(HT, precision)))
    return Limit(
        settled, HT, precision, log_det, powers, information, G.T.copy(), HT.T.copy(), transposes
    )


def power_of(powers: list[Array], K: int) -> Array | None:
    """F^K, or None if it is negligible."""
    if 2 ** len(powers) <= K:
        return None
    first, *rest = (F for j, F in enumerate(powers) if K >> j & 1)
    for F in rest:
        first = first @ F
    return first


def geometric_sum(powers: list[Array], transposes: list[Array], X: Array) -> Array:
    """The sum of F^k X F'^k over all k >= 0."""
    for F, Ft in zip(powers, transposes, strict=True):
        X = X + F.dot(X).dot(Ft)
    return X
