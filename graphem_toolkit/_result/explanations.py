"""Where a series' departures began: the historical decomposition of Burbidge and Harrison (1985).

The smoothed nodes give the expected shock of each equation at each step. The shocks of one node,
run through the system alone, give its part in every series. What a curve or a product adds is
split among its sources by their Shapley values, and that of a source among the source's own parts
in proportion. So the parts add up in a nonlinear system too.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._adjustments.outliers import Outliers
from graphem_toolkit._common.names import position
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics, Paths
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.inferred import Inferred
from graphem_toolkit._result.shares import check_bound
from graphem_toolkit._result.shocks import Causes
from graphem_toolkit._result.smoother import Smoother, by_row
from graphem_toolkit._runs.panel import Run


@attrs.frozen(eq=False)
class History:
    """One run, as the work of its shocks.

    Attributes
    ----------
    dynamics : Dynamics
    causes : Causes
    shocks : (K, B)
        The expected size of each cause. What the first rows hold came before the data.
    noise : (K, N)
        The measurement noise in the readings that nonlinear terms take.
    secants : list of (row of terms, source, (K,))
        What a term adds for each unit by which that source's reading departs from its mean.
    """

    dynamics: Dynamics
    causes: Causes
    shocks: Array
    noise: Array
    secants: list[tuple[Any, int, Array]]

    @classmethod
    def of(cls, fitted: Fitted, dynamics: Dynamics, causes: Causes, found: Inferred) -> "History":
        """Find the shocks behind a smoothed run."""
        unit, N, (K, _) = dynamics.system.unit, len(fitted.names), found.nodes.shape
        x, noise, secants = found.nodes / unit, np.zeros((K, N)), []
        shocks = x - x @ dynamics.system.weights[:, 0].T
        for lag, weights in dynamics.lagged.items():
            shocks[lag:] -= x[:-lag] @ weights.T
        if fitted.known:
            shocks -= np.atleast_2d(fitted.model.transition_offset)[:K] / unit
        else:
            noise = np.nan_to_num(found.readings - dynamics.centre - found.nodes[:, :N])
        readings = dynamics.centre + found.nodes[:, :N] + noise
        for row in dynamics.curves:
            shocks[row.lag :, row.target] -= row.curve.of(readings)[: -row.lag] / unit[row.target]
            for j in row.curve.feature.sources:
                slopes = _secant(row.curve, j, readings, dynamics.centre)
                secants.append((row, j, slopes * unit[j] / unit[row.target]))
        shocks[: fitted.model.n_lags, dynamics.system.states] = 0
        return cls(dynamics, causes, shocks @ causes.surprises.T, noise / unit[:N], secants)

    def parts(self, first: int = 0) -> Iterator[Array]:
        """Yield (M, B + 1) for each step from `first`: the causes' parts, and then the noise's.

        The last is only what the noise has moved through nonlinear terms.
        """
        pushes = np.pad(self.causes.pushes, [(0, 0), (0, 1)])
        paths, unit = Paths(self.dynamics, pushes.shape[1]), self.dynamics.system.unit
        for k, sizes in enumerate(np.pad(self.shocks[first:], [(0, 0), (0, 1)]), first):
            push = pushes * sizes
            for row, j, slopes in self.secants:
                if row.lag <= len(paths.past):
                    push[row.target] += slopes[k - row.lag] * paths.past[row.lag - 1][j]
                    push[row.target, -1] += slopes[k - row.lag] * self.noise[k - row.lag, j]
            paths.advance(push)
            yield paths.levels * unit[:, None]


def _secant(curve: Any, j: int, readings: Array, centre: Array) -> Array:
    """(K,). A source's Shapley value in a term, over the source's departure from its mean."""
    own, departures = np.arange(len(centre)) == j, readings[:, j] - centre[j]
    last = curve.of(readings) - curve.of(np.where(own, centre, readings))
    first = curve.of(np.where(own, readings, centre)) - curve.of(centre[None])
    return np.asarray((first + last) / 2 / np.where(departures == 0, 1, departures))


def explain(
    fitted: Fitted, runs: Sequence[Run], series: Hashable, bound: str | None = None
) -> tuple[list[pd.DataFrame], list[str]]:
    """For each run a table with its own rows and a column for each cause; and the notes."""
    j, bound = position("series", series, fitted.columns), check_bound(bound)
    found = [explain_run(fitted, run, j) for run in runs]
    names = cause_names(fitted)
    tables = []
    for run, parts in zip(runs, found, strict=True):
        tables.append(pd.DataFrame(run.label(parts[bound], names), columns=names))
        tables[-1].iloc[:, -1] += _within_steps(fitted, run, j)
    notes = [
        f"Each row adds up to {series}, or in a gap to its expected value. The baseline holds its "
        "mean, any cycle, trend or drift, and what came before the data."
    ]
    if bound:
        notes = [f"Each part is at the {bound} end of its range, so the rows need not add up."]
    if (formula := caveats.formulas(fitted)[j] if fitted.adjustments else "x") != "x":
        notes.append(f"All is on the scale that was fitted, {formula}.")
    lower, upper = (np.vstack([parts[key] for parts in found]) for key in ("lower", "upper"))
    if (upper > lower).any():
        at = np.unravel_index(np.argmax(upper - lower), lower.shape)
        span = f"from {lower[at]:.3g} to {upper[at]:.3g}"
        example = f"the most doubtful part, which is that of {names[at[1]]}, runs {span}"
        notes.append(caveats.either_order(fitted, example))
    return tables, notes


def cause_names(fitted: Fitted) -> pd.Index:
    """The series, the drivers, the inputs, and "baseline" and "noise" unless those are taken."""
    names = [*fitted.names, *fitted.drivers, *fitted.inputs.names]
    for name in ("baseline", "noise"):
        names.append(next(each for n in itertools.count() if (each := name + "_" * n) not in names))
    return pd.Index(names, tupleize_cols=False)


def explain_run(fitted: Fitted, run: Run, j: int) -> dict[str | None, Array]:
    """(K, causes) for column j, at each step of the run, under each value of `bound`."""
    if fitted.varies:
        fits, which = fitted.along(run)
        tables = [explain_run(each, run, j) for each in fits]
        return {key: by_row([table[key] for table in tables], which) for key in tables[0]}
    smoother, dynamics = Smoother.of(fitted), Dynamics.of(fitted)
    found, states, N = Inferred.of(smoother, run), dynamics.system.states, len(fitted.names)
    with dynamics.running():
        history = History.of(fitted, dynamics, dynamics.shocks.causes(), found)
        sensors = itertools.cycle(fitted.model.observation[..., j, :].reshape(-1, len(states)))
        parts = np.array([next(sensors) @ step[states] for step in history.parts()])
    dynamics.check(parts)
    signal, noise = found.signal[:, j], parts[:, -1]
    if not fitted.known and dynamics.summed[j]:  # the level has taken up the noise of the changes
        noise = noise + np.cumsum(history.noise[:, j]) * dynamics.system.unit[j]
    bounds = history.causes.bounds(parts[:, :-1])
    baseline = signal - bounds[None].sum(1) - noise
    dropped = np.isnan(found.values[:, j]) & ~np.isnan(run.values[:, j])
    values = _with_outliers(smoother, run) if dropped.any() else found.values
    noise = noise + np.nan_to_num(values[:, j] - signal)
    order = np.r_[states, N : N + len(fitted.inputs.names)]
    return {key: np.column_stack([part[:, order], baseline, noise]) for key, part in bounds.items()}


def _within_steps(fitted: Fitted, run: Run, j: int) -> Array | float:
    """How far each of the user's own readings is from the mean of those that share its step."""
    if run.readings is None:
        return 0.0
    own, means = (
        run.readings[fitted.columns].to_numpy(),
        np.asarray(run.label(run.values, fitted.columns)),
    )
    apart = np.abs(own - means) > 0
    pair = [np.where(apart, values, np.nan).T for values in (own, means)]
    if done := fitted.adjustments:
        pair = [done.transform.forward(values, fitted.columns) for values in pair]
    return np.asarray(np.nan_to_num(pair[0][j] - pair[1][j]))


def _with_outliers(smoother: Smoother, run: Run) -> Array:
    """(K, m). The transformed readings, if none is taken for an outlier."""
    assert smoother.adjustments
    keeping = attrs.evolve(smoother.adjustments, outliers=Outliers(False))
    return Inferred.of(attrs.evolve(smoother, adjustments=keeping), run).values
