"""How much less sure the weights are because the noise was learned too.

The data fix a weight times its source's share of signal better than either alone. That does not
bear on whether the weight is zero, so selection ignores it, but an interval must allow for it.
"""

import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.whittle import Parameters, whittle_information

_FREQUENCIES = 16
# The work grows with the square of the parameters, and beyond this many it is left undone.
_MOST_PARAMETERS = 700
# Where a source has no memory its share of signal is unknown, and a z-score would say nothing.
_WIDEST = 2.0


def error_inflation(candidate: Candidate) -> Array:
    """For each possible weight, its standard error over what it would be under known noise.

    Both come from Whittle's form of the information, for the model's own spectrum.
    """
    spec, factors = candidate.spec, np.ones(candidate.support.shape)
    M, N, kept = spec.n_nodes, spec.n_series, np.nonzero(candidate.support)
    n = len(kept[0])
    if spec.task.known is not None or not candidate.R.any() or n + 2 * N > _MOST_PARAMETERS:
        return factors
    seen = np.eye(N + spec.task.n_regressors, M)
    R, free = (
        np.pad(candidate.R, (0, len(seen) - N)),
        Parameters.where(candidate.support, *[np.eye(N)] * 2),
    )
    (information,) = whittle_information(
        candidate.weights, candidate.Q, seen, R, free, _FREQUENCIES
    )
    information *= spec.task.n_rows
    information += np.diag(np.r_[spec.ridge[kept], 0.5 / np.tile(spec.terms.variances[:N], 2) ** 2])
    joint, alone = (np.diagonal(np.linalg.inv(x))[:n] for x in (information, information[:n, :n]))
    factors[kept] = np.sqrt(np.clip(joint / alone, 1, _WIDEST**2))
    return factors
