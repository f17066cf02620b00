"""Where a series' departures began: the historical decomposition of Burbidge and Harrison (1985).

The smoothed nodes give the expected shock of each equation at each step. The shocks of one node,
run through the system alone, give its part in every series. What a curve or a product adds is
split among its sources by their Shapley values, and that of a source among the source's own parts
in proportion. So the parts add up in a nonlinear system too.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._common.names import position
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics, Paths
from graphem_toolkit._result.equations import unexplained
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.inferred import Inferred
from graphem_toolkit._result.shares import check_bound
from graphem_toolkit._result.shocks import Causes
from graphem_toolkit._result.smoother import Smoother, by_row
from graphem_toolkit._runs.panel import Run
from graphem_toolkit._selection.whittle import Indices


class _Context(NamedTuple):
    """The equations of some rows, and the `secants` of their nonlinear terms.

    Each is a row of terms, a source, and (K,) what the term adds for each unit by which that
    source's reading departs from its mean.
    """

    dynamics: Dynamics
    causes: Causes
    secants: list[tuple[Any, int, Array]]


@attrs.frozen(eq=False)
class History:
    """One run, as the work of its shocks.

    Attributes
    ----------
    contexts : list of _Context
    which : (K,)
        The context of each row.
    shocks : (K, B)
        The expected size of each cause. What the first rows hold came before the data.
    noise : (K, N)
        The measurement noise in the readings that the equations take.
    """

    contexts: list[_Context]
    which: Indices
    shocks: Array
    noise: Array

    @classmethod
    def of(cls, fitted: Fitted, run: Run, found: Inferred, *, ranges: bool = True) -> Self:
        """Find the shocks behind a smoothed run; for `ranges`, under every order in a step."""
        (fits, which), N = fitted.along(run), len(fitted.names)
        contexts, sizes, noise = [], [], np.zeros((len(which), N))
        if not fitted.known:
            noise = np.nan_to_num(found.readings - fitted.centre - found.nodes[:, :N])
        for fit in fits:
            dynamics, readings = Dynamics.of(fit), fit.centre + found.nodes[:, :N] + noise
            causes = dynamics.shocks.causes(ranges=ranges)
            left = unexplained(fit.terms.structure, dynamics.curves, found.nodes, readings)
            shocks = left / dynamics.system.unit - dynamics.offsets[: len(left)]
            shocks[: fitted.model.n_lags, dynamics.system.states] = 0
            secants = [
                (row, j, _secant(row.curve, j, readings, dynamics.centre))
                for row in dynamics.curves
                for j in row.curve.feature.sources
            ]
            contexts.append(_Context(dynamics, causes, secants))
            sizes.append(shocks @ causes.surprises.T)
        return cls(contexts, which, by_row(sizes, which), noise)

    def parts(self, first: int = 0) -> Iterator[Array]:
        """Yield (M, B + 1) for each step from `first`: the causes' parts, and then the noise's.

        The last is only what the noise has moved through nonlinear terms.
        """
        paths = Paths(self.contexts[0].dynamics, self.shocks.shape[1] + 1)
        for k in range(first, len(self.shocks)):
            dynamics, causes, secants = self.contexts[self.which[k]]
            paths.switch(dynamics)
            unit, push = dynamics.system.unit, np.zeros((len(causes.pushes), paths.width))
            push[:, :-1] = causes.pushes * self.shocks[k]
            for row, j, slopes in secants:
                if row.lag <= len(paths.past):
                    source = paths.past[row.lag - 1][j] * unit[j]
                    source[-1] += self.noise[k - row.lag, j]
                    push[row.target] += slopes[k - row.lag] * source / unit[row.target]
            paths.advance(push)
            yield paths.levels * unit[:, None]


def _secant(curve: Any, j: int, readings: Array, centre: Array) -> Array:
    """(K,). A source's Shapley value in a term, over the source's departure from its mean."""
    own, departures = np.arange(len(centre)) == j, readings[:, j] - centre[j]
    last = curve.of(readings) - curve.of(np.where(own, centre, readings))
    first = curve.of(np.where(own, readings, centre)) - curve.of(centre[None])
    return np.asarray((first + last) / 2 / np.where(departures == 0, 1, departures))


def explain(
    fitted: Fitted,
    runs: Sequence[Run],
    series: Hashable,
    bound: str | None = None,
    *,
    prepared: bool = False,
) -> tuple[list[pd.DataFrame], list[str]]:
    """For each run a table with its own rows and a column for each cause; and the notes.

    Runs that are `prepared` hold something other than the series themselves, such as their changes.
    """
    j, bound = position("series", series, fitted.columns), check_bound(bound)
    found = [explain_run(fitted, run, j) for run in runs]
    names = cause_names(fitted)
    tables = []
    for run, parts in zip(runs, found, strict=True):
        table = pd.DataFrame(run.label(parts[bound], names), columns=names)
        if run.readings is not None:  # each departs from the mean of those that share its step
            own = _transformed(fitted, j, run.readings[fitted.columns[j]].to_numpy())
            means = np.asarray(run.label(parts[None], names)).sum(1)
            table.iloc[:, -1] += np.nan_to_num(own - means)
        tables.append(table)
    whole = f"what the model was given of {series}" if prepared else series
    notes = [
        f"Each row adds up to {whole}, or in a gap to its expected value. The baseline holds its "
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
    found = Inferred.of(Smoother.of(fitted), run)
    history = History.of(fitted, run, found)
    dynamics, causes, _ = history.contexts[0]
    states, N = dynamics.system.states, len(fitted.names)
    sensors = itertools.cycle(fitted.model.observation[..., j, :].reshape(-1, len(states)))
    with dynamics.running():
        parts = np.array([next(sensors) @ step[states] for step in history.parts()])
    dynamics.check(parts)
    if not fitted.known and dynamics.summed[j]:  # the level has taken up the noise of the changes
        parts[:, -1] += np.cumsum(history.noise[:, j])
    if width := found.levels.widths[j]:  # the series is recorded as a rolling mean
        parts = pd.DataFrame(parts).rolling(width, min_periods=1).sum().to_numpy() / width
    bounds, given = causes.bounds(parts[:, :-1]), _transformed(fitted, j, run.values[:, j])
    # An angle is fitted whole turns away from its reading, and those go to the baseline.
    signal = found.signal[:, j] + np.nan_to_num(given - found.values[:, j])
    baseline = signal - bounds[None].sum(1) - parts[:, -1]
    noise = parts[:, -1] + np.nan_to_num(given - signal)
    order = np.r_[states, N : N + len(fitted.inputs.names)]
    return {key: np.column_stack([part[:, order], baseline, noise]) for key, part in bounds.items()}


def _transformed(fitted: Fitted, j: int, readings: Array) -> Array:
    """Column j on the fitted scale, with NaN for a code that has no value there."""
    if not (scale := fitted.adjustments and fitted.adjustments.transform.scales[j]):
        return readings
    with np.errstate(all="ignore"):
        values = np.asarray(scale.plugin.forward(readings.copy()), float)
    return np.where(np.isfinite(values + readings), values, np.nan)
