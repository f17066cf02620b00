"""The contents of the files that the commands write, and the guard on their inputs."""

import contextlib
import csv
import itertools
import os
import re
import sys
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

from graphem_core import InputError
from graphem_toolkit._cli.terminal import visible
from graphem_toolkit._common.atomic import check_writable
from graphem_toolkit._result.fitted import Fitted

_XML_TYPES = {"f": "double", "i": "long", "b": "boolean", "O": "string"}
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
            if same_file(source, folder / name):
                raise InputError(
                    f"--out would overwrite {folder / name}, which is an input; choose another "
                    "place."
                )


def same_file(source: str | Path, path: Path) -> bool:
    """Whether an input, which may be standard input, is this file under any name."""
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
            table.isetitem(
                j, column.map({cell: cell_text(cell) for cell in column.dropna().unique()})
            )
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
    labels = source_labels(fitted.names, fitted.terms.n_lags)
    table = pd.DataFrame(fitted.transition + 0.0, columns=labels)
    table.insert(0, "target \\ source", fitted.names, allow_duplicates=True)
    return csv_text(table)


def graphml_text(fitted: Fitted) -> str:
    """The graph, with self-links. Each node has its `name`, which is also its id if it can be.

    A link without direction is an edge each way, with `directed` false among its data: networkx
    refuses a file that mixes GraphML's own two kinds of edge.
    """
    pairs, ids = fitted.pair_table(self_links=True), _node_ids(fitted.names)
    root = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    kinds = {key: _XML_TYPES[pairs[key].dtype.kind] for key in pairs.columns[2:]}
    for key, kind in ({"name": "string"} | kinds).items():
        owner = "node" if key == "name" else "edge"
        SubElement(root, "key", {"id": key, "for": owner, "attr.name": key, "attr.type": kind})
    graph = SubElement(root, "graph", edgedefault="directed")
    for name in fitted.names:
        SubElement(SubElement(graph, "node", id=ids[name]), "data", key="name").text = visible(name)
    for row in pairs.to_dict("records"):
        edge = SubElement(graph, "edge", source=ids[row["source"]], target=ids[row["target"]])
        for key in kinds:
            SubElement(edge, "data", key=key).text = str(row[key]).lower()
    indent(root)
    return f"<?xml version='1.0' encoding='utf-8'?>\n{tostring(root, 'unicode')}\n"


def has_times(index: pd.Index) -> bool:
    """Whether the rows of a run that was read are labelled by more than their positions."""
    return bool(index.dtype.kind != "i" or index.name is not None)


def time_labels(index: pd.Index) -> pd.Index:
    """The times, or else the numbers of the steps, from 1."""
    return index if has_times(index) else index + 1


def joined(tables: Sequence[pd.DataFrame], run_names: Sequence[str]) -> pd.DataFrame:
    """The runs' tables below each other. If there are several, a first column tells them apart."""
    table = pd.concat(tables, ignore_index=True)
    if len(tables) > 1:
        labels = pd.Index(run_names).repeat([len(each) for each in tables])
        table.insert(0, "run", labels, allow_duplicates=True)
    return table


def _node_ids(names: Sequence[Hashable]) -> dict[Hashable, str]:
    wanted = {name: _NOT_IN_ID.sub("_", visible(name)) or "_" for name in names}
    ids: dict[str, Hashable] = {}
    # Names that are ids as they stand come first, so that no mended one takes their place.
    for name in sorted(names, key=lambda name: wanted[name] != str(name)):
        tries = (wanted[name] + f"_{k}" * (k > 1) for k in itertools.count(1))
        ids[next(one for one in tries if one not in ids)] = name
    return {name: one for one, name in ids.items()}
