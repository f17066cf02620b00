"""The exact E-step for complete data and constant H and R, with no loop over time.

Were P_0 the filter's limit P, the gain would be constant from the first row on, and the smoother
two linear recursions with one matrix F. Any other P_0 is that model with a random shift of
covariance D = P_0 - P added to the initial mean, and the algebra holds whatever D's sign. So the
shift is estimated, the means start from it, and the covariances gain terms in the powers of F,
which doubling sums.

Let T be the companion matrix, G the limiting gain, S the innovations' covariance and
F = (I - G H) T. Without offsets, and from P_0 = P::

    m_k = F m_{k-1} + G y_k
    l_{k-1} = F' l_k + (H T)' S^-1 (y_k - H T m_{k-1}),    l_K = 0
    E[z_k | y] = m_k + P l_k
    Cov(z_k | y) = P - P L_k P,    L_k = L - F'^(K-k) L F^(K-k),    L = F' L F + (H T)' S^-1 H T

The shift has the posterior covariance C = (I + D L_0)^-1 D and the mean C l_0. Each covariance
then gains M_k C M_k', with M_k = (I - P L_k) F^k.
"""

from typing import Any, NamedTuple

import numpy as np

from graphem_core._checks import Array, times
from graphem_core._kalman import digest
from graphem_core._kalman.base import Batch
from graphem_core._kalman.limit import Limit, geometric_sum, limit_of, power_of
from graphem_core._linalg import LOG_2PI, gram, inverse, symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._stacked import Stacked, during, stack
from graphem_core._statistics import Statistics

# The factor by which differences may amplify rounding before the step-by-step filter takes over.
MAX_CANCELLATION = 1e4
# Means are computed in pieces of about this many numbers, which stay in the processor's cache.
_PIECE = 2**15
# A scan halves its length until a level has this few products. Then fewer calls matter more.
_FEW = 2**17


class SteadyState:
    """The E-step of one model, whose limit all batches share."""

    def __init__(self, model: StateSpaceModel) -> None:
        self._model, self._system, self._limit = model, stack(model), limit_of(model)

    def statistics(self, batch: Batch, keep_means: bool) -> Statistics | None:
        """Sum over a batch, or return None where that would lose accuracy."""
        if (limit := self._limit) is None:
            return None
        (S, K, m), N, H = batch.y.shape, self._model.n_states, self._model.observation
        F_K = power_of(limit.powers, K)
        D = self._model.initial_covariance - limit.P
        mixing = np.eye(len(D)) + D @ limit.information_in(F_K)
        sign, log_det = np.linalg.slogdet(mixing)
        if sign <= 0:
            return None
        unmixing = inverse(mixing)
        spread = symmetric(unmixing @ D)
        # A direction that stays vague given all the data would swamp the others' digits.
        if np.abs(spread.diagonal()) @ limit.information.diagonal() > MAX_CANCELLATION * N:
            return None

        start = self._model.initial_mean
        head = net_inputs(self._system, batch, 0, limit.horizon)
        adjoint = recursions(limit, *head, start).adjoints[:, 0]
        shift = adjoint @ spread
        surprise = np.vdot(shift, adjoint @ unmixing)  # shift' D^-1 shift
        means = np.empty((S, K, N)) if keep_means else None
        brief = None if keep_means else self._digest(limit, batch)
        rows = brief.ends if brief else batch
        sums, initial = _mean_sums(self._system, limit, rows, start + shift, N, means)
        if brief:
            sums = list(map(np.add, sums, _product_sums(limit, H, brief.products)))
        psi, delta, phi, omega, squares = sums
        now, cross, before = _covariance_sums(limit, spread, F_K, K, N)
        floor = self._model.transition_covariance.diagonal()
        if (K * limit.P.diagonal()[:N] > MAX_CANCELLATION * (now.diagonal() + floor)).any():
            return None  # the sequence ends long before its covariances come near the limit
        constant = K * (m * LOG_2PI + limit.log_det) + log_det
        return Statistics(
            psi=psi + S * now,
            delta=delta + S * cross,
            phi=phi + S * before,
            omega=omega + S * times(times(H, now), H.T),
            n_observed=np.full(m, float(S * K)),
            n_steps=S * K,
            log_likelihood=-0.5 * (S * constant + squares + surprise),
            means=None if means is None else tuple(means),
            initial_means=None if means is None else tuple(initial),
            noise_state=-S * times(H, now) if keep_means else None,
        )

    def _digest(self, limit: Limit, batch: Batch) -> digest.Digest | None:
        """The batch's digest, if it leaves less than a quarter of the rows."""
        # Few lengths serve all the models of a fit, so that few digests are made.
        reach = next(r for r in (2**j for j in range(8, 22, 2)) if r >= 2 * limit.horizon)
        S, K, m = batch.y.shape
        if 4 * (2 * S * reach + 8 * m * limit.horizon) > S * K:
            return None
        possible = digest.possible(self._model, batch)
        return digest.digest(batch, reach, limit.precision.diagonal()) if possible else None


