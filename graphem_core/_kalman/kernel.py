"""The compiled loops over time, for gaps and for H and R that vary. Importing this loads numba.

Each row's matrices live in a slot. While the pattern of gaps, H and R stay the same and the
covariances have settled, rows share one slot and cost only their means. The code keeps to loops
and np.dot because every other NumPy call adds to the time that numba takes to compile it.
"""

import numpy as np
from numpy.typing import NDArray

from graphem_core._checks import Array
from graphem_core._kalman.jit import entry, helper, settled


@helper
def _combine(out: Array, left: Array, factor: float, right: Array) -> None:
    """out = left + factor * right, over the shape of out."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = left[i, j] + factor * right[i, j]


@helper
def _accumulate(out: Array, factor: float, term: Array) -> None:
    """out += factor * term, over the shape of term."""
    for i in range(term.shape[0]):
        for j in range(term.shape[1]):
            out[i, j] += factor * term[i, j]


@helper
def _copy(out: Array, source: Array) -> None:
    """out = source, over the shape of out."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@helper
def _transpose(out: Array, source: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[j, i]


@helper
def _symmetrise(P: Array) -> None:
    for i in range(P.shape[0]):
        for j in range(i):
            P[j, i] = P[i, j] = 0.5 * (P[i, j] + P[j, i])


@helper
def _multiply(out: Array, left: Array, right: Array) -> None:
    np.dot(left, right, out)


@helper
def _invert(S: Array, y: Array, row: Array) -> float:
    """Invert the block of S that y observes, in place, and zero the rest. Return its log det."""
    m, log_det = S.shape[0], 0.0
    for i in range(m):
        if y[i] != y[i]:
            for j in range(m):
                S[i, j] = S[j, i] = 0.0
    for p in range(m):
        if y[p] == y[p]:
            log_det += np.log(S[p, p])
            inverse = 1.0 / S[p, p]
            for j in range(m):
                row[j] = S[p, j] * inverse
            row[p] = 1.0 + inverse
            for i in range(m):
                factor = S[i, p]
                for j in range(m):
                    S[i, j] -= factor * row[j]
                S[i, p] = -factor * inverse
            for j in range(m):
                S[p, j] = row[j]
            S[p, p] = inverse
    return log_det


@entry
def forward(
    T: Array,
    Tt: Array,
    Q: Array,
    H: Array,
    R: Array,
    b: Array,
    direct: bool,
    y: Array,
    repeats: NDArray[np.bool_],
    mean: Array,
    P: Array,
    slots: NDArray[np.intp],
    Ps: Array,
    Gs: Array,
    Ws: Array,
    means: Array,
    errors: Array,
    scales: Array,
    square: Array,
    tall: Array,
    vectors: Array,
    rows: Array,
) -> float:
    """Filter the rows of y (K, S, m), from and into `mean` (S, n) and `P`.

    Per slot, store the covariance before the row (Ps), the transposed gain (Gs), the innovations'
    precision (Ws) and variances (scales); per row, the means before it and the errors. The last
    four arguments are scratch. Return -2 log-likelihood, without its constant.
    """
    (K, S, m), n = y.shape, P.shape[0]
    slot, steady, log_det, deviance = -1, False, 0.0, 0.0
    product, predicted, previous, HP = square[0], square[1], square[2], tall[0]
    PH, moved, row = tall[1].reshape((n, m)), vectors[0], rows[0]
    for k in range(K):
        Hk = H[k if len(H) > 1 else 0]
        if not (steady and repeats[k]):
            slot += 1
            G, W = Gs[slot], Ws[slot]
            _copy(Ps[slot], P)
            _multiply(product, T, P)
            _multiply(predicted, product, Tt)
            _accumulate(predicted, 1.0, Q)
            _symmetrise(predicted)
            if direct:
                _copy(HP, predicted)
                _copy(PH, predicted)
                _copy(W, predicted)
            else:
                _multiply(HP, Hk, predicted)
                _transpose(PH, HP)
                _multiply(W, Hk, PH)
            _accumulate(W, 1.0, R[k if len(R) > 1 else 0])
            for i in range(m):
                scales[slot, i] = W[i, i]
            log_det = _invert(W, y[k, 0], row[0])
            _multiply(G, W, HP)
            _multiply(product, PH, G)
            _combine(P, predicted, -1.0, product)
            steady = repeats[k] and settled(predicted, previous)
            predicted, previous = previous, predicted
        slots[k] = slot
        _copy(means[k], mean)
        _multiply(moved, mean, Tt)
        bk, error = b[k if len(b) > 1 else 0], errors[k]
        for s in range(S):
            for j in range(n):
                moved[s, j] += bk[s if len(bk) > 1 else 0, j]
            for i in range(m):
                expected = 0.0
                if direct:
                    expected = moved[s, i]
                else:
                    for j in range(n):
                        expected += Hk[i, j] * moved[s, j]
                error[s, i] = y[k, s, i] - expected if y[k, s, i] == y[k, s, i] else 0.0
        _multiply(row, error, Ws[slot])
        deviance += S * log_det
        for s in range(S):
            for i in range(m):
                deviance += row[s, i] * error[s, i]
        _multiply(mean, error, Gs[slot])
        _accumulate(mean, 1.0, moved)
    return deviance


@entry
def backward(
    T: Array,
    Tt: Array,
    H: Array,
    R: Array,
    direct: bool,
    adjoint: Array,
    information: Array,
    slots: NDArray[np.intp],
    Ps: Array,
    Gs: Array,
    Ws: Array,
    means: Array,
    errors: Array,
    variances: Array,
    sums: Array,
    noise_sum: Array,
    after: Array,
    shared_sum: Array,
    square: Array,
    tall: Array,
    small: Array,
    vectors: Array,
    rows: Array,
) -> None:
    """Smooth what `forward` stored, from and into `adjoint` (S, n) and `information`.

    These are the gradient and the curvature of the later rows' log-likelihood in the filtered mean.
    `means` become the smoothed means before each row and `errors` the smoothed measurement noise.
    With N the curvature in the predicted mean, `sums` gains Cov(z_{k-1}), N T P and N, and
    `noise_sum` what the data remove from Cov(r_k): R D R if R varies, else D alone. Unless it is
    empty, `shared_sum` gains -R^-1 Cov(r_k, z_k); `after` is the last row's filtered covariance.
    """
    (K, _, m), n = errors.shape, information.shape[0]
    V, X, N, NT, new, product = square[0], square[1], square[2], square[3], square[4], square[5]
    GL, DH, LG, Gt = tall[0], tall[1], tall[2].reshape((n, m)), tall[3].reshape((n, m))
    D, RD, u, pull = small[0], small[1], rows[0], vectors[0]
    shared, steady = tall[4], False
    for k in range(K - 1, -1, -1):
        Hk, Rk = H[k if len(H) > 1 else 0], R[k if len(R) > 1 else 0]
        P, G, W = Ps[slots[k]], Gs[slots[k]], Ws[slots[k]]
        if not (steady and slots[k] == slots[k + 1]):
            # D = W + G' L G and N = L - L G H - H' G' L + H' D H, with L the information.
            _transpose(Gt, G)
            _multiply(GL, G, information)
            if len(shared_sum):
                _multiply(DH, GL, after if k == K - 1 else Ps[slots[k + 1]])
                _combine(shared, G, -1.0, DH)
            _multiply(D, GL, Gt)
            _accumulate(D, 1.0, W)
            _copy(N, information)
            if direct:
                _accumulate(N, -2.0, GL)
                _accumulate(N, 1.0, D)
            else:
                _multiply(DH, D, Hk)
                _accumulate(DH, -2.0, GL)
                _transpose(LG, DH)
                _multiply(product, LG, Hk)
                _accumulate(N, 1.0, product)
            _symmetrise(N)
            _multiply(NT, N, T)
            _multiply(new, Tt, NT)
            _multiply(X, NT, P)
            _multiply(V, Tt, X)
            _multiply(product, P, V)
            _combine(V, P, -1.0, product)
            steady = settled(new, information)
            _copy(information, new)
            if len(R) > 1:
                _multiply(RD, Rk, D)
                _multiply(D, RD, Rk)
        _accumulate(sums[0], 1.0, V)
        _accumulate(sums[1], 1.0, X)
        _accumulate(sums[2], 1.0, N)
        _accumulate(noise_sum, 1.0, D)
        if len(shared_sum):
            _accumulate(shared_sum, 1.0, shared)
        for j in range(n):
            variances[k, j] = V[j, j]

        _multiply(u, errors[k], W)
        _multiply(errors[k], adjoint, Gt)
        _accumulate(u, -1.0, errors[k])
        _multiply(errors[k], u, Rk)
        _multiply(pull, u, Hk)
        _accumulate(pull, 1.0, adjoint)
        _multiply(adjoint, pull, T)
        _multiply(pull, adjoint, P)
        _accumulate(means[k], 1.0, pull)
