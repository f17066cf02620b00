"""The result of `graphem discover` and `graphem fit`, for a person and for a script."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from graphem_toolkit._cli import differences, tables
from graphem_toolkit._cli.options import in_flags
from graphem_toolkit._cli.terminal import say, show_table
from graphem_toolkit._common.words import count, some
from graphem_toolkit._contexts.study import stamp
from graphem_toolkit._reading import Table
from graphem_toolkit._reading._tags import Tags
from graphem_toolkit._result import words
from graphem_toolkit._result.fitted import CLEAR, Fitted
from graphem_toolkit._result.network import Network
from graphem_toolkit._result.prediction import with_intervals
from graphem_toolkit._result.rivals import Disagreement
from graphem_toolkit._task.noise import describe_noise
from graphem_toolkit._terms.fitted import LINEAR

_MOST_EDGES, _MOST_EFFECTS, _MOST_OUTLIERS, _MOST_NOISY, _MOST_DISPUTED = 30, 10, 4, 3, 4


class Outcome(NamedTuple):
    """A fit, the table that it saw, its further `tables`, and the files that it left in `out`."""

    fitted: Fitted
    tables: dict[str, pd.DataFrame]
    table: Table
    level: float
    out: Path
    files: list[str]


def json_text(outcome: Outcome, warnings: list[str]) -> str:
    """All that `show` tells, with every row of each table."""
    fitted, further, table, level, out, files = outcome
    edges, chances = fitted.edge_table(), fitted.terms.probabilities
    terms, disagreement = fitted.term_table(), Disagreement.of(fitted)
    rows: dict[str, object] = {
        name.removesuffix(".csv"): further[name].to_dict("records") if name in further else []
        for name in tables.FURTHER
    }
    result = {
        "series": fitted.columns,
        "states": fitted.names,
        "inputs": fitted.inputs.names,
        "runs": dict(zip(table.run_names, fitted.n_steps, strict=True)),
        "edges": edges.to_dict("records"),
        "intervals": with_intervals(edges, level).to_dict("records") if "z" in edges else None,
        "level": level,
        "edge_probabilities": None if chances is None else chances.tolist(),
        "expected_false_edges": fitted.expected_false_edges,
        "min_share": fitted.min_share,
        "weight_scales": fitted.weight_scales,
        **rows,
        "bootstrap": rows["bootstrap"] if tables.BOOTSTRAP in further else None,
        "terms": terms.astype(object).where(terms.notna(), None).to_dict("records"),
        "rivals": disagreement.rivals.to_dict("records") if disagreement else [],
        "disputed": disagreement.pairs.to_dict("records") if disagreement else [],
        "n_hidden": len(fitted.drivers),
        "lags": fitted.terms.n_lags,
        "step": str(calendar) if (calendar := fitted.preprocessing.timeline.calendar) else None,
        "noise": fitted.noise,
        "weight": fitted.weight,
        "spectral_radius": fitted.spectral_radius,
        "converged": bool(fitted.converged),
        "n_iter": fitted.n_iter,
        "message": fitted.message,
        "found": words.found(fitted),
        "notes": [*table.notes, *map(in_flags, fitted.notes)],
        "warnings": warnings,
        "files": {name: str(out / name) for name in files},
    }
    return json.dumps(result, indent=2, allow_nan=False) + "\n"


def show(outcome: Outcome) -> None:
    """Print what was found and done, the edges, the state of the fit, and where the files are."""
    fitted = outcome.fitted
    _paragraphs(*map(in_flags, fitted.notes), *words.found(fitted), _outliers(outcome))
    _show_edges(outcome)
    differences.show(fitted, outcome.out)
    _show_rivals(fitted)
    _show_inputs(outcome)
    radius = fitted.spectral_radius
    verdict = "converged" if fitted.converged else "did not converge"
    _paragraphs(
        _self_links(fitted),
        _noise(fitted),
        "" if fitted.weight is None else _penalty(fitted),
        f"Lags: {fitted.terms.n_lags}, chosen from the data." * fitted.settings.chooses_lags,
        f"Spectral radius: {radius:.3f}, so {words.stability(fitted)}.",
        f"EM {verdict} in {count(fitted.n_iter, 'iteration')}.",
    )
    _paragraphs(
        f"Wrote to {outcome.out}: {', '.join(outcome.files)}",
        f"Open {outcome.out / 'report.html'} to see the graph.",
    )


def _paragraphs(*lines: str) -> None:
    """Print those that are not empty, after a blank line."""
    for line in ["", *filter(None, lines)] if any(lines) else []:
        say(line)


def _outliers(outcome: Outcome) -> str:
    if (found := outcome.tables.get(tables.OUTLIERS)) is None:
        return ""
    runs, places = outcome.table.runs, outcome.fitted.preprocessing.outliers["run"].tolist()
    times = found["time"].tolist()
    for k, i in enumerate(places[:_MOST_OUTLIERS]):
        times[k] = stamp([Tags.marked(runs[i])], times[k]) or times[k]
    cells = (
        f"{row.series} = {row.value:g} at {time}" + f" of run {row.run}" * (len(runs) > 1)
        for row, time in zip(found.itertuples(), times, strict=True)
    )
    return f"Outliers: {some(cells, _MOST_OUTLIERS)}."


def _show_edges(outcome: Outcome) -> None:
    fitted, edges = outcome.fitted, _listed_edges(outcome)
    nodes = count(len(fitted.names), "series" if fitted.names == fitted.columns else "state")
    left_out = words.left_out(fitted, "--min-share off")
    left_out += f" They are listed in {tables.WEAK}." * bool(left_out)
    if edges.empty:
        _paragraphs(f"No edges among {nodes}.", left_out)
        return
    found, order = f"{count(len(edges), 'edge')} among {nodes}", "by falling evidence"
    if len(edges) > _MOST_EDGES and "z" in edges and edges.duplicated(["source", "target"]).any():
        z = np.maximum(edges["z"].abs(), edges["form_z"])
        clearest = z.groupby([edges["source"], edges["target"]]).idxmax()
        edges = edges[edges.index.isin(clearest)]
        order = f"in {count(len(edges), 'pair')}. Each at its clearest lag, {order}"
    _paragraphs(f"{found}, {order}:")
    timeline = fitted.preprocessing.timeline
    lagged = fitted.terms.n_lags > 1 or (edges["lag"] != 1).any() or bool(timeline.grid)
    edges = edges.assign(lag=edges["lag"].map(timeline.lag))
    _show_rows(edges, _MOST_EDGES, outcome.out / "edges.csv", lagged, outcome.level)
    undirected = "directed" in edges and not edges["directed"].all()
    _paragraphs(
        "A source helps to predict its target, which is no proof of cause. "
        f"{words.weights(fitted)} {words.evidence(fitted)}"
        + " A link without an arrow has no known direction; its weight is from left to right."
        * undirected,
        words.false_edges(fitted),
        left_out,
    )


def _listed_edges(outcome: Outcome) -> pd.DataFrame:
    """The edges between series, with any intervals. A link without direction is there once."""
    fitted = outcome.fitted
    if (edges := outcome.tables.get(tables.BOOTSTRAP)) is None:
        edges = with_intervals(fitted.edge_table(), outcome.level)
    listed = fitted.named(Network.of(fitted).edges)
    own = ["form", "form_z", *edges.columns.intersection(["probability"])]
    return edges.drop(columns=own, errors="ignore").merge(listed[["source", "target", "lag", *own]])


def _show_rivals(fitted: Fitted) -> None:
    if (disagreement := Disagreement.of(fitted)) is None:
        return
    rivals = disagreement.rivals
    _paragraphs(f"The graph is an average of {len(rivals)} rival explanations of the data:")
    rows = [
        [
            f"#{one.number} {one.description}",
            f"{100 * one.weight:.0f} %",
            f"{one.lacks:,}",
            f"{one.adds:,}",
        ]
        for one in rivals[rivals["counts"]].itertuples()
    ]
    say()
    show_table([["explanation", "counts for", "pairs it lacks", "pairs it adds"], *rows])
    if len(rest := rivals["weight"][~rivals["counts"]]):
        say(f"and {len(rest)} more, with {100 * rest.sum():.2g} % in all", indent="  ")
    _paragraphs(*disagreement.sentences(_MOST_DISPUTED))


def _show_inputs(outcome: Outcome) -> None:
    effects = outcome.fitted.input_table().rename(columns={"input": "source"})
    if len(clear := effects[effects["z"].abs() > CLEAR]):
        _paragraphs(f"{count(len(clear), 'clear effect')} of the inputs, for one unit of each:")
        clear = clear.assign(lag=clear["lag"].map(outcome.fitted.preprocessing.timeline.lag))
        _show_rows(clear, _MOST_EFFECTS, outcome.out / tables.INPUTS, True, outcome.level)


def _show_rows(edges: pd.DataFrame, most: int, file: Path, lagged: bool, level: float) -> None:
    rows = list(edges.head(most).itertuples())
    arrows = ["->" if getattr(row, "directed", True) else "--" for row in rows]
    columns = {"edge": [f"{r.source} {a} {r.target}" for r, a in zip(rows, arrows, strict=True)]}
    if lagged:
        columns["lag"] = [str(row.lag) for row in rows]
    if "form" in edges and (edges["form"] != LINEAR).any():
        columns["form"] = [row.form for row in rows]
    columns["weight"] = [_signed(row.weight) for row in rows]
    if "probability" in edges:
        columns["probability"] = [
            ">0.99" if row.probability > 0.99 else f"{row.probability:.2f}" for row in rows
        ]
    evidence = "z" if "z" in edges else "score"
    columns[evidence] = [f"{getattr(row, evidence):.1f}" for row in rows]
    if "frequency" in edges:
        columns["kept"] = [f"{100 * row.frequency:.0f} %" for row in rows]
    if "lower" in edges:
        columns[f"{100 * level:g} % interval"] = [
            f"{_signed(row.lower)} to {_signed(row.upper)}" for row in rows
        ]
    say()
    show_table([list(columns), *zip(*columns.values(), strict=True)])
    if len(edges) > most:
        say(f"and {len(edges) - most:,} more in {file}", indent="  ")


def _signed(value: float) -> str:
    return f"{value:+#.3g}".removesuffix(".") if value else "0"


def _self_links(fitted: Fitted) -> str:
    diagonals = np.diagonal(fitted.weights, axis1=0, axis2=2)
    if not len(own := diagonals[diagonals != 0]):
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
