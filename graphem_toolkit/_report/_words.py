"""The sentences that only the report has."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from graphem_toolkit._common.words import count
from graphem_toolkit._contexts.study import own_rows
from graphem_toolkit._report._residuals import Residuals
from graphem_toolkit._report._style import shorten
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.network import Network
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._selection.whittle import Indices


def some(names: Sequence[Hashable], chosen: Indices, most: int = 4) -> str:
    """The chosen names as "a, b and c", or the first few and how many more."""
    words = [shorten(names[j], 60) for j in chosen[:most].tolist()]
    words += [f"{len(chosen) - most:,} more"] * (len(chosen) > most)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def describe_data(panel: Panel) -> str:
    """The size of the data, their span in time and their share of gaps. Nights do not count."""
    values, times = [run.values[own_rows(run)] for run in panel.runs], panel.runs[0].times
    steps = count(n_rows := sum(map(len, values)), "step")
    if grid := panel.runs[0].grid:
        steps += f" of {grid.calendar} on a grid"
    if len(panel.runs) > 1:
        steps += f" in {len(panel.runs):,} runs"
    elif isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        steps += ", {} to {}".format(*times[[0, -1]].astype(str))
    missing = sum(np.isnan(run).sum() for run in values) / n_rows / len(panel.names)
    gaps = f"{100 * missing:.2g}% of values missing" if missing else "no gaps"
    return f"{count(len(panel.names), 'series')} · {steps} · {gaps}"


def headline(network: Network) -> str:
    """How many edges there are, and which series has most going out."""
    fitted, edges, N = network.fitted, network.edges, len(network.fitted.names)
    kind = "series" if fitted.names == fitted.columns else "state"
    if N == 1:
        return f"There is only one {kind}, so there are no edges to find."
    if not len(edges):
        return f"The fit kept no edge between the {count(N, kind)}."
    kept = f"{len(edges):,} of {N * (N - 1) * fitted.model.n_lags:,} possible edges"
    if fitted.terms.probabilities is not None:
        kept, pairs = count(len(edges), "edge"), int(fitted.pairs.sum())
        kept += f", which link {count(pairs, 'pair')}," * (pairs < len(edges))
    sentence = f"The fit kept {kept} among {count(N, kind)}."
    reach = fitted.terms.pairs(edges[edges["directed"]]).sum(0)
    leaders = np.flatnonzero(reach == reach.max())
    if reach.max() > 1 and len(leaders) <= 2:
        form = "source is {}, which helps" if len(leaders) == 1 else "sources are {}; each helps"
        who = form.format(some(fitted.names, leaders))
        sentence += f" The most connected {who} to predict {reach.max()} others."
    return sentence


def verdicts(fitted: Fitted, residuals: Residuals) -> list[dict[str, Any]]:
    """For autocorrelation and for normality: whether it passed, the finding, and what follows."""
    on = fitted.settings.switched_on().keys()
    tool = "the baseline option" if fitted.automatic else "graphem discover"
    pattern = f"Try more lags, or {tool}, which removes seasons and trends."
    if "baseline" in on:
        pattern = (
            "Cycles and trends were sought, so suspect a cycle that changes, a long delay, a "
            "nonlinear law, or a driver that could be named as an input."
        )
    tails = "Try graphem discover, which handles outliers, skewed series and stormy stretches."
    if fitted.automatic:
        off = [name for name in ("outliers", "transform", "volatility") if name not in on]
        tails = f"Try switching on {' or '.join(off)}."
    if on >= {"outliers", "transform"}:
        tails = (
            "Bad readings were sought, so these are taken for real shocks. A bootstrap shows "
            "which edges depend on them."
        )
    checks = [
        (
            residuals.columns[residuals.patterned],
            "No clear pattern is left in the prediction errors.",
            "A pattern is left in the prediction errors of {}.",
            f"Edges into these may stand in for what the model lacks. {pattern}",
        ),
        (
            residuals.columns[residuals.non_normal],
            "The errors show no clear departure from a normal distribution.",
            "The errors are not normal for {}.",
            f"A few extreme steps may carry an edge, and intervals are rough. {tails}",
        ),
    ]
    return [
        {"passed": False, "finding": bad.format(some(fitted.columns, failed)), "advice": advice}
        if len(failed)
        else {"passed": True, "finding": good, "advice": ""}
        for failed, good, bad, advice in checks
    ]
