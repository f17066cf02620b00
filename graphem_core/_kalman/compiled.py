"""The general E-step: the compiled kernel, run block by block so that memory stays bounded."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from graphem_core._checks import Array, is_diagonal
from graphem_core._kalman import plain
from graphem_core._kalman.base import Batch, KalmanEStep, Request
from graphem_core._linalg import LOG_2PI, gram, square_root, symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._resources import require_memory
from graphem_core._stacked import during, stack
from graphem_core._statistics import Statistics, total

# The numbers that one block of rows may store. Earlier blocks are recomputed from a checkpoint.
_BLOCK_FLOATS = 2**24
# The kernel subtracts covariances, so the plain filter leads until they are this near the noise.
_VAGUE = 1e3
# They can grow later too, as in a long gap. The plain smoother takes over from a kernel whose
# rounding, as estimated from their squares, exceeds this share of the summed covariances.
_ACCURACY = 1e-10
# It also takes over where the other columns explain all but this share of an innovation's variance.
_COLLINEAR = 1e-7
_NEVER = np.array(-1.0)  # every variance exceeds this, so the kernel never starts


class Marginals(NamedTuple):
    """The posterior of one sequence, without its K covariance matrices."""

    means: Array  # (K, N), smoothed
    variances: Array  # (K, N), smoothed
    residuals: Array  # (K, n_obs), one-step errors over their standard deviations
    last: plain.Belief  # about z_K
    log_likelihood: float = 0.0


class _Sweep:
    """Filters and smooths the rows from `first` on, of a batch."""

    def __init__(self, model: StateSpaceModel, batch: Batch, first: int, request: Request) -> None:
        self.model, self.batch, self.y, self.first = model, batch, batch.y, first
        self.request = request
        self.system = system = stack(model)
        (S, K, m), n = batch.y.shape, len(system.T)
        per_row = n * n + n * m + m * m + S * (n + m)
        rows = min(K - first, max(_BLOCK_FLOATS // per_row, math.isqrt(K)))
        self.blocks = [(k, min(k + rows, K)) for k in range(first, K, rows)]
        require_memory((rows + len(self.blocks)) * per_row, f"Smoothing {K:,} steps of {n} states")
        self.transitions = system.T, np.ascontiguousarray(system.T.T)
        self.direct = len(system.H) == 1 and np.array_equal(system.H[0], np.eye(m, n)) and m <= n
        self.slots = np.empty(rows, np.intp)
        self.matrices = np.empty((rows, n, n)), np.empty((rows, m, n)), np.empty((rows, m, m))
        self.means, self.errors = np.empty((rows, S, n)), np.empty((rows, S, m))
        self.scales, self.variances = np.empty((rows, m)), np.empty((rows, n))
        self.square, self.tall = np.zeros((6, n, n)), np.zeros((5, m, n))
        self.small = np.zeros((2, m, m))
        self.vectors = np.zeros((1, S, n)), np.zeros((1, S, m))

    def _rounding(self, count: int, vague: Array) -> Array:
        """About how far the block just filtered will put each state's summed variance off."""
        variances = np.einsum("kii->ki", self.matrices[0][: self.slots[count - 1] + 1])
        squares = np.sum((variances / vague) ** 2, axis=0, where=variances > vague)
        return np.asarray(np.finfo(float).eps * _VAGUE * vague * squares)

    def _collinear(self, count: int) -> bool:
        """Whether the block just filtered had to invert a nearly singular matrix."""
        used = self.slots[count - 1] + 1
        inflation = np.einsum("kii->ki", self.matrices[2][:used]) * self.scales[:used]
        return bool(np.abs(inflation[np.isfinite(inflation)]).max(initial=0) > 1 / _COLLINEAR)

    def _varying(self, start: int, stop: int) -> tuple[Array, Array]:
        H, R = (during(array, start, stop).view() for array in (self.system.H, self.system.R))
        H.flags.writeable = R.flags.writeable = False  # or numba would compile for both kinds
        return H, R

    def _offsets(self, start: int, stop: int) -> Array:
        return self.batch.offsets(self.system.b, start, stop).transpose(1, 0, 2)

    def _forward(self, start: int, stop: int, mean: Array, P: Array) -> float:
        from graphem_core._kalman import kernel

        H, R = self._varying(start, stop)
        y = np.ascontiguousarray(
            (self.y[:, start:stop] - during(self.system.d, start, stop)).transpose(1, 0, 2)
        )
        gaps = np.isnan(y[:, 0])
        repeats = np.zeros(len(y), bool)
        repeats[1:] = (gaps[1:] == gaps[:-1]).all(1)
        for varying in (array for array in (H, R) if len(array) > 1):
            repeats[1:] &= (varying[1:] == varying[:-1]).all((1, 2))
        b = self._offsets(start, stop).copy()
        return kernel.forward(
            *self.transitions, self.system.Q, H, R, b, self.direct, y, repeats, mean, P,
            self.slots, *self.matrices, self.means, self.errors, self.scales,
            self.square, self.tall, *self.vectors,
        )  # fmt: skip

    def run(
        self, mean: Array, P: Array, vague: Array, out: Marginals | None
    ) -> tuple[Statistics, tuple[Array, Array], tuple[Array, Array]] | None:
        """Start from filtered moments, (S, n) and (n, n), and fill `out` if given.

        Return the statistics, and the smoothed moments before the first row and after the last;
        or None if these would not be accurate, as when the variances go far beyond `vague`.
        """
        from graphem_core._kalman import kernel

        (S, _, m), (N, n) = self.y.shape, self.model.transition.shape
        mean, P, deviance, checkpoints = mean.copy(), P.copy(), 0.0, []
        rounding = np.zeros(n)
        for start, stop in self.blocks:
            checkpoints.append((mean.copy(), P.copy()))
            deviance += self._forward(start, stop, mean, P)
            if self._collinear(stop - start):
                return None
            rounding += self._rounding(stop - start, vague)
        last, first_P = (mean, symmetric(P)), checkpoints[0][1]

        adjoint, information, sums = np.zeros((S, n)), np.zeros((n, n)), np.zeros((3, n, n))
        psi, delta, phi, omega = (np.zeros(s) for s in [(N, N), (N, n), (n, n), (m, m)])
        means = np.empty((S, self.y.shape[1], N)) if self.request.means else None
        coupled = self.request.noise_state and len(self.system.R) == 1
        noise_state, after = np.zeros((m if coupled else 0, n)), P
        for start, stop in reversed(self.blocks):
            checkpoint, count = checkpoints.pop(), stop - start
            if stop < self.y.shape[1]:
                self._forward(start, stop, checkpoint[0], checkpoint[1].copy())
            past, noise = self.means[:count], self.errors[:count]
            if out is not None:
                out.residuals[start:stop] = noise[:, 0] / np.sqrt(self.scales[self.slots[:count]])
            (H, R), removed = self._varying(start, stop), np.zeros((m, m))
            kernel.backward(
                *self.transitions, H, R, self.direct, adjoint, information,
                self.slots, *self.matrices, past, noise, self.variances, sums, removed,
                after, noise_state, self.square, self.tall, self.small, *self.vectors,
            )  # fmt: skip
            states = np.concatenate([past[1:, :, :N], mean[None, :, :N]])
            driven = states - self._offsets(start, stop)[..., :N]
            psi += gram(driven, driven)
            delta += gram(driven, past)
            phi += gram(past, past)
            left = R.sum(0) - removed if len(R) > 1 else count * R[0] - R[0] @ removed @ R[0]
            omega += gram(noise, noise) + S * left
            if means is not None:
                means[:, start:stop] = states.transpose(1, 0, 2)
            if out is not None:
                out.variances[start : stop - 1] = self.variances[1:count, :N]
                out.variances[stop - 1] = np.diagonal(P)[:N]
            mean, P, after = past[0].copy(), np.diag(self.variances[0]), checkpoint[1]
        size = np.abs(np.diagonal(sums[0])) + self.y.shape[1] * vague / _VAGUE
        if np.isfinite(rounding).all() and not (rounding <= _ACCURACY * size).all():
            return None

        # x_k - b_k = A z_{k-1} + q_k, where Cov(q_k, z_{k-1}) = -Q N T P and Cov(q_k) = Q - Q N Q.
        A, Q = self.model.transition, self.model.transition_covariance
        seen = np.sum(~np.isnan(self.y[0, self.first :]), axis=0, dtype=float)
        K, shared = self.y.shape[1] - self.first, -Q @ sums[1, :N]
        cross = A @ sums[0] + shared
        statistics = Statistics(
            psi=psi + S * (cross @ A.T + A @ shared.T + K * Q - Q @ sums[2, :N, :N] @ Q),
            delta=delta + S * cross,
            phi=phi + S * sums[0],
            omega=omega,
            n_observed=S * seen,
            n_steps=S * K,
            log_likelihood=-0.5 * (deviance + S * seen.sum() * LOG_2PI),
            means=None if means is None else tuple(means[:, self.first :]),
            initial_means=None if means is None else tuple(mean),
            noise_state=-S * self.system.R[0] @ noise_state[:, :N] if coupled else None,
        )
        return statistics, (mean, symmetric(first_P - first_P @ information @ first_P)), last


