"""The M-step through cvxpy, as an independent reference."""

import importlib.util
import warnings
from typing import Any

import attrs
import numpy as np

from graphem_core import MStepProblem, MStepResult, MStepSolver, NumericalError, Prior
from graphem_core._checks import Array, import_extra
from graphem_solvers._splitting import terms_of

# An interior-point method leaves a zero as dust: always below the first of these shares of the
# answer's size, and up to the second where a prior holds the entry only just.
_DUST, _NEAR = 1e-7, 1e-4
# The objective is divided by its curvature, so the default gap would stop too early.
_OPTIONS = {"CLARABEL": {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}}


def _cvxpy() -> Any:
    return import_extra("cvxpy", "reference", "The solver 'cvxpy'")


@attrs.frozen
class Cvxpy(MStepSolver):
    """The reference: slow, and independent of the priors' proxes but for rounding its zeros.

    Parameters
    ----------
    backend : str
        The name of a solver that cvxpy has installed.
    """

    backend: str = "CLARABEL"

    def refusal(self, prior: Prior) -> str | None:
        if importlib.util.find_spec("cvxpy") is None:  # importing it takes seconds
            _cvxpy()
        return None if prior.has_cvxpy_form else "it has no cvxpy_form"

    def solve(self, problem: MStepProblem) -> MStepResult:
        cp = _cvxpy()
        A = cp.Variable(problem.start.shape)
        left, right = _root(problem.precision).T, _root(problem.phi)
        objective = cp.sum_squares(left @ A @ right) / 2
        objective -= cp.sum(cp.multiply(problem.precision @ problem.delta, A))
        constraints = []
        for prior in problem.priors:
            penalty, more = prior.cvxpy_form(A)
            objective += penalty
            constraints += more
        program = cp.Problem(cp.Minimize(objective / problem.scale), constraints)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # see `converged`
                program.solve(solver=self.backend, **_OPTIONS.get(self.backend, {}))
        except cp.SolverError as error:
            raise NumericalError(f"cvxpy failed with backend {self.backend!r}: {error}") from error
        if A.value is None:
            raise NumericalError(f"cvxpy found no answer: it calls the M-step {program.status}.")
        n_iter = program.solver_stats.num_iters or 0
        answer = problem.finish(_without_dust(problem, np.asarray(A.value)))
        converged = program.status == cp.OPTIMAL and answer is not problem.start
        return MStepResult(answer, converged, n_iter)


def _root(matrix: Array) -> Array:
    """L with L L' = matrix, singular or not, in any units."""
    scale = np.sqrt(np.maximum(np.diagonal(matrix), 1e-300))[:, None]
    values, vectors = np.linalg.eigh(matrix / scale / scale.T)
    return np.asarray(scale * vectors * np.sqrt(np.maximum(values, 0)))


def _without_dust(problem: MStepProblem, A: Array) -> Array:
    """Make zero what is dust, and what is nearly so and a proximal gradient step would zero."""
    selecting = [prior for prior in terms_of(problem) if prior.exact_zeros]
    units = np.sqrt(np.outer(np.diagonal(problem.precision), np.diagonal(problem.phi)))
    free = problem.prox(np.zeros_like(A), 1 / problem.scale)
    size = max(np.linalg.norm(A * units), np.linalg.norm(free * units))
    moved = A - problem.gradient(A) / problem.scale
    held = np.any([prior.prox(moved, 1 / problem.scale) == 0 for prior in selecting], axis=0)
    # Where phi is zero, the data give an entry no size, and only the priors can speak.
    small = (np.abs(A) * units <= size * np.where(held, _NEAR, _DUST)) & (held | (units > 0))
    return np.where(small, 0.0, A)
