"""Everything that a fit found, as plain data, and the tables made from it."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask, warn
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._result.preprocessing import Preprocessing
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Panel, as_panel
from graphem_toolkit._selection import Choice, Point
from graphem_toolkit._task.noise import KNOWN
from graphem_toolkit._task.settings import ADJUSTING, Settings
from graphem_toolkit._task.start import check_sizes

# An input has a weight on every series. Its effect is clear if its z is beyond this.
CLEAR = 3


@attrs.frozen(eq=False, kw_only=True)
class Fitted(Choice):
    """The outcome of `GraphEM.fit`: a `Choice` in the data's own units, and all else that is shown.

    The series' means are the model's observation offset, and `warnings` holds all of the fit's.
    After adjustments, the units are those of the adjusted series. Hidden drivers have variance 1.
    Of the `findings`, `z` is zero where there is no weight, and a saved model has no `courses`.

    Attributes
    ----------
    estimator : "GraphEM" or "AutoGraphEM"
    settings : Settings
        Those that the fit was made with. Only they can refer to a plugin.
    columns, names : list
        The names of the data's series and of the N nodes. They differ only under a known H.
    inputs : Inputs
    preprocessing : Preprocessing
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
    notes : list of str
    """

    estimator: str = "GraphEM"
    settings: Settings
    columns: list[Hashable]
    names: list[Hashable]
    inputs: Inputs = attrs.Factory(Inputs)
    preprocessing: Preprocessing = attrs.Factory(Preprocessing)
    scales: Array
    aside: list[int]
    measurement_shares: Array | None
    approximate: bool
    n_steps: list[int]
    notes: list[str]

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
    def weights(self) -> Array:
        """(N, p + 1, N). The edges as ``[target, lag, source]``, from lag 0. Zero is no edge."""
        return self.findings.weights if self.findings else by_lag(self.model.transition)

    @property
    def transition(self) -> Array:
        """(N, N * p). The lagged edges, each given the links inside a step."""
        return self.weights[:, 1:].reshape(len(self.names), -1)

    @property
    def pairs(self) -> Mask:
        """(N, N). The linked pairs of different series. A link without direction counts once."""
        pairs = self.weights.any(1) & ~np.eye(len(self.names), dtype=np.bool_)
        if not self.findings:
            return np.asarray(pairs)
        only_link = self.findings.undirected & ~self.weights[:, 1:].any(1)
        return np.asarray(pairs & ~(only_link & ~np.triu(only_link.T)))

    @property
    def expected_false_edges(self) -> float | None:
        """How many of `pairs` are false, by their own probabilities."""
        return float(np.sum(1 - self.findings.probabilities[self.pairs])) if self.findings else None

    @property
    def weight_scales(self) -> list[str]:
        """The scale that each node's weights are on, such as "x" or "changes of log(x)"."""
        return self.adjustments.scales if self.adjustments else ["x"] * len(self.names)

    def panel(self, data: Any) -> Panel:
        """Check that data have the fit's columns, put them in its order, and split off inputs."""
        whole = as_panel(data, self.all_columns)
        panel = self.inputs.split(whole)
        check_sizes(self.model, panel)
        for message in self.inputs.gaps(whole):
            warn(message)
        return panel

    def edge_table(self, chosen: Mask | None = None, **columns: Array) -> pd.DataFrame:
        """One row for each edge, or for each chosen entry of `weights`, by falling score."""
        weights, found = self.weights, self.findings
        shown: dict[str, Any] = {"weight": weights, "score": by_lag(self.scores)}
        if found:
            lagged = np.arange(weights.shape[1])[:, None] > 0
            shown |= {
                "score": found.scores[:, None],
                "probability": found.probabilities[:, None],
                "z": found.z,
                "directed": lagged | ~found.undirected[:, None],
            }
        chosen = weights != 0 if chosen is None else chosen
        return self._table("source", self.names, chosen, shown | columns, shown["score"])

    def between(self, edges: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table of edges that join different series.

        A link without direction has a row each way. The one from the earlier column is kept.
        """
        places = {name: j for j, name in enumerate(self.names)}
        source, target = (np.array([places[x] for x in edges[end]]) for end in ("source", "target"))
        return edges[(source < target) | ((source > target) & edges.get("directed", True))]

    def loading_table(self) -> pd.DataFrame:
        """driver, target, lag, weight and z of each effect of a hidden driver, surest first."""
        found = self.findings
        return self._effects(
            "driver", self.drivers, (found.loadings, found.loading_z) if found else None
        )

    def input_table(self) -> pd.DataFrame:
        """input, target, lag, weight and z of each effect of an input, surest first."""
        found, names = self.findings, self.inputs.names
        return self._effects(
            "input", names, (found.input_weights, found.input_z) if found else None
        )

    def weak_table(self) -> pd.DataFrame:
        """The probable pairs that are no edges, and why not, by falling share."""
        if not (found := self.findings):
            return pd.DataFrame(columns=["source", "target", "probability", "share", "reason"])
        columns = {
            "probability": found.probabilities[:, None],
            "share": found.shares[:, None],
            "reason": np.where(found.echoes, "echo", "weak")[:, None],
        }
        chosen = (found.weak | found.echoes)[:, None]
        table = self._table("source", self.names, chosen, columns, columns["share"])
        return table.drop(columns="lag")

    def _effects(
        self, kind: str, sources: Sequence[Hashable], found: tuple[Array, Array] | None
    ) -> pd.DataFrame:
        weights, z = found or np.zeros((2, len(self.names), 1, 0))
        return self._table(kind, sources, weights != 0, {"weight": weights, "z": z}, np.abs(z))

    def _table(
        self,
        kind: str,
        sources: Sequence[Hashable],
        chosen: Mask,
        columns: dict[str, Any],
        rank: Array,
    ) -> pd.DataFrame:
        """The chosen entries of arrays over ``[target, lag, source]``, by falling rank."""
        order = np.argsort(-np.broadcast_to(rank, chosen.shape)[chosen], kind="stable")
        at = tuple(axis[order] for axis in np.nonzero(chosen))
        return pd.DataFrame(
            {
                kind: [sources[j] for j in at[2]],
                "target": [self.names[i] for i in at[0]],
                "lag": at[1],
            }
            | {name: np.broadcast_to(array, chosen.shape)[at] for name, array in columns.items()}
        )

    def path_table(self) -> pd.DataFrame:
        """One row for each weight tried."""
        table = pd.DataFrame(self.path, columns=Point._fields)
        return table.assign(chosen=table["weight"] == self.weight)

    def pair_table(self, *, self_links: bool) -> pd.DataFrame:
        """The best row of `edge_table` for each pair."""
        table = self.edge_table()
        if self.findings:  # the lags of a pair share one score
            table = table.sort_values(["score", "z"], ascending=False, key=abs)
        table = table.drop_duplicates(["source", "target"])
        return table[(table["source"] != table["target"]) | self_links].reset_index(drop=True)


def by_lag(transition: Array) -> Array:
    """An (N, N * p) matrix as ``[target, lag, source]``, with zeros at lag 0."""
    N = len(transition)
    return np.pad(transition.reshape(N, -1, N), [(0, 0), (1, 0), (0, 0)])


def noise_scales(model: StateSpaceModel) -> Array:
    """The standard deviations of the state noise, which give a known model's states their units."""
    return np.asarray(np.sqrt(np.diagonal(model.transition_covariance)))


def measurement_shares(model: StateSpaceModel, scales: Array) -> Array:
    """The share of measurement noise in the variance of series with these standard deviations."""
    return np.asarray(np.minimum(np.diagonal(model.observation_covariance) / scales**2, 1))
