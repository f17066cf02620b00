"""Everything that a fit found, as plain data, and the tables made from it."""

from collections.abc import Hashable
from typing import Any

import attrs
import networkx as nx
import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask
from graphem_toolkit._runs.panel import Panel, as_panel
from graphem_toolkit._selection import Choice, Point
from graphem_toolkit._task.noise import KNOWN
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.start import check_sizes


@attrs.frozen(eq=False, kw_only=True)
class Fitted(Choice):
    """The outcome of `GraphEM.fit`: a `Choice` in the data's own units, and all else that is shown.

    The series' means are the model's observation offset, and `warnings` holds all of the fit's.

    Attributes
    ----------
    settings : Settings
        Those that the fit was made with. Only they can refer to a plugin.
    columns, names : list
        The names of the data's series and of the states. They differ only under a known H.
    scales : (N,)
        Each state's standard deviation: the data's, or under a known model that of its noise.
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

    settings: Settings
    columns: list[Hashable]
    names: list[Hashable]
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
    def own(self) -> Mask:
        """(N, N * p). The entries that link a series to its own past."""
        return np.tile(np.eye(len(self.names), dtype=np.bool_), self.model.n_lags)

    @property
    def strengths(self) -> Array:
        """(N, N * p). The weights free of units: weight * sd(source) / sd(target)."""
        sources = np.tile(self.scales, self.model.n_lags)
        return np.asarray(self.model.transition * sources / self.scales[:, None])

    def panel(self, data: Any) -> Panel:
        """Check that data have the fit's series, and put them in its order."""
        panel = as_panel(data, self.columns)
        check_sizes(self.model, panel)
        return panel

    def edge_table(self, chosen: Mask | None = None, **columns: Array) -> pd.DataFrame:
        """One row for each edge, or for each chosen entry of the transition, by falling score."""
        targets, places = np.nonzero(self.edges if chosen is None else chosen)
        order = np.argsort(-self.scores[targets, places], kind="stable")
        targets, places = targets[order], places[order]
        lags, sources = np.divmod(places, len(self.names))
        columns = {"weight": self.model.transition, "score": self.scores} | columns
        return pd.DataFrame(
            {
                "source": [self.names[j] for j in sources],
                "target": [self.names[i] for i in targets],
                "lag": lags + 1,
            }
            | {name: matrix[targets, places] for name, matrix in columns.items()}
        )

    def path_table(self) -> pd.DataFrame:
        """One row for each weight tried."""
        table = pd.DataFrame(self.path, columns=Point._fields)
        return table.assign(chosen=table["weight"] == self.weight)

    def graph(self, *, self_links: bool) -> nx.DiGraph:
        """The graph, with the `weight`, `score` and `lag` of each pair's best-scoring edge."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self.names)
        for source, target, lag, weight, score in self.edge_table().itertuples(index=False):
            if (self_links or source != target) and not graph.has_edge(source, target):
                graph.add_edge(source, target, weight=weight, score=score, lag=lag)
        return graph


def noise_scales(model: StateSpaceModel) -> Array:
    """The standard deviations of the state noise, which give a known model's states their units."""
    return np.asarray(np.sqrt(np.diagonal(model.transition_covariance)))


def measurement_shares(model: StateSpaceModel, scales: Array) -> Array:
    """The share of measurement noise in the variance of series with these standard deviations."""
    return np.asarray(np.minimum(np.diagonal(model.observation_covariance) / scales**2, 1))
