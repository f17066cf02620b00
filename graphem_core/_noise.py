"""The updates of a noise covariance, Q or R, to a full, diagonal or scalar matrix."""

from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array, check_choice, check_number, frozen_array, is_diagonal
from graphem_core._errors import InputError
from graphem_core._linalg import symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics
from graphem_core._update import COVARIANCES, MEASUREMENT, STATE, Update

STRUCTURES = ("full", "diagonal", "scalar")

# A learned variance stays above this share of its series' mean square, below which the differences
# that it comes from are rounding. Without it, data with no noise would make a covariance singular.
_FLOOR = 1e-11


def _variances(value: Any) -> Array | None:
    if value is None:
        return None
    variances = frozen_array("variances", value)
    if variances.ndim != 1 or (variances <= 0).any():
        raise InputError("variances must hold one positive number for each series.")
    return variances


@attrs.frozen(eq=False)
class Covariance(Update):
    """Learns Q or R as a "full", "diagonal" or "scalar" matrix C, with two optional priors.

    One is worth a single step of noise with the given `variances`. The other is worth `shrinkage`
    steps of independent noise, with the variances that suit C best, 1 / diag(C^-1). So it weighs
    on partial correlations alone, and hardly on a factor that all series share.

    Parameters
    ----------
    structure : {"full", "diagonal", "scalar"}
    variances : (N,) for Q or (n_obs,) for R, optional
        The positive variances of the first prior. Without them it is left out.
    shrinkage : float
        The number of steps that the second prior is worth.
    """

    structure: str
    variances: Array | None = attrs.field(default=None, converter=_variances)
    shrinkage: float = 0.0

    def __attrs_post_init__(self) -> None:
        check_choice("structure", self.structure, STRUCTURES)
        check_number("shrinkage", self.shrinkage)

    def refusal(self, name: str, model: StateSpaceModel) -> str | None:
        if name not in COVARIANCES:
            return "it learns only covariances"
        size = len(getattr(model, name))
        if self.variances is not None and len(self.variances) != size:
            return f"it has {len(self.variances)} variances for {size} series"
        return None

    def penalty(self, value: Array) -> float:
        if self.variances is None and not self.shrinkage:
            return 0.0
        precisions, log_det = _precisions(value)
        dependence = log_det + np.log(precisions).sum()
        if self.variances is None:
            return float(self.shrinkage * dependence) / 2
        ratios = self.variances * precisions
        return float(np.sum(ratios - np.log(ratios) - 1) + (1 + self.shrinkage) * dependence) / 2

    def update(self, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
        current, K = getattr(model, name), stats.n_steps
        scatter, floor = scatter_and_floor(name, model, stats)
        counts: Array = np.full(len(current), float(K))
        if name == MEASUREMENT and self.structure != "full" and is_diagonal(current):
            # A gap says nothing about its own noise, and counting it only slows EM down.
            counts = np.where(stats.n_observed > 0, stats.n_observed, K)
            scatter = scatter - current * (K - counts)
        if self.variances is not None:
            scatter, counts = scatter + np.diag(self.variances), counts + 1
        if self.shrinkage:
            scatter = scatter + np.diag(self.shrinkage / _precisions(current)[0])
            counts = counts + self.shrinkage
        if self.structure == "scalar":
            variance = max(np.trace(scatter) / counts.sum(), floor.max())
            return np.asarray(variance * np.eye(len(scatter)))
        if self.structure == "diagonal":
            return np.diag(np.maximum(np.diagonal(scatter) / counts, floor))
        return above(scatter / counts[0], floor)

    def conform(self, value: Array) -> Array:
        if self.structure == "full":
            return value
        variances = np.diagonal(value)
        if self.structure == "scalar" and np.ptp(variances) > 0:
            variances = np.full_like(variances, variances.mean())
        return np.diag(variances)


def scatter_and_floor(name: str, model: StateSpaceModel, stats: Statistics) -> tuple[Array, Array]:
    """The summed outer products of this noise, and the least variances that may be learned."""
    squares = np.diagonal(stats.psi) / stats.n_steps
    if name == STATE:
        scatter = stats.scatter(model.transition)
    else:
        scatter, signal = stats.omega, (model.observation**2 @ squares).reshape(-1, model.n_obs)
        squares = signal.mean(0) + np.diagonal(scatter) / stats.n_steps
    # Never above the current variance, or the floor itself could raise the loss.
    current = np.diagonal(getattr(model, name))
    return scatter, np.minimum(np.maximum(_FLOOR * squares, 1e-150), current)


def above(covariance: Array, floor: Array) -> Array:
    """The nearest covariance that is no smaller, in any direction, than these variances."""
    try:
        np.linalg.cholesky(covariance - np.diag(floor))
    except np.linalg.LinAlgError:
        units = np.sqrt(np.outer(floor, floor))
        values, vectors = np.linalg.eigh(covariance / units)
        return symmetric(vectors * np.maximum(values, 1) @ vectors.T * units)
    return covariance


def _precisions(covariance: Array) -> tuple[Array, float]:
    """The diagonal of the inverse, and the log determinant."""
    if is_diagonal(covariance):
        return 1 / np.diagonal(covariance), float(np.log(np.diagonal(covariance)).sum())
    return np.diagonal(np.linalg.inv(covariance)), float(np.linalg.slogdet(covariance)[1])
