"""Find the separate recordings in one table."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import Integers
from graphem_toolkit._reading._log import Log

_NAME = re.compile(
    r"(run|trial|replicate|rep|subject|participant|session|recording|sequence|experiment|episode)"
    r"[ _.-]?(id|no|number)?",
    re.IGNORECASE,
)


def find_run_columns(frame: pd.DataFrame) -> list[Hashable]:
    """Find the columns that are named like runs and hold labels, not measurements."""
    found: list[Hashable] = []
    for name in frame.columns:
        if not _NAME.fullmatch(str(name)):
            continue
        column = frame[name]
        is_numeric = column.dtype.kind in "iuf"
        if is_numeric and (column.isna().all() or (column.dropna() % 1).any()):
            continue
        codes = frame.groupby([*found, name], sort=False, dropna=False).ngroup().to_numpy()
        n_runs = codes.max() + 1
        in_blocks = np.count_nonzero(np.diff(codes)) < n_runs
        is_label = in_blocks or not is_numeric or str(name).lower() == "run"
        if is_label and 2 * n_runs <= len(frame):
            found.append(name)
    return found


def split_by_columns(
    frame: pd.DataFrame, names: Sequence[Hashable], log: Log
) -> dict[str, Integers]:
    """The positions of each run's rows, by its label, in order of first appearance."""
    for name in names:
        if frame[name].isna().any():
            place = log.place(frame[name].isna().idxmax(), name)
            raise InputError(f"{place}: the run is missing; every row needs one.")
    groups = frame.groupby(list(names), sort=False, observed=True).indices.values()
    if all(len(rows) == 1 for rows in groups) and len(frame) > 1:
        raise InputError(f"--run {quote(names[0])} differs in every row; a run needs several rows.")
    if lone := [frame.index[rows[0]] for rows in groups if len(rows) == 1]:
        log.warnings.append(
            f"A run has only one row ({log.unit} {some(lone)}); check its label for a slip."
        )
    labels = frame[list(names)].to_numpy(dtype=object)
    return {
        "/".join(_label(value) for value in labels[rows[0]]): rows
        for rows in sorted(groups, key=lambda rows: rows[0])
    }


def _label(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def split_at_restarts(times: pd.Index) -> dict[str, Integers]:
    """Split where the time goes back to its first value, if it only rises in between."""
    blocks = np.split(np.arange(len(times)), np.flatnonzero(times == times[0])[1:])
    rising = (times[1:] > times[:-1]) | (times[1:] == times[0])
    if min(map(len, blocks)) < 3 or not rising.all():
        blocks = [np.arange(len(times))]
    return {str(i + 1): rows for i, rows in enumerate(blocks)}
