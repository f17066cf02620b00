"""The result of `graphem fit`, for a person and for a script."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from graphem_toolkit._cli.terminal import say, show_table
from graphem_toolkit._common.words import count
from graphem_toolkit._estimator import GraphEM
from graphem_toolkit._reading import Table

_MOST_EDGES, _MOST_NOISY = 30, 3
# A noise model's name is made of these, with plus signs between.
_NOISE_PARTS = {
    "state": "each series has its own shocks",
    "shared-state": "the series share shocks within a step",
    "measurement": "each is measured with its own noise",
    "shared-measurement": "they are measured with noise that they share",
    "known": "as given, and not learned",
}


class Outcome(NamedTuple):
    """A fit, the table that it saw, and the names of the files that it left in `out`."""

    estimator: GraphEM
    bootstrap: pd.DataFrame | None
    table: Table
    out: Path
    files: list[str]


def json_text(outcome: Outcome, warnings: list[str]) -> str:
    """All that `show` tells, with every edge."""
    estimator, bootstrap, table, out, files = outcome
    fitted = estimator._fitted
    result = {
        "series": fitted.columns,
        "states": fitted.names,
        "runs": dict(zip(table.run_names, fitted.n_steps, strict=True)),
        "edges": estimator.edges_.to_dict("records"),
        "bootstrap": None if bootstrap is None else bootstrap.to_dict("records"),
        "lags": estimator.lags_,
        "noise": estimator.noise_,
        "weight": estimator.weight_,
        "spectral_radius": estimator.spectral_radius_,
        "converged": bool(estimator.converged_),
        "n_iter": estimator.n_iter_,
        "message": fitted.message,
        "notes": table.notes,
        "warnings": warnings,
        "files": {name: str(out / name) for name in files},
    }
    return json.dumps(result, indent=2, allow_nan=False) + "\n"


def show(outcome: Outcome, level: float) -> None:
    """Print the edges, how they were found, and where the files are."""
    estimator = outcome.estimator
    say()
    _show_edges(outcome, level)
    say()
    say(_self_links(estimator))
    say(_noise(estimator, outcome.table))
    if estimator.weight_ is not None:
        say(_penalty(estimator))
    if estimator.lags == "auto":
        say(f"Lags: {estimator.lags_}, chosen from the data.")
    radius = estimator.spectral_radius_
    say(f"Spectral radius: {radius:.3f}, so the model is {'' if radius < 1 else 'not '}stable.")
    verdict = "converged" if estimator.converged_ else "did not converge"
    say(f"EM {verdict} in {count(estimator.n_iter_, 'iteration')}.")
    say()
    say(f"Wrote to {outcome.out}: {', '.join(outcome.files)}")
    say(f"Open {outcome.out / 'report.html'} to see the graph.")


def _show_edges(outcome: Outcome, level: float) -> None:
    estimator, bootstrap = outcome.estimator, outcome.bootstrap
    edges = estimator.edges_ if bootstrap is None else bootstrap[bootstrap["weight"] != 0]
    edges = edges[edges["source"] != edges["target"]]
    N = len(estimator.names_)
    nodes = count(N, "series" if estimator.names_ == estimator._fitted.columns else "state")
    if edges.empty:
        say(f"No edges among {nodes}.")
        return
    say(f"{count(len(edges), 'edge')} among {nodes}, strongest first:")
    say()
    columns = _columns(edges.head(_MOST_EDGES), estimator.lags_, level)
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


def _self_links(estimator: GraphEM) -> str:
    edges = estimator.edges_
    own = edges.loc[edges["source"] == edges["target"], "weight"]
    if own.empty:
        return "Self-links: none."
    low, high = _signed(own.min()), _signed(own.max())
    weights = f"weights from {low} to {high}" if len(own) > 1 else f"weight {low}"
    return f"Self-links: {len(own):,}, with {weights}."


def _noise(estimator: GraphEM, table: Table) -> str:
    parts = estimator.noise_.split("+")
    words = [_NOISE_PARTS.get(part, part) for part in parts]
    if parts == ["known"]:
        return f"Noise: {words[0]}."
    variances = pd.concat(table.runs, ignore_index=True).var()
    shares = np.diagonal(estimator.model_.observation_covariance) / variances.where(variances > 0)
    noisiest = shares[shares > 0].clip(upper=1).nlargest(_MOST_NOISY)
    if noisiest.empty:
        return f"Noise ({estimator.noise_}): {words[0]}, and there is no measurement noise."
    worst = ", ".join(f"{name} {100 * share:.0f} %" for name, share in noisiest.items())
    return (
        f"Noise ({estimator.noise_}): {', and '.join(words)}. Measurement noise has its largest "
        f"share of the variance in {worst}."
    )


def _penalty(estimator: GraphEM) -> str:
    how = {"bic": "an information criterion", "cv": "cross-validation"}[estimator._fitted.criterion]
    origin = f"chosen by {how}" if estimator.weight is None else "as given"
    return f"Penalty: weight {estimator.weight_:g}, {origin}."
