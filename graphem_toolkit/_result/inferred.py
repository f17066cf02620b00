"""What one run says of the nodes behind it, on the scale of the fit's equations."""

import operator
from typing import NamedTuple, Self

import numpy as np

from graphem_core import StateEstimates
from graphem_core._checks import Array
from graphem_toolkit._adjustments.levels import Levels
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Run
from graphem_toolkit._selection.whittle import Indices


class Inferred(NamedTuple):
    """The smoothing of a run of K steps, with its m columns.

    Attributes
    ----------
    nodes : (K, M)
        The expected series, inputs and hidden drivers, each less its mean and its baseline.
    readings : (K, m)
        The columns as the equations read them: adjusted, and with NaN for gaps and outliers.
    values, signal : (K, m)
        The same on the transformed scale alone, and their expectations without measurement noise.
    states : StateEstimates
        Those of a model whose first states are the series with their levels.
    own : (n_states,)
        Where the states of the fitted model are among those.
    levels : Levels
        How each column's level moves, and whether it is seen only as a rolling mean.
    """

    nodes: Array
    readings: Array
    values: Array
    signal: Array
    states: StateEstimates
    own: Indices
    levels: Levels

    @classmethod
    def of(cls, smoother: Smoother, run: Run) -> Self:
        """Smooth each row under its own context. The `states` are under that of the last."""
        last = cls._of(smoother, run)
        contexts = smoother.varying and smoother.varying.contexts
        if not contexts or len(contexts.along(run)[0]) == 1:
            return last
        by_row = operator.attrgetter("nodes", "signal")
        nodes, signal = smoother.stitched(run, lambda own: by_row(cls._of(own, run)))
        return last._replace(nodes=nodes, signal=signal)

    @classmethod
    def _of(cls, smoother: Smoother, run: Run) -> Self:
        model, (K, m) = smoother.model, run.values.shape
        if predictor := smoother.predictor(run):
            found = predictor.posterior(run.values, run.times, 0)
            states, own, levels = found.states, found.own, found.levels
            values, signal = found.values.T, found.means.T
            readings = predictor.as_fitted(run.values, run.times)
        else:
            states, own, levels = smoother.states(run), np.arange(model.n_states), Levels.fixed(m)
            H = model.observation.reshape(-1, m, model.n_states)[:K]
            offsets = model.observation_offset.reshape(-1, m)[:K]
            signal = np.vecdot(H, states.means[:, None]) + offsets
            readings = values = run.values
        nodes = states.means[:, own]
        if run.inputs is not None:
            nodes = np.hstack([nodes[:, :m], run.inputs - smoother.inputs.means, nodes[:, m:]])
        return cls(nodes, readings, values, signal, states, own, levels)
