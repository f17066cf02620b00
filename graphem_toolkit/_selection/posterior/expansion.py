"""The log-likelihood to second order in the weights, around a fit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphem_core._checks import Array, Mask, is_diagonal, times
from graphem_toolkit._selection.information import autocovariances
from graphem_toolkit._selection.posterior.draft import Draft, Shape

# A row's search sees its own sources, and this many others that come nearest to joining them.
_CANDIDATES = 32
# Rows are taken one by one where tying them would cost more multiplications than this.
_MOST_TIED = 2e9


class Expansion(NamedTuple):
    """Each row's quadratic, with the other rows' weights free to adjust.

    `weights` and `errors` are as the posing transition, (M, n). For an entry outside the support
    they are what it would have if it alone were added. The rest covers c `columns` of each row.
    """

    shape: Shape
    weights: Array
    errors: Array
    columns: NDArray[np.intp]  # (M, c)
    curvature: Array  # (M, c, c)
    pull: Array  # (M, c), the gradient at zero

    def among(self, array: Any) -> Any:
        """From an array over the possible weights, each row's `columns`."""
        return np.take_along_axis(self.shape.flat(array), self.columns, 1)

    def placed(self, values: Any, rest: Any) -> Any:
        """Undo `among`, with `rest` in the other columns."""
        flat = self.shape.flat(np.broadcast_to(rest, self.shape.size)).copy()
        np.put_along_axis(flat, self.columns, values, 1)
        return self.shape.whole(flat)


def expand(draft: Draft) -> Expansion:
    """The gradient is exact, and the curvature is the Fisher information."""
    shape, model, stats = draft.shape, draft.fitted.model, draft.fitted.statistics
    A, Q, R = model.transition, draft.Q, draft.R
    support: Mask = shape.flat(draft.support)
    ridge, allowed = shape.flat(shape.ridge), shape.flat(shape.allowed)
    past, pulls = autocovariances(model, draft.means, shape.first, shape.task.row_weights)
    gradient = times(np.linalg.inv(Q), stats.delta - times(A, stats.phi))
    diagonals = np.einsum("tii,tjj->ij", pulls, past)

    # Shared noise ties the rows together: an edge may only pay once other rows adjust to it.
    separate = is_diagonal(Q) and R.ndim == 2 and is_diagonal(R) and not shape.n_hidden
    tied = not separate and A.size * float(support.sum()) ** 2 <= _MOST_TIED
    rows, places = np.nonzero(support & tied)
    joint = np.einsum(
        "tab,tab->ab", pulls[:, rows[:, None], rows], past[:, places[:, None], places]
    )
    covariance = np.linalg.inv(joint + np.diag(ridge[rows, places]))
    slopes, sources = (gradient - ridge * A)[rows, places], past[:, places]

    c = min(int(support.sum(1).max()) + _CANDIDATES, int(allowed.sum(1).max(initial=1)))
    out = Expansion(
        shape,
        weights=np.empty(A.shape),
        errors=np.empty(A.shape),
        columns=np.empty((len(A), c), np.intp),
        curvature=np.empty((len(A), c, c)),
        pull=np.empty((len(A), c)),
    )
    for i, own in enumerate(map(np.flatnonzero, support)):
        mine, shared = rows == i, np.einsum("ts,tsj->sj", pulls[:, i, rows], sources)
        inner = np.linalg.solve(covariance[mine][:, mine], covariance[mine])
        response = (covariance - covariance[:, mine] @ inner) @ shared  # of the others' weights
        block = np.einsum("t,tsj->sj", pulls[:, i, i], past[:, own]) - shared[:, own].T @ response
        pull = gradient[i] - slopes @ response + A[i, own] @ block
        spread = np.linalg.inv(block[:, own] + np.diag(ridge[i, own]))
        kept = spread @ pull[own]
        room = diagonals[i] - (shared * response).sum(0) - (spread @ block * block).sum(0)
        variances = 1 / (np.maximum(room, 0) + ridge[i])
        out.weights[i] = (pull - kept @ block) * variances
        out.weights[i, own], variances[own] = kept, np.diagonal(spread)
        out.errors[i] = np.sqrt(variances)

        nearness = np.where(support[i], np.inf, np.abs(out.weights[i]) / out.errors[i])
        chosen = out.columns[i] = np.argsort(np.where(allowed[i], -nearness, 1), kind="stable")[:c]
        alone = np.einsum("t,tab->ab", pulls[:, i, i], past[:, chosen[:, None], chosen])
        out.curvature[i] = alone - shared[:, chosen].T @ response[:, chosen]
        out.pull[i] = pull[chosen]
    return out
