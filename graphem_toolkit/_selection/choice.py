"""What any route of selection gives back."""

from typing import NamedTuple

import attrs

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask
from graphem_toolkit._terms.fitted import FittedTerms


class Point(NamedTuple):
    """One row of the path. A lower criterion is better."""

    weight: float
    n_edges: int
    log_likelihood: float
    criterion: float


@attrs.frozen(eq=False)
class Rival:
    """One of the explanations that were averaged.

    Attributes
    ----------
    description : str
        In everyday words, such as "1 hidden driver, with measurement noise".
    weight : float
        How much it counted. The rivals' weights add up to 1.
    pairs : (N, N)
        ``[target, source]``: what it keeps by itself. A link without direction is kept both ways.
    """

    description: str
    weight: float
    pairs: Mask


@attrs.frozen(eq=False, kw_only=True)
class Choice:
    """The chosen fit, as plain data in the task's units.

    Attributes
    ----------
    terms : FittedTerms
    model : StateSpaceModel
        The reduced form of the linear terms: the links inside a step are folded in, the hidden
        drivers are its last states, and its inputs are the last p + 1 rows of the inputs.
    noise : str
    noise_criteria : dict from str to float
    suspected_noise : (N,) or None
        The share of each series' variance that is measurement noise in a rival that came near.
    loss_history, converged, message
        Those of the last run of EM.
    warnings : list of str
        A sentence for each thing that was not tried, because a plugin refuses it.
    condemned : bool
        Whether the prediction errors show that no candidate fits. A warning then says so.
    notes : list of str
        A sentence for each candidate that failed numerically, and was dropped.
    rivals : list of Rival
        Empty unless there were several.
    courses : list of (K, n_hidden)
        The hidden drivers through each run, with variance 1. Empty if there are none.
    min_share : float or None
        What a pair had to explain of its target, if pairs were selected by their probability.
    weight, criterion, path
        The weight of a penalty, or None; "bic" or "cv"; and a `Point` for each weight tried.
    n_esteps : int
        Those that the search spent, if it counted them.
    """

    terms: FittedTerms
    model: StateSpaceModel
    noise: str
    noise_criteria: dict[str, float]
    loss_history: Array
    converged: bool
    message: str
    warnings: list[str]
    suspected_noise: Array | None = None
    condemned: bool = False
    notes: list[str] = attrs.Factory(list)
    rivals: list[Rival] = attrs.Factory(list)
    courses: list[Array] = attrs.Factory(list)
    min_share: float | None = None
    weight: float | None = None
    criterion: str = "bic"
    path: list[Point] = attrs.Factory(list)
    n_esteps: int = 0

    @property
    def n_iter(self) -> int:
        """The iterations of the last run of EM."""
        return len(self.loss_history) - 1
