"""The inputs' values in the steps that `graphem forecast` predicts."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._cli import terminal
from graphem_toolkit._cli.outputs import time_labels
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading import blaming, look_up, name_of, read_files
from graphem_toolkit._runs.panel import as_panel
from graphem_toolkit._runs.timeline import Timeline, at_steps_ahead, kind_of_time

# The reading options that hold for a file of inputs too, since they say how it is spelt.
_SPELLING = ("missing", "separator", "decimal", "date_order", "encoding")


def trailing(run: pd.DataFrame, inputs: Sequence[Hashable]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split a run after the last value of a series. Return the past, and the inputs after it."""
    seen = np.flatnonzero(run.drop(columns=inputs).notna().any(axis=1))
    end = seen[-1] + 1 if len(seen) else len(run)
    return run.iloc[:end], run.iloc[end:][list(inputs)]


def from_file(
    file: str,
    pasts: dict[str, pd.DataFrame],
    inputs: dict[Hashable, Hashable],
    reading: dict[str, Any],
) -> list[pd.DataFrame]:
    """The table of each run. The file has a run of the same name for each, or one for all.

    `inputs` gives each input's name in the data.
    """
    names = [str(name) for name in inputs.values()]
    options = {key: value for key, value in reading.items() if key in _SPELLING}
    try:
        labels = {key: value for key, value in reading.items() if key in ("time", "run")}
        table = read_files(file, keep=names, gridded=True, **options, **labels)
    except InputError:  # a plan need not have the data's columns of time and run
        table = read_files(file, keep=names, gridded=True, **options)
    for message in table.warnings:
        terminal.warn(f"{name_of(file)}: {message}")
    with blaming(name_of(file)):
        columns = list(table.runs[0].columns)
        # The inputs of an array have positions for names, and a file of them alone has its own.
        if len(columns) != len(names) or any(isinstance(name, str) for name in inputs):
            columns = look_up(names, table.runs[0], "The model")
        tables = {key: run[columns] for key, run in zip(table.run_names, table.runs, strict=True)}
        if len(tables) == 1:
            tables = dict.fromkeys(pasts, *tables.values())
        if lacking := [key for key in pasts if key not in tables]:
            raise InputError(
                f"it has no run {lacking[0]!r}, but {listed(list(tables))}; give each run its "
                "inputs, or one table to all."
            )
        return [tables[key].set_axis(names, axis=1) for key in pasts]


def checked(
    past: pd.DataFrame,
    future: pd.DataFrame,
    n_steps: int | None,
    timeline: Timeline,
    file: str | None,
) -> pd.DataFrame:
    """The rows for `n_steps`, or else all. None may have a gap.

    Rows with times are matched by them. Others are the steps ahead, in order.
    """
    (run,) = timeline.place(as_panel(past, list(past))).runs
    if (kind := kind_of_time(run.arranged)) and future.notna().any(axis=None):
        (plan,) = as_panel(future, list(future)).runs
        if kind_of_time(plan.arranged) == kind:
            times, future = future.index.astype(str), at_steps_ahead(future, run, None)
            if file and future.iloc[0].isna().all():
                raise InputError(
                    f"{name_of(file)}: it has no row for {future.index.astype(str)[0]}, the first "
                    f"step after the data; its times run from {times[0]} to {times[-1]}."
                )
    if n_steps is None and len(seen := np.flatnonzero(future.notna().any(axis=1))):
        n_steps = int(seen[-1]) + 1
    if n_steps is None or len(future) < n_steps:
        names = listed(list(future.columns))
        short = (
            f", for {n_steps:,} steps and not {len(future):,}" if n_steps and len(future) else ""
        )
        raise InputError(
            f"A forecast needs the future values of {names}{short}; pass them with --inputs FILE, "
            "or in last rows that hold only the inputs."
        )
    for k, j in np.argwhere(future.iloc[:n_steps].isna().to_numpy()):
        time = time_labels(run.ahead(n_steps)).astype(str)[k]
        raise InputError(
            f"The input {future.columns[j]!r} has no value at {time}; give every future value."
        )
    return future.iloc[:n_steps]
