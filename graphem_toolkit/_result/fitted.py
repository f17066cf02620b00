"""Everything that a fit found, as plain data, and the tables made from it."""

from collections.abc import Hashable

import attrs
import numpy as np
import pandas as pd

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._selection.path import Point


@attrs.frozen(eq=False, kw_only=True)
class Fitted:
    """The outcome of `GraphEM.fit`. It refers to no plugin.

    Attributes
    ----------
    columns, names : list
        The names of the data's series and of the states. They differ only under a known H.
    model : StateSpaceModel
        In the data's own units. The series' means are its observation offset.
    scores : (N, N * p)
    noise : str
    noise_criteria : dict from str to float
    weight : float or None
    criterion : "bic" or "cv"
    path : list of Point
    loss_history : (n_iter + 1,)
    converged : bool
    message : str
    n_steps : list of int
        The length of each run.
    notes, warnings : list of str
    """

    columns: list[Hashable]
    names: list[Hashable]
    model: StateSpaceModel
    scores: Array
    noise: str
    noise_criteria: dict[str, float]
    weight: float | None
    criterion: str
    path: list[Point]
    loss_history: Array
    converged: bool
    message: str
    n_steps: list[int]
    notes: list[str]
    warnings: list[str]

    def edge_table(self, chosen: Array, **columns: Array) -> pd.DataFrame:
        """One row for each chosen entry of the transition, by falling score."""
        targets, places = np.nonzero(chosen)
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
