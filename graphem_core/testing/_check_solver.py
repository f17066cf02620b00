"""The check of a solver."""

import copy
from collections.abc import Sequence

import attrs
import hypothesis
import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array
from graphem_core._prior import DuckPrior, Prior, name_of
from graphem_core._registry import resolve
from graphem_core._solver import MStepProblem, MStepResult, MStepSolver, as_given
from graphem_core.testing._harness import for_all, load_cvxpy, minimum, pickled, require
from graphem_core.testing._mstep_problems import mstep_problems

_TOLERANCE = 1e-6


class _Bare:
    """A prior that shows nothing but its value and its prox."""

    def __init__(self, prior: Prior) -> None:
        self.value, self.prox = prior.value, prior.prox


def check_solver(
    solver: MStepSolver | str,
    *,
    problems: st.SearchStrategy[MStepProblem] | None = None,
    exact: bool = True,
    max_examples: int = 40,
) -> None:
    """Check a solver, or its registered name, against cvxpy.

    On each problem, less the priors that it refuses, it must reach cvxpy's objective to 1e-6: cold,
    warm from this and from another problem, and with priors that show only `value` and `prox`.

    Parameters
    ----------
    solver : MStepSolver or str
    problems : hypothesis strategy, default ``mstep_problems()``
    exact : bool
        Whether its zeros must be exact, and its constraints hold to 1e-9 and not only to 1e-6.
    max_examples : int
        The number of problems.
    """
    method: MStepSolver = pickled(resolve("solver", solver))

    def check(problem: MStepProblem) -> None:
        hypothesis.note(repr(problem))
        check_on(method, problem, exact)

    for_all(mstep_problems() if problems is None else problems, check, max_examples)


def check_on(solver: MStepSolver, problem: MStepProblem, exact: bool = True) -> None:
    """Check a solver on one problem."""
    taken = [prior for prior in problem.priors if not solver.refusal(prior)]
    while taken and not _takes(solver, taken):
        taken.pop()
    if not _takes(solver, taken):
        return
    problem = attrs.evolve(problem, priors=taken)
    optimum = _optimum(problem)

    def run(posed: MStepProblem, how: str) -> MStepResult:
        result = _solve(solver, posed)
        _require_optimal(result, problem, optimum, how)
        _require_feasible(result.transition, problem, 1e-9 if exact else 1e-6, how)
        if exact:
            _require_exact_zeros(result.transition, problem, how)
        return result

    cold = run(problem, "From a cold start")
    if cold.state is not None:
        run(attrs.evolve(problem, state=pickled(cold.state)), "Given its own state back")
        # As in EM, where the state comes from a step with other statistics and another Q.
        other = attrs.evolve(
            problem,
            precision=0.8 * problem.precision,
            delta=0.7 * problem.delta,
            phi=1.3 * problem.phi,
        )
        stale = _solve(solver, other).state
        run(attrs.evolve(problem, state=stale), "Given its state from another problem")
    bare = [DuckPrior(_Bare(prior)) for prior in taken]
    if bare and _takes(solver, bare):
        run(attrs.evolve(problem, priors=bare), "With priors that have only value and prox")


def _takes(solver: MStepSolver, priors: Sequence[Prior]) -> bool:
    given = as_given(solver, priors)
    return not any(map(solver.refusal, given)) and not solver.joint_refusal(given)


def _solve(solver: MStepSolver, problem: MStepProblem) -> MStepResult:
    given = copy.deepcopy(attrs.evolve(problem, priors=as_given(solver, problem.priors)))
    result = solver.solve(given)
    for name in ("precision", "delta", "phi", "start"):
        require(
            np.array_equal(getattr(given, name), getattr(problem, name)),
            f"solve modifies problem.{name}; work on a copy.",
        )
    require(
        isinstance(result, MStepResult)
        and np.shape(result.transition) == problem.start.shape
        and np.isfinite(result.transition).all(),
        f"solve must return an MStepResult with a finite {problem.start.shape} transition.",
    )
    return result


def _optimum(problem: MStepProblem) -> float:
    cp = load_cvxpy()
    A = cp.Variable(problem.start.shape)
    hessian = cp.psd_wrap(np.kron(problem.precision, problem.phi))
    objective = cp.quad_form(cp.vec(A, order="C"), hessian) / 2
    objective -= cp.sum(cp.multiply(problem.precision @ problem.delta, A))
    forms = [prior.cvxpy_form(A) for prior in problem.priors]
    penalties = sum(penalty for penalty, _ in forms)
    return minimum(objective + penalties, [each for _, some in forms for each in some])


def _require_optimal(result: MStepResult, problem: MStepProblem, optimum: float, how: str) -> None:
    penalties = [prior for prior in problem.priors if not prior.is_constraint]
    value = attrs.evolve(problem, priors=penalties).objective(result.transition)
    require(
        value <= optimum + _TOLERANCE * max(abs(optimum), 1.0),
        f"{how}, the objective is {value:.9g} but cvxpy reaches {optimum:.9g}.",
    )
    require(result.converged, f"{how}, it did not converge in {result.n_iter} iterations.")


def _require_feasible(A: Array, problem: MStepProblem, slack: float, how: str) -> None:
    for prior in problem.priors:
        distance = np.linalg.norm(prior.prox(A, 1.0) - A) if prior.is_constraint else 0.0
        require(
            distance <= slack,
            f"{how}, the answer is {distance:.1e} outside {name_of(prior)}; use problem.finish.",
        )


def _require_exact_zeros(A: Array, problem: MStepProblem, how: str) -> None:
    """Look for entries that the priors hold at zero with room to spare, and that are not zero."""
    almost = (A != 0) & (np.abs(A) < 1e-6)
    pull = np.abs(problem.gradient(A))
    for prior in problem.priors:
        if form := prior.entrywise():
            held = (pull < 0.5 * form.l1) | ((form.lower == 0) & (form.upper == 0))
            require(
                not (almost & held).any(),
                f"{how}, entries that {name_of(prior)} makes zero are {A[almost & held]}; "
                "pass the last output of every prior's prox to problem.finish.",
            )
