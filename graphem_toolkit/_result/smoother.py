"""A fitted model together with the E-step that may speak for it."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import EStep, InputError, StateEstimates, StateSpaceModel, create, smooth
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.predicting import Predictor
from graphem_toolkit._adjustments.standardising import rescaled
from graphem_toolkit._common.plugins import is_lost
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.nonlinear import NonlinearPart, Smooth
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Run
from graphem_toolkit._selection import with_history
from graphem_toolkit._terms.table import Indices

# A likelihood takes two passes for each stretch of one context. A run that switches more often than
# this gets one pass, in which every row has its own weights but the noise of the last row.
_MOST_SWITCHES = 50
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

    A fit whose graph differs between contexts is kept as `varying`. Each run is then followed under
    the model of its last row's context, and what the other rows' weights add is a known input.
    """

    model: StateSpaceModel
    estep: EStep | str = "auto"
    scales: Array | None = None
    inputs: Inputs = attrs.Factory(Inputs)
    adjustments: Adjustments | None = None
    names: Sequence[Hashable] = ()
    nonlinear: NonlinearPart | None = None
    varying: Fitted | None = None
    departures: tuple[Array, Indices] | None = None  # of each context's transition; the rows' own

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The smoother of a fit. It needs the plugins of its terms and of an approximate E-step."""
        exact = cls(
            fitted.model,
            inputs=fitted.inputs,
            adjustments=fitted.adjustments,
            names=fitted.columns,
            nonlinear=NonlinearPart.of(fitted),
            varying=fitted if fitted.varies else None,
        )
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

    def stitched(self, run: Run, estimate: Callable[[Self], Any]) -> Any:
        """Take each row of an estimate from the smoother of that row's own context.

        The estimate is an array with a row for each step, `StateEstimates`, or a tuple of those.
        """
        if self.varying is None:
            return estimate(self)
        smoothers, which = self._along(run)
        return by_row([estimate(each) for each in smoothers], which)

    def _along(self, run: Run) -> tuple[list[Self], Indices]:
        """A smoother for each context that a run is in, and the context of each row."""
        assert self.varying
        fits, which = self.varying.along(run)
        weights = np.array(
            [np.c_[fit.model.transition, self.inputs.own_offset(fit.model)] for fit in fits]
        )
        return [
            attrs.evolve(
                self,
                model=fit.model,
                nonlinear=NonlinearPart.of(fit),
                varying=None,
                departures=(weights - own, which) if len(fits) > 1 else None,
            )
            for fit, own in zip(fits, weights, strict=True)
        ], which

    def driven(
        self, run: Run, n_ahead: int = 0, future: Array | None = None, *, as_fitted: bool = False
    ) -> tuple[StateSpaceModel, Array]:
        """The linear model of one run and of any steps ahead, with all else as its offset.

        Also return what nonlinear terms add to the variances of the values that are missing.
        `future` holds the inputs ahead. With `as_fitted` a gap in a source adds nothing, so that no
        row depends on later ones.
        """
        if self.varying:
            smoothers, which = self._along(run)
            return smoothers[int(which[-1])].driven(run, n_ahead, future, as_fitted=as_fitted)
        model = self._with_inputs(run, future)
        variances: Array = np.zeros((len(run.values) + n_ahead, model.n_obs))
        if self.nonlinear is None and self.departures is None:
            return model, variances
        y, summed = run.values, np.zeros(model.n_obs, bool)
        if done := self.adjustments:
            linear = Predictor(done, self._with_inputs(run, None), self.names, self._states)
            y, summed = linear.as_fitted(y, run.times), done.differencing.series
        if self.departures:
            model = _with_departures(model, y, n_ahead, *self.departures)
        if self.nonlinear is None:
            return model, variances
        if as_fitted:
            pushes = self.nonlinear.observed(y)
        else:
            y = np.pad(y, [(0, n_ahead), (0, 0)], constant_values=np.nan)
            pushes, variances = self.nonlinear.expected(model, y, self._states, summed)
        return model.replace(transition_offset=model.transition_offset + pushes), variances

    def _with_inputs(self, run: Run, future: Array | None) -> StateSpaceModel:
        model, means = self.model, self.inputs.means
        if not self.inputs.names:
            return model
        assert run.inputs is not None
        u = run.inputs if future is None else np.vstack([run.inputs, future])
        effects = with_history(u - means, model.n_lags) @ model.transition_input.T
        return model.replace(
            transition_offset=effects + self.inputs.own_offset(model),
            transition_input=model.transition_input[:, :0],
            observation_input=model.observation_input[:, :0],
        )

    def predictor(
        self, run: Run, n_ahead: int = 0, future: Array | None = None, *, as_fitted: bool = False
    ) -> Predictor | None:
        """What answers for a run if the series were adjusted."""
        if self.adjustments is None:
            return None
        if self.scales is not None and self.adjustments.differencing.series.any():
            raise InputError(
                "The model was fitted with an approximate E-step, so its changes cannot be added "
                "up; take the changes beforehand, and fit again."
            )
        model, variances = self.driven(run, n_ahead, future, as_fitted=as_fitted)
        states = functools.partial(self._widened, variances)
        return Predictor(self.adjustments, model, self.names, states)

    def states(self, run: Run) -> StateEstimates:
        """Smooth one run of a model that needs no `predictor`."""
        model, variances = self.driven(run)
        return self._widened(variances, model, run.values)

    def log_likelihood(self, run: Run) -> tuple[float, int]:
        """That of one run, and the number of values that it covers."""
        if self.varying:
            smoothers, which = self._along(run)
            if 0 < np.count_nonzero(np.diff(which)) <= _MOST_SWITCHES:
                return _by_stretches(smoothers, which, run)
            return smoothers[int(which[-1])].log_likelihood(run)
        if predictor := self.predictor(run, as_fitted=True):
            return predictor.log_likelihood(run.values, run.times)
        states = self._states(self.driven(run, as_fitted=True)[0], run.values)
        return states.log_likelihood, int(np.sum(~np.isnan(run.values)))

    def _widened(self, extra: Array, model: StateSpaceModel, y: Array) -> StateEstimates:
        states = self._states(model, y)
        if not extra.any():
            return states
        variances = states.variances.copy()
        variances[:, : y.shape[1]] += extra * np.isnan(y)
        return attrs.evolve(states, variances=np.maximum(variances, 0))

    def _states(self, model: StateSpaceModel, y: Array) -> StateEstimates:
        """The run may be shorter than a model that varies with time."""
        ask: Smooth = functools.partial(smooth, estep=self.estep, covariances=False)
        if (scales := self.scales) is None:
            return ask(_first_steps(model, len(y)), y)
        mean = model.observation_offset
        found = ask(rescaled(model, 1 / scales, 0 * mean), (y - mean) / scales)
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


def _by_stretches(smoothers: list[Smoother], which: Indices, run: Run) -> tuple[float, int]:
    """Each stretch of one context adds its likelihood given the rows before, with its own noise."""
    rows, total = np.arange(len(which))[:, None], np.zeros(2)
    for start, stop in itertools.pairwise(
        [*np.flatnonzero(np.diff(which, prepend=-1)), len(which)]
    ):
        for end, sign in ((stop, 1), (start, -1)):
            if not np.isnan(values := np.where(rows < end, run.values, np.nan)).all():
                part = smoothers[which[start]].log_likelihood(attrs.evolve(run, values=values))
                total += sign * np.array(part)
    return float(total[0]), int(total[1])


def _with_departures(
    model: StateSpaceModel, y: Array, n_ahead: int, departures: Array, which: Indices
) -> StateSpaceModel:
    """Add to the offset each row's own weights less the model's, times the last readings."""
    readings = np.nan_to_num(y - model.observation_offset)
    readings = np.pad(readings, [(0, 0), (0, model.n_states - model.n_obs)])
    past = np.c_[with_history(readings, model.n_lags)[:, model.n_states :], np.ones(len(y))]
    pushes = np.zeros((len(y) + n_ahead, model.n_states))
    for c, departure in enumerate(departures):
        pushes[: len(y)][which == c] = past[which == c] @ departure.T
    return model.replace(transition_offset=model.transition_offset + pushes)


def by_row(parts: Sequence[Any], which: Indices) -> Any:
    """Take row k from ``parts[which[k]]``."""
    last = parts[which[-1]]
    if isinstance(last, tuple):
        return tuple(by_row(each, which) for each in zip(*parts, strict=True))
    if isinstance(last, StateEstimates):
        names = ("means", "variances", "residuals")
        return attrs.evolve(
            last, **{k: by_row([getattr(p, k) for p in parts], which) for k in names}
        )
    return None if last is None else np.array(parts)[which, np.arange(len(which))]


def _first_steps(model: StateSpaceModel, n_steps: int) -> StateSpaceModel:
    if model.n_steps in (None, n_steps):
        return model
    parts = {name: getattr(model, name) for name in _AXES}
    return model.replace(**{k: part[:n_steps] for k, part in parts.items() if part.ndim > _AXES[k]})
