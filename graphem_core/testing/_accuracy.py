"""How closely an answer about a state-space model must agree with its reference.

A backward stable algorithm gives the exact answer to a problem whose numbers differ by rounding, so
its error is that rounding times the problem's condition number (Higham, Accuracy and Stability of
Numerical Algorithms, 2002, chapter 1). The product is measured here, by perturbing the problem.
"""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import StateEstimates
from graphem_core.testing._harness import require

# By name, the expected value of each quantity, and the size that its error is relative to.
Expected = Mapping[str, tuple[Array | float, Array | float]]
Reference = Callable[[StateSpaceModel, Sequence[Array]], Expected]

# What a well-conditioned problem allows: the fast E-steps give up some digits for their speed.
TOLERANCE = 1e-8
# A few hundred roundings, which is what the sums over a problem's rows and states can gather.
_BACKWARD_ERROR = 1e-13
# One random perturbation can miss the direction in which the problem is sensitive.
_PERTURBATIONS = 3


def require_close(
    found: object,
    reference: Reference,
    model: StateSpaceModel,
    sequences: Sequence[Array],
    tol: float = TOLERANCE,
    source: str = "the reference gives",
) -> None:
    """Require attributes to be within `tol` of the reference, plus what conditioning explains."""
    rng = np.random.default_rng(0)
    nearby: list[Expected] = []
    for name, (expected, size) in reference(model, sequences).items():
        got = getattr(found, name)
        require(
            np.shape(got) == np.shape(expected),
            f"{name} has shape {np.shape(got)}, not {np.shape(expected)}.",
        )
        if (error := np.max(np.abs(got - expected) / size)) <= tol:
            continue
        while len(nearby) < _PERTURBATIONS:
            nearby.append(reference(*_perturbed(model, sequences, rng)))
        allowed = tol + max(np.max(np.abs(each[name][0] - expected) / size) for each in nearby)
        require(
            error <= allowed,
            f"{name} is off by {error:.1e} of its size, where this problem allows {allowed:.1e}. "
            f"It is\n{got}\nand {source}\n{expected}",
        )


def sized_states(model: StateSpaceModel, states: StateEstimates, *names: str) -> Expected:
    """The named fields of these estimates, each in units of the states' own spreads."""
    shocks = np.diag(model.transition_covariance)
    spread = np.sqrt(states.variances + shocks)
    sizes: dict[str, Array | float] = {
        "means": spread + np.abs(states.means),
        "variances": spread**2,
        "covariances": spread[:, :, None] * spread[:, None, :],
        "log_likelihood": abs(states.log_likelihood) + 1,
    }
    return {name: (getattr(states, name), sizes[name]) for name in names}


def _perturbed(
    model: StateSpaceModel, sequences: Sequence[Array], rng: np.random.Generator
) -> tuple[StateSpaceModel, list[Array]]:
    """The problem with a relative error in every number, so that zeros and gaps stay."""

    def perturb(array: Array, symmetric: bool = False) -> Array:
        errors = _BACKWARD_ERROR * rng.normal(size=array.shape)
        return array * (1 + ((errors + errors.mT) / 2 if symmetric else errors))

    arrays = attrs.asdict(model, recurse=False)
    changes = {name: perturb(array, name.endswith("covariance")) for name, array in arrays.items()}
    return model.replace(**changes), [perturb(y) for y in sequences]
