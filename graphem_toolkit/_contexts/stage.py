"""From the pooled choice to its differences. The costly fits follow only on the cheap tests."""

import functools
import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import NumericalError
from graphem_core._checks import blas_threads
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._common.words import some
from graphem_toolkit._contexts import changes, heterogeneity
from graphem_toolkit._contexts.contexts import CHANGES, Contexts
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.estimation import Estimate, Estimator
from graphem_toolkit._contexts.quadratics import Slots
from graphem_toolkit._contexts.scores import Scores
from graphem_toolkit._contexts.structural import Structural, rows_of
from graphem_toolkit._contexts.study import MOST_CONTEXTS, Study
from graphem_toolkit._contexts.summary import summarise
from graphem_toolkit._selection import Choice
from graphem_toolkit._task.settings import is_auto
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.table import Indices

# A typical run must have so many rows of values to be a unit with weights of its own.
_RUN_ROWS = 25
# So many of the columns that were set aside are tried as groups.
_MOST_TRAITS = 5


def find_contexts(
    task: Task, choice: Choice, study: Study, progress: Progress
) -> tuple[Choice, Contexts | None]:
    """The choice with every edge that any context has, and the graph of each context."""
    options, lengths = study.options, [len(y) for y in task.runs]
    if options.changes is None and options.by is None and not options.per_run:
        return choice, None
    groups = np.split(study.groups, np.cumsum(lengths)[:-1])
    nothing = Contexts(
        roster=study.roster,
        by=options.by,
        labels=study.labels,
        membership=np.array([-1 if np.ptp(own) else own[0] for own in groups]),
        span=study.axis[[0, -1]],
        timed=study.timed,
        shares=np.bincount(study.groups)[:, None] / len(study.groups),
    )
    with blas_threads(choice.model.transition.shape[1]):
        try:
            return _Search(Structural.of(task, choice), choice, study, progress).run(nothing)
        except (NumericalError, np.linalg.LinAlgError) as error:
            warning = (
                f"The graph may differ between parts of the data, but all were given one. {error}"
            )
            return attrs.evolve(choice, warnings=[*choice.warnings, warning]), nothing


