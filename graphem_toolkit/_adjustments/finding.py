"""Finding all the adjustments of a table."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import ADJUSTMENTS, TRAITS, Adjustments
from graphem_toolkit._adjustments.clock import Clock
from graphem_toolkit._adjustments.departures import Departures
from graphem_toolkit._adjustments.interface import Search
from graphem_toolkit._adjustments.options import Options
from graphem_toolkit._adjustments.regression import Regression
from graphem_toolkit._adjustments.rows import Indices, Rows, mean, n_seen
from graphem_toolkit._common.words import listed

# Outliers hide a cycle, which hides smaller outliers, and so on. Later turns change very little.
_TURNS = 4
# A baseline that takes more than this share of the values takes much of the dynamics too.
_MOST_SPENT = 0.2


@attrs.frozen(eq=False)
class Adjusted:
    """The runs as a fit should see them, and what was done. Lists hold an array for each run.

    Attributes
    ----------
    adjustments : what predictions and the saved model need.
    runs : (K, N), transformed, less the baseline, and with new gaps. They keep about their means.
    row_weights : (K,), by how much each row should count; None if all is calm. Volatility that is
        possible but was not adopted has them too.
    volatility_probability : that the volatility is real. It is adopted above one half.
    baselines : (K, N), in the user's units. NaN for a series that has none.
    spent : (N,), the parameters of each series' baseline, beyond its mean.
    outliers : a DataFrame of `run`, `row`, `time`, `series` and `value`.
    shifts : a DataFrame of `time`, `series` and `size`, on the scale of the weights.
    table : a DataFrame of `series`, `kind` and `detail`.
    warnings : what could not be handled.
    inputs : (K, n), less their own cycles and trend, at the size that they had.
    departures : what was taken from them.
    """

    adjustments: Adjustments
    runs: list[Array]
    row_weights: list[Array] | None
    volatility_probability: float
    baselines: list[Array]
    spent: Indices
    outliers: pd.DataFrame
    shifts: pd.DataFrame
    table: pd.DataFrame
    warnings: list[str]
    inputs: list[Array] | None
    departures: Departures | None


def find(
    runs: Sequence[Array],
    times: Sequence[Any] | None,
    names: Sequence[Hashable],
    *,
    inputs: Sequence[Array] | None = None,
    input_trends: bool = True,
    **asked: Any,
) -> Adjusted:
    """Find the adjustments of (K, N) runs with gaps, given each run's index and (K, n) inputs.

    `asked` holds the options of `Options.check`. Without `input_trends` the inputs keep theirs.
    """
    rows, raw = Rows.of([len(run) for run in runs], times), np.concatenate(runs).astype(float)
    values = np.ascontiguousarray(raw.T)
    search = Search(
        rows=rows,
        times=times[0].append(list(times[1:])) if times and rows.unit != "positions" else None,
        names=names,
        options=Options.check(names, **asked),
        values=values,
        removed=np.zeros(values.shape),
        spent=np.zeros(len(names), np.intp),
        differenced=np.zeros(len(names), bool),
        outliers=np.zeros(values.shape, bool),
        zeros=np.zeros(values.shape, bool),
        recoded=np.zeros(len(names), bool),
        wholes=np.zeros(len(names)),
    )
    u, departures = values[:0], None
    if inputs is not None:
        if [len(part) for part in inputs] != rows.lengths.tolist():
            raise InputError("inputs must have one row for each row of the data, in every run.")
        u = np.concatenate(inputs).reshape(len(raw), -1).T
        departures, u = Departures.find(u, rows, search.options, trend=input_trends)
    found = Adjustments(clock=Clock.of(rows, raw), **_run(search, u))
    if departures and departures.baseline.of("trend").any() and search.differenced.any():
        # Changes that follow a trend add up to a parabola, which no baseline holds.
        return find(runs, times, names, inputs=inputs, input_trends=False, **asked)

    search.warn(
        search.spent > _MOST_SPENT * n_seen(search.regression.observed),
        "This graph should not be trusted, because the baselines of {} use up more than a fifth of "
        "their values. It takes longer runs to tell their dynamics from their levels.",
    )
    adjusted = search.values - search.removed
    baselines = search.undo(search.removed + mean(adjusted))
    baselines[(search.spent == 0) | search.recoded] = np.nan
    adjusted[search.differenced] = rows.changes(adjusted[search.differenced])
    return Adjusted(
        adjustments=found,
        runs=rows.split(adjusted),
        row_weights=None if search.row_weights is None else rows.split(search.row_weights),
        volatility_probability=search.volatility_probability,
        baselines=rows.split(baselines),
        spent=search.spent,
        **_tables(search, found, raw),
        warnings=search.warnings,
        inputs=rows.split(u) if len(u) else None,
        departures=departures,
    )


def _run(search: Search, inputs: Array) -> dict[str, Any]:
    """Give every adjustment its turns, and return what each found.

    The first turn's weights and gaps earn a second one. After that only a new component or level
    earns another. Borderline outliers come and go from turn to turn without settling, and a
    component that was tested again after each of them would in the end pass by chance.
    """
    found = {name: kind.find(search) for name, kind in ADJUSTMENTS.items() if kind.ON_VALUES}
    search.regression = Regression.start(search.values, inputs, search.rows, search.options)
    regression = search.regression
    for turn in range(_TURNS):
        before, seen = regression.structure, n_seen(regression.observed).sum()
        # The last ones set the weights and the gaps, without which the first would be misled.
        for kind in reversed(ADJUSTMENTS.values()):
            kind.revise(search)
        weighted = (regression.weights != 1).any() or n_seen(regression.observed).sum() < seen
        if regression.structure == before and (turn or not weighted):
            break
    return found | {name: k.find(search) for name, k in ADJUSTMENTS.items() if not k.ON_VALUES}


def _tables(search: Search, found: Adjustments, raw: Array) -> dict[str, Any]:
    rows, names = search.rows, search.names
    times = pd.Index(rows.position) if search.times is None else search.times
    found.period_means.move((raw := raw.copy()).T, rows)
    at, series = np.nonzero(search.outliers.T)
    outliers = {
        "run": rows.run[at],
        "row": rows.position[at],
        "time": times[at],
        "series": pd.Series([names[j] for j in series.tolist()], dtype=object),
        "value": raw[at, series],
    }
    shifts = [(times[rows.after(time)], names[j], size) for time, j, size in found.baseline.shifts]
    words = [(names[j], *said) for j, *said in sorted(search.descriptions, key=lambda row: row[0])]
    return {
        "outliers": pd.DataFrame(outliers),
        "shifts": pd.DataFrame(shifts, columns=["time", "series", "size"]),
        "table": pd.DataFrame(words, columns=["series", "kind", "detail"]),
    }


def notice(
    runs: Sequence[Array],
    times: Sequence[Any] | None,
    names: Sequence[Hashable],
    inputs: Sequence[Array] | None = None,
) -> dict[str, str]:
    """A warning for each kind of trait, for a fit that takes the series as they are."""
    table, warnings = find(runs, times, names, inputs=inputs).table, {}
    for kind, trait in TRAITS.items():
        if trait.harm and len(own := table[table["kind"] == kind]):
            series, detail = list(dict.fromkeys(own["series"])), own["detail"].iloc[0]
            example = f" ({series[0]!r}: {detail.replace(' taken as missing', '')})"
            harm = trait.harm.format(listed(series), example=example)
            warnings[kind] = f"{harm}; AutoGraphEM and graphem discover handle this."
    return warnings
