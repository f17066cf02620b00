"""The choice among the built-in solvers."""

import attrs
import numpy as np

from graphem_core import Entrywise, MStepProblem, MStepResult, MStepSolver
from graphem_solvers._active_set import ActiveSet
from graphem_solvers._admm import ADMM, Duals
from graphem_solvers._closed_form import ClosedForm


@attrs.frozen
class Auto(MStepSolver):
    """The fastest built-in solver that takes the priors."""

    def solve(self, problem: MStepProblem) -> MStepResult:
        merged, others = Entrywise.merge(problem.priors)
        were_tight = isinstance(problem.state, Duals)
        if others and (were_tight or not all(prior.is_constraint for prior in others)):
            return ADMM().solve(problem)
        # Constraints are often slack, and then the answer without them is the answer.
        direct = ActiveSet() if merged and ClosedForm().refusal(merged) else ClosedForm()
        result = direct.solve(attrs.evolve(problem, priors=[merged] if merged else []))
        if all(np.isfinite(prior.value(result.transition)) for prior in others):
            return result
        return ADMM().solve(problem)
