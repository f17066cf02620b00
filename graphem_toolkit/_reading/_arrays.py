"""Read the formats that store types: Parquet, npy, and the variables of a MATLAB file."""

import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core import InputError
from graphem_core._checks import import_extra
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._log import Log, quoted
from graphem_toolkit._reading._names import Cells, flatten
from graphem_toolkit._reading._options import Options, check_size
from graphem_toolkit._reading._vocabulary import names_time

# What the name of a list of texts in a MATLAB file says: that they name the series, or do not.
_NAMES = re.compile(r"(?i)(name|label|chan|var|col|head)[^.]*$")
_NO_NAMES = re.compile(r"(?i)(units?|uom|comments?|notes?|types?)$")


def _cells(frame: pd.DataFrame, *, array: bool) -> Cells:
    if frame.empty:
        raise InputError("there is no data in it.")
    numbered = array and isinstance(frame.columns, pd.RangeIndex)
    heads = (name if isinstance(name, tuple) else [name] for name in frame.columns)
    names = [f"x{j + 1}" if numbered else " ".join(map(str, head)) for j, head in enumerate(heads)]
    frame, levels = flatten(frame.set_axis(names, axis=1))
    header = None if numbered and not levels else [str(name) for name in frame.columns]
    frame = frame.set_axis(range(1, len(frame) + 1))
    return Cells(frame, header, typed=True, n_levels=len(levels), turned=array)


def read_parquet(stream: BinaryIO, options: Options, log: Log) -> Cells:
    """Read a Parquet file, with the index that pandas may have saved in it."""
    pyarrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow import parquet

    file = parquet.ParquetFile(stream)
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    table = file.read()
    nested = [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]
    log.set_aside(nested, "each cell holds several values")
    return _cells(table.drop_columns(nested).to_pandas(), array=False)


