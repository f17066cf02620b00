"""What any route of selection gives back."""

from typing import NamedTuple

import attrs
import numpy as np

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask


class Point(NamedTuple):
    """One row of the path. A lower criterion is better."""

    weight: float
    n_edges: int
    log_likelihood: float
    criterion: float


@attrs.frozen(eq=False, kw_only=True)
class Choice:
    """The chosen fit, as plain data in the task's units.

    Attributes
    ----------
    model : StateSpaceModel
    scores : (N, N * p)
    noise : str
    noise_criteria : dict from str to float
    weight : float or None
    criterion : "bic" or "cv"
    path : list of Point
    loss_history, converged, message
        Those of the last run of EM.
    warnings : list of str
        A sentence for each thing that was not tried, because a plugin refuses it.
    """

    model: StateSpaceModel
    scores: Array
    noise: str
    noise_criteria: dict[str, float]
    weight: float | None
    criterion: str
    path: list[Point]
    loss_history: Array
    converged: bool
    message: str
    warnings: list[str]

    @property
    def n_iter(self) -> int:
        """The iterations of the last run of EM."""
        return len(self.loss_history) - 1

    @property
    def edges(self) -> Mask:
        """(N, N * p). `select` has set every entry that is no edge to exactly zero."""
        return np.asarray(self.model.transition != 0)
