"""A direct method for entrywise priors."""

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv

from graphem_core import Entrywise, MStepProblem, MStepResult, MStepSolver, Prior
from graphem_core._checks import Array, Mask, is_diagonal, times
from graphem_solvers._admm import ADMM
from graphem_solvers._splitting import iteration_limit

# Keeps the systems regular where phi is singular. It acts on the step, so it biases no answer.
_RIDGE = 1e-12
# With a full Q, this many free entries are solved as one system, and more by conjugate gradients.
_DENSE = 200
_BATCH_FLOATS = 2**22


@attrs.frozen
class ActiveSet(MStepSolver):
    """Exact Newton steps on the free entries, for l1, l2, ranges and supports.

    Parameters
    ----------
    max_iter : int
        The most iterations in one M-step.
    """

    max_iter: int = attrs.field(default=50, converter=iteration_limit)

    def refusal(self, prior: Prior) -> str | None:
        return "it does not act entry by entry" if prior.entrywise() is None else None

    def solve(self, problem: MStepProblem) -> MStepResult:
        prior = Entrywise.merge(problem.priors)[0] or Entrywise()
        problem, A = attrs.evolve(problem, priors=[prior]), problem.start
        curvature = np.outer(np.diagonal(problem.precision), np.diagonal(problem.phi)) + prior.l2
        weights = 1 / np.where(curvature > 0, curvature, np.inf)
        pull = times(problem.precision, problem.delta)
        enough = problem.tol**2 * 1e-2 * np.vdot(pull, weights * pull)

        free = np.broadcast_to(prior.lower < prior.upper, A.shape)
        unbounded = np.isinf(prior.lower) & np.isinf(prior.upper)
        if not np.any(prior.l1) and (unbounded == free).all():
            # One quadratic on a fixed support: there is no face to find.
            newton = _rows if is_diagonal(problem.precision) else _coupled
            new, l2 = A, np.broadcast_to(prior.l2, A.shape)
            for n_iter in range(min(self.max_iter, 3)):
                slope = (problem.gradient(new) + l2 * new) * free
                if np.vdot(slope, weights * slope) <= enough:
                    return MStepResult(new, True, n_iter)
                new = new + newton(problem, l2, free, -slope)

        value = problem.objective(A)
        for n_iter in range(self.max_iter):
            slope, lower, upper = _face(problem, prior, A)
            if np.vdot(slope, weights * slope) <= enough:
                return MStepResult(A, True, n_iter)
            new = _descend(problem, prior.l2, A, slope, lower, upper)
            new_value = problem.objective(new)
            if not new_value <= value + 1e-13 * abs(value):
                break
            A, value = new, new_value
        # On a nearly singular phi the guesses of the free entries can go round in circles.
        rest = ADMM().solve(attrs.evolve(problem, start=A))
        return MStepResult(rest.transition, rest.converged, n_iter + rest.n_iter)


def _face(problem: MStepProblem, prior: Entrywise, A: Array) -> tuple[Array, Array, Array]:
    """The smallest subgradient, and the box around A in which the objective is one quadratic."""
    gradient = problem.gradient(A) + prior.l2 * A
    up = np.where(prior.upper <= A, np.inf, gradient + np.where(A >= 0, prior.l1, -prior.l1))
    down = np.where(prior.lower >= A, -np.inf, gradient + np.where(A > 0, prior.l1, -prior.l1))
    slope = np.minimum(up, 0) + np.maximum(down, 0)
    side = np.where(A != 0, A, -slope)
    kinked = np.greater(prior.l1, 0)
    lower = np.where(kinked & (side >= 0), np.maximum(prior.lower, 0), prior.lower)
    upper = np.where(kinked & (side <= 0), np.minimum(prior.upper, 0), prior.upper)
    held = (slope == 0) & (up != down)
    return slope, np.where(held, A, lower), np.where(held, A, upper)