def _covariance_sums(
    limit: Limit, spread: Array, F_K: Array | None, K: int, N: int
) -> tuple[Array, Array, Array]:
    """Sum Cov(x_k), Cov(x_k, z_{k-1}) and Cov(z_{k-1}) over k = 1 to K."""
    P, F, information = limit.P, limit.powers[0], limit.information
    n = len(P)
    U, FP = np.eye(n) - P @ information, F @ P
    # The start fades forward in time through F, and the end fades backward through F'.
    start, end = spread, information
    if F_K is not None:
        reach = information @ F_K
        start, end = spread - F_K @ spread @ F_K.T, information + reach @ spread @ reach.T
        end = end - F_K.T @ end @ F_K
    start = geometric_sum(limit.powers, limit.transposes, start)
    end = geometric_sum(limit.transposes, limit.powers, end)

    UF = U[:N] @ F
    now = K * (U[:N] @ P[:, :N]) + UF @ start @ UF.T + P[:N] @ end @ P[:, :N]
    start, end = K * P + start @ U.T, end @ FP
    cross = UF @ start + P[:N] @ end
    before = U @ start + FP.T @ end
    if F_K is not None:
        # In a short sequence the two meet: this is the sum of F^(k-1) X F^(K-k).
        both = _convolution(F, spread @ reach.T, K)
        now += 2 * symmetric(UF @ both @ P[:, :N])
        cross += UF @ both @ FP + P[:N] @ both.T @ U.T
        before += 2 * symmetric(U @ both @ FP)
    return now, cross, before


def _convolution(F: Array, X: Array, K: int) -> Array:
    """The sum of F^k X F^(K-1-k) over k < K, by the binary digits of K."""
    power, result = F, X
    for digit in bin(K)[3:]:
        power, result = power @ power, power @ result + result @ power
        if digit == "1":
            power, result = power @ F, result @ F + power @ X
    return result


def _scan(x: Array, steps: list[Array], scratch: Array) -> None:
    """x[:, k] += x[:, k-1] @ steps[0] for k = 1, 2, ..., in place. The steps are its squares."""
    if x.size * x.shape[2] <= _FEW:
        for j, step in enumerate(steps[: (x.shape[1] - 1).bit_length()]):
            x[:, 2**j :] += np.matmul(x, step, out=scratch)[:, : -(2**j)]
    elif steps:
        even, odd = x[:, 0::2], x[:, 1::2]
        half = even[:, : odd.shape[1]] @ steps[0]
        half += odd
        _scan(half, steps[1:], scratch[:, : half.shape[1]])
        odd[:] = half
        even[:, 1:] += half[:, : even.shape[1] - 1] @ steps[0]


def _scan_back(x: Array, steps: list[Array], scratch: Array) -> None:
    """x[:, k] += x[:, k+1] @ steps[0] from the end. BLAS cannot take a reversed view."""
    if x.size * x.shape[2] <= _FEW:
        for j, step in enumerate(steps[: (x.shape[1] - 1).bit_length()]):
            x[:, : -(2**j)] += np.matmul(x, step, out=scratch)[:, 2**j :]
    elif steps:
        first = x.shape[1] % 2
        half = x[:, first + 1 :: 2] @ steps[0]
        half += x[:, first::2]
        _scan_back(half, steps[1:], scratch[:, : half.shape[1]])
        x[:, first::2] = half
        x[:, 1 - first : -1 : 2] += half[:, 1 - first :] @ steps[0]


class _Pass(NamedTuple):
    """The two recursions over a stretch of L rows."""

    filtered: Array  # (S, L + 1, n), from the state before the first row
    adjoints: Array  # the same shape: the gradients of the later rows' log-likelihood in those
    errors: Array  # (S, L, n_obs), of prediction
    weighted: Array  # the errors times their precision


