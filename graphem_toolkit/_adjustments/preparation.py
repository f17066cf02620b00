"""Differencing and removing the seasons before a fit, and the way back."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.levels import Levels
from graphem_toolkit._reading import Integers


@attrs.frozen(eq=False)
class Preparation:
    """What is done to a table before the model sees it.

    Changes are taken first, because the monthly means of a trending series hold part of its trend.

    Attributes
    ----------
    difference : bool
        Whether each row is replaced by its change from the row before.
    month_means : (12, n_series) or None
        What is then subtracted, January first.
    """

    difference: bool = False
    month_means: Array | None = None

    @classmethod
    def learn(cls, runs: list[pd.DataFrame], *, difference: bool, deseason: bool) -> Self:
        """Find the monthly means. Where a month has no value, the series' mean stands in."""
        if not deseason:
            return cls(difference)
        runs = [cls(difference).apply(run) for run in runs]
        months = np.concatenate([_months(run.index) for run in runs])
        occasions = pd.Series(np.concatenate([np.unique(_occasions(run.index)) for run in runs]))
        years = (occasions % 12).value_counts()
        if len(years) < 2 or years.median() < 2:
            raise InputError(
                "--deseason needs at least two years of data, with several steps in a year; "
                "leave it out."
            )
        table = pd.concat(runs, ignore_index=True)
        means = table.groupby(months).mean().reindex(range(12)).fillna(table.mean())
        return cls(difference, means.to_numpy())

    @property
    def description(self) -> str:
        """What the model was fitted to. It is empty if that is the series themselves."""
        what = "the changes from one step to the next" if self.difference else "the series"
        if self.month_means is not None:
            return f"{what}, less each calendar month's mean"
        return what if self.difference else ""

    def apply(self, run: pd.DataFrame) -> pd.DataFrame:
        """What the model sees. Differencing costs the first row."""
        if self.difference and len(run) < 2:
            raise InputError("A run has one row, but --difference needs two; remove that run.")
        prepared = run.diff().iloc[1:] if self.difference else run
        prepared = prepared - self.seasons(prepared.index)
        prepared.attrs = run.attrs
        return prepared

    def rows(self, rows: Integers) -> Integers:
        """Where these rows of a run are after `apply`."""
        return rows[rows > 0] - 1 if self.difference else rows

    def seasons(self, index: pd.Index) -> Array:
        """What is subtracted at these times, (K, n_series), or else a (K, 1) column of zeros."""
        if self.month_means is None:
            return np.zeros((len(index), 1))
        return np.asarray(self.month_means[_months(index)])

    def baseline(self, index: pd.Index) -> Array:
        """The seasons' part of the series themselves. The rest follows `level_model`."""
        return np.cumsum(self.seasons(index), axis=0) if self.difference else self.seasons(index)

    def level_model(self, model: StateSpaceModel, run: pd.DataFrame) -> StateSpaceModel:
        """The model of the series themselves, from that of their changes."""
        if not self.difference:
            return model
        if model.n_steps is not None:
            raise InputError(
                "The model varies with time, so its changes cannot be added up; take the changes "
                "beforehand, and fit without --difference."
            )
        levels = Levels.fixed(model.n_obs)
        levels.summed[:] = levels.unknown[:] = True
        return levels.added_to(model, run.to_numpy(float).T, list(run.columns))


def _occasions(index: pd.Index) -> Integers:
    """Each time's month, counted from January of the year 0."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(
            "--deseason needs dates, or a year with a month or a quarter, at regular steps; name "
            "their columns with --time."
        )
    return np.asarray(12 * index.year + index.month - 1)


def _months(index: pd.Index) -> Integers:
    return _occasions(index) % 12
