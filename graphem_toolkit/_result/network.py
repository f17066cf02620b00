"""A fit's graph as one table, free of units, which the terminal, the page and the plots read."""

import functools
from typing import Self

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._result.fitted import CLEAR, Fitted
from graphem_toolkit._selection.whittle import Indices
from graphem_toolkit._terms.fitted import LINEAR, PLACE

PAIR = ["source", "target"]


@attrs.frozen(eq=False)
class Network:
    """The M nodes are the N series, and then the inputs and the hidden drivers.

    Attributes
    ----------
    fitted : Fitted
    kinds : (M,)
        For each node "series", "input" or "hidden".
    rows : DataFrame
        The `slopes` of the fit's terms, strongest first, with the `kind` of their source. `form`
        names all the nonlinear terms at a row's place, and `form_z` is their largest z. `strength`
        is weight * sd(source) / sd(target). An edge with such a form has no sign, and its strength
        is the root mean square of all its terms over sd(target).
    """

    fitted: Fitted
    kinds: Array
    rows: pd.DataFrame

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The network that a fit found."""
        sizes = [len(part) for part in (fitted.names, fitted.inputs.names, fitted.drivers)]
        kinds = np.repeat(["series", "input", "hidden"], sizes)
        scales = fitted.node_scales
        forms = fitted.terms.bends.groupby(PLACE).agg(
            form=("form", lambda names: " + ".join(dict.fromkeys(names))),
            form_z=("z", "max"),
            size=("weight", np.linalg.norm),
        )
        rows = fitted.terms.slopes.drop(columns="form").join(forms, on=PLACE)
        slopes = rows["weight"] * scales[rows["source"]]
        rows = rows.fillna({"form": LINEAR, "form_z": 0.0}).assign(
            strength=np.hypot(slopes, rows["size"]).fillna(slopes) / scales[rows["target"]],
            kind=kinds[rows["source"]],
        )
        return cls(
            fitted, kinds, rows.sort_values("strength", key=abs, ascending=False, kind="stable")
        )

    @functools.cached_property
    def between(self) -> pd.DataFrame:
        """The rows that join different series. A link without direction has one each way."""
        rows = self.rows
        return rows[(rows["kind"] == "series") & (rows["source"] != rows["target"])]

    @functools.cached_property
    def edges(self) -> pd.DataFrame:
        """The same, with a link without direction only from its earlier column.

        It has the greater probability of its two ways.
        """
        rows, chances = self.between, self.fitted.terms.probabilities
        rows = rows[rows["directed"] | (rows["source"] < rows["target"])]
        if chances is None:
            return rows
        greater = np.maximum(chances, chances.T)[rows["target"], rows["source"]]
        return rows.assign(probability=rows["probability"].where(rows["directed"], greater))

    @functools.cached_property
    def effects(self) -> pd.DataFrame:
        """The effects of the other nodes that chance does not explain, at their strongest lags."""
        rows = self.rows[self.rows["kind"] != "series"]
        # A driver's main loadings define it, though its lags may leave each with a small z.
        main = (rows["kind"] == "hidden") & among_strongest(rows, ["source"])
        return rows[main | (rows["z"].abs() > CLEAR)].drop_duplicates(PAIR)

    def ranking(self) -> Indices:
        """The series, by falling strength in and out."""
        return np.argsort(-self._total("source") - self._total("target"), kind="stable")

    def shocks(self, most: int) -> Indices:
        """The series with most strength going out, strongest first, if they have any."""
        sizes = self._total("source")
        return np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))]

    def _total(self, end: str) -> Array:
        sizes, N = self.between["strength"].abs(), len(self.fitted.names)
        return np.asarray(np.bincount(self.between[end], sizes, N), float)


def among_strongest(rows: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Which rows have at least half the strength of the strongest with the same `keys`."""
    sizes = rows["strength"].abs()
    return sizes >= sizes.groupby([rows[key] for key in keys]).transform("max") / 2
