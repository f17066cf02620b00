"""What any route of selection gives back."""

from typing import NamedTuple

import attrs

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask


class Point(NamedTuple):
    """One row of the path. A lower criterion is better."""

    weight: float
    n_edges: int
    log_likelihood: float
    criterion: float


@attrs.frozen(eq=False, kw_only=True)
class Findings:
    """What the posterior route knows beyond the model. Axes are ``[target, lag, source]``.

    Attributes
    ----------
    weights : (N, p + 1, N)
        The edges, from lag 0, each given the others. Zero is no edge.
    z : (N, p + 1, N)
        Each weight over its standard error. For no edge, what it would have if it were added.
    undirected : (N, N)
        The links at lag 0 whose direction is unknown. They have a weight each way.
    probabilities, shares, scores : (N, N)
        That a pair is linked at any lag; what it explains of its target, if it is an edge, weak or
        an echo; and the ranking of all pairs.
    weak, echoes : (N, N)
        Probable pairs that are no edges: they explain less than `min_share`, or only cancel an
        indirect path. The model holds the echoes.
    min_share : float
    input_weights, input_z : (N, p + 1, n_inputs)
    loadings, loading_z : (N, p + 1, n_hidden)
    courses : list of (K, n_hidden)
        The hidden drivers through each run, with variance 1. Empty if there are none.
    structure : (M, p + 1, M)
        Every weight of the model, over the series, the inputs and the hidden drivers.
    shock_covariance : (M, M)
        Of what `structure` leaves unexplained.
    covariances : list of M square matrices
        For each row of `structure`, that of the weights that are not zero, in their order.
    n_esteps : int
    """

    weights: Array
    z: Array
    undirected: Mask
    probabilities: Array
    shares: Array
    scores: Array
    weak: Mask
    echoes: Mask
    min_share: float
    input_weights: Array
    input_z: Array
    loadings: Array
    loading_z: Array
    courses: list[Array]
    structure: Array
    shock_covariance: Array
    covariances: list[Array]
    n_esteps: int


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
    findings : Findings or None
        On the posterior route. `model` then has its links inside a step folded in, the hidden
        drivers as its last states, and the inputs' last p + 1 rows as its inputs.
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
    findings: Findings | None = None

    @property
    def n_iter(self) -> int:
        """The iterations of the last run of EM."""
        return len(self.loss_history) - 1