def _descend(
    problem: MStepProblem, l2: Array | float, A: Array, slope: Array, lower: Array, upper: Array
) -> Array:
    """Take the Newton step, pin the entries that leave the box, and repeat until none does."""
    free, l2 = lower < upper, np.broadcast_to(l2, A.shape)
    by_row = is_diagonal(problem.precision)
    while free.any():
        step = (_rows if by_row else _coupled)(problem, l2, free, -slope)
        new = np.clip(A + step, lower, upper)
        left = free & (new != A + step)
        if not left.any():
            return new
        # Rows are separate problems under a diagonal Q, and one that stayed inside is finished.
        finished = ~left.any(1, keepdims=True) & by_row
        moved = np.where(left | finished, new, A)
        slope = slope + times(problem.precision, times(moved - A, problem.phi)) + l2 * (moved - A)
        A, free = moved, free & ~left & ~finished
    return A


def _row_systems(
    problem: MStepProblem, l2: Array, free: Mask, rows: NDArray[np.intp]
) -> tuple[Array, NDArray[np.intp], Mask]:
    """Each row's Hessian on its free columns, padded to one size; the columns; which are real."""
    width = free[rows].sum(1).max()
    columns = np.argsort(~free[rows], axis=1, kind="stable")[:, :width]
    real = free[rows[:, None], columns]
    systems = problem.phi[columns[:, :, None], columns[:, None, :]]
    systems *= (np.diagonal(problem.precision)[rows, None] * real)[:, :, None] * real[:, None, :]
    diagonal = np.einsum("rii->ri", systems)
    diagonal += _RIDGE * diagonal + l2[rows[:, None], columns]
    diagonal[diagonal == 0] = 1
    return systems, columns, real


def _rows(problem: MStepProblem, l2: Array, free: Mask, target: Array) -> Array:
    """Solve the Newton system of a diagonal Q, in batches of rows with like numbers of entries."""
    step, counts = np.zeros_like(target), free.sum(1)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    while len(order):
        rows, order = np.split(order, [max(_BATCH_FLOATS // counts[order[0]] ** 2, 1)])
        systems, columns, real = _row_systems(problem, l2, free, rows)
        known = (target[rows[:, None], columns] * real)[..., None]
        step[rows[:, None], columns] = np.linalg.solve(systems, known)[..., 0]
    return step


def _coupled(problem: MStepProblem, l2: Array, free: Mask, target: Array) -> Array:
    """Solve the Newton system of a full Q."""
    rows, columns = np.nonzero(free)
    if len(rows) <= _DENSE:
        system = problem.precision[rows][:, rows] * problem.phi[columns][:, columns]
        system[np.diag_indices_from(system)] += _RIDGE * np.diagonal(system) + l2[free]
        _, solution, failed = dposv(system, target[free])
        if not failed:
            step = np.zeros_like(target)
            step[free] = solution
            return step
    return _conjugate_gradients(problem, l2, free, target)


def _conjugate_gradients(problem: MStepProblem, l2: Array, free: Mask, target: Array) -> Array:
    precision, phi = problem.precision, problem.phi
    if free.mean() > 0.5:
        # With most entries free, the inverse of the whole Hessian is close to the one sought.
        ridge = 1e-8 * np.diagonal(phi) + l2.mean() / np.diagonal(precision).mean() + 1e-300
        left, right = np.linalg.inv(precision), np.linalg.inv(phi + np.diag(ridge))

        def precondition(residual: Array) -> Array:
            return np.asarray(left @ residual @ right * free)
    else:
        weights = free / (np.outer(np.diagonal(precision), np.diagonal(phi)) + l2 + 1e-300)

        def precondition(residual: Array) -> Array:
            return np.asarray(weights * residual)

    step, residual = np.zeros_like(target), target * free
    direction = precondition(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(1000):
        product = (times(precision, times(direction, phi)) + l2 * direction) * free
        curvature = np.vdot(direction, product)
        if size <= 1e-10 * first or curvature <= 0:
            break
        step += size / curvature * direction
        residual -= size / curvature * product
        conditioned, previous = precondition(residual), size
        size = np.vdot(residual, conditioned)
        direction = conditioned + size / previous * direction
    return step
