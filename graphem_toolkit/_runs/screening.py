"""Finding what would make a graph meaningless, before the fit and after it."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from graphem_core import GraphEMWarning, InputError, StateSpaceModel
from graphem_core._checks import Array, Mask
from graphem_toolkit._common.words import listed
from graphem_toolkit._runs.panel import Panel

# A fit needs this many rows, and a column this many values. With less than ample ones it is thin.
_FEWEST_ROWS, _FEWEST_VALUES, _AMPLE_VALUES = 5, 10, 100
# With more series than this for each row, the table is likelier on its side.
_SERIES_PER_ROW = 5


class UnitRootWarning(GraphEMWarning):
    """The fit cannot tell its largest root from 1."""


def check_size(panel: Panel) -> Iterator[str]:
    """Refuse data that cannot hold a graph, and yield a warning for data that barely can."""
    seen = [np.asarray((~np.isnan(run)).any(1)) for run in panel.values]
    n_rows, n_series = sum(int(rows.sum()) for rows in seen), len(panel.names)
    shape = f"data has {n_series} series but only {n_rows} steps with values"
    if n_series > _SERIES_PER_ROW * n_rows > 0:
        raise InputError(
            f"{shape}. Time must be the first axis, with one column for each series: transpose "
            "the data, or choose fewer columns."
        )
    if n_rows < _FEWEST_ROWS:
        raise InputError(f"{shape}; a fit needs at least {_FEWEST_ROWS}, along the first axis.")
    intervals = np.concatenate([np.diff(np.flatnonzero(rows)) for rows in seen])
    # On a grid, intervals of two steps and of three tell the effect of one.
    if not (np.gcd.reduce(intervals) == 1 if panel.runs[0].grid else (intervals == 1).any()):
        raise InputError(
            "data never has values in two rows running, as when every other row is missing, so "
            "the effect of one step cannot be told from that of two; drop the empty rows, and "
            "read the graph at that longer step. If step is set, make it longer."
        )
    if n_series > n_rows:
        yield f"The {shape}, so only very strong edges can be found. Is time the first axis?"


def stacked_runs(panel: Panel) -> Iterator[str]:
    """Yield a warning if a DataFrame's row numbers start again, as `pandas.concat` leaves them."""
    steps = (run.times.get_level_values(-1) for run in panel.runs if run.times is not None)
    if any(index.dtype.kind in "iu" and index.has_duplicates for index in steps):
        yield (
            "The index repeats its row numbers, but the rows were taken as one run. If they are "
            "several, pass a list with one DataFrame for each; if not, reset the index."
        )


def idle_sensors(panel: Panel) -> Iterator[str]:
    """Yield warnings about the columns that a known model uses although they look faulty."""
    table = pd.DataFrame(np.concatenate(panel.values))
    empty = table.isna().all().to_numpy()
    table /= table.abs().max()
    copies = np.tril(_copies(((table - table.mean()) / table.std()).to_numpy()), -1)
    spread = table.max() - table.min()
    faults = {
        "has no values": empty,
        "is constant": ~empty & ~(spread > 0).to_numpy(),
        "duplicates an earlier one": copies.any(1),
    }
    for fault, found in faults.items():
        if found.any():
            yield (
                f"Column {named(panel.names, found)} {fault}. The known model was used as given, "
                "so the edges of what it measures may mean nothing; check the column."
            )


def hidden_states(model: StateSpaceModel) -> Iterator[str]:
    """Yield a warning if a known model never measures some combination of its states."""
    N = model.n_states
    if (rank := np.linalg.matrix_rank(model.observation.reshape(-1, N))) < N:
        yield (
            f"The model's observation has rank {rank} for {N} states, so different graphs can fit "
            "the data equally well, and scores can mislead; forbid the edges that cannot exist."
        )


def lost_edges(wanted: Mask, edges: Mask, names: Sequence[Hashable]) -> Iterator[str]:
    """Yield a warning if required edges, (N, N), are among the fit's at no lag."""
    kept = edges.reshape(len(names), -1, len(names)).any(1)
    if lost := [(names[j], names[i]) for i, j in np.argwhere(wanted & ~kept).tolist()]:
        yield (
            f"required holds {listed(lost)}, but the fit has no such edge. It exempts an edge from "
            "selection, not from priors or from a column being set aside; loosen those."
        )


def moments(panel: Panel) -> tuple[Array, Array]:
    """Each series' mean and standard deviation. A constant one gets a tiny deviation."""
    table = np.concatenate(panel.values)
    if (empty := np.isnan(table).all(0)).any():
        raise InputError(f"data has no values in column {named(panel.names, empty)}; remove it.")
    size = np.nanmax(np.abs(table), axis=0)
    if len(odd := np.flatnonzero((size > 1e100) | ((size > 0) & (size < 1e-100)))):
        raise InputError(
            f"data reaches {size[odd[0]]:.3g} in column {panel.names[odd[0]]!r}, whose variance "
            "floating point cannot hold; rescale it, or mark a code for missing values as NaN."
        )
    mean, deviation = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    return mean, np.where(_constant(table), 1e-9 * np.where(size > 0, size, 1), deviation)


def _constant(table: Array) -> Array:
    spread = np.nanmax(table, axis=0) - np.nanmin(table, axis=0)
    return np.asarray(spread <= 1e-15 * np.nanmax(np.abs(table), axis=0))


