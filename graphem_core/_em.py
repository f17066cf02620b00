"""The EM loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from graphem_core import _errors
from graphem_core._acceleration import Anderson
from graphem_core._checks import Array, check_count, check_jobs, check_number
from graphem_core._errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    InputError,
    NumericalError,
)
from graphem_core._estep import require_consent, run_estep
from graphem_core._identification import ambiguities
from graphem_core._kalman.base import Request
from graphem_core._learning import Learn, applied, units_of
from graphem_core._model import StateSpaceModel
from graphem_core._mstep import Priors, minimise, pose
from graphem_core._prior import total_value
from graphem_core._problem import Problem, prepare
from graphem_core._regression import Regressions
from graphem_core._resources import blas_threads
from graphem_core._solver import MStepSolver
from graphem_core._statistics import EStep, Statistics
from graphem_core._update import COVARIANCES, MEASURING, MOVING, knows_its_set

# A rise of the loss counts as rounding below this share of its size.
_ROUNDING = 1e-11
_TIGHT = 1e-10


@attrs.frozen(eq=False, kw_only=True)
class FitResult:
    """Where EM stands, and why it stopped.

    Attributes
    ----------
    model : StateSpaceModel
    statistics : Statistics
        Those of the data under `model`, with its log-likelihood.
    loss_history : (n_iter + 1,)
        The negative log-likelihood plus all penalties, at the start and after each iteration.
    converged : bool
    n_iter : int
    n_esteps : int
        Those of rejected extrapolations included.
    message : str
    """

    model: StateSpaceModel
    statistics: Statistics = attrs.field(repr=False)
    loss_history: Array = attrs.field(repr=False)
    converged: bool
    n_iter: int
    n_esteps: int
    message: str


Callback = Callable[[FitResult], object]


def fit(
    model: StateSpaceModel,
    y: Any,
    priors: Priors = (),
    *,
    inputs: Any = None,
    learn: Learn = None,
    solver: str | MStepSolver = "auto",
    estep: str | EStep = "auto",
    tol: float = 1e-3,
    max_iter: int = 500,
    callback: Callback | None = None,
    accelerate: bool = True,
    n_jobs: int | None = None,
    warn: bool = True,
) -> FitResult:
    """Minimise the negative log-likelihood plus the priors by EM, starting from `model`.

    Parameters
    ----------
    model : StateSpaceModel
        The start. The parts that are not learned stay as they are.
    y : (K, n_obs), or a list of those
        NaN, or a masked entry, is one missing value.
    priors : list of Prior or of registered names
    inputs : (K, n_inputs), or a list of those
        Row k acts on x_k and y_k. A model without input matrices starts them at zero.
    learn : dict
        What to learn beside the transition, by the model's names. A covariance goes to ``"full"``,
        ``"diagonal"`` or ``"scalar"``. ``"observation"``, an input matrix or an offset goes to
        ``"full"``, or to a boolean array of the entries that are free. Any of them, and
        ``"transition"`` too, may go to an `Update` or its registered name.
    solver, estep : a registered name or an instance
    tol : float
        Stop when an EM step changes every learned matrix by less than this share of its norm.
    max_iter : int
    callback : callable
        Gets the `FitResult` so far after each iteration, and stops the fit by returning True.
    accelerate : bool
        Extrapolate from recent steps wherever that lowers the loss. False gives plain EM.
    n_jobs : int
        The joblib workers that share the sequences.
    warn : bool
        False gives no warnings. The result still says whether EM converged.
    """
    check_number("tol", tol)
    check_count("max_iter", max_iter)
    check_jobs(n_jobs)
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r}; pass a function of one FitResult.")
    problem = prepare(model, y, priors, learn, solver, estep, inputs)
    loop = _Loop(problem, tol, accelerate, n_jobs)
    with blas_threads(model.transition.shape[1]):
        result = loop.run(max_iter, callback)
    if warn:
        for ambiguity in ambiguities(result.model, problem):
            _errors.warn(ambiguity, IdentifiabilityWarning)
        if not result.converged and not loop.interrupted:
            _errors.warn(f"EM {result.message}", ConvergenceWarning)
    return result


class _Point(NamedTuple):
    model: StateSpaceModel
    stats: Statistics
    loss: float


class _Loop:
    """EM on checked arguments. It gives no warnings: its result says how it ended."""

    def __init__(self, problem: Problem, tol: float, accelerate: bool, n_jobs: int | None) -> None:
        self.problem, self.tol, self.n_jobs = problem, tol, n_jobs
        self.priors, self.updates = problem.priors, problem.updates
        self.interrupted = False
        self._units = units_of(problem.start, self.updates, problem.inputs)
        self._anderson = Anderson(self._units, self.priors, self.updates) if accelerate else None
        self._warm: Any = None
        self._solved, self._n_esteps = True, 0

    def run(self, max_iter: int, callback: Callback | None) -> FitResult:
        """Iterate from the problem's start."""
        problem, anderson = self.problem, self._anderson
        point = self._evaluate(problem.start)
        losses, change = [point.loss], np.inf
        # An update that does not know its set may have to raise the loss to get into it.
        inside = all(map(knows_its_set, self.updates.values()))

        def result(message: str, converged: bool = False) -> FitResult:
            return FitResult(
                model=point.model,
                statistics=point.stats,
                loss_history=np.array(losses),
                converged=converged,
                n_iter=len(losses) - 1,
                n_esteps=self._n_esteps,
                message=message,
            )

        leaping = False
        for _ in range(max_iter):
            stepped = self._maximise(point, float(np.clip(self.tol / 1000, _TIGHT, 1e-6)))
            if not inside:
                require_consent(problem.estep, stepped, problem.sequences, problem.inputs)
            must_fall, inside = inside and not problem.estep.approximate, True
            change = self._change(point.model, stepped)
            # Where EM crawls, a short step proves little while extrapolation still goes far.
            done = change <= self.tol and not leaping
            new = self._extrapolate(anderson, point, stepped) if anderson and not done else None
            leaping = new is not None and self._is_leap(point, new)
            new = new or self._evaluate(stepped)
            if must_fall and self._rose(point, new):
                new = self._evaluate(self._maximise(point, _TIGHT))
            if must_fall and self._rose(point, new):
                if change > self.tol or self._rose(point, new, 1e-7):
                    return result(
                        f"stopped because the loss rose by {new.loss - point.loss:.3g} in "
                        f"iteration {len(losses)}; the result is the model before that. Check the "
                        "priors, updates, solver and E-step with graphem_core.testing; an E-step "
                        "that is not exact must set approximate."
                    )
                new, done = point, True  # the solver's own tolerance is all that is left
            point = new
            losses.append(point.loss)
            stop = callback and callback(result(f"running: the last change was {change:.3g}."))
            if done and not self._solved:
                return result(
                    f"did not converge: solver {type(problem.solver).__name__} could not solve the "
                    "last M-step; put the series on one scale, or try another solver."
                )
            if done:
                return result(f"converged: the relative change fell below tol={self.tol:g}.", True)
            if stop is True or stop is np.True_:
                self.interrupted = True
                return result("stopped by the callback.")
        return result(
            f"did not converge in max_iter={max_iter} iterations: the last relative change "
            f"was {change:.3g} and tol is {self.tol:g}; raise max_iter."
        )

    def _evaluate(self, model: StateSpaceModel) -> _Point:
        measuring = not self.updates.keys().isdisjoint(MEASURING)
        moments = measuring or not self.updates.keys().isdisjoint(MOVING)
        request = Request(moments=moments, noise_state=measuring, passes=self._n_esteps)
        self._n_esteps += 1
        y, u = self.problem.sequences, self.problem.inputs
        stats = run_estep(self.problem.estep, model, y, self.n_jobs, u, request)
        penalty = total_value(self.priors, model.transition)
        penalty += sum(each.penalty(getattr(model, name)) for name, each in self.updates.items())
        return _Point(model, stats, penalty - stats.log_likelihood)

    def _maximise(self, point: _Point, tol: float) -> StateSpaceModel:
        parts = Regressions(point.model, point.stats, self.updates)
        parts.shift_states()
        if "transition" in self.updates:
            A = applied(self.updates["transition"], "transition", parts.model, parts.profiled())
        else:
            problem = pose(parts.model, parts.profiled(), self.priors, tol, self._warm)
            answer = minimise(self.problem.solver, problem)
            self._warm, self._solved = answer.state, answer.converged
            A = np.array(answer.transition, dtype=float)
            if not np.isfinite(total_value(self.priors, A)):
                A = problem.finish(A)
        model, stats = parts.follow(A)
        for name in COVARIANCES:
            if name in self.updates:
                model = model._with(**{name: applied(self.updates[name], name, model, stats)})
        return model

    def _extrapolate(
        self, anderson: Anderson, point: _Point, stepped: StateSpaceModel
    ) -> _Point | None:
        if (guess := anderson.propose(point.model, stepped)) is None:
            return None
        try:
            new = self._evaluate(guess)
        except NumericalError:
            new = point
        anderson.report(new.loss < point.loss)
        return new if new.loss < point.loss else None

    def _is_leap(self, old: _Point, new: _Point) -> bool:
        return old.loss - new.loss > self.tol and self._change(old.model, new.model) > self.tol

    def _change(self, old: StateSpaceModel, new: StateSpaceModel) -> float:
        def relative(name: str) -> float:
            before, after = getattr(old, name), getattr(new, name)
            # What is heading for zero has no size to be relative to, but its noise's.
            least = 1e-6 if name == "transition" else 1e-300
            if name in (*MOVING, *MEASURING):
                before, after, least = before * self._units[name], after * self._units[name], 1.0
            return float(np.linalg.norm(after - before) / max(float(np.linalg.norm(before)), least))

        return max(map(relative, self._units))

    @staticmethod
    def _rose(old: _Point, new: _Point, share: float = _ROUNDING) -> bool:
        return not new.loss <= old.loss + share * (abs(old.loss) + old.stats.n_observed.sum())