@attrs.frozen(eq=False, slots=False)
class _Search:
    system: Structural
    choice: Choice
    study: Study
    progress: Progress

    def run(self, nothing: Contexts) -> tuple[Choice, Contexts]:
        study, options, choice = self.study, self.study.options, self.choice
        if options.per_run is True and not self.long_runs:
            warning = (
                f"per_run is True, but it takes several runs of {_RUN_ROWS} rows or more to tell "
                "their graphs apart, so all share one."
            )
            choice = attrs.evolve(choice, warnings=[*choice.warnings, warning])
        if not self.scores.between.any():
            return choice, nothing
        cuts = study.given
        if is_auto(options.changes):
            cuts = self.scan.search(MOST_CONTEXTS // len(nothing.shares) - 1)
        per_run = bool(options.per_run and self.runs_differ)
        if options.per_run and not per_run:
            hints = [
                _hint(name)
                for name, codes in self.traits
                if heterogeneity.groups_differ(self.scores, self.system.runs, codes)
            ]
            choice = attrs.evolve(choice, warnings=[*choice.warnings, *hints])
        if not (cuts or study.labels or per_run):
            return choice, nothing

        self.progress("Looking for differences", 0, 1)
        design = self._design(study.groups, cuts)
        slots = Slots.of(self.scores, self.system, design)
        estimator = Estimator(self.system, choice, slots, options.min_share)
        suspected, (found, cuts, intervals) = cuts, self._with_changes(estimator, design, cuts)
        if suspected and not cuts:
            times = some(nothing.when(time) for time in study.axis[suspected])
            note = (
                f"The series behave differently from about {times} on, but no "
                "edge clearly changes. Their level, their noise or a hidden driver may."
            )
            choice = attrs.evolve(choice, notes=[*choice.notes, note])
            estimator = attrs.evolve(estimator, choice=choice)
        if not (cuts or study.labels or per_run):
            return choice, nothing
        fields: dict[str, Any] = {"changes": self._table(cuts, intervals)}
        hints = []
        if per_run and options.by is None:
            hints, subgroups = list(self._hints(found)), self._subgroups(found)
            if 1 < (n := subgroups.max() + 1) <= MOST_CONTEXTS // (len(cuts) + 1):
                found = self._fit(estimator, self._design(subgroups[self.system.runs], cuts), found)
                fields |= {"labels": list(range(1, n + 1)), "membership": subgroups}
        if found.design.runs is None and found.differing.any():
            estimator, found = estimator.with_noise(found, self.dispersion)
        per_run &= found.design.runs is not None
        common, summary = summarise(estimator, found, options, self.dispersion, per_run=per_run)
        if not found.settled:
            hints.append(
                "The differences had not settled when their fit stopped, so they are rough."
            )
        common = attrs.evolve(common, warnings=[*common.warnings, *hints])
        return common, attrs.evolve(nothing, **fields, **summary)

    @functools.cached_property
    def scores(self) -> Scores:
        return Scores.of(self.system, self.choice)

    @functools.cached_property
    def scan(self) -> changes.Scan:
        return changes.Scan.of(self.scores, self.study.positions, self.study.given)

    @functools.cached_property
    def long_runs(self) -> bool:
        seen = np.bincount(self.system.runs, ~np.isnan(self.system.y).all(1))
        return bool(len(seen) > 1 and np.median(seen) >= _RUN_ROWS)

    @functools.cached_property
    def dispersion(self) -> float:
        """Where no runs show how much weights vary without cause, stretches of time do."""
        return float(self.scan.dispersion.mean())

    @functools.cached_property
    def runs_differ(self) -> bool:
        forced = self.study.options.per_run is True
        return self.long_runs and (
            forced or heterogeneity.runs_differ(self.scores, self.system.runs)
        )

    @property
    def traits(self) -> list[tuple[Hashable, Indices]]:
        return list(self.study.traits.items())[:_MOST_TRAITS]

    def _design(self, groups: Indices, cuts: list[int]) -> Design:
        """The runs are the units if groups are compared, or if they differ from each other."""
        periods = np.searchsorted(cuts, self.study.positions, "right")
        design = Design(groups, periods, self.system.runs)
        replicated = self.long_runs and len(design.members) > np.count_nonzero(design.shares)
        wanted = replicated and (self.study.labels or self.runs_differ)
        return design if wanted else Design(groups, periods, None)

    def _fit(self, estimator: Estimator, design: Design, start: Estimate | None) -> Estimate:
        return estimator.fit(design, self.dispersion if design.runs is None else 1.0, start)

    def _with_changes(
        self, estimator: Estimator, design: Design, cuts: list[int]
    ) -> tuple[Estimate, list[int], list[tuple[int, int]]]:
        """Fit the periods. Move each change to its best row, or drop it if no edge shows it."""
        found, intervals = self._fit(estimator, design, None), [(cut, cut) for cut in cuts]
        moves = True
        while cuts and not self.study.given:
            real = [(each & found.beliefs.between).any() for each in found.differing[-len(cuts) :]]
            located = list(itertools.compress(self._located(found, cuts), real))
            intervals = [(low, high) for _, low, high in located]
            new = [at for at, _, _ in located] if moves else list(itertools.compress(cuts, real))
            if new == cuts:
                break
            cuts, moves, design = new, False, self._design(self.study.groups, new)
            if cuts or self.study.labels or design.runs is not None:
                found = self._fit(estimator, design, found)
        return found, cuts, intervals

    def _located(self, found: Estimate, cuts: list[int]) -> Iterator[tuple[int, int, int]]:
        design, slots = found.design, found.slots
        means = found.posterior.moments()[0].reshape(*slots.used.shape, *design.shape)
        means = design.shares.reshape(design.shape).sum(1) @ means
        departures = np.zeros((design.shape[1], *self.scores.free.shape))
        moved = np.moveaxis(means - slots.pooled(self.system)[..., None], -1, 0)[..., :-2]
        np.put_along_axis(departures, slots.places[None], moved, 2)
        # Each change stays on its side of the middles between them, so that none passes another.
        ends = np.array([0, *cuts, len(self.study.axis)])
        middles = np.r_[0, (ends[1:-2] + ends[2:-1]) // 2, ends[-1]].tolist()
        for k in range(len(cuts)):
            window, sides = (middles[k], middles[k + 1]), (departures[k], departures[k + 1])
            yield changes.locate(self.scores, self.study.positions, window, sides, self.dispersion)

    def _table(self, cuts: list[int], intervals: list[tuple[int, int]]) -> pd.DataFrame:
        axis, given = self.study.axis, bool(self.study.given)
        low, high = np.reshape(intervals, (-1, 2)).astype(int).T
        chances = self.scan.probabilities(cuts, given=given) if cuts else np.zeros(0)
        times = cuts, np.minimum(low, cuts).astype(int), np.maximum(high, cuts).astype(int)
        return pd.DataFrame(dict(zip(CHANGES, [*map(axis.take, times), chances], strict=True)))

    def _subgroups(self, found: Estimate) -> Indices:
        terms = found.slots.among(self.scores.free)
        units = rows_of(self.system.runs[found.design.firsts])
        sums = ([part[own][:, terms].sum(0) for own in units] for part in found.departures)
        return heterogeneity.subgroups(*map(np.array, sums))

    def _hints(self, found: Estimate) -> Iterator[str]:
        """Try each label that was set aside, on the quadratics that the runs already have."""
        for name, codes in self.traits:
            design = attrs.evolve(found.design, groups=codes[self.system.runs])
            if len(design.shares) <= MOST_CONTEXTS:
                tried = Estimate.of(design, found.slots, found.beliefs, found.units, None)
                if (tried.differing & found.beliefs.between)[: design.shape[0] - 1].any():
                    yield _hint(name)


def _hint(name: Hashable) -> str:
    return (
        f"The graph differs between the groups in the column {name!r}, which was set aside; "
        f"by={name!r} compares them."
    )
