"""Giving every series mean 0 and variance 1, and the way back."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._runs import screening
from graphem_toolkit._runs.panel import Panel


@attrs.frozen(eq=False)
class Standardising:
    """The fits see (data - mean) / scale, with gaps for the columns that are set `aside`.

    `aside` gives the reason for each such column, by its position.
    """

    mean: Array
    scale: Array
    aside: dict[int, str] = attrs.Factory(dict)

    @classmethod
    def find(cls, panel: Panel) -> Self:
        """Measure the series, and find those that can have no edges."""
        mean, scale = screening.moments(panel)
        return cls(mean, scale, screening.unusable(panel, (np.vstack(panel.values) - mean) / scale))

    def apply(self, runs: Sequence[Array]) -> list[Array]:
        """The runs as the fits see them."""
        standardised: list[Array] = [(run - self.mean) / self.scale for run in runs]
        for run in standardised:
            run[:, list(self.aside)] = np.nan
        return standardised

    def undo(self, model: StateSpaceModel) -> StateSpaceModel:
        """A model of the fits in the data's own units. A column set aside is white noise."""
        aside = list(self.aside)
        Q, R = model.transition_covariance.copy(), model.observation_covariance.copy()
        Q[aside, aside], R[aside, aside] = 1, 0
        whole = model.replace(transition_covariance=Q, observation_covariance=R)
        return rescaled(whole, self.scale, self.mean)

    def describe(self, names: Sequence[object]) -> list[str]:
        """A sentence for each column that is set aside."""
        return [f"Column {names[j]!r} {why}, so it gets no edges." for j, why in self.aside.items()]


def weight_units(scale: Array, lags: int) -> Array:
    """What a transition is multiplied by when each series is multiplied by its `scale`."""
    return np.asarray(scale[:, None] / np.tile(scale, lags))


def rescaled(model: StateSpaceModel, scale: Array, mean: Array) -> StateSpaceModel:
    """The model of `scale` times the series of a learned model, now centred on `mean`."""
    variances, stacked = np.outer(scale, scale), np.tile(scale, model.n_lags)
    return StateSpaceModel(
        transition=model.transition * weight_units(scale, model.n_lags),
        transition_covariance=model.transition_covariance * variances,
        observation_covariance=model.observation_covariance * variances,
        observation_offset=mean,
        initial_covariance=model.initial_covariance * np.outer(stacked, stacked),
    )
