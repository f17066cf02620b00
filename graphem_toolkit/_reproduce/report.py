"""What an experiment gives back, and how it is written."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from graphem_toolkit._common.atomic import write_files
from graphem_toolkit._common.progress import Progress


class Report(NamedTuple):
    """The text for the terminal, and the contents of each file by its name."""

    summary: str
    files: Mapping[str, str | pd.DataFrame | Figure]


class Experiment(Protocol):
    def run(self, seed: int, n_jobs: int, progress: Progress) -> Report: ...


def markdown_table(rows: Sequence[Mapping[str, str]]) -> str:
    """A Markdown table, padded so that it also reads well as plain text."""
    widths = {key: max(3, len(key), *(len(row[key]) for row in rows)) for key in rows[0]}
    head = [{key: key for key in widths}, {key: "-" * width for key, width in widths.items()}]
    return "\n".join(
        "| " + " | ".join(row[key].ljust(width) for key, width in widths.items()) + " |"
        for row in [*head, *rows]
    )


def cell(value: float, form: str) -> str:
    """Format a number. A measure that does not apply to a method is left blank."""
    return "" if np.isnan(value) else format(value, form)


def convergence_note(runs: pd.DataFrame) -> str:
    """Count the fits that did not converge, at every kappa, whether a table shows it or not."""
    failed = runs[runs["not_converged"] > 0]
    note = f"Fits that did not converge: {len(failed)} of {len(runs):,}"
    if failed.empty:
        return f"{note}."
    counts = failed.groupby(["dataset", "method"]).size()
    places = ", ".join(f"{n} of {method} on {name}" for (name, method), n in counts.items())
    return f"{note} ({places}). The means include them."


def save(report: Report, out: Path) -> list[str]:
    """Write all the files or none, and return their names."""
    write_files("--out", out, {name: _content(item) for name, item in report.files.items()})
    return list(report.files)


def _content(item: str | pd.DataFrame | Figure) -> str | bytes:
    if isinstance(item, Figure):
        stream = io.BytesIO()
        item.savefig(stream, format="png", dpi=100)
        return stream.getvalue()
    return item if isinstance(item, str) else str(item.to_csv(index=False, float_format="%.6g"))
