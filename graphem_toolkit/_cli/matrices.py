"""Matrices from files: a known model's, the parameters of priors, and the edges' priors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from graphem_core import InputError, Prior, StateSpaceModel, create, find_plugin
from graphem_core._checks import Array, warn
from graphem_toolkit._cli.outputs import cell_text, source_labels
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading import read_labelled, read_matrix


def matrix_files(choice: str) -> dict[str, Path]:
    """The parameters of a written prior that are given as ``KEY=@FILE``."""
    parameters = find_plugin("prior", choice)[1] if "@" in choice else {}
    return {
        key: Path(value[1:]).expanduser()
        for key, value in parameters.items()
        if isinstance(value, str) and value.startswith("@")
    }


def with_matrices(choice: str, series: Sequence[str]) -> Prior | str:
    """Make a prior that has files among its parameters. Any other stays as it was written."""
    if not (files := matrix_files(choice)):
        return choice
    matrices = {key: read_in_order(path, series) for key, path in files.items()}
    prior: Prior = create("prior", choice, **matrices)
    return prior


def known_model(files: dict[str, Path], runs: list[pd.DataFrame]) -> StateSpaceModel:
    """A model from the files of Q, R and perhaps H, by the names of those fields."""
    if not {"transition_covariance", "observation_covariance"} <= files.keys():
        raise InputError(
            "A known model needs both --transition-covariance (-Q) and --observation-covariance "
            "(-R), as nothing but the graph is then learned."
        )
    table = pd.concat(runs, ignore_index=True)
    known = {key: read_in_order(path, list(table)) for key, path in files.items()}
    m = table.shape[1]
    H = known.setdefault("observation", np.eye(m))
    N = H.shape[1]
    shapes = {"observation": (m, N), "transition_covariance": (N, N)}
    for key, shape in (shapes | {"observation_covariance": (m, m)}).items():
        if known[key].shape != shape:
            raise InputError(
                f"--{key.replace('_', '-')} {files[key]} has shape {known[key].shape}, but there "
                f"are {m} series and {N} states; pass a {shape} matrix."
            )
    if len(off := table.columns[table.mean().abs() > table.std()]):
        warn(
            f"The mean of {listed(list(off))} is far from zero, but a known model has no offsets, "
            "so edges will stand in for it; subtract the means first."
        )
    # The first state is taken to be as large as the others, whatever the units.
    sizes = np.mean((table.fillna(0).to_numpy() @ np.linalg.pinv(H).T) ** 2, axis=0)
    return StateSpaceModel(transition=0.5 * np.eye(N), initial_covariance=np.diag(sizes), **known)


def read_edge_priors(path: Path) -> dict[tuple[str, ...], float] | pd.DataFrame:
    """Read a list of sources, targets and probabilities, or a matrix that names its targets first.

    An empty cell says nothing. The fit checks the names against the series.
    """
    table = read_labelled(path).dropna(how="all")
    heads = {str(name).casefold(): name for name in table}
    if listing := heads.keys() >= {"source", "target", "probability"}:
        table = table[[heads[name] for name in ("source", "target", "probability")]]
    labels, cells = table.iloc[:, : 1 + listing], table.iloc[:, 1 + listing :]
    chances = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    wrong = cells.to_numpy()[(chances.isna() & cells.notna()).to_numpy(bool)]
    if len(wrong) or cells.empty or labels.isna().any(axis=None):
        fault = f"{wrong[0]!r} is no probability" if len(wrong) else "it lacks names or numbers"
        raise InputError(
            f"--edge-priors {path}: {fault}; give it the columns source,target,probability, or a "
            "row for each target and a column for each source, with their names."
        )
    names = [tuple(str(name).strip() for name in row) for row in labels.to_numpy(object)]
    if (repeated := pd.Index(names).duplicated()).any():
        twice = " -> ".join(names[repeated.argmax()])
        raise InputError(f"--edge-priors {path} has two rows for {twice}; keep one.")
    if listing:
        return dict(zip(names, chances.iloc[:, 0].tolist(), strict=True))
    return chances.set_axis([name for (name,) in names])


def read_in_order(path: Path, series: Sequence[str]) -> Array:
    """Read a matrix. Rows and columns that carry the series' names are put in the series' order."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file; save the matrix in one.")
    matrix, row_labels, column_labels = read_matrix(path)
    per_lag = sum(label.endswith(" (lag 1)") for label in column_labels)
    lags = len(column_labels) // per_lag if per_lag else 1
    rows = _positions(path, row_labels, series)
    columns = _positions(path, column_labels, source_labels(series, lags))
    if rows is not None and columns is not None:
        return matrix[np.ix_(rows, columns)]
    if (order := rows or columns) and order != list(range(len(order))):
        raise InputError(
            f"{path}: only its {'columns' if rows is None else 'rows'} carry the series' names, "
            f"and in another order; use the order {listed(series)}, or label rows and columns."
        )
    return matrix


def _positions(path: Path, labels: list[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each wanted name is among the labels, or None if they are about something else."""
    exact = {cell_text(label): i for i, label in enumerate(labels)}
    loose = {label.casefold(): i for label, i in exact.items()}
    found = [exact.get(key, loose.get(key.casefold())) for key in map(cell_text, wanted)]
    if all(place is None for place in found):
        return None
    if None in found:
        raise InputError(
            f"{path}: its labels name some of the series, but not {wanted[found.index(None)]!r}; "
            "name them all, or remove the labels."
        )
    return [place for place in found if place is not None]
