"""The M-step without iteration."""

import attrs
import numpy as np

from graphem_core import Entrywise, MStepProblem, MStepResult, MStepSolver, Prior


@attrs.frozen
class ClosedForm(MStepSolver):
    """One linear solve, for no prior or a Gaussian one."""

    def refusal(self, prior: Prior) -> str | None:
        form = prior.entrywise()
        if (
            form is None
            or np.any(form.l1)
            or np.ndim(form.l2)
            or np.isfinite(form.lower).any()
            or np.isfinite(form.upper).any()
        ):
            return "only a Gaussian prior with one weight has a closed form"
        return None

    def solve(self, problem: MStepProblem) -> MStepResult:
        merged, _ = Entrywise.merge(problem.priors)
        if merged and merged.l2 > 0:
            return MStepResult(
                problem.prox(np.zeros_like(problem.start), 1 / float(merged.l2)), True, 1
            )
        # Where phi is singular the data say nothing, and the transition stays as it is.
        variances = np.diagonal(problem.phi)
        scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        values, vectors = np.linalg.eigh(problem.phi / scale / scale[:, None])
        kept = values > 1e-14 * len(values)
        basis = vectors[:, kept] / scale[:, None]
        move = (problem.delta - problem.start @ problem.phi) @ basis / values[kept] @ basis.T
        return MStepResult(problem.start + move, True, 1)
