"""The contents of the files that the commands write, and the guard on their inputs."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

import networkx as nx
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._cli.terminal import visible
from graphem_toolkit._common.atomic import check_writable
from graphem_toolkit._estimator import GraphEM

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_destination(folder: Path, names: Sequence[str], inputs: Iterable[str | Path]) -> None:
    """Refuse a place that cannot be written, or where an input lies under any name."""
    check_writable("--out", folder, names)
    for source in inputs:
        for name in names:
            if _same_file(source, folder / name):
                raise InputError(
                    f"--out would overwrite {folder / name}, which is an input; choose another "
                    "place."
                )


def _same_file(source: str | Path, path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
        return os.path.samestat(status, Path(os.path.realpath(path)).stat())
    return False


def cell_text(name: object) -> str:
    """A name as a cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    text = visible(name)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def csv_text(table: pd.DataFrame) -> str:
    """CSV without the index, with every digit of the numbers."""
    table = table.set_axis([cell_text(name) for name in table.columns], axis=1)
    for j, kind in enumerate(table.dtypes):
        if kind.kind in "OU":
            column = table.iloc[:, j]
            table.isetitem(j, column.map({cell: cell_text(cell) for cell in column.unique()}))
    return str(table.to_csv(index=False, lineterminator="\n"))


def source_labels(names: Sequence[Hashable], lags: int) -> list[str]:
    """The labels of a transition's columns."""
    if lags == 1:
        return [str(name) for name in names]
    return [f"{name} (lag {lag + 1})" for lag in range(lags) for name in names]


def transition_text(estimator: GraphEM) -> str:
    """The matrix, with a row for each target and a column for each source and lag."""
    labels = source_labels(estimator.names_, estimator.lags_)
    table = pd.DataFrame(estimator.transition_ + 0.0, columns=labels)
    table.insert(0, "target \\ source", estimator.names_, allow_duplicates=True)
    return csv_text(table)


def graphml_text(estimator: GraphEM) -> str:
    """The graph, with self-links."""
    stream = io.BytesIO()
    nx.write_graphml(nx.relabel_nodes(estimator.to_networkx(self_links=True), visible), stream)
    return stream.getvalue().decode()
