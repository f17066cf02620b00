"""The paper's solver."""

import attrs
import numpy as np

from graphem_core import MStepProblem, MStepResult, MStepSolver
from graphem_solvers._splitting import iteration_limit, norm, terms_of, typical_size


@attrs.frozen
class MonotoneSkew(MStepSolver):
    """The paper's monotone+skew primal-dual method, rescaled; takes any priors.

    Parameters
    ----------
    max_iter : int
        The most iterations in one M-step.
    """

    max_iter: int = attrs.field(default=100_000, converter=iteration_limit)

    def solve(self, problem: MStepProblem) -> MStepResult:
        *others, last = terms_of(problem)
        proxes = [problem.prox, *(term.prox for term in others)]
        gamma = 0.9 / np.sqrt(len(proxes))
        # The objective is divided by `scale`, or the step would be thousands of times too short.
        scale, floor = problem.scale, typical_size(problem)
        primal, duals = problem.start, np.zeros((len(proxes), *problem.start.shape))
        if isinstance(problem.state, np.ndarray) and problem.state.shape == duals.shape:
            duals = problem.state / scale

        converged, rescale_at = False, 200
        for n_iter in range(1, self.max_iter + 1):
            ascent = duals + gamma * primal
            outputs = np.array(
                [prox(ascent[i] / gamma, 1 / (gamma * scale)) for i, prox in enumerate(proxes)]
            )
            A = last.prox(primal - gamma * duals.sum(0), gamma / scale)
            dual_move = gamma * (primal - outputs)
            primal_move = A - primal
            primal = A - gamma * dual_move.sum(0)
            duals = duals + dual_move + gamma * primal_move

            size = max(norm(A), floor)
            disagreement, drift = norm(dual_move) / size, norm(primal_move) / size
            drift *= max(scale / problem.scale, 1.0)
            if converged := max(disagreement, drift) <= gamma * problem.tol:
                break
            if n_iter == rescale_at:
                rescale_at *= 2
                factor = float(np.clip(np.sqrt(disagreement / max(drift, 1e-300)), 0.1, 10))
                scale, duals = scale * factor, duals / factor
        answer = problem.finish(A, *outputs[1:])
        return MStepResult(
            answer, bool(converged) and answer is not problem.start, n_iter, scale * duals
        )
