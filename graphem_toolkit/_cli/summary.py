"""The result of `graphem fit`, for a person and for a script."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from graphem_toolkit._cli.terminal import say, show_table
from graphem_toolkit._common.words import count
from graphem_toolkit._reading import Table
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._task.noise import describe_noise

_MOST_EDGES, _MOST_NOISY = 30, 3


class Outcome(NamedTuple):
    """A fit, the table that it saw, and the names of the files that it left in `out`."""

    fitted: Fitted
    bootstrap: pd.DataFrame | None
    table: Table
    out: Path
    files: list[str]


def json_text(outcome: Outcome, warnings: list[str]) -> str:
    """All that `show` tells, with every edge."""
    fitted, bootstrap, table, out, files = outcome
    result = {
        "series": fitted.columns,
        "states": fitted.names,
        "runs": dict(zip(table.run_names, fitted.n_steps, strict=True)),
        "edges": fitted.edge_table().to_dict("records"),
        "bootstrap": None if bootstrap is None else bootstrap.to_dict("records"),
        "lags": fitted.model.n_lags,
        "noise": fitted.noise,
        "weight": fitted.weight,
        "spectral_radius": fitted.model.spectral_radius,
        "converged": bool(fitted.converged),
        "n_iter": fitted.n_iter,
        "message": fitted.message,
        "notes": table.notes,
        "warnings": warnings,
        "files": {name: str(out / name) for name in files},
    }
    return json.dumps(result, indent=2, allow_nan=False) + "\n"


def show(outcome: Outcome, level: float) -> None:
    """Print the edges, how they were found, and where the files are."""
    fitted = outcome.fitted
    say()
    _show_edges(outcome, level)
    say()
    say(_self_links(fitted))
    say(_noise(fitted))
    if fitted.weight is not None:
        say(_penalty(fitted))
    if fitted.settings.chooses_lags:
        say(f"Lags: {fitted.model.n_lags}, chosen from the data.")
    radius = fitted.model.spectral_radius
    say(f"Spectral radius: {radius:.3f}, so the model is {'' if radius < 1 else 'not '}stable.")
    verdict = "converged" if fitted.converged else "did not converge"
    say(f"EM {verdict} in {count(fitted.n_iter, 'iteration')}.")
    say()
    say(f"Wrote to {outcome.out}: {', '.join(outcome.files)}")
    say(f"Open {outcome.out / 'report.html'} to see the graph.")


def _show_edges(outcome: Outcome, level: float) -> None:
    fitted, bootstrap = outcome.fitted, outcome.bootstrap
    edges = fitted.edge_table() if bootstrap is None else bootstrap[bootstrap["weight"] != 0]
    edges = edges[edges["source"] != edges["target"]]
    N = len(fitted.names)
    nodes = count(N, "series" if fitted.names == fitted.columns else "state")
    if edges.empty:
        say(f"No edges among {nodes}.")
        return
    say(f"{count(len(edges), 'edge')} among {nodes}, strongest first:")
    say()
    columns = _columns(edges.head(_MOST_EDGES), fitted.model.n_lags, level)
    show_table([list(columns), *zip(*columns.values(), strict=True)])
    if len(edges) > _MOST_EDGES:
        say(f"and {len(edges) - _MOST_EDGES:,} more in {outcome.out / 'edges.csv'}", indent="  ")
    say()
    say(
        "A source helps to predict its target, which is no proof of cause. The weight is in the "
        "data's own units; the score is the evidence, roughly in standard errors."
    )


def _columns(edges: pd.DataFrame, lags: int, level: float) -> dict[str, list[str]]:
    rows = list(edges.itertuples())
    columns = {"edge": [f"{row.source} -> {row.target}" for row in rows]}
    if lags > 1:
        columns["lag"] = [str(row.lag) for row in rows]
    columns["weight"] = [_signed(row.weight) for row in rows]
    columns["score"] = [f"{row.score:.1f}" for row in rows]
    if "frequency" in edges:
        columns["kept"] = [f"{100 * row.frequency:.0f} %" for row in rows]
        columns[f"{100 * level:g} % interval"] = [
            f"{_signed(row.lower)} to {_signed(row.upper)}" for row in rows
        ]
    return columns


def _signed(value: float) -> str:
    return f"{value:+#.3g}".removesuffix(".") if value else "0"


def _self_links(fitted: Fitted) -> str:
    own = fitted.model.transition[fitted.edges & fitted.own]
    if not len(own):
        return "Self-links: none."
    low, high = _signed(own.min()), _signed(own.max())
    weights = f"weights from {low} to {high}" if len(own) > 1 else f"weight {low}"
    return f"Self-links: {len(own):,}, with {weights}."


def _noise(fitted: Fitted) -> str:
    sentence = f"Noise ({fitted.noise}): {describe_noise(fitted.noise)}."
    if (shares := fitted.measurement_shares) is None or not shares.any():
        return sentence
    noisiest = [j for j in np.argsort(-shares, kind="stable")[:_MOST_NOISY].tolist() if shares[j]]
    worst = ", ".join(f"{fitted.names[j]} {100 * shares[j]:.0f} %" for j in noisiest)
    return f"{sentence} Measurement noise has its largest share of the variance in {worst}."


def _penalty(fitted: Fitted) -> str:
    how = {"bic": "an information criterion", "cv": "cross-validation"}[fitted.criterion]
    origin = f"chosen by {how}" if fitted.settings.weight is None else "as given"
    return f"Penalty: weight {fitted.weight:g}, {origin}."
