"""A prior against feedback loops between series. A series may still drive itself.

With M the sizes of the links, the trace of (I + M / N)^N sums over the closed walks, and is N just
when there is none (Yu and others, DAG-GNN, 2019). Sizes, and not their squares, make the penalty
exact: a finite weight puts a link of each loop at zero.
"""

import attrs
import numpy as np

from graphem_core import Entrywise, Prior, hookimpl


@attrs.frozen
class Acyclic(Prior):
    """weight times the closed walks through links, each counted as abs(A) / scale."""

    weight: float = attrs.field(default=1e3, validator=attrs.validators.ge(0))
    scale: float = attrs.field(default=0.1, validator=attrs.validators.gt(0))

    convex = False
    exact_zeros = True

    def _walks(self, matrix: np.ndarray, length: int) -> np.ndarray:
        N = len(matrix)
        steps = np.abs(matrix).reshape(N, -1, N).sum(1) / (self.scale * N)
        np.fill_diagonal(steps, 1)
        return np.linalg.matrix_power(steps, length)

    def value(self, matrix: np.ndarray) -> float:
        return float(self.weight * (np.diagonal(self._walks(matrix, len(matrix))) - 1).sum())

    def majorize(self, matrix: np.ndarray) -> Prior:
        """The tangent in abs(A): a link pays for the walks back to its source. EM damps it."""
        N, n = matrix.shape
        back = self._walks(matrix, N - 1).T * (1 - np.eye(N))
        return Entrywise(l1=np.tile(self.weight / self.scale * back, n // N))


@hookimpl
def graphem_priors() -> dict[str, type[Prior]]:
    return {"acyclic": Acyclic}
