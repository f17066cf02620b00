"""Giving every series mean 0 and variance 1, and the way back."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from graphem_core import InputError, StateSpaceModel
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
    def find(cls, panel: Panel, aside: dict[int, str] | None = None) -> Self:
        """Measure the series, and find those that can have no edges, beyond any set `aside`."""
        mean, scale = screening.moments(panel)
        aside = screening.faults(panel, aside)
        if len(aside) == len(panel.names):
            raise InputError(f"data has no usable series: column {panel.names[0]!r} {aside[0]}.")
        return cls(mean, scale, aside)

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


def rescaled(model: StateSpaceModel, scale: Array, mean: Array) -> StateSpaceModel:
    """The model of `scale` times the series of a learned model, now centred on `mean`.

    The series are its first states. Any others keep their units.
    """
    states = np.r_[scale, np.ones(model.n_states - len(scale))]
    stacked = np.tile(states, model.n_lags)
    return StateSpaceModel(
        transition=model.transition * (states[:, None] / stacked),
        transition_covariance=model.transition_covariance * np.outer(states, states),
        transition_offset=model.transition_offset * states,
        transition_input=model.transition_input * states[:, None],
        observation=model.observation,
        observation_covariance=model.observation_covariance * np.outer(scale, scale),
        observation_offset=mean,
        initial_mean=model.initial_mean * stacked,
        initial_covariance=model.initial_covariance * np.outer(stacked, stacked),
    )
