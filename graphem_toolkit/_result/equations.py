"""What the fitted equations leave unexplained in some data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from graphem_core._checks import Array


def unexplained(structure: Array, curves: Iterable[Any], nodes: Array, readings: Array) -> Array:
    """(K, M). Each node less all its terms. Before the first row every term is zero.

    The `structure` acts on the `nodes`, which are less their means. Those that lack a column count
    as zero, and a gap spoils only the equations that read it. The `curves` are rows of terms, and
    act on the (K, N) `readings`.
    """
    nodes = np.pad(nodes, [(0, 0), (0, len(structure) - nodes.shape[1])])
    left, K = nodes.copy(), len(nodes)
    for lag in np.flatnonzero(structure[:, :K].any((0, 2))):
        left[lag:] -= nodes[: K - lag] @ sparse.csr_array(structure[:, lag]).T
    for row in curves:
        left[row.lag :, row.target] -= row.curve.of(readings[: -row.lag])
    return left
