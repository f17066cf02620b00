"""A fitted model together with the E-step that may speak for it."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from graphem_core import EStep, InputError, StateEstimates, StateSpaceModel, create, e_step, smooth
from graphem_core._checks import Array
from graphem_toolkit._adjustments.standardising import rescaled
from graphem_toolkit._common.plugins import is_lost
from graphem_toolkit._result.fitted import Fitted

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

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The smoother of a fit. After an exact E-step it needs no plugin."""
        if not fitted.approximate:
            return cls(fitted.model)
        choice = fitted.settings.estep
        if is_lost("estep", choice) or not (estep := create("estep", choice)).approximate:
            raise InputError(
                f"The model was fitted with an approximate E-step, which no other can stand in "
                f"for, and estep {choice!r} does not give it here; install its plugin, or pass it "
                "again with set_params(estep=...)."
            )
        return cls(fitted.model, estep, None if fitted.known else fitted.scales)

    def states(self, y: Array) -> StateEstimates:
        """Smooth one run, which may be shorter than a model that varies with time."""
        if (scales := self.scales) is None:
            return self._smooth(_first_steps(self.model, len(y)), y)
        model, (y,) = self._standardised(scales, [y])
        found = self._smooth(model, y)
        stacked = np.tile(scales, model.n_lags)
        factors = {
            "means": scales,
            "variances": scales**2,
            "final_mean": stacked,
            "final_covariance": np.outer(stacked, stacked),
        }
        parts = {name: getattr(found, name) for name in factors}
        return attrs.evolve(
            found,
            **{name: part * factors[name] for name, part in parts.items() if part is not None},
            log_likelihood=found.log_likelihood - np.sum(~np.isnan(y) * np.log(scales)),
        )

    def log_likelihood(self, runs: Sequence[Array]) -> float:
        """That of all the runs."""
        if (scales := self.scales) is None:
            return e_step(self.model, runs, self.estep, n_jobs=1).log_likelihood
        stats = e_step(*self._standardised(scales, runs), self.estep, n_jobs=1)
        return float(stats.log_likelihood - stats.n_observed @ np.log(scales))

    def _smooth(self, model: StateSpaceModel, y: Array) -> StateEstimates:
        states: StateEstimates = smooth(model, y, estep=self.estep, covariances=False)
        return states

    def _standardised(
        self, scales: Array, runs: Sequence[Array]
    ) -> tuple[StateSpaceModel, list[Array]]:
        mean = self.model.observation_offset
        return rescaled(self.model, 1 / scales, 0 * mean), [(y - mean) / scales for y in runs]


def _first_steps(model: StateSpaceModel, n_steps: int) -> StateSpaceModel:
    if model.n_steps in (None, n_steps):
        return model
    parts = {name: getattr(model, name) for name in _AXES}
    return model.replace(**{k: part[:n_steps] for k, part in parts.items() if part.ndim > _AXES[k]})