def _vague_variances(model: StateSpaceModel) -> Array:
    """For each stacked state, the variance that dwarfs what any one row can tell about it."""
    H, R, Q = model.observation, model.observation_covariance, model.transition_covariance
    squares = H**2
    signal = squares @ np.diagonal(Q) if is_diagonal(Q) else np.einsum("...i,...i", H @ Q, H)
    weights = 1 / (signal + np.diagonal(R, axis1=-2, axis2=-1))
    direct = (weights[..., None, :] @ squares).reshape(-1, model.n_states).max(0)
    sharpest = np.diagonal(np.linalg.inv(Q))  # however many columns see it
    sharpness = np.minimum(direct, sharpest)
    # A state that H hardly shows may show sharply, some rows later, in the states that it drives.
    links = (model.transition**2).reshape(model.n_states, model.n_lags, -1).max(1)
    for _ in range(model.n_states - 1):
        later = np.minimum((sharpness[:, None] * links).max(0), sharpest)
        if (later <= 10 * sharpness).all():  # only the order of magnitude matters
            break
        sharpness = np.maximum(sharpness, later)
    # A state that H leaves out is seen through the others, about as sharply as its own noise.
    sharpness = np.where(direct > 0, sharpness, 1 / np.diagonal(Q))
    return np.tile(_VAGUE / sharpness, model.n_lags)


