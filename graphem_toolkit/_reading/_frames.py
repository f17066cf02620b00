"""Data frames in memory, of pandas and of other libraries."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._arrange import Arranged, arrange, one_run
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import flatten
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._shapes import time_heads
from graphem_toolkit._reading._tags import Tags
from graphem_toolkit._reading._time_columns import count_up
from graphem_toolkit._reading._times import FIRST_CODED_DAY
from graphem_toolkit._reading._values import to_series, warn_of_oddities
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of
from graphem_toolkit._reading._waves import wave_heads

# The key in DataFrame.attrs of a run from a file. It holds the names of the time and the series, as
# the user's options decided them. It says nothing of the rows, which may since have been sorted.
_SETTLED = "graphem_settled"
_OPTIONS = Options(blank_rows="gap")


def settle(run: pd.DataFrame) -> None:
    """Mark a run that was read from a file. One string is quick for pandas to copy at each step."""
    run.attrs = {_SETTLED: "\n".join([str(run.index.name), *run.columns])}


def as_pandas(data: Any) -> Any:
    """Convert a frame or a column of pandas, polars, Arrow, Dask or xarray; leave anything else."""
    library = type(data).__module__.partition(".")[0]
    if library == "xarray":
        data = _from_xarray(data)
    elif library.startswith("dask") and hasattr(data, "index"):
        data = data.compute()
    elif library == "polars":
        data = (data.to_frame() if hasattr(data, "to_frame") else data).lazy().collect()
        try:
            data = data.to_pandas()
        except ImportError:  # that way needs pyarrow
            data = pd.DataFrame(data.to_dict(as_series=False))
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    return data.to_frame() if isinstance(data, pd.Series) else data


def _from_xarray(data: Any) -> Any:
    """The dimensions are runs, time and series, in that order unless their names say otherwise."""
    data = _with_time_as_dimension(_without_bounds(data))
    dims = list(data.dims)
    timed = [d for d in dims if names_time(d) or (d in data.coords and data[d].dtype.kind in "mM")]
    if hasattr(data, "data_vars"):
        return data.to_dataframe(sorted(dims, key=lambda dim: dim in timed))
    if not (timed or data.coords):
        return data.to_numpy()
    if len(dims) == 1:
        return data.to_series()
    time = next((dim for dim in timed if kind_of(dim) != "run"), dims[-2])
    others = [dim for dim in dims if dim != time]
    series = max(reversed(others), key=lambda dim: kind_of(dim) != "run")
    return _from_xarray(data.to_dataset(dim=series))


def _without_bounds(data: Any) -> Any:
    """Drop the edges of the cells, as the CF conventions store them. They would repeat each row."""
    coords = data.coords.values()
    named = {(c.attrs | c.encoding).get(key) for c in coords for key in ("bounds", "climatology")}
    names = [*data.coords, *getattr(data, "data_vars", ())]
    bounds = [n for n in names if n in named or str(n).endswith(("_bnds", "_bounds"))]
    if not (bounds and hasattr(data, "data_vars")):
        return data
    data = data.drop_vars(bounds)
    used = {dim for variable in data.data_vars.values() for dim in variable.dims}
    return data.drop_dims(set(data.dims) - used)


def _with_time_as_dimension(data: Any) -> Any:
    """Of the coordinates that are no dimension, keep only the best time, unless one is better."""

    def rank(name: Hashable) -> tuple[bool, bool, bool]:
        return data[name].dtype.kind in "mM", role_of(name) in ("date", "time"), name in data.dims

    moving = [n for n, coord in data.coords.items() if coord.ndim and (rank(n)[0] or names_time(n))]
    time = max(moving, key=rank, default=None)
    if time is not None and data[time].ndim == 1 and time not in data.dims:
        data = data.swap_dims({data[time].dims[0]: time})
    return data.reset_coords(
        [n for n in data.coords if n != time and n not in data.xindexes], drop=True
    )


def arrange_frame(
    frame: pd.DataFrame,
    known: Sequence[Hashable] = (),
    by: Hashable | None = None,
    switches: bool = True,
) -> list[Arranged]:
    """Find the runs and the time of a DataFrame as those of a file. ``known`` columns are series.

    The levels of the index are tried first. With no time, the rows and their index stay as they
    are. ``by`` and ``switches`` are as in ``Options``. The input is not modified.
    """
    log, index = Log(from_file=False), frame.index
    if frame.empty:
        raise InputError(f"the DataFrame has shape {frame.shape}; it needs rows and columns.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"several columns are named {quote(repeated)}; give each its own name.")
    time, *settled = str(frame.attrs.get(_SETTLED, "")).split("\n")
    numbered = index.name is None and index.dtype.kind in "iu"
    as_read = (numbered or (index.name and index.name == time)) and set(frame) <= set(settled)
    if as_read and not index.hasnans:
        run = _plain_run(frame, log, timed=not numbered, as_read=True)
        if by is None or by not in frame:
            return [attrs.evolve(run, tags=Tags.marked(frame))]
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    dated = dated and index.is_unique and not index.hasnans
    if (dated or numbered) and (by is None or by not in frame) and _only_series(frame, known):
        return [_plain_run(frame, log, timed=dated, as_read=False)]
    table, levels = flatten(frame)
    known = [name for name in [*known, *settled] if name not in levels]
    runs = arrange(table, len(levels), known, attrs.evolve(_OPTIONS, by=by, switches=switches), log)
    for run in runs:  # a time gets back the name of its level, and rows with no time their index
        own = run.frame.index
        if own.name in levels:
            run.frame.index = own.rename(index.names[levels.index(own.name)])
        elif own.name is None and own.equals(index):
            run.frame.index = index
    if by is not None and isinstance(kind := frame.dtypes.get(by), pd.CategoricalDtype):
        order = kind.categories.tolist()
        return [attrs.evolve(run, tags=attrs.evolve(run.tags, categories=order)) for run in runs]
    return runs


def _only_series(frame: pd.DataFrame, known: Sequence[Hashable]) -> bool:
    """Whether no column has a type, a name or a way of counting that is worth a closer look."""
    names = frame.columns.tolist()
    if frame.columns.nlevels > 1 or any(kind.kind not in "biuf" for kind in frame.dtypes):
        return False
    if known:
        return set(names) <= set(known)
    heads = time_heads(names)
    if wave_heads(names) is not None and frame.index.dtype.kind in "iu":
        return False
    if (heads and heads.sure) or any(role_of(name) or kind_of(name) for name in names):
        return False
    values = frame.to_numpy(float, na_value=np.nan)
    may_be_dates = (values[0] > FIRST_CODED_DAY) & (values[0] == values[0].round())
    return not (count_up(values) | may_be_dates).any()


def _plain_run(frame: pd.DataFrame, log: Log, *, timed: bool, as_read: bool) -> Arranged:
    """Order a table of series. That of a file has had its warnings, unless its rows were moved."""
    series, source = to_series(frame, _OPTIONS, log, chosen=True), np.arange(len(frame))
    run = one_run(series, frame.index if timed else None, source, log)
    if not as_read:
        warn_of_oddities(series, log)
    elif timed and np.array_equal(run.rows, source):
        log.notes.clear()
        log.warnings.clear()
    elif not timed and frame.index.is_unique and not frame.index.is_monotonic_increasing:
        log.warnings.append(
            "The rows are not in the order of their file, which has no time. They were taken as "
            "they stand; reset the index if that is right, and sort by it if not."
        )
    return attrs.evolve(run, as_read=as_read)
