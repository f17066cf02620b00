"""The M-step's problem, its answer, and the interface of a solver."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array, is_diagonal, times
from graphem_core._feasible import make_feasible
from graphem_core._prior import Entrywise, Prior, total_value


@attrs.frozen(eq=False)
class MStepResult:
    """A solver's answer. Its `state` comes back as `MStepProblem.state` in the next M-step.

    Parameters
    ----------
    transition : (N, N * p)
    converged : bool
        Whether the solver reached the problem's `tol`.
    n_iter : int
    state : object, optional
        Whatever the solver needs for a warm start. It must pickle.
    """

    transition: Array
    converged: bool
    n_iter: int
    state: Any = attrs.field(default=None, repr=False)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class MStepProblem:
    """Minimise ``f(A) + sum of the priors``, for ``f(A) = tr(Q^-1 (A phi A' / 2 - delta A'))``.

    Parameters
    ----------
    precision : (N, N)
        The inverse of Q.
    delta : (N, N * p)
    phi : (N * p, N * p)
        It may be singular.
    priors : sequence of Prior
    start : (N, N * p)
        The current transition. It satisfies every constraint.
    tol : float
        The relative residual at which to stop.
    state : object
        What the solver returned the last time, for a warm start, or None.
    """

    precision: Array
    delta: Array
    phi: Array
    priors: Sequence[Prior]
    start: Array
    tol: float
    state: Any = None

    def objective(self, matrix: Array) -> float:
        """f plus the priors.

        Parameters
        ----------
        matrix : (N, N * p)
        """
        quadratic = np.vdot(times(self.precision, matrix), times(matrix, self.phi) / 2 - self.delta)
        return float(quadratic) + total_value(self.priors, matrix)

    def gradient(self, matrix: Array) -> Array:
        """The gradient of f.

        Parameters
        ----------
        matrix : (N, N * p)
        """
        return times(self.precision, times(matrix, self.phi) - self.delta)

    def prox(self, matrix: Array, step: float) -> Array:
        """The prox of f: a Sylvester equation, solved in the eigenvectors of Q and phi.

        Parameters
        ----------
        matrix : (N, N * p)
        step : float
            The answer minimises ``step * f(X) + 0.5 * ||X - matrix||^2``.
        """
        left, right, curvatures, target = self._spectrum
        rotated = (matrix if left is None else left.T @ matrix) @ right
        solved = (rotated + step * target) / (1 + step * curvatures) @ right.T
        return np.asarray(solved if left is None else left @ solved)

    @property
    def scale(self) -> float:
        """The geometric mean of f's extreme curvatures. Its inverse is a good step."""
        curvatures = self._spectrum[2]
        positive = curvatures[curvatures > 1e-12 * curvatures.max()]
        return float(np.sqrt(positive.min() * positive.max())) if positive.size else 1.0

    def finish(self, matrix: Array, *others: Array) -> Array:
        """Turn the last outputs of the priors' proxes into one answer.

        The answer is near `matrix`, is zero wherever any of the outputs is, and satisfies every
        constraint. If there is no such matrix, the constraints come first; the last resort is
        `start` itself, and a solver that gets it has not converged.

        Parameters
        ----------
        matrix : (N, N * p)
            The output to stay near.
        *others : (N, N * p)
            The other outputs, of which only the zeros count.
        """
        zeros = np.logical_or.reduce([output == 0 for output in (matrix, *others)])
        if any(prior.exact_zeros for prior in self.priors):
            # An entry whose optimum is zero by a tie between two priors gets there in the limit.
            zeros |= np.abs(matrix) <= 10 * min(self.tol, 1e-8) * np.linalg.norm(matrix)
        for mask in (zeros, None):
            if (answer := make_feasible(matrix, self.priors, mask)) is not None:
                return answer
        return self.start

    @functools.cached_property
    def _spectrum(self) -> tuple[Array | None, Array, Array, Array]:
        columns, right = np.linalg.eigh(self.phi)
        target = self.precision @ self.delta @ right
        if is_diagonal(self.precision):
            rows, left = np.diagonal(self.precision), None
        else:
            rows, left = np.linalg.eigh(self.precision)
            target = left.T @ target
        return left, right, np.outer(np.maximum(rows, 0), np.maximum(columns, 0)), target


class MStepSolver(abc.ABC):
    """A way to solve an `MStepProblem`."""

    @property
    def merges_entrywise(self) -> bool:
        """Whether all the entrywise priors should reach this solver as one `Entrywise`."""
        return False

    @abc.abstractmethod
    def solve(self, problem: MStepProblem) -> MStepResult:
        """Return the minimiser, with exact zeros and within every constraint.

        Parameters
        ----------
        problem : MStepProblem
            Its arrays must not be modified.
        """

    def refusal(self, prior: Prior) -> str | None:
        """Say why this solver cannot take the prior, or return None if it can.

        Parameters
        ----------
        prior : Prior
            One prior, in the form in which `solve` would get it.
        """
        return None

    def joint_refusal(self, priors: Sequence[Prior]) -> str | None:
        """Say why this solver cannot take these priors together, or return None if it can.

        Parameters
        ----------
        priors : sequence of Prior
            All the priors, in the form in which `solve` would get them.
        """
        return None


def as_given(solver: MStepSolver, priors: Sequence[Prior]) -> Sequence[Prior]:
    """The priors as this solver gets them."""
    if not solver.merges_entrywise:
        return priors
    merged, others = Entrywise.merge(priors)
    return [*others, merged] if merged else others