def _one(
    model: StateSpaceModel, y: Array, vague: Array, request: Request, out: Marginals | None = None
) -> tuple[Statistics, plain.Belief]:
    """Use the plain recursions while a variance exceeds `vague`, and the kernel from there on.

    Fill `out` if given. Return the statistics and the belief about the last state.
    """
    rows: list[plain.Filtered] = []
    belief, steps = plain.initial_belief(model), plain.filter_rows(model, y)
    while len(rows) < len(y) and not (np.sum(belief.root**2, axis=1) <= vague).all():
        plain.require_room(model, len(rows))
        rows.append(next(steps))
        belief = rows[-1].belief
    parts, last, head = [], belief, len(rows)
    if head < len(y):
        sweep = _Sweep(model, Batch(y[None]), head, request)
        swept = sweep.run(belief.mean[None], belief.root @ belief.root.T, vague, out)
        if swept is None:
            return _one(model, y, _NEVER, request, out)
        tail, *ends = swept
        belief, last = (plain.Belief(mean[0], square_root(P)) for mean, P in ends)
        parts.append(tail)
    if rows:
        sums, _, covariances = plain.statistics(model, y[:head], rows, belief)
        parts.append(sums)
        if out is not None:
            out.variances[:head] = np.einsum("kii->ki", covariances)[1:, : model.n_states]
            out.residuals[:head] = [row.residual for row in rows]
    stats = total(parts)
    if stats.means and stats.initial_means:  # the tail comes before the head
        means = np.concatenate(stats.means[::-1])
        stats = attrs.evolve(stats, means=(means,), initial_means=stats.initial_means[-1:])
    return stats, last


def marginals(model: StateSpaceModel, y: Array, *, kernel: bool) -> Marginals:
    """Smooth one sequence, with the kernel or without."""
    shape = len(y), model.n_states
    out = Marginals(
        np.empty(shape), np.empty(shape), np.empty(y.shape), plain.initial_belief(model)
    )
    vague = _vague_variances(model) if kernel else _NEVER
    stats, last = _one(model, y, vague, Request(means=True), out)
    assert stats.means
    out.residuals[np.isnan(y)] = np.nan
    variances = np.maximum(out.variances, 0)
    return Marginals(stats.means[0], variances, out.residuals, last, stats.log_likelihood)


class CompiledEStep(KalmanEStep):
    """A compiled smoother for gaps and time-varying H and R, in bounded memory."""

    def uses_kernel(self, model: StateSpaceModel, n_rows: int) -> bool:
        return True

    def batch(self, model: StateSpaceModel, batch: Batch, request: Request) -> Statistics:
        vague, P = _vague_variances(model), model.initial_covariance
        if (np.diagonal(P) > vague).any():
            return total(_one(*each, vague, request)[0] for each in batch.one_by_one(model))
        start = np.tile(model.initial_mean, (len(batch.y), 1))
        swept = _Sweep(model, batch, 0, request).run(start, P, vague, None)
        return swept[0] if swept else plain.PlainEStep().batch(model, batch, request)
