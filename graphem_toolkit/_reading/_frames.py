"""Data frames in memory, of pandas and of other libraries."""

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._arrange import Arranged, arrange, split
from graphem_toolkit._reading._columns import flatten, to_series
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._vocabulary import kind_of, names_time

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
    data = data.reset_coords(drop=True)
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


def arrange_frame(frame: pd.DataFrame, known: Sequence[Hashable] = ()) -> list[Arranged]:
    """Find the runs and the time of a DataFrame as those of a file. ``known`` columns are series.

    The levels of the index are tried first. With no time, the rows and their index stay as they
    are. The input is not modified.
    """
    log = Log(from_file=False)
    if frame.empty:
        raise InputError(f"the DataFrame has shape {frame.shape}; it needs rows and columns.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"several columns are named {quote(repeated)}; give each its own name.")
    time, *settled = str(frame.attrs.get(_SETTLED, "")).split("\n")
    is_plain = frame.index.name is None and frame.index.dtype.kind in "iu"
    as_read = is_plain or (frame.index.name is not None and frame.index.name == time)
    if as_read and set(frame.columns) <= set(settled):
        runs = _arrange_again(frame, log, timed=not is_plain)
    else:
        table, levels = flatten(frame)
        known = [name for name in [*known, *settled] if name not in levels]
        runs = arrange(table, _OPTIONS, log, levels=levels, known=known)
        for run in runs:
            run.frame.index = _as_given(run.frame.index, frame.index, levels)
    return [attrs.evolve(run, notes=log.notes, warnings=log.warnings) for run in runs]


def _as_given(index: pd.Index, given: pd.Index, levels: list[Hashable]) -> pd.Index:
    """Give a time the name that its level had, if any, and rows with no time their own index."""
    if index.name in levels:
        return index.rename(given.names[levels.index(index.name)])
    return given if index.name is None and index.equals(given) else index


def _arrange_again(frame: pd.DataFrame, log: Log, *, timed: bool) -> list[Arranged]:
    """Order a run from a file. Its warnings were given, unless its rows have since been changed."""
    series = to_series(frame, _OPTIONS, log, chosen=True)
    source = np.arange(len(frame))
    runs = split(series, series[[]], frame.index if timed else None, source, _OPTIONS, log)
    if len(runs) == 1 and np.array_equal(runs[0].rows, source):
        log.notes.clear()
        log.warnings.clear()
    if not timed and frame.index.is_unique and not frame.index.is_monotonic_increasing:
        log.warnings.append(
            "The rows are not in the order of their file, which has no time. They were taken as "
            "they stand; reset the index if that is right, and sort by it if not."
        )
    return runs
