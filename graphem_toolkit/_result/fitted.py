"""Everything that a fit found, as plain data, and the tables made from it."""

import functools
from collections.abc import Hashable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask, warn
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._contexts.contexts import Contexts, Place
from graphem_toolkit._result.preprocessing import Preprocessing
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Panel, Run, as_panel
from graphem_toolkit._selection import Choice, Point
from graphem_toolkit._task.noise import KNOWN
from graphem_toolkit._task.settings import ADJUSTING, Settings
from graphem_toolkit._task.start import check_sizes, more_lags
from graphem_toolkit._terms.fitted import LINEAR, NO_PARTNER, PLACE
from graphem_toolkit._terms.table import Indices

# An input has a weight on every series. Its effect is clear if its z is beyond this.
CLEAR = 3
_HORIZON = 10


@attrs.frozen(eq=False, kw_only=True)
class Fitted(Choice):
    """The outcome of `GraphEM.fit`: a `Choice` in the data's own units, and all else that is shown.

    The series' means are the model's observation offset, and `warnings` holds all of the fit's.
    After adjustments, the units are those of the adjusted series. Hidden drivers have variance 1.
    A saved model has no `courses`. The tables and matrices are views of `terms`.

    Attributes
    ----------
    estimator : "GraphEM" or "AutoGraphEM"
    settings : Settings
        Those that the fit was made with. Only they can refer to a plugin.
    columns, names : list
        The names of the data's series and of the N nodes. They differ only under a known H.
    inputs : Inputs
    preprocessing : Preprocessing
    contexts : Contexts or None
        What differs between periods, groups and runs. None if that was not asked.
    scales : (N,)
        Each node's standard deviation: the data's, or under a known model that of its noise.
    aside : list of int
        The columns that the fit did not use.
    measurement_shares : (N,) or None
        The share of each series' variance that is measurement noise. None under a known model.
    approximate : bool
        Whether the E-step was approximate, so that no other can stand in for it.
    n_steps : list of int
        The length of each run.
    """

    estimator: str = "GraphEM"
    settings: Settings
    columns: list[Hashable]
    names: list[Hashable]
    inputs: Inputs = attrs.Factory(Inputs)
    preprocessing: Preprocessing = attrs.Factory(Preprocessing)
    contexts: Contexts | None = None
    scales: Array
    aside: list[int]
    measurement_shares: Array | None
    approximate: bool
    n_steps: list[int]

    @property
    def known(self) -> bool:
        """Whether H, Q and R were given."""
        return self.noise == KNOWN

    @property
    def automatic(self) -> bool:
        """Whether the user has met the searches, so that advice names an option, not a command."""
        adjusts = self.settings.switched_on().keys() & ADJUSTING
        return self.estimator == "AutoGraphEM" or bool(adjusts)

    @property
    def adjustments(self) -> Adjustments | None:
        """What predictions must do to the data, and undo."""
        return self.preprocessing.adjustments

    @property
    def drivers(self) -> list[str]:
        """The names of the hidden drivers, which are the model's last states."""
        return [f"hidden {i + 1}" for i in range(self.model.n_states - len(self.names))]

    @property
    def all_columns(self) -> list[Hashable]:
        """The series and the inputs, in the data's order."""
        return self.inputs.among(self.columns)

    @property
    def nodes(self) -> list[Hashable]:
        """The names of all that can be a source: the series, the inputs and the hidden drivers."""
        return [*self.names, *self.inputs.names, *self.drivers]

    @property
    def centre(self) -> Array:
        """(N,). The series' means, from which the terms measure. A known model's states have 0."""
        return np.zeros(len(self.names)) if self.known else self.model.observation_offset

    @property
    def node_scales(self) -> Array:
        """The standard deviation of each of the `nodes`."""
        return np.concatenate([self.scales, self.inputs.scales, np.ones(len(self.drivers))])

    @property
    def weights(self) -> Array:
        """(N, p + 1, N). The edges as ``[target, lag, source]``, from lag 0. Zero is no edge."""
        N = len(self.names)
        return self.terms.dense(self.terms.edges)[:N, :, :N]

    @property
    def transition(self) -> Array:
        """(N, N * p). The lagged edges, each given the links inside a step."""
        return self.weights[:, 1:].reshape(len(self.names), -1)

    @property
    def constant_model(self) -> StateSpaceModel:
        """The model with the long delays among its lags. It is large, and slow to smooth."""
        terms, model = self.terms, self.model
        if terms.n_lags == model.n_lags and terms.delays.empty:
            return model
        more = [(0, 0), (0, (terms.n_lags - model.n_lags) * terms.n_inputs)]
        return more_lags(model, terms.n_lags).replace(
            transition=self._with_delays(),
            transition_input=np.pad(model.transition_input, more),
            observation_input=np.pad(model.observation_input, more),
        )

    def _with_delays(self) -> Array:
        terms, states, (n, size) = self.terms, self.terms.states, self.model.transition.shape
        late = terms.dense(terms.delays)[states, 1:][..., states].reshape(n, -1)
        transition = np.linalg.solve(np.eye(n) - terms.structure[states, 0][:, states], late)
        transition[:, :size] += self.model.transition
        return np.asarray(transition)

    @functools.cached_property
    def spectral_radius(self) -> float:
        """That of `constant_model`. The lags of a state beyond its last edge add only zeros."""
        if self.terms.delays.empty:
            return self.model.spectral_radius
        A, n = self._with_delays(), self.model.n_states
        sources = (A.any(0) | (np.arange(A.shape[1]) < n)).reshape(-1, n)
        used = np.flatnonzero(np.logical_or.accumulate(sources[::-1])[::-1])
        companion = np.vstack([A[:, used], used[n:, None] - n == used])
        return float(np.abs(np.linalg.eigvals(companion)).max())

    @property
    def horizon(self) -> int:
        """The steps over which a page follows a shock: ten, or as many beyond the longest delay."""
        return _HORIZON + int(np.max(self.terms.delays["lag"].to_numpy(), initial=0))

    @property
    def pairs(self) -> Mask:
        """(N, N). The linked pairs of different series. A link without direction counts once."""
        edges = self.terms.edges
        pairs, arrows = map(self.terms.pairs, (edges, edges[edges["directed"]]))
        only_link = pairs & ~arrows
        return np.asarray(
            pairs & ~(only_link & ~np.triu(only_link.T)) & ~np.eye(len(pairs), dtype=bool)
        )

    @property
    def expected_false_edges(self) -> float | None:
        """How many of `pairs` are false, by their own probabilities."""
        if (chances := self.terms.probabilities) is None:
            return None
        # A link without direction that is counted once has the greater of its two probabilities.
        once = self.terms.undirected & ~self.pairs.T
        return float(np.sum(1 - np.maximum(chances, once * chances.T)[self.pairs]))

    @property
    def weight_scales(self) -> list[str]:
        """The scale that each node's weights are on, such as "x" or "changes of log(x)"."""
        return self.adjustments.scales if self.adjustments else ["x"] * len(self.names)

    def panel(self, data: Any) -> Panel:
        """Check that data have the fit's columns, put them on its steps, and split off inputs."""
        timeline = self.preprocessing.timeline
        whole = timeline.place(
            as_panel(data, self.all_columns, by=self.contexts and self.contexts.by)
        )
        panel = self.inputs.split(whole)
        check_sizes(self.model, panel)
        for message in (*timeline.doubts(whole), *self.inputs.gaps(whole)):
            warn(message)
        return panel

    def in_context(self, run: Any = None, group: Any = None, time: Any = None) -> "Fitted":
        """The fit of the run, the group and the time that are named, and the mean over the rest."""
        contexts = self.contexts or Contexts.of_positions(len(self.n_steps))
        return self._at(contexts.named(run, group, time))

    @property
    def varies(self) -> bool:
        """Whether any context has a graph of its own."""
        return self.contexts is not None and self.contexts.graphs is not None

    def along(self, run: Run) -> tuple[list["Fitted"], Indices]:
        """The fit of each context that a run is in, and which of those each of its rows has."""
        if self.contexts is None or not self.varies:
            return [self], np.zeros(len(run.values), np.intp)
        places, which = self.contexts.along(run)
        return [self._at(place) for place in places], which

    def _at(self, place: Place) -> "Fitted":
        if self.contexts is None or not self.varies:
            return self
        own = self.contexts.applied(self, place, self.scales, stable=bool(self.settings.stable))
        return attrs.evolve(own, contexts=None)

    def term_table(self) -> pd.DataFrame:
        """Each term of the graph. Those of the series come first, in the order of their edges."""
        rows = self.terms.shown
        ranks = np.where(rows["source"] < len(self.names), self.scores(rows), -np.inf)
        rows = rows.assign(rank=-ranks).sort_values(["rank", *PLACE])
        partners = [None if j == NO_PARTNER else self.nodes[j] for j in rows["partner"]]
        table = self.named(rows)[["source", "target", "lag", "form", "weight", "z", "probability"]]
        table.insert(1, "partner", pd.Series(partners, dtype=object))
        return table

    def edge_table(self, chosen: Mask | None = None, **columns: Array) -> pd.DataFrame:
        """One row for each edge, or for each chosen entry of `weights`, by falling score.

        Further `columns` are arrays like `weights`. Selection by a penalty gives no probability,
        z or direction, and the table then lacks those columns.
        """
        terms, rows = self.terms, self.terms.edges
        if chosen is not None:
            places = pd.DataFrame(np.argwhere(chosen), columns=PLACE)
            rows = places.merge(rows, "left").fillna({"weight": 0.0, "z": 0.0})
        target, lag, source = at = tuple(rows[PLACE].to_numpy().T)
        shown = {"weight": rows["weight"], "score": self.scores(rows)}
        if terms.probabilities is not None:
            shown["probability"], shown["z"] = terms.probabilities[target, source], rows["z"]
            shown["directed"] = (lag > 0) | ~terms.undirected[target, source]
        shown |= {name: array[at] for name, array in columns.items()}
        return self.named(rows[["source", "target", "lag"]].assign(**shown), shown["score"])

    def scores(self, rows: pd.DataFrame) -> Array:
        """The scores of rows of terms whose source is a series."""
        scores, (target, lag, source) = self.terms.scores, rows[PLACE].to_numpy().T
        return np.asarray(scores[target, (lag - 1) % scores.shape[1], source % len(scores)])

    def named(self, rows: pd.DataFrame, ranks: Any = None) -> pd.DataFrame:
        """Rows of terms with names in place of positions, by falling rank if that is given."""
        if ranks is not None:
            rows = rows.iloc[np.argsort(-np.asarray(ranks), kind="stable")]
        nodes = self.nodes
        ends = {end: [nodes[j] for j in rows[end]] for end in ("source", "target")}
        return rows.reset_index(drop=True).assign(**ends)

    def loading_table(self) -> pd.DataFrame:
        """driver, target, lag, weight and z of each effect of a hidden driver, surest first."""
        return self._effects("driver", len(self.nodes) - len(self.drivers), len(self.drivers))

    def input_table(self) -> pd.DataFrame:
        """input, target, lag, weight and z of each effect of an input, surest first."""
        return self._effects("input", len(self.names), len(self.inputs.names))

    def _effects(self, kind: str, first: int, n_sources: int) -> pd.DataFrame:
        rows = self.terms.slopes[["source", "target", "lag", "weight", "z"]]
        rows = rows[rows["source"].isin(range(first, first + n_sources))]
        return self.named(rows, rows["z"].abs()).rename(columns={"source": kind})

    def weak_table(self) -> pd.DataFrame:
        """The probable pairs that are no edges, and why not, by falling share."""
        rows = self.terms.left_out.rename(columns={"status": "reason"})
        return self.named(rows, rows["share"])[
            ["source", "target", "probability", "share", "reason"]
        ]

    def path_table(self) -> pd.DataFrame:
        """One row for each weight tried."""
        table = pd.DataFrame(self.path, columns=Point._fields)
        return table.assign(chosen=table["weight"] == self.weight)

    def pair_table(self, *, self_links: bool) -> pd.DataFrame:
        """The best row of `edge_table` for each pair, with its `form` if any edge is bent."""
        table, bends = self.edge_table(), self.terms.bends.sort_values("z", ascending=False)
        if "z" in table:  # the lags of a pair share one score
            clarity = table["z"].abs()
            if len(bends):  # a mean slope says little of a curve
                own = self.named(bends.drop_duplicates(PLACE))[[*PLACE, "form", "z"]]
                own = table[PLACE].merge(own, "left")
                table["form"], clarity = own["form"].fillna(LINEAR), np.fmax(clarity, own["z"])
            table = table.iloc[np.lexsort([-clarity, -table["score"]])]
        table = table.drop_duplicates(["source", "target"])
        return table[(table["source"] != table["target"]) | self_links].reset_index(drop=True)


def noise_scales(model: StateSpaceModel) -> Array:
    """The standard deviations of the state noise, which give a known model's states their units."""
    return np.asarray(np.sqrt(np.diagonal(model.transition_covariance)))


def measurement_shares(model: StateSpaceModel, scales: Array) -> Array:
    """The share of measurement noise in the variance of series with these standard deviations."""
    return np.asarray(np.minimum(np.diagonal(model.observation_covariance) / scales**2, 1))
