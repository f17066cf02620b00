"""The contents of the files that the commands write, and the guard on their inputs."""

import contextlib
import csv
import io
import itertools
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
from graphem_toolkit._result.fitted import Fitted

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# What XML does not allow in an NMTOKEN, which is the type of GraphML's ids.
_NOT_IN_ID = re.compile(
    r"[^-.0-9:A-Z_a-z\xb7\xc0-\xd6\xd8-\xf6\xf8-\u037d\u037f-\u1fff\u200c\u200d\u203f\u2040"
    r"\u2070-\u218f\u2c00-\u2fef\u3001-\ud7ff\uf900-\ufdcf\ufdf0-\ufffd\U00010000-\U000effff]"
)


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
    text = table.to_csv(index=False, lineterminator="\n")
    if ";" in text:  # many spreadsheets split there too, and would run what follows
        text = table.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return str(text)


def source_labels(names: Sequence[Hashable], lags: int) -> list[str]:
    """The labels of a transition's columns."""
    if lags == 1:
        return [str(name) for name in names]
    return [f"{name} (lag {lag + 1})" for lag in range(lags) for name in names]


def transition_text(fitted: Fitted) -> str:
    """The matrix, with a row for each target and a column for each source and lag."""
    labels = source_labels(fitted.names, fitted.model.n_lags)
    table = pd.DataFrame(fitted.model.transition + 0.0, columns=labels)
    table.insert(0, "target \\ source", fitted.names, allow_duplicates=True)
    return csv_text(table)


def graphml_text(fitted: Fitted) -> str:
    """The graph, with self-links. Each node has its `name`, which is also its id if it can be."""
    graph, stream = fitted.graph(self_links=True), io.BytesIO()
    nx.set_node_attributes(graph, {name: visible(name) for name in graph}, "name")
    nx.write_graphml(nx.relabel_nodes(graph, _node_ids(fitted.names)), stream)
    return stream.getvalue().decode()


def _node_ids(names: Sequence[Hashable]) -> dict[Hashable, str]:
    wanted = {name: _NOT_IN_ID.sub("_", visible(name)) or "_" for name in names}
    ids: dict[str, Hashable] = {}
    # Names that are ids as they stand come first, so that no mended one takes their place.
    for name in sorted(names, key=lambda name: wanted[name] != str(name)):
        tries = (wanted[name] + f"_{k}" * (k > 1) for k in itertools.count(1))
        ids[next(one for one in tries if one not in ids)] = name
    return {name: one for one, name in ids.items()}
