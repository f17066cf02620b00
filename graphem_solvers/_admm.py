"""Consensus ADMM."""

from typing import NamedTuple

import attrs
import numpy as np

from graphem_core import MStepProblem, MStepResult, MStepSolver
from graphem_core._checks import Array
from graphem_solvers._splitting import iteration_limit, norm, terms_of, typical_size

_RELAXATION = 1.7
_CHECK_EVERY = 5
_BALANCE_EVERY = 25


class Duals(NamedTuple):
    """The warm start: each term's multiplier, and the penalty over the problem's scale."""

    multipliers: Array
    penalty: float


@attrs.frozen
class ADMM(MStepSolver):
    """Over-relaxed ADMM with one copy of the matrix for each prior; takes any priors.

    Parameters
    ----------
    max_iter : int
        The most iterations in one M-step.
    """

    max_iter: int = attrs.field(default=20_000, converter=iteration_limit)

    def solve(self, problem: MStepProblem) -> MStepResult:
        terms, scale, floor = terms_of(problem), problem.scale, typical_size(problem)
        copies = np.stack([problem.start] * len(terms))
        rho, duals = scale, np.zeros_like(copies)
        if isinstance(problem.state, Duals) and problem.state.multipliers.shape == copies.shape:
            rho = scale * problem.state.penalty
            duals = problem.state.multipliers / rho

        converged, balance_at = False, _BALANCE_EVERY
        for n_iter in range(1, self.max_iter + 1):
            A = problem.prox((copies - duals).sum(0) / len(terms), 1 / (rho * len(terms)))
            before, inputs = copies, _RELAXATION * A + (1 - _RELAXATION) * copies + duals
            copies = np.array([term.prox(inputs[i], 1 / rho) for i, term in enumerate(terms)])
            duals, earlier = inputs - copies, duals
            if n_iter % _CHECK_EVERY:
                continue
            size = max(norm(A), floor)
            primal, dual = norm(A - copies) / size, norm(rho * (copies - before)) / (scale * size)
            if converged := max(primal, dual) <= problem.tol:
                break
            if n_iter >= balance_at:
                # Rebalancing ever more rarely keeps the guarantee of convergence.
                balance_at = int(1.2 * n_iter) + _BALANCE_EVERY
                # Not `primal`: under over-relaxation that also grows when the copies only drift
                # along a flat direction, which calls for a lower penalty.
                factor = _imbalance(
                    norm(duals - earlier) / size,
                    dual * scale * size / max(norm(rho * duals), scale * floor),
                )
                rho, duals = rho * factor, duals / factor
        answer = problem.finish(*copies[::-1])
        converged = converged and answer is not problem.start
        return MStepResult(answer, converged, n_iter, Duals(rho * duals, rho / scale))


def _imbalance(primal: float, dual: float) -> float:
    """The factor on the penalty that brings the relative residuals together."""
    factor = float(np.clip(np.sqrt(primal / max(dual, 1e-300)), 0.1, 10))
    return 1.0 if 0.5 < factor < 2 else factor
