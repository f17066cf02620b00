"""The M-step for the transition matrix."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array, check_number, frozen_array, is_diagonal
from graphem_core._damping import descend
from graphem_core._errors import (
    ConvergenceWarning,
    GraphEMError,
    InputError,
    PluginError,
    RefusalError,
    ShapeError,
    warn,
)
from graphem_core._feasible import feasible_start
from graphem_core._linalg import symmetric
from graphem_core._model import StateSpaceModel, check_model_argument
from graphem_core._prior import Entrywise, Prior, by_gradient, name_of
from graphem_core._registry import create, list_plugins, resolve
from graphem_core._resources import blas_threads
from graphem_core._solver import MStepProblem, MStepResult, MStepSolver, as_given
from graphem_core._statistics import Statistics

Priors = Sequence[Prior | str] | Prior | str | None


def m_step(
    model: StateSpaceModel,
    stats: Statistics,
    priors: Priors = (),
    solver: str | MStepSolver = "auto",
    *,
    tol: float = 1e-8,
) -> MStepResult:
    """Minimise the expected negative log-likelihood plus the priors, over the transition.

    Parameters
    ----------
    model : StateSpaceModel
        It gives Q and the starting point, at which non-convex priors are majorised.
    stats : Statistics
        What `e_step` returned.
    priors : list of Prior or of registered names
    solver : MStepSolver or a registered name
    tol : float
        The relative residual at which the solver stops.
    """
    check_model_argument(model)
    if not isinstance(stats, Statistics):
        raise InputError(f"stats is a {type(stats).__name__}; pass what e_step returned.")
    if stats.delta.shape != model.transition.shape:
        raise InputError(
            f"stats.delta has shape {stats.delta.shape} but transition has shape "
            f"{model.transition.shape}; compute stats with this model."
        )
    checked = as_priors(priors, model.transition)
    method = choose_solver(solver, checked, model.transition)
    with blas_threads(model.transition.shape[1]):
        model = model._with(transition=feasible_start(model.transition, checked))
        result = minimise(method, pose(model, stats, checked, check_number("tol", tol)))
    if not result.converged:
        warn(
            f"solver {type(method).__name__} did not converge in {result.n_iter} iterations; "
            "put the series on one scale, or try another solver.",
            ConvergenceWarning,
        )
    return result


def feasible(matrix: Any, priors: Priors) -> Array:
    """Return the matrix, moved if need be to satisfy the priors' constraints, or say none does.

    Parameters
    ----------
    matrix : (N, N * p)
    priors : list of Prior or of registered names
    """
    start = frozen_array("matrix", matrix)
    if start.ndim != 2:
        raise InputError(f"matrix has shape {start.shape}; pass an (N, N * p) matrix.")
    return feasible_start(start, as_priors(priors, start))


def as_priors(priors: Priors, transition: Array) -> list[Prior]:
    """Resolve names, and try each prior once, so that a fault is blamed on its author."""
    given = () if priors is None else priors if isinstance(priors, list | tuple) else [priors]
    checked: list[Prior] = [resolve("prior", prior) for prior in given]
    for prior in checked:
        try:
            prior.check_shape(transition.shape)
        except ValueError as error:
            raise ShapeError(str(error)) from error
        try:
            _try(prior, transition)
        except GraphEMError:
            raise
        except Exception as error:
            raise PluginError(
                f"prior {name_of(prior)} fails on a {transition.shape} matrix: {error!r}"
            ) from error
    return checked


def _try(prior: Prior, matrix: Array) -> None:
    value, moved, way = float(prior.value(matrix.copy())), matrix, "prox"
    if not by_gradient(prior):
        moved = prior.prox(matrix.copy(), 1.0) if prior.has_prox else matrix
    elif np.isfinite(value):
        moved, way = prior.gradient(matrix.copy()), "gradient"
    if np.shape(moved) != matrix.shape or not np.isfinite(moved).all() or np.isnan(value):
        raise PluginError(
            f"prior {name_of(prior)} must give a number as its value and a finite "
            f"{matrix.shape} matrix as its {way}; run graphem_core.testing.check_prior."
        )


def choose_solver(solver: str | MStepSolver, priors: Sequence[Prior], start: Array) -> MStepSolver:
    """Find the solver, and make sure that it takes the priors, in the form that it will get."""
    method: MStepSolver = resolve("solver", solver)
    if not all(prior.convex and prior.has_prox for prior in priors):
        start = feasible_start(start, priors)
    seen = [(name_of(p), _convex_form(p, start)) for p in priors if not by_gradient(p)]
    if damped := [name_of(p) for p in priors if by_gradient(p) or not p.has_prox]:
        seen.append((f"{' + '.join(damped)}, whose steps an l2 term damps", Entrywise(l2=1.0)))
    if reason := _refusal(method, seen):
        name = repr(solver) if isinstance(solver, str) else type(method).__name__
        raise RefusalError(
            f"solver {name} cannot take {reason}. "
            f"Solvers that can: {', '.join(_able_solvers(seen)) or 'none'}."
        )
    return method


def _convex_form(prior: Prior, start: Array) -> Prior:
    form = prior.majorize(start)
    if not (isinstance(form, Prior) and form.convex and form.has_prox):
        raise InputError(
            f"prior {name_of(prior)} is not convex or has no prox, so no solver takes it; define "
            "gradient, or a majorize that returns a convex Prior."
        )
    return form


def _refusal(solver: MStepSolver, named: Sequence[tuple[str, Prior]]) -> str | None:
    merged = Entrywise.merge([prior for _, prior in named])[0] if solver.merges_entrywise else None
    if merged:
        label = " + ".join(name for name, prior in named if prior.entrywise())
        named = [*(each for each in named if not each[1].entrywise()), (label, merged)]
    for name, prior in named:
        if reason := solver.refusal(prior):
            return f"the prior {name}: {reason}"
    if reason := solver.joint_refusal([prior for _, prior in named]):
        return f"{' with '.join(name for name, _ in named) or 'a problem with no prior'}: {reason}"
    return None


def _able_solvers(named: Sequence[tuple[str, Prior]]) -> list[str]:
    able = []
    for plugin in list_plugins("solver"):
        try:
            if not _refusal(create("solver", f"{plugin.distribution}/{plugin.name}"), named):
                able.append(plugin.name)
        except Exception:  # it needs parameters, or is broken: either way not one to suggest
            continue
    return able


def pose(
    model: StateSpaceModel,
    stats: Statistics,
    priors: Sequence[Prior],
    tol: float,
    state: Any = None,
) -> MStepProblem:
    """State the problem at a model that satisfies the constraints."""
    Q = model.transition_covariance
    return MStepProblem(
        precision=np.diag(1 / np.diagonal(Q)) if is_diagonal(Q) else symmetric(np.linalg.inv(Q)),
        delta=stats.delta,
        phi=stats.phi,
        priors=priors,
        start=model.transition,
        tol=tol,
        state=state,
    )


def minimise(solver: MStepSolver, problem: MStepProblem) -> MStepResult:
    """Lower the objective under any priors, through convex problems that the solver takes."""

    def solve(convex: MStepProblem) -> MStepResult:
        if len(convex.priors) > len(problem.priors):  # damping, which a majoriser may need unasked
            named = [(name_of(prior), prior) for prior in convex.priors]
            if reason := _refusal(solver, named):
                raise RefusalError(
                    "A majoriser does not lie above its prior, so its steps need damping by an l2 "
                    f"term, and solver {type(solver).__name__} cannot take {reason}."
                )
        return _solve(solver, convex)

    return descend(problem, solve)


def _solve(solver: MStepSolver, problem: MStepProblem) -> MStepResult:
    """Run a solver and check the form of its answer."""
    if solver.merges_entrywise:
        problem = attrs.evolve(problem, priors=as_given(solver, problem.priors))
    result = solver.solve(problem)
    if not (
        isinstance(result, MStepResult)
        and np.shape(result.transition) == problem.start.shape
        and np.isfinite(result.transition).all()
    ):
        raise PluginError(
            f"solver {type(solver).__name__} must return an MStepResult with a finite "
            f"{problem.start.shape} transition; run graphem_core.testing.check_solver."
        )
    return result