def recursions(limit: Limit, y: Array, b: Array | None, start: Array) -> _Pass:
    """Filter from `start` and smooth back, over what `net_inputs` gives."""
    # One allocation for all, which malloc then keeps, where it would hand several back each time.
    filtered, adjoints, scratch = np.empty((3, len(y), y.shape[1] + 1, start.shape[-1]))
    filtered[:, 0] = start
    np.matmul(y, limit.Gt, out=filtered[:, 1:])
    if b is not None:
        filtered[:, 1:] += b
    _scan(filtered, limit.transposes, scratch)
    errors = filtered[:, :-1] @ limit.HTt
    np.subtract(y, errors, out=errors)
    weighted = errors @ limit.precision
    np.matmul(weighted, limit.HT, out=adjoints[:, :-1])
    adjoints[:, -1] = 0
    _scan_back(adjoints, limit.powers, scratch)
    return _Pass(filtered, adjoints, errors, weighted)


def net_inputs(system: Stacked, batch: Batch, start: int, stop: int) -> tuple[Array, Array | None]:
    """y_k - d_k - H b_k, and b_k unless it is zero."""
    y, stop = batch.y, min(stop, batch.y.shape[1])
    b, d = batch.offsets(system.b, start, stop), during(system.d, start, stop)
    if np.count_nonzero(b):
        return y[:, start:stop] - (d + b @ system.H[0].T), b
    return y[:, start:stop] - d if np.count_nonzero(d) else y[:, start:stop], None


def _mean_sums(
    system: Stacked, limit: Limit, batch: Batch, start: Array, N: int, out: Array | None
) -> tuple[list[Any], Array]:
    """The means' share of psi, delta, phi and omega, with the weighted squared errors; E[z_0].

    Rows beyond the horizon say nothing about a state, so each piece only looks that far ahead.
    """
    (S, K, m), n, horizon = batch.y.shape, len(limit.P), limit.horizon
    rows = max(_PIECE // (S * n), 16 * horizon)
    psi, delta, phi, omega = np.zeros((N, N)), np.zeros((N, n)), np.zeros((n, n)), np.zeros((m, m))
    squares, Ht = 0.0, system.H[0, :, :N].T.copy()
    for first in range(0, K, rows):
        count = min(rows, K - first)
        inputs, b = net_inputs(system, batch, first, first + rows + horizon)
        filtered, adjoints, errors, weighted = recursions(limit, inputs, b, start)
        start = filtered[:, count]
        squares += float(np.vdot(errors[:, :count], weighted[:, :count]))
        means = adjoints[:, : count + 1] @ limit.P
        means += filtered[:, : count + 1]
        past, driven = means[:, :-1], means[:, 1:, :N]
        if first == 0:
            initial = past[:, 0].copy()
        if out is not None:
            out[:, first : first + count] = driven
        if b is not None:
            driven = driven - b[:, :count, :N]
        noise = times(driven.reshape(-1, N), Ht).reshape(S, count, m)
        noise -= inputs[:, :count]
        psi += gram(driven, driven)
        delta += gram(driven, past)
        phi += gram(past, past)
        omega += gram(noise, noise)
    return [psi, delta, phi, omega, squares], initial


def _product_sums(limit: Limit, H: Array, products: Array) -> list[Any]:
    """What these lagged products add to `_mean_sums`.

    A sum of products of two filters' outputs pairs the one's response to an impulse in each column
    with the other's response to the lagged products with that column.
    """
    (m, N), reach = H.shape, 2 * limit.horizon
    y = np.zeros((2, m, 2 * reach + 1, m))
    y[0, :, reach] = np.eye(m)
    y[1, :, reach:] = products[: reach + 1].transpose(2, 0, 1)
    y[1, :, :reach] = products[reach:0:-1].transpose(1, 0, 2)
    responses = []
    for each in y:
        filtered, adjoints, errors, weighted = recursions(limit, each, None, np.zeros(len(limit.P)))
        means = filtered + adjoints @ limit.P
        now = means[:, 1:, :N]
        responses.append((now, means[:, :-1], now @ H.T - each, errors, weighted))
    (now, past, noise, errors, _), (now2, past2, noise2, _, weighted) = responses
    pairs = (now, now2), (now, past2), (past, past2), (noise, noise2)
    return [*(gram(*pair) for pair in pairs), np.vdot(errors, weighted)]
