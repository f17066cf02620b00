"""What the splitting solvers share."""

import math

import numpy as np

from graphem_core import Entrywise, MStepProblem, Prior
from graphem_core._checks import Array, check_count


def iteration_limit(value: int) -> int:
    """Check a solver's `max_iter`."""
    return check_count("max_iter", value)


def terms_of(problem: MStepProblem) -> list[Prior]:
    """At least one term. The entrywise priors are merged, and one that makes zeros comes last."""
    merged, others = Entrywise.merge(problem.priors)
    others.sort(key=lambda prior: prior.exact_zeros)
    return [*others, merged] if merged else others or [Entrywise()]


def typical_size(problem: MStepProblem) -> float:
    """A norm far below the unpenalised answer's, for residuals when the answer itself is zero."""
    return 1e-3 * norm(problem.prox(np.zeros_like(problem.start), 1 / problem.scale)) + 1e-150


def norm(array: Array) -> float:
    """The Frobenius norm, with less overhead than NumPy's."""
    return math.sqrt(np.vdot(array, array))
