"""From the pooled choice to its differences. The costly fits follow only on the cheap tests."""

import functools

import attrs
import numpy as np
import pandas as pd

from graphem_core import NumericalError
from graphem_core._checks import Mask, blas_threads
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._common.words import some
from graphem_toolkit._contexts import changes, heterogeneity
from graphem_toolkit._contexts.contexts import CHANGES, Contexts
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.estimation import Estimate, Estimator
from graphem_toolkit._contexts.further_lags import further_terms
from graphem_toolkit._contexts.quadratics import Slots
from graphem_toolkit._contexts.reweighting import with_lags
from graphem_toolkit._contexts.scores import Scores
from graphem_toolkit._contexts.structural import Structural
from graphem_toolkit._contexts.study import MOST_CONTEXTS, Study
from graphem_toolkit._contexts.summary import summarise
from graphem_toolkit._selection import Choice
from graphem_toolkit._task.settings import is_auto
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.table import Indices

# A typical run must have so many rows of values to be a unit with weights of its own.
_RUN_ROWS = 25
_TOO_SHORT = (
    f"per_run is True, but it takes several runs of {_RUN_ROWS} rows or more to tell their graphs "
    "apart, so all share one."
)
_LINKED_ONLY = (
    "A pattern in the prediction errors can pass for a difference, so differences were sought only "
    "in the edges of this graph. With by, per_run=True or a list of changes, all pairs are tried."
)
_UNSETTLED = "The differences had not settled when their fit stopped, so they are rough."


def find_contexts(
    task: Task, choice: Choice, study: Study, progress: Progress
) -> tuple[Choice, Contexts | None]:
    """The choice with every edge that any context has, and the graph of each context."""
    options, lengths = study.options, [len(y) for y in task.runs]
    if options.changes is None and options.by is None and not options.per_run:
        return choice, None
    asked = options.by is not None or study.given or options.per_run is True
    if wary := choice.condemned and not asked:
        linked = choice.terms.pairs(choice.terms.edges) | np.eye(len(task.names), dtype=bool)
        task = attrs.evolve(task, forbidden=task.forbidden | ~linked)
        choice = attrs.evolve(choice, notes=[*choice.notes, _LINKED_ONLY])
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
            return _Search(Structural.of(task, choice), choice, study, progress, wary).run(nothing)
        except (NumericalError, np.linalg.LinAlgError) as error:
            warning = (
                f"The graph may differ between parts of the data, but all were given one. {error}"
            )
            return _warned(choice, [warning]), nothing


