"""The marginals of a complete sequence, whose rows cost n^2 once the filter has settled.

The plain recursions take the first rows, until their covariance is the limit's, and any empty rows
at the end, as in a forecast. The steady state takes all between.
"""

import functools

import numpy as np

from graphem_core._checks import Array
from graphem_core._kalman import plain
from graphem_core._kalman.base import Batch
from graphem_core._kalman.compiled import Marginals
from graphem_core._kalman.limit import Limit, limit_of, power_of
from graphem_core._kalman.steady import MAX_CANCELLATION, net_inputs, recursions
from graphem_core._linalg import LOG_2PI, inverse, square_root
from graphem_core._model import StateSpaceModel
from graphem_core._stacked import stack

# A covariance is at its limit within this share of the variances: a hundredth of the error allowed.
_SETTLED = 1e-10
# The first rows keep their covariances. A longer horizon would take more memory than the kernel.
_HORIZON, _FLOATS = 128, 2**24


class Settled:
    """Smooths the sequences of one model, which share its limit whatever their offsets."""

    def __init__(self, model: StateSpaceModel) -> None:
        self._model = model

    @functools.cached_property
    def _limit(self) -> Limit | None:
        return limit_of(self._model)

    def marginals(self, model: StateSpaceModel, y: Array) -> Marginals | None:
        """None if there are gaps, or if the filter does not settle soon and accurately."""
        (N, n), gaps = model.transition.shape, np.isnan(y)
        K = len(y) - int(gaps[::-1].all(1).argmin())
        constant = model.observation.ndim == model.observation_covariance.ndim == 2
        if not constant or gaps[:K].any() or (limit := self._limit) is None:
            return None
        if limit.horizon >= min(K, max(_HORIZON, _FLOATS // n**2) + 1):
            return None
        sizes = limit.P.diagonal() + np.tile(model.transition_covariance.diagonal(), n // N)
        floor = (limit.P.diagonal() - np.sum(limit.P @ limit.information * limit.P, axis=1))[:N]
        innovations = inverse(limit.precision).diagonal()
        # Digits go where smoothing takes most of a variance off, or the innovations are collinear.
        shrunk = sizes[:N] / (np.abs(floor) + model.transition_covariance.diagonal())
        if max(shrunk.max(), np.max(innovations * limit.precision.diagonal())) > MAX_CANCELLATION:
            return None
        if (head := _head(model, y[: limit.horizon], limit, sizes)) is None:
            return None

        first, (mean, root) = len(head), head[-1].belief
        rows = net_inputs(stack(model), Batch(y[None]), first, K)
        filtered, adjoints, errors, weighted = (x[0] for x in recursions(limit, *rows, mean))
        P, last = root @ root[:N].T, plain.Belief(filtered[-1].copy(), root)
        means, variances = np.empty((2, len(y), N))
        residuals = np.full(y.shape, np.nan)
        means[first:K] = filtered[1:, :N] + adjoints[1:] @ P
        residuals[first:K] = errors / np.sqrt(innovations)
        _fill_from_the_end(variances[first:K], limit, P, _SETTLED * sizes[:N] / shrunk)
        deviance = errors.size * LOG_2PI + len(errors) * limit.log_det + np.vdot(errors, weighted)

        information = limit.information_in(power_of(limit.powers, K - first))
        left = square_root(np.eye(n) - root.T @ information @ root)
        joint = plain.Belief(mean + root @ (adjoints[0] @ root), root @ left)
        early, covariances, _ = plain.smooth_back(
            model, [row.belief for row in head[:-1]], joint, 1
        )
        means[:first], variances[:first] = early[:, :N], covariances.diagonal(0, 1, 2)[:, :N]
        residuals[:first] = [row.residual for row in head]

        for k, row in enumerate(plain.filter_rows(model, y, K, last), K):
            last = row.belief
            means[k], variances[k] = last.mean[:N], np.sum(last.root[:N] ** 2, axis=1)
        log_likelihood = float(sum(row.log_likelihood for row in head) - deviance / 2)
        return Marginals(means, np.maximum(variances, 0), residuals, last, log_likelihood)


def _head(
    model: StateSpaceModel, y: Array, limit: Limit, sizes: Array
) -> list[plain.Filtered] | None:
    """The rows up to the first whose covariance has settled, or None if there is none."""
    rows, allowed = [], _SETTLED * np.sqrt(np.outer(sizes, sizes))
    for row in plain.filter_rows(model, y):
        rows.append(row)
        if (np.abs(row.belief.root @ row.belief.root.T - limit.P) <= allowed).all():
            return rows
    return None


def _fill_from_the_end(variances: Array, limit: Limit, P: Array, allowed: Array) -> None:
    """Each later row takes its share off the filtered variances, until the rest have none left."""
    now, effects = P.diagonal(), P
    variances[:] = floor = now - np.sum(limit.information @ P * P, axis=0)
    for row in variances[::-1][: limit.horizon]:
        if (now - floor <= allowed).all():
            break
        row[:], seen = now, limit.HT @ effects
        now, effects = (
            now - np.sum(limit.precision @ seen * seen, axis=0),
            limit.powers[0] @ effects,
        )