def read_npy(stream: BinaryIO, options: Options, log: Log) -> Cells:
    """Read an npy file, never running the pickles that one may hold."""
    array = np.load(stream, allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.ndim not in (1, 2, 3) or not (array.dtype.names or array.dtype.kind in "biuf"):
        raise InputError(
            f"the array has shape {array.shape} and type {array.dtype}; save real numbers with "
            "shape (steps, series) or (runs, steps, series)."
        )
    if options.across and array.ndim > 1:
        array = array.mT
    if array.ndim < 3:
        check_size(len(array), array[:1].size)
        return _cells(pd.DataFrame(array), array=True)
    if array.shape[1] < array.shape[2] and options.across is None:
        log.warnings.append(
            f"Each run was read as {array.shape[1]} steps of {array.shape[2]} series. If time is "
            "the last axis, pass --across."
        )
    return _cells(_stacked(list(array), None), array=True)


def _stacked(runs: list[NDArray[Any]], times: pd.Index | None) -> pd.DataFrame:
    """Runs of shape (steps, series), one below the other."""
    check_size(sum(map(len, runs)), runs[0].shape[1])
    frames = {i + 1: pd.DataFrame(run, index=times) for i, run in enumerate(runs)}
    return pd.concat(frames, names=["run", "step" if times is None else "time"])


def read_matlab(stream: BinaryIO, options: Options, log: Log) -> Cells:
    """Read the largest matrix, with its time and its names if the file has them; or the vectors."""
    from scipy.io import loadmat, whosmat

    for _, shape, _ in whosmat(stream):
        check_size(max(shape, default=0), math.prod(shape) // max(*shape, 1))
    stream.seek(0)
    found = dict(_variables(loadmat(stream, simplify_cells=True), ""))
    numbers = {name: value for name, value in found.items() if value[0].dtype.kind in "biuf"}
    texts = [n for n, value in found.items() if value[0].dtype.kind == "U"]
    texts = sorted(
        (n for n in texts if not _NO_NAMES.search(n)), key=lambda n: not _NAMES.search(n)
    )
    words = [found[n][0] for n in texts]
    if not numbers or options.variable not in (None, *numbers):
        wanted = f"--variable is {quote(options.variable)}; " if options.variable else ""
        raise InputError(
            f"{wanted}its arrays of real numbers are [{some(numbers, 20)}]. Save a table or a "
            "timetable with writetable or writetimetable."
        )
    vectors = {n: value[0] for n, value in numbers.items() if len(value) == value[0].ndim == 1}
    name = options.variable or max(numbers, key=lambda n: sum(run.size for run in numbers[n]))
    runs = numbers[name]
    clocks = [
        n for n, v in vectors.items() if names_time(n.split(".")[-1]) and len(v) in runs[0].shape
    ]
    if name in vectors:
        used = [n for n, v in vectors.items() if len(v) == len(runs[0])]
        used = list(dict.fromkeys([*clocks[:1], name])) if options.variable else used
        frame = pd.DataFrame({n: vectors[n] for n in used})
        frame = frame.rename(columns={n: n.split(".")[-1] for n in clocks[:1]})
    else:
        used = [name, *clocks[:1]]
        times = pd.Index(vectors[clocks[0]], name="time") if clocks else None
        frame = _matrix(runs, times, words, options, log)
    others = [n for n in numbers if n not in used]
    rivals = not options.variable and any(n not in vectors for n in others)
    log.tell_choice(quoted(used), others, "variable", doubtful=rivals)
    return _cells(frame, array=True)


def _variables(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[NDArray[Any]]]]:
    """Each array by its dotted name, as a list: a cell array of matrices is one for each run."""
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _variables(value, f"{prefix}{key}.")
        elif isinstance(value, np.ndarray | list) and not key.startswith("__") and len(value) > 1:
            is_cell = isinstance(value, list) or value.dtype.kind == "O"
            if all(isinstance(item, str) for item in value):
                yield prefix + key, [np.char.strip(np.array(value, dtype=str))]
            elif is_cell and all(getattr(item, "ndim", 0) == 2 for item in value):
                yield prefix + key, list(value)
            elif not is_cell and np.ndim(value) <= 3:
                yield prefix + key, [np.asarray(value)]


def _matrix(
    runs: list[NDArray[Any]],
    times: pd.Index | None,
    words: list[NDArray[Any]],
    options: Options,
    log: Log,
) -> pd.DataFrame:
    """MATLAB has no custom for its axes. Time is as long as its vector, or else the longest."""
    shape = runs[0].shape
    axes = list(range(len(shape)))
    named = [axis for axis in axes if any(len(names) == shape[axis] for names in words)]
    if options.across is not None:
        time = axes[-1 if options.across else -2]
    elif times is not None:
        time = shape.index(len(times))
    else:
        time = max(axes, key=lambda axis: (axis not in named, shape[axis], axis == axes[-2]))
    series = max((a for a in axes if a != time), key=lambda axis: (axis in named, axis))
    runs = [np.moveaxis(run, (time, series), (-2, -1)) for run in runs]
    runs = [part for run in runs for part in (run if run.ndim == 3 else [run])]
    if len({run.shape[1] for run in runs}) > 1:
        raise InputError("its matrices differ in their numbers of series; runs need the same.")
    guessed = len(shape) == 3 and series not in named and options.across is None
    (log.warnings if guessed else log.notes).append(
        f"Of the shape {shape}, axis {time + 1} was read as the time and axis {series + 1} as the "
        "series."
        + log.unless_given(
            "across", " --across makes the last axis the time, and --no-across the one before."
        )
    )
    if times is not None and any(len(run) != len(times) for run in runs):
        times = None
    frame = _stacked(runs, times) if len(runs) > 1 else pd.DataFrame(runs[0], times)
    fitting = [names for names in words if len(names) == frame.shape[1]]
    names = max(fitting, key=lambda names: len(set(names)) == len(names), default=None)
    return frame if names is None else frame.set_axis(names.tolist(), axis=1)
