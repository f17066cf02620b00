"""The tables that a fit writes only when it has something to put in them."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from graphem_toolkit._cli import differences
from graphem_toolkit._cli.outputs import joined, same_file, time_labels
from graphem_toolkit._reading import Table
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._task.settings import ADJUSTING, SPIKE_SLAB, Settings

BOOTSTRAP, WEAK, INPUTS = "bootstrap.csv", "weak_edges.csv", "input_effects.csv"
_ADJUSTMENTS, OUTLIERS = "adjustments.csv", "outliers.csv"
TERMS = "terms.csv"
_LOADINGS, _DRIVERS = "hidden_loadings.csv", "hidden_drivers.csv"
# How each file begins, by which an earlier run's is known.
FURTHER = {
    BOOTSTRAP: "source,target,lag,weight,score,(probability,z,directed,)?frequency",
    WEAK: "source,target,probability,share,reason\n",
    _ADJUSTMENTS: "series,kind,detail\n",
    OUTLIERS: "run,time,series,value\n",
    _LOADINGS: "driver,target,lag,weight,z\n",
    _DRIVERS: "(run,)?time,hidden 1[,\n]",
    INPUTS: "input,target,lag,weight,z\n",
    TERMS: "source,partner,target,lag,form,weight,z,probability\n",
    **differences.HEADERS,
}


def possible(settings: Settings, *, bootstrap: bool) -> list[str]:
    """The files that these settings could lead to."""
    on = settings.switched_on()
    causes = {
        BOOTSTRAP: bootstrap,
        WEAK: on or settings.penalty == SPIKE_SLAB,
        _ADJUSTMENTS: on.keys() & {*ADJUSTING, "step"},
        OUTLIERS: "outliers" in on,
        _LOADINGS: "hidden" in on,
        _DRIVERS: "hidden" in on,
        INPUTS: "inputs" in on,
        TERMS: "terms" in on,
        differences.DIFFERENCES: on.keys() & {"changes", "by", "per_run"},
        differences.CHANGES: "changes" in on,
        differences.RUNS: "per_run" in on,
    }
    return [name for name, cause in causes.items() if cause]


def stale(out: Path, inputs: Sequence[str | Path]) -> list[str]:
    """An earlier run's files must go, but one that merely has such a name is not ours to remove."""
    found = []
    for name, header in FURTHER.items():
        with contextlib.suppress(OSError):
            if (out / name).is_file() and not any(same_file(one, out / name) for one in inputs):
                with (out / name).open(encoding="utf-8", errors="replace") as stream:
                    found += [name] * bool(re.match(header, stream.read(200).replace('"', "")))
    return found


def further(
    fitted: Fitted, table: Table, bootstrap: pd.DataFrame | None
) -> dict[str, pd.DataFrame]:
    """The tables that have rows, by the names of their files."""
    table = _as_fitted(fitted, table)
    found = {
        WEAK: fitted.weak_table(),
        _ADJUSTMENTS: fitted.preprocessing.table,
        OUTLIERS: _outliers(fitted, table),
        _LOADINGS: fitted.loading_table(),
        _DRIVERS: _courses(fitted, table),
        INPUTS: fitted.input_table(),
        TERMS: fitted.term_table() if len(fitted.terms.nonlinear) else [],
        **differences.tables(fitted),
    }
    asked = {} if bootstrap is None else {BOOTSTRAP: bootstrap}
    return asked | {name: rows for name, rows in found.items() if len(rows)}


def _as_fitted(fitted: Fitted, table: Table) -> Table:
    """On a grid, the rows of the fit are its steps. Those with a reading are given back."""
    if fitted.preprocessing.timeline.grid is None:
        return table
    runs = [run.arranged for run in fitted.panel(table.runs).runs if run.arranged]
    rows = [np.unique(run.rows) for run in runs]
    return attrs.evolve(table, runs=[run.frame for run in runs], rows=rows)


def _outliers(fitted: Fitted, table: Table) -> pd.DataFrame:
    """With the runs and the times as the other tables have them."""
    found, labels = fitted.preprocessing.outliers, [time_labels(run.index) for run in table.runs]
    times = {i: _plain(labels[i]) for i in set(found["run"])}
    return found.drop(columns="row").assign(
        run=[table.run_names[i] for i in found["run"]],
        time=[times[i][k] for i, k in zip(found["run"], found["row"], strict=True)],
    )


def _plain(times: pd.Index) -> pd.Index:
    """Numbers, or else text, which JSON can hold too."""
    return times if times.dtype.kind in "if" else times.astype(str)


def _courses(fitted: Fitted, table: Table) -> pd.DataFrame:
    if not fitted.courses:
        return pd.DataFrame()
    parts = []
    for course, run, rows in zip(fitted.courses, table.runs, table._rows, strict=True):
        parts.append(pd.DataFrame(course[rows], columns=fitted.drivers))
        parts[-1].insert(0, "time", _plain(time_labels(run.index))[rows])
    return joined(parts, table.run_names)
