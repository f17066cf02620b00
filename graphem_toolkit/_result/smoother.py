"""A fitted model together with the E-step that may speak for it."""

from collections.abc import Hashable, Sequence
from typing import Self

import attrs
import numpy as np

from graphem_core import EStep, InputError, StateEstimates, StateSpaceModel, create, e_step, smooth
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.predicting import Predictor
from graphem_toolkit._adjustments.standardising import rescaled
from graphem_toolkit._common.plugins import is_lost
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Run
from graphem_toolkit._selection import with_history

# The parts of a model that can vary with time, and their axes when they do not.
_AXES = {
    "observation": 2,
    "observation_covariance": 2,
    "observation_offset": 1,
    "transition_offset": 1,
}


@attrs.frozen(eq=False)
class Smoother:
    """Infers states and likelihoods in the data's own units.

    An approximate E-step stands for another law than the Gaussian one, so it is always the one
    that is asked. With `scales` it sees the series standardised, as it did in the fit.
    """

    model: StateSpaceModel
    estep: EStep | str = "auto"
    scales: Array | None = None
    inputs: Inputs = attrs.Factory(Inputs)
    adjustments: Adjustments | None = None
    names: Sequence[Hashable] = ()

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The smoother of a fit. After an exact E-step it needs no plugin."""
        done = fitted.adjustments
        exact = cls(fitted.model, inputs=fitted.inputs, adjustments=done, names=fitted.columns)
        if not fitted.approximate:
            return exact
        choice = fitted.settings.estep
        if is_lost("estep", choice) or not (estep := create("estep", choice)).approximate:
            raise InputError(
                f"The model was fitted with an approximate E-step, which no other can stand in "
                f"for, and estep {choice!r} does not give it here; install its plugin, or pass it "
                "again with set_params(estep=...)."
            )
        return attrs.evolve(exact, estep=estep, scales=None if fitted.known else fitted.scales)

    def driven(self, run: Run, future: Array | None = None) -> StateSpaceModel:
        """The model of one run and of any steps ahead, with the inputs' effects as its offset."""
        model, means = self.model, self.inputs.means
        if not self.inputs.names:
            return model
        assert run.inputs is not None
        u = run.inputs if future is None else np.vstack([run.inputs, future])
        # The model's own offset only takes the inputs' means away.
        effects = with_history(u - means, model.n_lags) @ model.transition_input.T
        return model.replace(
            transition_offset=effects,
            transition_input=model.transition_input[:, :0],
            observation_input=model.observation_input[:, :0],
        )

    def predictor(self, run: Run, future: Array | None = None) -> Predictor | None:
        """What answers for a run if the series were adjusted."""
        if self.adjustments is None:
            return None
        if self.scales is not None and self.adjustments.levels.differenced.any():
            raise InputError(
                "The model was fitted with an approximate E-step, so its changes cannot be added "
                "up; take the changes beforehand, and fit again."
            )
        return Predictor(self.adjustments, self.driven(run, future), self.names, self._states)

    def states(self, run: Run) -> StateEstimates:
        """Smooth one run. If it is adjusted, only the residuals and hidden drivers are its own."""
        if predictor := self.predictor(run):
            return predictor.states(run.values, run.times)
        return self._states(self.driven(run), run.values)

    def log_likelihood(self, runs: Sequence[Run]) -> tuple[float, int]:
        """That of all the runs, and the number of values that it covers."""
        values = [run.values for run in runs]
        if self.adjustments is None and not self.inputs.names:
            return self._log_likelihood(values), sum(int(np.sum(~np.isnan(y))) for y in values)
        parts = [
            predictor.log_likelihood(run.values, run.times)
            if (predictor := self.predictor(run))
            else (self.states(run).log_likelihood, int(np.sum(~np.isnan(run.values))))
            for run in runs
        ]
        return float(sum(total for total, _ in parts)), sum(n for _, n in parts)

    def _log_likelihood(self, runs: Sequence[Array]) -> float:
        if (scales := self.scales) is None:
            return float(e_step(self.model, runs, self.estep, n_jobs=1).log_likelihood)
        stats = e_step(*_standardised(self.model, scales, runs), self.estep, n_jobs=1)
        return float(stats.log_likelihood - stats.n_observed @ np.log(scales))

    def _states(self, model: StateSpaceModel, y: Array) -> StateEstimates:
        """The run may be shorter than a model that varies with time."""
        if (scales := self.scales) is None:
            return self._smooth(_first_steps(model, len(y)), y)
        model, (y,) = _standardised(model, scales, [y])
        found = self._smooth(model, y)
        states = np.r_[scales, np.ones(model.n_states - len(scales))]
        stacked = np.tile(states, model.n_lags)
        factors = {
            "means": states,
            "variances": states**2,
            "final_mean": stacked,
            "final_covariance": np.outer(stacked, stacked),
        }
        parts = {name: getattr(found, name) for name in factors}
        return attrs.evolve(
            found,
            **{name: part * factors[name] for name, part in parts.items() if part is not None},
            log_likelihood=found.log_likelihood - np.sum(~np.isnan(y) * np.log(scales)),
        )

    def _smooth(self, model: StateSpaceModel, y: Array) -> StateEstimates:
        states: StateEstimates = smooth(model, y, estep=self.estep, covariances=False)
        return states


def _standardised(
    model: StateSpaceModel, scales: Array, runs: Sequence[Array]
) -> tuple[StateSpaceModel, list[Array]]:
    mean = model.observation_offset
    return rescaled(model, 1 / scales, 0 * mean), [(y - mean) / scales for y in runs]


def _first_steps(model: StateSpaceModel, n_steps: int) -> StateSpaceModel:
    if model.n_steps in (None, n_steps):
        return model
    parts = {name: getattr(model, name) for name in _AXES}
    return model.replace(**{k: part[:n_steps] for k, part in parts.items() if part.ndim > _AXES[k]})