@attrs.frozen(eq=False, slots=False)
class _Search:
    system: Structural
    choice: Choice
    study: Study
    progress: Progress
    wary: bool  # nobody asked for differences, and the model misfits

    def run(self, contexts: Contexts) -> tuple[Choice, Contexts]:
        """Fill in the contexts, which come with no differences."""
        study, options = self.study, self.study.options
        warnings = [_TOO_SHORT] if options.per_run is True and not self.long_runs else []
        if not self.scores.between.any():
            return _warned(self.choice, warnings), contexts
        warnings += [
            f"The graph differs between the groups in the column {name!r}, which was set aside; "
            f"by={name!r} compares them."
            for name, codes in study.traits.items()
            if options.per_run and heterogeneity.groups_differ(self.scores, self.system.runs, codes)
        ]
        suspected = study.given
        if is_auto(options.changes):
            suspected = self.scan.search(MOST_CONTEXTS // len(contexts.shares) - 1)
        per_run = bool(options.per_run and self.runs_differ)
        if not (suspected or study.labels or per_run):
            return _warned(self.choice, warnings), contexts

        self.progress("Looking for differences", 0, 1)
        estimator = self._estimator(self._design(study.groups, suspected))
        found, table = self._with_changes(estimator, suspected, bool(study.labels or per_run))
        cuts = table["time"].tolist()
        mentioned = [*suspected, *table[CHANGES[:3]].to_numpy().ravel()]
        contexts = attrs.evolve(contexts, stamps=study.stamps(mentioned))
        contexts = attrs.evolve(contexts, remarks=self._remarks(contexts, found, suspected, cuts))
        if found is None:
            return _warned(self.choice, warnings), contexts
        table = table.assign(**{key: study.axis[table[key]] for key in CHANGES[:3]})
        if per_run and options.by is None:
            terms = found.slots.among(found.slots.scores.free)
            sums = (found.design.run_sums(part[:, terms]) for part in found.departures)
            subgroups = heterogeneity.subgroups(*sums)
            if 1 < (n := subgroups.max() + 1) <= MOST_CONTEXTS // (len(cuts) + 1):
                found = estimator.fit(self._design(subgroups[self.system.runs], cuts), found)
                contexts = attrs.evolve(contexts, labels=[*range(1, n + 1)], membership=subgroups)
        if found.design.runs is None and found.differing.any():
            estimator, found = estimator.with_noise(found)
        common, summary = summarise(estimator, found, per_run=per_run)
        warnings += [] if found.settled else [_UNSETTLED]
        contexts = attrs.evolve(contexts, changes=table.reset_index(drop=True), **summary)
        return _warned(common, warnings), contexts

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

    def _design(self, groups: Indices, cuts: list[int]) -> Design:
        """The runs are the units if groups are compared, or if they differ from each other."""
        periods = np.searchsorted(cuts, self.study.positions, "right")
        design = Design(groups, periods, self.system.runs)
        replicated = self.long_runs and len(design.members) > np.count_nonzero(design.shares)
        wanted = replicated and (self.study.labels or self.runs_differ)
        return design if wanted else Design(groups, periods, None)

    def _estimator(self, design: Design) -> Estimator:
        """With room for the terms that differ between the contexts at further lags."""
        system, choice, scores, options = self.system, self.choice, self.scores, self.study.options
        if len(design.shares) > 1:
            further = further_terms(
                system, choice, scores, design.contexts, options, self.dispersion
            )
            choice = with_lags(choice, further.shape[1] - 1)
            system = system if choice is self.choice else Structural.of(system.task, choice)
            scores = Scores.of(system, choice, further)
        slots = Slots.of(scores, system, design)
        return Estimator(system, choice, slots, options, self.dispersion, self.wary)

    def _with_changes(
        self, estimator: Estimator, cuts: list[int], wanted: bool
    ) -> tuple[Estimate | None, pd.DataFrame]:
        """Fit the periods. There is no fit if no change holds, unless one is `wanted` anyway.

        The table of the changes has positions for times. One step from the pooled fit is enough to
        move each to its best row, and to drop most of those that no edge shows.
        """
        study, times = self.study, CHANGES[:3]
        table = pd.DataFrame(dict.fromkeys(times, np.array(cuts, np.intp)))
        table["probability"] = self.scan.probabilities(cuts, given=bool(study.given))
        if cuts and not study.given:
            design = attrs.evolve(self._design(study.groups, cuts), runs=None)
            trial = estimator.fit(design, n_steps=1)
            sides = trial.slots.scores, study.positions, trial.period_departures
            table[times] = changes.locate(cuts, *sides, self.dispersion)
            table = table[self._changing(trial)]
            table = table[changes.apart(table["time"].to_numpy(), len(study.axis))]
        while len(table) or wanted:
            found = estimator.fit(self._design(study.groups, table["time"].tolist()))
            if study.given or all(real := self._changing(found)):
                return found, table
            table = table[real]
        return None, table

    def _changed(self, found: Estimate) -> tuple[Mask, Mask]:
        """(P - 1, N, c). The edges that differ at each change, and the sources that shift."""
        design, slots = found.design, found.slots
        shifted = self.study.shifted(design.periods, self.system.task.names)
        edges = found.differing[design.shape[0] - 1 :] & found.beliefs.between
        return edges, shifted[:, slots.sources]

    def _changing(self, found: Estimate) -> Mask:
        """Whether an edge shows each change. A curve's slope also changes if its source shifts."""
        (edges, shifted), terms = self._changed(found), self.choice.terms
        curved = np.take_along_axis(terms.pairs(terms.bends), found.slots.sources, 1)
        return np.asarray((edges & ~(curved & shifted)).any((1, 2)))

    def _remarks(
        self, contexts: Contexts, found: Estimate | None, suspected: list[int], cuts: list[int]
    ) -> list[str]:
        if suspected and not cuts:
            times = some(contexts.when(time) for time in self.study.axis[suspected])
            return [
                f"The series change their behaviour over time (around {times}), but no edge "
                "clearly changes. Their level, their noise or a hidden driver may."
            ]
        assert found
        return [
            f"The edges that change at {contexts.when(self.study.axis[cut])} start from series "
            "whose level shifts there. A curved edge that never changes would look the same."
            for cut, edges, shifted in zip(cuts, *self._changed(found), strict=True)
            if edges.any() and shifted[edges].all()
        ]


def _warned(choice: Choice, warnings: list[str]) -> Choice:
    return attrs.evolve(choice, warnings=[*choice.warnings, *warnings])
