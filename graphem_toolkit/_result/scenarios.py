"""A forecast in which some series are set.

The plain forecast knows the baseline, the levels and the present volatility. A scenario adds the
mean departure that the hold causes from simulated futures of the run, and scales the variance as
the hold scales theirs. The error of that departure, from the fit, widens the interval. So a series
that the hold does not reach keeps its plain forecast exactly.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from graphem_core import InputError
from graphem_core._checks import Array, as_floats
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._common.names import positions
from graphem_toolkit._common.words import count
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics, Histories, Hold, covering
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.inferred import Inferred
from graphem_toolkit._result.nonlinear import final_state
from graphem_toolkit._result.prediction import Estimate, forecast_run, interval
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._result.system import matrix_root
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._runs.panel import Run


def held_values(fitted: Fitted, run: Run, hold: Any, n_steps: int, argument: str = "hold") -> Array:
    """Check the argument `hold`. Return (n_steps, N), with NaN for the series that are free."""
    if not isinstance(hold, Mapping | pd.DataFrame | pd.Series):
        raise InputError(
            f"hold is a {type(hold).__name__}; pass a dict from series to values, such as "
            f"{{{fitted.names[0]!r}: 2.0}}."
        )
    H, values = fitted.model.observation, np.full((n_steps, len(fitted.columns)), np.nan)
    for name, given in hold.items():
        if name in fitted.inputs.names:
            raise InputError(
                f"{argument} names the input {name!r}; give its values with the inputs."
            )
        if not np.array_equal(H, np.eye(len(fitted.columns), fitted.model.n_states)):
            raise InputError(
                f"{argument} sets a series, but this model sees its states only through an "
                "observation matrix; use effects or impulse_responses, which act on the states."
            )
        (j,) = positions(argument, [name], fitted.columns)
        course = as_floats(f"hold[{name!r}]", _by_time(name, given, run, n_steps))
        if course.shape not in ((), (1,), (n_steps,)) or not np.isfinite(course).all():
            what = count(course.size, "value") if np.isfinite(course).all() else "a gap or infinity"
            raise InputError(
                f"{argument} has {what} for {name!r}; pass one number, or one for each of "
                f"{count(n_steps, 'step')}."
            )
        values[:, j] = course
    return values


def _by_time(name: Hashable, given: Any, run: Run, n_steps: int) -> Any:
    """A Series with times like those of the run is matched by them, as the inputs are."""
    if not isinstance(given, pd.Series):
        return given
    return Inputs([name]).by_time(given.to_frame(name), run, n_steps, "hold").iloc[:, 0]


def scenario_run(
    fitted: Fitted,
    run: Run,
    held: Array,
    level: float,
    future: Array | None = None,
    *,
    in_levels: tuple[Smoother, Run] | None = None,
) -> Estimate:
    """As `forecast_run`, with the series set to their `held_values`.

    If the run holds the changes of every series, `in_levels` forecasts the series themselves.
    """
    smoother, (n_steps, N), K = Smoother.of(fitted), held.shape, len(run.values)
    names: Sequence[Hashable] = fitted.columns
    plain = forecast_run(*(in_levels or (smoother, run)), names, n_steps, level, future)
    if not (nodes := np.flatnonzero(~np.isnan(held[0])).tolist()):
        return plain
    if predictor := smoother.predictor(run, n_steps, future):
        found = predictor.posterior(run.values, run.times, n_steps)
        means, variances = found.means[:, K:].T, (found.signal + found.noise)[:, K:].T
        wanted = _on_fitted_scale(predictor.adjustments, held, means, names)
    else:
        means, _, upper = map(np.asarray, plain)
        variances, wanted = ((upper - means) / ndtri((1 + level) / 2)) ** 2, held
    (fits, which), inferred = fitted.along(run), Inferred.of(smoother, run)
    dynamics, answers = Dynamics.of(fits[which[-1]], differenced=in_levels is not None), []
    with dynamics.running():
        inputs = None if future is None else future - fitted.inputs.means
        around, scatter = _futures(dynamics, inferred, n_steps, inputs)
        departures = (wanted - means)[:, nodes, None] - scatter[:, nodes]
        holds = [
            (version, Hold(nodes, pushes, departures))
            for version in dynamics.versions
            for pushes in version.shocks.holding(nodes)
        ]
        for version, hold in holds:
            moments = _under(version, hold, around, scatter)
            # A rolling mean takes a change in by degrees, from a start without any.
            shifts, growth, doubts = (
                inferred.levels.averaged(np.pad(part, [(0, 0), (1, 0)]))[:, 1:].T
                for part in moments
            )
            mean, variance = means + shifts, variances * (1 + growth) + doubts
            dynamics.check(mean, variance)
            answers.append(
                predictor.undo(mean.T, variance.T, level)
                if predictor
                else interval(mean, np.sqrt(variance), level)
            )
    parts = np.where(np.isnan(held), covering(answers), held)
    if not isinstance(plain.mean, pd.DataFrame):
        return Estimate(*parts)
    course = (wanted - means + around.levels.mean(2)[:, :N] * dynamics.system.unit[:N]).T
    furthest = [
        np.abs(np.diff(course[j], dynamics.summed[j], prepend=np.zeros(dynamics.summed[j]))).max()
        for j in nodes
    ]
    notes = [
        *caveats.intervention(fitted),
        *caveats.either_direction(fitted, nodes),
        *caveats.extrapolated(fitted, nodes, np.array(furthest)),
        *caveats.suspected_noise(fitted),
    ]
    tables = [pd.DataFrame(part, plain.mean.index, plain.mean.columns) for part in parts]
    for table in tables:
        table.attrs["notes"] = notes
    return Estimate(*tables)


def _on_fitted_scale(
    done: Adjustments, held: Array, means: Array, names: Sequence[Hashable]
) -> Array:
    """The held values, transformed. An angle takes the turn that is nearest to its forecast."""
    if len(rolling := np.flatnonzero(done.rolling_means.widths * ~np.isnan(held[0]))):
        raise InputError(
            f"The series {names[rolling[0]]!r} is recorded as a rolling mean, so it cannot be "
            "held at a value in each step; use effects, or fit with its transform off."
        )
    return done.angles.nearest(done.transform.forward(held.T, names), means.T).T


def _futures(
    dynamics: Dynamics, found: Inferred, n_steps: int, inputs: Array | None
) -> tuple[Histories, Array]:
    """Seeded futures of a run, and how their series scatter round the mean, (n_steps, N, S)."""
    system, L, N = dynamics.system, dynamics.n_lags, len(dynamics.centre)
    rng, S = np.random.default_rng(0), dynamics.n_paths(n_steps)
    mean, covariance = final_state(found.states)
    draws = rng.standard_normal((len(mean), S))
    ends = mean[:, None] + matrix_root(covariance) @ draws
    ends = ends.reshape(-1, found.states.means.shape[1], S)[:L]
    before = [(L, 0), (0, 0)]
    past = np.repeat(np.pad(found.nodes, before)[-L:, :, None], S, 2)
    past[L - len(ends) :, system.states] = ends[::-1, found.own]
    readings = np.pad(found.readings, before, constant_values=np.nan)[-L:]
    around = dynamics.simulate(past / system.unit[:, None], n_steps, rng, readings, inputs)
    # A level goes on from where it may be now. That of a sum takes up the measurement noise.
    summed = dynamics.summed[:N, None] > 0
    steps = found.levels.steps[:, None] + summed * np.diagonal(dynamics.noise)[:, None]
    levels = ends[0, :N] - ends[0, found.own[:N]] * ~summed
    levels = levels + np.cumsum(np.sqrt(steps) * rng.standard_normal((n_steps, N, S)), 0)
    series = levels + around.levels[:, :N] * system.unit[:N, None]
    return around, series - series.mean(2, keepdims=True)


def _under(dynamics: Dynamics, hold: Hold, around: Histories, scatter: Array) -> Array:
    """(3, N, n_steps). The shift of each mean, the growth of its variance, and the shift's own."""
    N, rows = scatter.shape[1], []
    noise = np.diagonal(dynamics.noise) * (dynamics.summed[:N] == 0)
    steps = dynamics.follow(len(scatter), (), around, hold)
    for free, (paths, deviations) in zip(scatter, steps, strict=True):
        factors = (np.var(free + paths[:N], 1) + noise) / (np.var(free, 1) + noise)
        rows.append([paths[:N].mean(1), factors - 1, deviations[:N] ** 2])
    return np.stack(rows, 2)
