"""The graph of each group, period and run, as a result keeps it."""

import contextlib
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._common.words import listed
from graphem_toolkit._contexts.reweighting import AnyChoice, reweighted, with_shocks
from graphem_toolkit._contexts.study import Roster, as_time, conditions_of, position, times_of
from graphem_toolkit._runs.panel import Run
from graphem_toolkit._terms.fitted import PLACE
from graphem_toolkit._terms.table import Indices

TIME, GROUP, RUN = "time", "group", "run"
CHANGES = ["time", "earliest", "latest", "probability"]
DIFFERENCES = ["kind", "context", *PLACE, "difference", "z", "probability"]


class Graphs(NamedTuple):
    """The T terms in each of n contexts, or each of n runs' departures from its context."""

    weights: Array  # (n, T), between standardised series
    errors: Array  # (n, T)
    probabilities: Array  # (n, T), that the term is there, or that it is an edge of the run's own
    log_variances: Array  # (n, 2 N), of the shocks and the noise, less those of the pooled fit
    levels: Array  # (n, N), the constant in each series' equation


class Place(NamedTuple):
    """The positions of a run, a group and a period. None stands for the mean over them all."""

    run: int | None = None
    group: int | None = None
    period: int | None = None


@attrs.frozen(eq=False, kw_only=True)
class Contexts:
    """What differs between the G groups, the P periods and the runs of a fit.

    Attributes
    ----------
    roster : Roster
    by : column name or None
        Without one, any groups are subgroups that were found.
    labels : list
        Those of the groups. Empty if there are none.
    membership : (n_runs,)
        The group of each run, or -1 for one that has several conditions.
    changes : DataFrame
        The columns `CHANGES`. A time is that of the first row of the new period.
    span : Index
        The first and the last time of the fit.
    timed : bool
        False if the times are only the numbers of the rows in each run.
    shares : (G, P)
        The share of the rows in each context.
    places : (T, 3)
        The target, lag and source of each term that any context or run has.
    graphs : Graphs or None
        Those of the contexts, by group and then by period. None if nothing differs.
    departures, spreads : Graphs and (T,), or None
        Those of the runs, and each weight's standard deviation between runs.
    differences : DataFrame
        The columns `DIFFERENCES`, between standardised series. The context is the position of a
        change, of a group, or of a run.
    remarks : list of str
        Sentences on what only looks like a change of the graph, or may.
    stamps : dict
        The day and the prompt of each time that is mentioned, in a diary. They are not saved.
    """

    roster: Roster
    by: Hashable | None = None
    labels: list[Hashable] = attrs.Factory(list)
    membership: Indices
    changes: pd.DataFrame = attrs.Factory(lambda: pd.DataFrame(columns=CHANGES))
    span: pd.Index
    timed: bool = False
    shares: Array = attrs.Factory(lambda: np.ones((1, 1)))
    places: Indices = attrs.Factory(lambda: np.zeros((0, 3), np.intp))
    graphs: Graphs | None = None
    departures: Graphs | None = None
    spreads: Array | None = None
    differences: pd.DataFrame = attrs.Factory(lambda: pd.DataFrame(columns=DIFFERENCES))
    remarks: list[str] = attrs.Factory(list)
    stamps: dict[Hashable, str] = attrs.Factory(dict)

    @classmethod
    def of_positions(cls, n_runs: int) -> Self:
        """Those of a fit that kept none: runs with no names, and nothing that differs."""
        roster = Roster(list(range(n_runs)), [], np.zeros((n_runs, 0, 0)))
        return cls(roster=roster, membership=np.zeros(n_runs, np.intp), span=pd.RangeIndex(2))

    def named(self, run: Any = None, group: Any = None, time: Any = None) -> Place:
        """The place that the user's labels name. A run brings its own group."""
        i = g = period = None
        if run is not None and (i := position(self.roster.names, run)) is None:
            raise InputError(f"run is {run!r}, but the runs are {listed(self.roster.names)}.")
        if group is not None and (g := position(self.labels, group)) is None:
            have = f"the groups are {listed(self.labels)}" if self.labels else "the fit has none"
            raise InputError(f"group is {group!r}, but {have}; the option by names their column.")
        if time is not None:
            period = int(np.sum(self.changes["time"] <= as_time(time, self.span, "time")))
        return Place(i, self.of_run(i).group if g is None and i is not None else g, period)

    def when(self, time: Any) -> str:
        """A time in a sentence."""
        text = f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
        return self.stamps.get(time, text) if self.timed else f"row {text}"

    def of_run(self, i: int) -> Place:
        """The place of a run, in its own group if it has just one."""
        return Place(i, None if self.membership[i] < 0 else int(self.membership[i]))

    def along(self, run: Run) -> tuple[list[Place], Indices]:
        """The places that a run's rows are in, and which of those each row has.

        Rows whose time is unknown are in the latest period. A run or a group that is new starts
        from the mean over those of the fit.
        """
        i, K = self.roster.find(run), len(run.values)
        groups = np.full(K, -1 if i is None else self.membership[i])
        if self.by is not None and (cells := conditions_of(run, self.by)) is not None:
            known = {cell: position(self.labels, cell) for cell in cells.unique()}
            groups = np.array([-1 if known[cell] is None else known[cell] for cell in cells])
        times = times_of(run) if self.timed else None
        if not self.timed and i is not None and self.roster.starting_like(run) == i:
            times = pd.RangeIndex(K)
        periods = np.full(K, len(self.changes))
        if times is not None and len(self.changes):
            with contextlib.suppress(TypeError, ValueError):  # times of another kind are unknown
                periods = np.sum([times >= time for time in self.changes["time"]], 0)
        pairs, which = np.unique(np.c_[groups, periods], axis=0, return_inverse=True)
        return [Place(i, None if g < 0 else g, period) for g, period in pairs.tolist()], which

    def graph(self, place: Place) -> Graphs:
        """That of one place, with one row."""
        assert self.graphs
        mix = np.zeros(self.shares.shape)
        chosen = tuple(slice(None) if k is None else k for k in place[1:])
        mix[chosen] = self.shares[chosen] + 1e-12
        mix = mix.reshape(1, -1) / mix.sum()
        weights, errors, chances, log_variances, levels = self.graphs
        graph = Graphs(
            mix @ weights,
            mix @ errors,
            (chances * (mix.T > 0)).max(0, keepdims=True),
            mix @ log_variances,
            mix @ levels,
        )
        if place.run is None or self.departures is None:
            return graph
        own = Graphs(*(part[[place.run]] for part in self.departures))
        shown = (graph.weights != 0) | (own.probabilities > 0.5)
        return Graphs(
            (graph.weights + own.weights) * shown,
            np.hypot(graph.errors, own.errors),
            np.maximum(graph.probabilities, own.probabilities),
            graph.log_variances + own.log_variances,
            graph.levels + own.levels,
        )

    def applied(self, choice: AnyChoice, place: Place, scales: Array, *, stable: bool) -> AnyChoice:
        """The pooled choice as it is in one place. Its series have these standard deviations."""
        if self.graphs is None:
            return choice
        assert choice.terms.probabilities is not None
        weights, errors, chances, log_variances, levels = (part[0] for part in self.graph(place))
        target, _, source = self.places.T
        units, pooled = scales[target] / scales[source], choice.terms.probabilities[target, source]
        table = pd.DataFrame(self.places, columns=PLACE).assign(
            weight=weights * units,
            error=errors * units,
            probability=np.where(self._differs(place), chances, np.nan),
        )
        # A pair that has another term, one that does not differ, is as probable as it was.
        constant = choice.terms.pairs(table[table["probability"].isna() & (table["weight"] != 0)])
        table["probability"] = table["probability"].mask(constant[target, source], pooled)
        choice = reweighted(choice, table, stable=stable)
        return with_shocks(choice, np.exp(log_variances).reshape(2, -1), levels * scales)

    def _differs(self, place: Place) -> Any:
        """(T,). The terms that are not simply those of every context."""
        assert self.graphs
        differs = np.ptp(self.graphs.weights, axis=0) > 1e-9
        if place.run is not None and self.departures:
            differs |= self.departures.probabilities[place.run] > 0.5
        return differs
