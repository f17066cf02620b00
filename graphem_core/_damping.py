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
_SOLVES = 300
_ROUNDING = 1e-13


def descend(problem: MStepProblem, solve: Callable[[MStepProblem], MStepResult]) -> MStepResult:
    """Lower the problem's objective. With convex priors and true majorisers, this is one solve."""
    smooth = [prior for prior in problem.priors if by_gradient(prior)]
    others = [prior for prior in problem.priors if not by_gradient(prior)]
    A, state, damping, n_iter = problem.start, problem.state, 0.0, 0
    if smooth:  # with no damping at all, a tangent can fall without end where phi is singular
        damping = 1e-3 * problem.scale
    for _ in range(_SOLVES):
        forms = [prior.majorize(A) for prior in others]
        slope = sum((prior.gradient(A) for prior in smooth), np.zeros_like(A))
        result = solve(
            _local(attrs.evolve(problem, priors=forms, start=A, state=state), slope, damping)
        )
        changed = [(own, form) for own, form in zip(others, forms, strict=True) if own is not form]
        if not smooth and not changed:
            return result
        new, state, n_iter = result.transition, result.state, n_iter + result.n_iter
        step = new - A
        length = float(np.linalg.norm(step))
        true = [*smooth, *(own for own, _ in changed)]
        predicted = _rise([form for _, form in changed], A, new) + float(np.vdot(slope, step))
        excess = _rise(true, A, new) - predicted - _ROUNDING * abs(total_value(true, A))
        if not damping and not (excess > _ROUNDING * abs(predicted)):
            return result
        # The curvature that the tangents missed along this step is the best guess for the next.
        missed = 2 * excess / length**2 if length else 0.0
        # Damping shortens a step, so a short one proves that much less.
        size = max(float(np.linalg.norm(A)), 1e-6)
        settled = length * (1 + damping / problem.scale) <= problem.tol * size
        if missed <= damping or problem.objective(new) < problem.objective(A):
            A, damping = new, max(missed, damping / 10, 1e-6 * problem.scale)
        else:
            # A penalty that grows faster than a quadratic overstates the curvature nearby.
            damping = min(max(2 * damping, missed), 10 * max(damping, problem.scale))
        if settled or length <= _ROUNDING * size:
            return MStepResult(A, result.converged, n_iter, state)
    return MStepResult(A, False, n_iter, state)


def _rise(priors: list[Prior], old: Array, new: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may go far
        rise = total_value(priors, new) - total_value(priors, old)
    return np.inf if np.isnan(rise) else rise


def _local(problem: MStepProblem, slope: Array, damping: float) -> MStepProblem:
    """Add <slope, A> + damping / 2 * ||A - start||^2. Its linear part goes into delta."""
    if not damping:
        return problem
    pull = np.linalg.solve(problem.precision, damping * problem.start - slope)
    priors = [*problem.priors, Entrywise(l2=damping)]
    return attrs.evolve(problem, delta=problem.delta + pull, priors=priors)
