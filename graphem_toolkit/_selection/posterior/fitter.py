"""Rough fits of single candidates, with a record of what failed or was refused on the way."""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from graphem_core import NumericalError, RefusalError, ShapeError
from graphem_core._checks import remembered
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.criterion import (
    criterion,
    log_prior_of_drivers,
    temperature,
)
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.ordering import find_order
from graphem_toolkit._selection.posterior.penalised import penalised_quadratic
from graphem_toolkit._selection.posterior.pruning import FLOOR, prune
from graphem_toolkit._selection.posterior.quadratic import Quadratic
from graphem_toolkit._selection.posterior.spike_slab import inclusion
from graphem_toolkit._task.task import Task

# Candidates only have to be told apart: by rough fits of this many iterations, in this many rounds.
_ROUGH, FIRST_STEPS, _STEPS, _ROUNDS = 1e-2, 8, 5, 4
# A fit to much the same rows is adapted by so many iterations. Its quadratic then does the rest.
_ADAPTING = 1
# A step of EM that gains less than the first share of the `resolution` ends a run, and a round of
# selection that gains less than the second ends a candidate's fit.
_STALLED, SETTLED = 0.05, 0.5
# The resolution is at least this deviance, which is about the price of one term.
_FINEST = 12.0


@attrs.define
class Fitter:
    """Fits candidates only as closely as it takes to tell them apart."""

    options: SelectionOptions
    progress: Progress
    left_out: list[str] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)
    n_esteps: int = 0
    temperature: float = 2.0  # for the most lags that any candidate has had
    _n_fits: int = 0

    @property
    def floor(self) -> float:
        """Candidates are compared at the usual floor. A higher one would favour drivers."""
        return min(self.options.least_share, FLOOR)

    def criterion(self, candidate: Candidate) -> float:
        """The information criterion at that floor."""
        return criterion(candidate, self.floor)

    def standing(self, candidate: Candidate) -> float:
        """The criterion with the prior of the drivers. Over the temperature, minus a log weight."""
        return self.criterion(candidate) - self.temperature * log_prior_of_drivers(candidate)

    def fit(self, candidate: Candidate, steps: int = _STEPS) -> Candidate:
        """A few steps of EM, or with none, the loss of the parameters as they are."""
        task = candidate.spec.task
        self.progress("Comparing models", self._n_fits, max(self._n_fits + 4, 12))
        if steps := min(steps, task.max_iter):
            tol, least_gain = max(_ROUGH, task.tol), _STALLED * self.resolution(task)
            candidate = candidate.refitted(
                rough=True, least_gain=least_gain, tol=tol, max_iter=steps
            )
        else:
            candidate = candidate.evaluated()
        self.n_esteps, self._n_fits = self.n_esteps + candidate.fitted.n_esteps, self._n_fits + 1
        return candidate

    def _temperature_for(self, task: Task) -> float:
        return max(self.temperature, temperature(task.n_rows, task.start.n_lags))

    def resolution(self, task: Task) -> float:
        """The gain that matters: the temperature, or less where weak edges are wanted."""
        return max(self._temperature_for(task) * self.floor / FLOOR, _FINEST)

    def quadratic(self, candidate: Candidate) -> Quadratic:
        """That of a fitted candidate, under the user's priors."""
        return remembered(
            candidate.memo, "quadratic", lambda: penalised_quadratic(candidate, self.fit)
        )

    def settle(
        self,
        candidate: Candidate,
        rival: float = np.inf,
        floor: float | None = None,
        *,
        first_steps: int = FIRST_STEPS,
    ) -> Candidate:
        """Select and fit in turn, until little changes or the criterion `rival` is out of reach."""
        candidate, floor = self.fit(candidate, first_steps), self.floor if floor is None else floor
        for _ in range(_ROUNDS):
            quadratic = self.quadratic(candidate)
            best = inclusion(quadratic, candidate.support, [1, 1]).best
            moved = candidate.holding(*prune(quadratic, best, floor)[:2])
            if (moved.support == candidate.support).all() and candidate.fitted.n_iter < _STEPS:
                break
            new = candidate
            with self.optional("A model with more edges was"):
                new = self.fit(moved)
            gain = criterion(candidate, floor) - criterion(new, floor)
            candidate = new if gain > 0 else candidate
            small = gain < SETTLED * self.resolution(candidate.spec.task)
            if small or self.criterion(candidate) - 2 * gain > rival:
                break
        return candidate

    def adapt(self, candidate: Candidate, task: Task, floor: float) -> Candidate:
        """Fit the same terms to other rows or for another floor, with the order sought anew."""
        spec = candidate.spec
        if task.runs is spec.task.runs and floor == self.floor:
            return candidate
        task = task.with_features(spec.task.features).with_lags(spec.lags)
        candidate = candidate.respecified(task=task)
        if spec.ordering and not spec.ordering.from_forest:
            candidate = self.fit(candidate, 0)
            ordering = find_order(candidate, floor) or spec.ordering
            candidate = candidate.respecified(ordering=ordering)
        return self.fit(candidate, _ADAPTING)

    def take_in(self, other: "Fitter") -> None:
        """Add the record of a fitter that ran apart."""
        self.left_out += other.left_out
        self.notes += other.notes
        self.n_esteps += other.n_esteps

    @contextlib.contextmanager
    def optional(self, what: str, *, forced: bool = False) -> Iterator[None]:
        """What GraphEM tries unasked is left out if a plugin refuses it, or if it fails."""
        try:
            yield
        except (RefusalError, ShapeError) as error:
            if forced:
                raise
            self.left_out.append(f"{what} not tried: {error}")
        except (NumericalError, np.linalg.LinAlgError) as error:
            if forced:
                raise
            self.notes.append(f"{what} tried and dropped: {str(error).partition(';')[0]}.")
