"""What was found, in tables and in words."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._adjustments.adjustments import Adjustments
from graphem_toolkit._adjustments.baseline import MOST_SHIFTS, Fit, Regression
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, zeroed
from graphem_toolkit._common.words import count, listed

# For each kind of adjustment: its name, and what it does to a graph if it is left in.
_TRAITS = {
    "transform": "Skewed positive values in {}, which hide edges and fake others",
    "cycle": "A cycle in {}, and cycles look like edges among the series that share them",
    "trend": "A trend in {}, and series that trend seem to drive each other",
    "shift": "A level shift in {}, and series that shift together seem to drive each other",
    "runs": "Runs at different levels in {}, and such levels look like edges",
    "drift": "A slow drift in {}, and series that drift seem to drive each other",
    "difference": "A unit root in {}, and edges among series that wander can be spurious unless "
    "their changes are fitted (data.diff(), or --difference)",
    "outliers": "Outliers in {}, of which a few can fake an edge or hide one",
    "volatility": "Changing volatility in {}, so that a few stormy rows decide the edges",
}


def traits(table: pd.DataFrame) -> dict[str, str]:
    """For a fit that adjusts nothing: a warning for each kind in a table of adjustments."""
    found = {}
    for kind, text in _TRAITS.items():
        if len(own := table[table["kind"] == kind]):
            names = list(dict.fromkeys(own["series"]))
            example = (
                f" ({names[0]!r}: {own['detail'].iloc[0]})"
                if kind in ("cycle", "shift", "outliers")
                else ""
            )
            said = text.format(listed(names) + example.replace(" taken as missing", ""))
            found[kind] = f"{said}; AutoGraphEM and graphem discover handle this."
    return found


def tables(
    adjustments: Adjustments,
    raw: Array,
    bad: Mask,
    rows: Rows,
    times: Sequence[Any] | None,
    names: Sequence[Hashable],
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The outliers, the shifts, and everything in words."""
    indexed = times is not None and rows.unit != "positions"
    labels = times[0].append(list(times[1:])) if times and indexed else pd.Index(rows.position)
    clock, terms = rows.clock - adjustments.origin, adjustments.terms

    def when(time: float) -> Any:
        return labels[np.where(clock >= time, clock, np.inf).argmin()]

    def said(label: Any) -> str:
        return str(label).removesuffix(" 00:00:00") if indexed else f"step {label + 1}"

    at, series = np.nonzero(bad.T)
    run = np.searchsorted(rows.starts, at, side="right") - 1
    cells = pd.DataFrame({
        "run": run, "row": rows.position[at], "time": labels[at],
        "series": pd.Series([names[j] for j in series.tolist()], dtype=object),
        "value": raw[series, at],
    })  # fmt: skip
    moments = [term.time for term in terms.terms if term.kind == "shift"]
    sizes = terms.of("shift")
    shifts = [
        (when(moments[k]), names[int(j)], sizes[j, k])
        for k in np.argsort(moments)
        for j in np.flatnonzero(sizes[:, k])
    ]
    done = [
        *adjustments.transform.describe(),
        *terms.describe(rows.step, lambda time: said(when(time))),
        *adjustments.levels.describe(),
        *adjustments.volatility.describe(),
    ]
    for j in np.unique(series).tolist():
        own = np.flatnonzero(series == j)
        places = [
            said(labels[at[k]]) + (f" of run {run[k] + 1}" if len(rows.lengths) > 1 else "")
            for k in own[:3]
        ]
        more = f" and {len(own) - 3:,} more" if len(own) > 3 else ""
        done.append(
            (
                j,
                "outliers",
                f"{count(len(own), 'reading')} taken as missing, at {', '.join(places)}{more}",
            )
        )
    words = [(names[j], kind, detail) for j, kind, detail in sorted(done, key=lambda row: row[0])]
    return (
        cells,
        pd.DataFrame(shifts, columns=["time", "series", "size"]),
        pd.DataFrame(words, columns=["series", "kind", "detail"]),
    )


def doubts(
    regression: Regression,
    fit: Fit,
    bad: Mask,
    faint: Mask,
    spent: Indices,
    left_alone: Mask,
    zeros: Indices,
    names: Sequence[Hashable],
) -> Iterator[str]:
    n, y = (~np.isnan(regression.y)).sum(1), zeroed(regression.y)
    left = np.abs(zeroed(fit.left)).sum(1)
    faults = {
        "More than a fifth of the values of {} are zero, which no transform makes Gaussian. Their "
        "edges are less sure than their probabilities say; sum over longer steps.": zeros > 0.2 * n,
        "The trends of {} lead so low that mostly zeros are left, which say little. "
        "The fit took those readings as missing.": faint.any(1),
        "The series {} wander without a level, but their levels are tied to others, so they were "
        "not differenced. Their edges are less sure than their probabilities say.": left_alone,
        "More than 5 % of the readings of {} look like outliers, and were taken as missing. Check "
        "the sensor, and look for a code that stands for a missing value.": bad.sum(1)
        > 0.05 * (n + bad.sum(1)),
        "Next to nothing is left of {} without the baseline, as for a clock or a schedule. Remove "
        "such a column, or name it as an input.": (n > 0) & (left < 1e-3 * np.abs(y).sum(1)),
        "This graph should not be trusted, because the baselines of {} use up more than a fifth of "
        "their values. It takes longer runs to tell their dynamics from their levels.": spent
        > 0.2 * n,
    }
    yield from (
        text.format(listed([names[j] for j in np.flatnonzero(found).tolist()]))
        for text, found in faults.items()
        if found.any()
    )
    for kind in sorted(
        regression.options.forced & {"cycle", "shift"} - {term.kind for term in regression.terms}
    ):
        yield f"baseline asks for a {kind}, but the series show none, so none was removed."
    if regression.options.forced and not n.all():
        empty = listed([names[j] for j in np.flatnonzero(n == 0).tolist()])
        yield f"No baseline was fitted to {empty}, for want of varied values."
    if sum(term.kind == "shift" for term in regression.terms) >= MOST_SHIFTS:
        yield (
            f"This graph should not be trusted, because the levels jump at {MOST_SHIFTS} or more "
            "times, and the search stopped there. If the table joins recordings, pass them as "
            "runs; if it switches between states, pass the state as an input."
        )