def faults(panel: Panel, known: dict[int, str] | None = None) -> dict[int, str]:
    """The columns that can have no edges, with the reasons. Some may be `known` already."""
    table, (mean, scale) = np.concatenate(panel.values), moments(panel)
    counts, reasons = (~np.isnan(table)).sum(0), dict(known or {})
    reasons |= dict.fromkeys(np.flatnonzero(_constant(table)).tolist(), "is constant")
    for j in np.flatnonzero(counts < min(_FEWEST_VALUES, counts.max() / 2)).tolist():
        reasons[j] = f"is nearly empty, with {counts[j]} of {len(table)} values"
    copies = _copies((table - mean) / scale)
    order = [int(j) for j in np.argsort(-counts, kind="stable") if j not in reasons]
    for place, j in enumerate(order):
        if twins := [i for i in np.flatnonzero(copies[j]) if i in order[:place]]:
            reasons[j] = f"duplicates {panel.names[twins[0]]!r}"
    return dict(sorted(reasons.items()))


def thin_columns(runs: Sequence[Array], names: Sequence[Hashable]) -> Iterator[str]:
    """Yield a warning for the columns that are used, but have far fewer values than others."""
    counts = np.sum([(~np.isnan(run)).sum(0) for run in runs], axis=0)
    thin = (counts > 0) & (counts < min(_AMPLE_VALUES, counts.max() / 4))
    if thin.any():
        yield (
            f"Column {named(names, thin)} has values in {'at most' if thin.sum() > 1 else 'only'} "
            f"{counts[thin].max()} of {sum(map(len, runs)):,} rows, so only strong edges can show "
            "there, and the lack of one says little."
        )


def _copies(table: Array) -> Array:
    """Which pairs of columns are the same, up to units, on the rows that they share."""
    seen, filled = (~np.isnan(table)).astype(float), np.nan_to_num(table)
    count = np.maximum(seen.T @ seen, 1)
    sums = filled.T @ seen
    squares = (filled**2).T @ seen - sums**2 / count
    products = filled.T @ filled - sums * sums.T / count
    enough = (count >= min(_FEWEST_VALUES, len(table))) & (squares > 1e-6 * count)
    return np.asarray(enough & enough.T & (products**2 >= (1 - 1e-10) * squares * squares.T))


def oddities(runs: Sequence[Array], names: Sequence[Hashable]) -> Iterator[str]:
    """Yield warnings about standardised runs: stuck sensors and exact identities."""
    stuck = np.zeros(len(names), bool)
    for run in runs:
        window = max(20, min(len(run) // 20, 100))
        repeats = np.cumsum(np.r_[np.zeros((1, len(names))), run[1:] == run[:-1]], axis=0)
        stuck |= (repeats[window - 1 :] - repeats[: 1 - window] == window - 1).any(0)
    table = np.concatenate(runs)
    # A switch is at one of two values throughout, and rightly holds still.
    stuck &= ((table > np.fmin.reduce(table)) & (table < np.fmax.reduce(table))).any(0)
    if stuck.any():
        yield (
            f"Column {named(names, stuck)} stays constant for a long stretch, which can fake or "
            "hide edges. If nothing was measured then, mark those values as missing."
        )
    used = ~np.isnan(table).all(0)
    table = table[~np.isnan(table[:, used]).any(1)][:, used]
    if used.sum() > 1 and len(table) > 2 * table.shape[1] + _FEWEST_VALUES:
        values, vectors = np.linalg.eigh(np.cov(table.T))
        used[used] = np.abs(vectors[:, 0]) > 1e-3
        if values[0] < 1e-9 and used.sum() > 1:
            yield (
                f"Columns {named(names, used)} are linear combinations of each other, so their "
                "edges cannot be told apart; remove one."
            )


def near_one(radius: float, n_rows: int) -> bool:
    """Whether this many rows leave it open that a root is 1."""
    # Under a unit root, n_rows * (1 - radius) is below 20 in about 99 % of samples.
    return radius >= min(max(0.9, 1 - 20 / n_rows), 0.998)


def unit_root(model: StateSpaceModel, names: Sequence[Hashable], n_rows: int) -> Iterator[str]:
    """Yield a warning if this many rows cannot tell the largest root from 1."""
    if near_one(radius := model.spectral_radius, n_rows):
        values, vectors = np.linalg.eig(model.companion)
        loadings = np.abs(vectors[: len(names), np.abs(values).argmax()])
        yield (
            f"The spectral radius is {radius:.3f}, so there may be a unit root or a trend, mostly "
            f"in {named(names, loadings > 0.5 * loadings.max())}. Edges among such series can be "
            "spurious; fit the changes instead (data.diff(), or --difference)."
        )


def explosion(radius: float) -> Iterator[str]:
    """Yield a warning if the model grows without bound, although its baseline was removed."""
    if radius >= 1:
        yield (
            f"The spectral radius is {radius:.3f}, so the model is not stable, and long forecasts "
            "run away. Edges among series that keep growing can be spurious; try "
            "baseline='difference', or stable=True."
        )


def named(names: Sequence[Hashable], chosen: Array | Mask) -> str:
    """The names at which `chosen` is not zero, for a message."""
    return listed(list(compress(names, chosen)))
