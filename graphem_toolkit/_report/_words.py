"""The sentences of the report."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from graphem_toolkit._common.words import count
from graphem_toolkit._report._evidence import Residuals
from graphem_toolkit._report._network import Indices, Network
from graphem_toolkit._report._style import shorten
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._runs.panel import Panel


def some(names: Sequence[Hashable], chosen: Indices, most: int = 4) -> str:
    """The chosen names as "a, b and c", or the first few and how many more."""
    words = [shorten(names[j], 60) for j in chosen[:most].tolist()]
    words += [f"{len(chosen) - most:,} more"] * (len(chosen) > most)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def describe_data(panel: Panel) -> str:
    """The size of the data, their span in time and their share of gaps."""
    n_rows, first = sum(map(len, panel.values)), panel.runs[0].arranged
    steps = count(n_rows, "step")
    if len(panel.runs) > 1:
        steps += f" in {len(panel.runs):,} runs"
    elif first and isinstance(first.frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        steps += ", {} to {}".format(*first.frame.index[[0, -1]].astype(str))
    missing = sum(np.isnan(run).sum() for run in panel.values) / n_rows / len(panel.names)
    gaps = f"{100 * missing:.2g}% of values missing" if missing else "no gaps"
    return f"{count(len(panel.names), 'series')} · {steps} · {gaps}"


def headline(fitted: Fitted, network: Network) -> str:
    """How many edges there are, and which series has most going out."""
    edges, N = network.edges(), len(network.names)
    kind = "series" if fitted.names == fitted.columns else "state"
    if N == 1:
        return f"There is only one {kind}, so there are no edges to find."
    if not len(edges):
        return f"The fit kept no edge between the {count(N, kind)}."
    possible = N * (N - 1) * len(network.strengths)
    sentence = f"The fit kept {len(edges):,} of {possible:,} possible edges among {count(N, kind)}."
    reach = network.between.any(0).sum(0)
    leaders = np.flatnonzero(reach == reach.max())
    if reach.max() > 1 and len(leaders) <= 2:
        form = "source is {}, which helps" if len(leaders) == 1 else "sources are {}; each helps"
        who = form.format(some(network.names, leaders))
        sentence += f" The most connected {who} to predict {reach.max()} others."
    return sentence


def verdicts(fitted: Fitted, residuals: Residuals) -> list[dict[str, Any]]:
    """For autocorrelation and for normality: whether it passed, the finding, and what follows."""
    patterned = fitted.columns, residuals.columns[residuals.patterned]
    non_normal = fitted.columns, residuals.columns[residuals.non_normal]
    checks = [
        (
            patterned,
            "No clear pattern is left in the prediction errors.",
            "A pattern is left in the prediction errors of {}.",
            "Edges into these may stand in for what the model lacks. Try more lags, or remove "
            "seasons and trends.",
        ),
        (
            non_normal,
            "The errors show no clear departure from a normal distribution.",
            "The errors are not normal for {}.",
            "A few extreme steps may carry an edge, and intervals are rough. Look for outliers, "
            "or take logarithms.",
        ),
    ]
    return [
        {"passed": False, "finding": bad.format(some(names, failed)), "advice": advice}
        if len(failed)
        else {"passed": True, "finding": good, "advice": ""}
        for (names, failed), good, bad, advice in checks
    ]
