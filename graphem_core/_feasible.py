"""Moving a matrix into every prior's domain at once, through `value` and `prox` alone."""

from collections.abc import Sequence

import numpy as np

from graphem_core._checks import Array, Mask
from graphem_core._errors import InputError
from graphem_core._prior import Entrywise, Prior, name_of

# As its step vanishes, a prox becomes the projection on the prior's domain.
_NO_STEP = 1e-100
_ROUNDS = 300
# Enough for fixed entries that leave a spectral bound 0.01 % of room.
_REFLECTIONS = 5000
# Between sets that do not meet, the copies drift off for ever. This many norms away, they have.
_DRIFT = 30


def make_feasible(
    matrix: Array, priors: Sequence[Prior], zeros: Mask | None = None, *, thorough: bool = True
) -> Array | None:
    """Return a matrix near this one with finite priors and these zeros, or None on failure.

    Unless `thorough`, give up early where the sets share very little room.
    """
    box, others = Entrywise.merge(priors)
    box = box or Entrywise()
    lower, upper = (np.broadcast_to(side, matrix.shape) for side in (box.lower, box.upper))
    if (lower > upper).any():
        return None
    if zeros is not None:
        zeros = zeros & (lower <= 0) & (upper >= 0)
        lower, upper = np.where(zeros, 0.0, lower), np.where(zeros, 0.0, upper)
    matrix = np.clip(matrix, lower, upper)

    # Projections in turn only reach the intersection in the limit. So each move is lengthened to
    # make up for the entries that may not move, and to overshoot.
    for attempt in range(_ROUNDS):
        before = matrix
        for prior in others:
            if np.isfinite(prior.value(matrix)):
                continue
            move = _projection(prior, matrix) - matrix
            blocked = ((matrix <= lower) & (move < 0)) | ((matrix >= upper) & (move > 0))
            allowed = np.where(blocked, 0.0, move)
            if np.abs(move).max() <= 1e-15 * np.abs(matrix).max():
                matrix = matrix * (1 - 1e-14)  # `value` allows for no rounding
            elif allowed.any():
                stretch = min(float(np.vdot(move, move) / np.vdot(allowed, allowed)), 1e4)
                # Every other round is a plain projection, which a set without interior needs.
                matrix = matrix + (1.8 if attempt % 2 else 1.0) * stretch * allowed
            matrix = np.clip(matrix, lower, upper)
        if matrix is before:
            return matrix
    return _reflect(matrix, others, lower, upper) if thorough else None


def _reflect(matrix: Array, priors: Sequence[Prior], lower: Array, upper: Array) -> Array | None:
    """Douglas-Rachford on a copy for each prior. It gathers speed where projections crawl."""
    copies = np.stack([matrix] * len(priors))
    size = max(np.linalg.norm(each) for each in [matrix, *(_projection(p, matrix) for p in priors)])
    for _ in range(_REFLECTIONS):
        matrix = np.clip(copies.mean(0), lower, upper)
        if all(np.isfinite(prior.value(matrix)) for prior in priors):
            return np.asarray(matrix)
        if np.linalg.norm(copies - matrix) > _DRIFT * len(priors) * size:
            break
        for copy, prior in zip(copies, priors, strict=True):
            mirrored = 2 * matrix - copy
            inside = np.isfinite(prior.value(mirrored))
            copy += (mirrored if inside else _projection(prior, mirrored)) - matrix
    return None


def _projection(prior: Prior, matrix: Array) -> Array:
    # With no prox to find the domain by, the best guess is that it lies around zero.
    return prior.prox(matrix, _NO_STEP) if prior.has_prox else matrix / 2


def feasible_start(matrix: Array, priors: Sequence[Prior]) -> Array:
    """Return the matrix, moved if need be to satisfy the constraints, or say that none does."""
    for start in (matrix, np.zeros_like(matrix)):
        if (found := make_feasible(start, priors)) is not None:
            return found
    culprits = list(priors)
    for prior in priors:
        rest = [other for other in culprits if other is not prior]
        if make_feasible(np.zeros_like(matrix), rest) is None:
            culprits = rest
    raise InputError(
        f"priors contradict each other: no matrix was found that satisfies "
        f"{' and '.join(map(name_of, culprits))} at once; loosen or remove one."
    )
