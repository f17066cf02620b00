"""The M-step under priors that a solver cannot take as they are.

Each is replaced by its majoriser, or by its tangent if it has a gradient. Where that does not lie
above the prior, a quadratic around the current matrix is added until the true objective falls.
"""

from collections.abc import Callable

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_core._prior import Entrywise, Prior, by_gradient, total_value
from graphem_core._solver import MStepProblem, MStepResult

# The solves of one M-step. What they leave undone, the next M-step takes up.
_SOLVES = 200
# A step need only beat the worst of this many before it, which lets long ones cross a valley.
_MEMORY = 8
# Under a wrong gradient the damping grows without end. A step of this share of A is none.
_SHORTEST = 1e-9
_ROUNDING = 1e-13
# Steps are judged by values, which locate a minimum only to about the root of their rounding.
_FINEST = 1e-5


def descend(problem: MStepProblem, solve: Callable[[MStepProblem], MStepResult]) -> MStepResult:
    """Lower the problem's objective. With convex priors and true majorisers, this is one solve."""
    smooth = [prior for prior in problem.priors if by_gradient(prior)]
    others = [prior for prior in problem.priors if not by_gradient(prior)]
    A, state, n_iter = problem.start, problem.state, 0
    # With no damping at all, a tangent can fall without end where phi is singular.
    damping = 1e-3 * problem.scale if smooth else 0.0
    visited: list[tuple[float, Array]] = []
    residual = np.inf
    for _ in range(_SOLVES):
        forms = [prior.majorize(A) for prior in others]
        slope = sum((prior.gradient(A) for prior in smooth), np.zeros_like(A))
        local = attrs.evolve(problem, priors=forms, start=A, state=state)
        result = solve(_damped(local, slope, damping, problem.scale) if damping else local)
        changed = [(own, form) for own, form in zip(others, forms, strict=True) if own is not form]
        if not smooth and not changed:
            return result
        new, state, n_iter = result.transition, result.state, n_iter + result.n_iter
        true, length = [*smooth, *(own for own, _ in changed)], float(np.linalg.norm(new - A))
        predicted = _rise([form for _, form in changed], A, new) + float(np.vdot(slope, new - A))
        rounding = _ROUNDING * (abs(total_value(true, A)) + abs(predicted))
        excess = _rise(true, A, new) - predicted - rounding
        if not damping and not excess > 0:
            return result

        # The curvature that the tangents missed along this step is the best guess for the next.
        missed = 2 * excess / length**2 if length else 0.0
        # Damping shortens a step, so a short one proves that much less.
        size = max(float(np.linalg.norm(A)), 1e-6)
        residual = min(residual, length * (1 + damping / problem.scale) / size)
        visited = visited or [(problem.objective(A), A)]
        reached = problem.objective(new) if np.isfinite(excess) else np.inf
        if missed <= damping or reached < max(value for value, _ in visited[-_MEMORY:]):
            A, damping = new, max(missed, damping / 100, 1e-6 * problem.scale)
            visited.append((reached, A))
        else:
            # A penalty that grows faster than a quadratic overstates the curvature nearby.
            damping = min(max(2 * damping, missed), 10 * max(damping, problem.scale))
        if residual <= problem.tol or length <= _SHORTEST * size:
            break
    best = min(reversed(visited), key=lambda point: point[0])[1]
    converged = result.converged and residual <= max(problem.tol, _FINEST)
    return MStepResult(best, converged, n_iter, state)


def _rise(priors: list[Prior], old: Array, new: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may go far
        rise = total_value(priors, new) - total_value(priors, old)
    return np.inf if np.isnan(rise) else rise


def _damped(problem: MStepProblem, slope: Array, damping: float, scale: float) -> MStepProblem:
    """Add <slope, A> + damping / 2 * ||A - start||^2. Its linear part goes into delta."""
    pull = np.linalg.solve(problem.precision, damping * problem.start - slope)
    priors = [*problem.priors, Entrywise(l2=damping)]
    tol = max(problem.tol / (1 + damping / scale), 1e-12)
    return attrs.evolve(problem, delta=problem.delta + pull, priors=priors, tol=tol)
