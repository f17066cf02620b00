"""How much less sure the weights are because the noise was learned too.

The data fix a weight times its source's share of signal better than either alone. That does not
bear on whether the weight is zero, so selection ignores it, but an interval must allow for it.
"""

import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.draft import Draft

_FREQUENCIES = 16
# The work grows with the square of the parameters, and beyond this many it is left undone.
_MOST_PARAMETERS = 700
# Where a source has no memory its share of signal is unknown, and a z-score would say nothing.
_WIDEST = 2.0


def widening(draft: Draft) -> Array:
    """For each possible weight, its standard error over what it would be under known noise.

    Both come from Whittle's form of the information, for the model's own spectrum.
    """
    shape, factors = draft.shape, np.ones(draft.shape.size)
    (M, L, _), N, kept = shape.size, shape.n_series, np.nonzero(draft.support)
    (targets, lags, sources), n = kept, len(kept[0])
    if shape.task.known is not None or not draft.R.any() or n + 2 * N > _MOST_PARAMETERS:
        return factors
    seen = np.eye(N + shape.task.n_inputs, M)
    R, information = np.pad(draft.R, (0, len(seen) - N)), np.zeros((n + 2 * N,) * 2)
    for angle in (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES:
        delays = np.exp(-1j * angle * np.arange(L))
        gain = np.linalg.inv(np.eye(M) - np.einsum("ilj,l->ij", draft.weights, delays))
        spectrum, reach = gain @ draft.Q @ gain.conj().T, seen @ gain
        # Each parameter moves the spectrum of the data by u v* + v u*.
        variances = np.hstack([reach[:, :N], seen[:, :N]])
        u = np.hstack([reach[:, targets] * delays[lags], variances])
        v = np.hstack([seen @ spectrum[:, sources], variances])
        precision = np.linalg.inv(seen @ spectrum @ seen.T + R)
        uu, vv, vu = (a.conj().T @ (precision @ b) for a, b in ((u, u), (v, v), (v, u)))
        information += (uu * vv.T + vu * vu.T).real * shape.task.n_rows / _FREQUENCIES
    information += np.diag(np.r_[shape.ridge[kept], 2 / np.tile(shape.variances[:N], 2) ** 2])
    joint, alone = (np.diagonal(np.linalg.inv(x))[:n] for x in (information, information[:n, :n]))
    factors[kept] = np.sqrt(np.clip(joint / alone, 1, _WIDEST**2))
    return factors
