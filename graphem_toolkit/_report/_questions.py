"""The page's sections on who drives and who follows, and on the largest incidents."""

from typing import Any

import numpy as np
import pandas as pd

from graphem_core import GraphEMError
from graphem_core._checks import is_diagonal
from graphem_toolkit._contexts.study import stamp, tags_of
from graphem_toolkit._report import _answers as answers
from graphem_toolkit._report._course import first_steps, quick_smoother
from graphem_toolkit._report._style import shorten
from graphem_toolkit._report._svg import svg
from graphem_toolkit._result import caveats
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.incidents import Incident, largest_incidents
from graphem_toolkit._result.shares import variance_shares
from graphem_toolkit._runs.panel import Panel, Run

# Each section takes a few tenths of a second at most: the shares up to this size of the state, and
# the incidents for this many runs, rows, and rows times the cube of that size.
_LARGEST_STATE, _MOST_RUNS, _MOST_ROWS, _WORK = 300, 5, 10_000, 3e8
_FEWEST_ROWS, _MOST_NAMED, _WIDTH = 100, 3, 560
# A series is named as driving or following from this share of a variance, and as reached by an
# incident from this many of its standard deviations.
_CLEAR_SHARE, _REACHED = 0.05, 1.0


def roles(fitted: Fitted) -> dict[str, Any]:
    """The `drivers` and `followers` by their variance shares, or else the reason for none."""
    if fitted.model.transition.shape[1] > _LARGEST_STATE:
        return {"reason": "Left out, because a model of this size is slow. variance_shares has it."}
    # With shared shocks, plain shares would credit whichever series comes first in the table.
    generalised = not is_diagonal(fitted.terms.shock_covariance)
    try:
        table = variance_shares(fitted, fitted.horizon, generalised=generalised, rough=True)
    except GraphEMError as error:
        return {"reason": str(error)}
    N, M = table.shape
    passed = table.to_numpy() * (1 - np.eye(N, M))
    given, taken = passed.sum(0), np.pad(passed.sum(1), (0, M - N))
    if not passed.any():
        return {"reason": "No series drives another."}
    order, net = np.argsort(taken - given, kind="stable"), given - taken
    drivers = [j for j in order[:_MOST_NAMED] if net[j] >= _CLEAR_SHARE]
    followers = [i for i in order[::-1][:_MOST_NAMED] if -net[i] >= _CLEAR_SHARE]
    names, size = table.columns, (_WIDTH, answers.bars_height(N))
    return {
        "reason": "",
        "connectedness": passed.sum() / N,
        "drivers": [(names[j], names[passed[:, j].argmax()], passed[:, j].max()) for j in drivers],
        "followers": [(names[i], names[passed[i].argmax()], taken[i]) for i in followers],
        "figure": svg(answers.shares(table, _WIDTH), size),
        "notes": table.attrs["notes"][1:],
    }


def incidents(fitted: Fitted, panel: Panel) -> dict[str, Any]:
    """The `rows` of the largest incidents in as many of the first steps as is quick."""
    room = int(min(_WORK / fitted.model.transition.shape[1] ** 3, _MOST_ROWS))
    if room < min(_FEWEST_ROWS, sum(map(len, panel.values))):
        return {"reason": "Left out, because a model of this size is slow. explain traces them."}
    runs = list(first_steps(panel.runs[:_MOST_RUNS], room))
    try:
        found = largest_incidents(fitted, quick_smoother(fitted, panel), runs, _MOST_NAMED)
    except GraphEMError as error:
        return {"reason": f"Left out, because the series could not be smoothed. {error}"}
    return {
        "reason": "" if found else "There are too few steps to find any.",
        "rows": [_row(fitted, each, runs[each.run]) for each in found],
        "searched": sum(len(run.values) for run in runs),
        "shared": not is_diagonal(fitted.terms.shock_covariance),
        "arrows": caveats.unknown_arrows(fitted),
    }


def _row(fitted: Fitted, found: Incident, run: Run) -> dict[str, Any]:
    sizes, when = np.abs(found.peaks), f"step {found.step + 1:,}"
    reached = [j for j in np.argsort(-sizes).tolist() if sizes[j] >= _REACHED and j != found.origin]
    if run.times is not None and not run.times.equals(pd.RangeIndex(len(run.times))):
        time = run.times[found.step]
        when = stamp([tags_of(run)], time) or str(time).removesuffix(" 00:00:00")
    origin = fitted.nodes[found.origin]
    picture = answers.incident(fitted, found, reached, f"{shorten(origin, 24)}, {when}")
    return found._asdict() | {
        "when": when,
        "origin": origin,
        "reached": [f"{fitted.names[j]} ({found.peaks[j]:+.1f})" for j in reached],
        "figure": svg(picture, (290, 125)) if found.stands_out else "",
    }
