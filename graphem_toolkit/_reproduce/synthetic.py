"""The first experiment: GraphEM and its baselines on datasets A to D."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import false_discovery_control

from graphem_core import FitResult, Prior
from graphem_core._checks import Array
from graphem_priors import Laplace, Support
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._estimator.estimator import GraphEM
from graphem_toolkit._reproduce import plots
from graphem_toolkit._reproduce.published import MEASURES, PUBLISHED
from graphem_toolkit._reproduce.report import Report, cell, convergence_note, markdown_table
from graphem_toolkit._reproduce.trials import (
    STABLE,
    Method,
    Row,
    attempt,
    average,
    generator,
    paper_em,
    run_trials,
)
from graphem_toolkit._runs.screening import UnitRootWarning
from graphem_toolkit.baselines import conditional_granger, pairwise_granger
from graphem_toolkit.datasets import Dataset, make_dataset
from graphem_toolkit.metrics import detection_scores, rmse

_BY_ACCURACY, _BY_RMSE = "GraphEM, best accuracy", "GraphEM, best RMSE"
_TITLES = ("RMSE", "Accuracy", "Precision", "Recall", "Specificity", "F1", "Time (s)")


@attrs.frozen
class Synthetic:
    n_realisations: int
    kappas: tuple[float, ...]
    cross_validated: str = "AC"  # the datasets for it, as it takes longer than all else together

    def run(self, seed: int, n_jobs: int, progress: Progress) -> Report:
        runs = run_trials(self._trial, "ABCD", self.n_realisations, seed, n_jobs, progress)
        means = average(runs)
        table = results_table(means)
        kappas = table.set_index(["dataset", "method"])["kappa"]
        note = (
            f"Means of {self.n_realisations} realisations, seed {seed}; the paper's figures are in "
            f"brackets.\n{convergence_note(runs)}\n"
        )
        return Report(
            summary=f"{_markdown(table, ('rmse', 'f1'))}\n\n{note}",
            files={
                "synthetic.md": f"{_markdown(table, MEASURES)}\n\n{note}",
                "synthetic.csv": table,
                "synthetic_runs.csv": runs,
                "synthetic_kappa.png": plots.scores_by_kappa(means),
                "synthetic_graph.png": _graphs(kappas["C", _BY_ACCURACY], seed),
                "synthetic_iterations.png": _iterations(kappas["A"].dropna(), seed),
            },
        )

    def _methods(self, name: str) -> list[Method]:
        return [
            *(Method("GraphEM", partial(_em, _l1(kappa)), kappa) for kappa in self.kappas),
            Method("GraphEM, no truth used", _self_tuned),
            *[Method("GraphEM, cross-validated", _cross_validated)]
            * (name in self.cross_validated),
            Method("StableEM", partial(_em, [STABLE])),
            Method("MLEM", partial(_em, [])),
            Method("OracleEM", lambda data: _em([Support(data.truth.transition != 0)], data)),
            Method("PGC", partial(_granger, pairwise_granger)),
            Method("CGC", partial(_granger, conditional_granger)),
        ]

    def _trial(self, name: str, rng: np.random.Generator) -> list[Row]:
        data = make_dataset(name, seed=rng)
        truth, rows = data.truth.transition, []
        for method in self._methods(name):
            estimate, row = attempt(method, data)
            row["rmse"] = np.nan if estimate.dtype == bool else rmse(truth, estimate)
            rows.append(row | detection_scores(truth, estimate)._asdict())
        return rows


# Five values of kappa a decade.
FULL = Synthetic(50, (10, 16, 25, 40, 63, 100, 160, 250, 400, 630, 1000))
QUICK = Synthetic(2, (40, 250), cross_validated="")


def _l1(kappa: float) -> list[Prior]:
    return [STABLE, Laplace(kappa)]


def _em(priors: Sequence[Prior], data: Dataset) -> Array:
    return paper_em(data, priors).model.transition


def _self_tuned(data: Dataset, **options: Any) -> Array:
    """The estimator, which chooses the penalty from the data. The noise is known."""
    with warnings.catch_warnings():
        # Every true matrix here has a spectral radius of 0.99 by design.
        warnings.simplefilter("ignore", UnitRootWarning)
        return np.asarray(GraphEM(model=data.start, **options).fit(data.y).transition_)


def _cross_validated(data: Dataset) -> Array:
    """The paper's own priors, with kappa chosen on held-out data and the weights left shrunk."""
    return _self_tuned(data, priors=[STABLE], penalty=Laplace(1), criterion="cv", refit=False)


def _granger(test: Callable[[Array], Array], data: Dataset) -> Array:
    """The edges at the true order, 1, and a false discovery rate of 5 %."""
    p_values = test(data.y)
    return np.asarray(false_discovery_control(p_values, axis=None) <= 0.05).reshape(p_values.shape)


def _graphs(kappa: float, seed: int) -> Figure:
    data = make_dataset("C", seed=generator(seed, "C", 0))
    truth, estimate = data.truth.transition, _em(_l1(kappa), data)
    return plots.graphs({"Dataset C": truth, f"GraphEM, kappa = {kappa:g}": estimate})


def _iterations(kappas: Iterable[float], seed: int) -> Figure:
    data = make_dataset("A", seed=generator(seed, "A", 0))
    penalised = {
        f"GraphEM, kappa = {kappa:g}": _trace(data, _l1(kappa)) for kappa in sorted(kappas)
    }
    return plots.iterations({"MLEM on dataset A": _trace(data, [])} | penalised)


def _trace(data: Dataset, priors: Sequence[Prior]) -> pd.DataFrame:
    """The loss and the RMSE at the start and after each iteration."""
    steps: list[FitResult] = []
    result = paper_em(data, priors, callback=steps.append)
    models = [data.start, *(step.model for step in steps)]
    errors = [rmse(data.truth.transition, model.transition) for model in models]
    return pd.DataFrame({"Loss": result.loss_history, "RMSE": errors})


def results_table(means: pd.DataFrame) -> pd.DataFrame:
    """Keep GraphEM at its two best kappas and every other method, beside the published figures."""
    rows = []
    for name, part in means.groupby("dataset"):
        grid = part[part["method"] == "GraphEM"]
        # Each row's label, its figures, and its name in the paper.
        shown = [
            (_BY_ACCURACY, grid.loc[grid["accuracy"].idxmax()], "GraphEM"),
            (_BY_RMSE, grid.loc[grid["rmse"].idxmin()], ""),
            *((row["method"], row, row["method"]) for _, row in part.drop(grid.index).iterrows()),
        ]
        for label, row, in_paper in shown:
            published = PUBLISHED.get((name, in_paper), [np.nan] * len(MEASURES))
            paper = {f"paper_{key}": value for key, value in zip(MEASURES, published, strict=True)}
            rows.append(dict(row) | {"method": label} | paper)
    return pd.DataFrame(rows)


def _markdown(table: pd.DataFrame, measures: Sequence[str]) -> str:
    titles = dict(zip(MEASURES, _TITLES, strict=True))
    return markdown_table(
        [
            {"Data": row["dataset"], "Method": row["method"], "Kappa": cell(row["kappa"], "g")}
            | {titles[key]: _beside(row[key], row[f"paper_{key}"]) for key in measures}
            for row in table.to_dict("records")
        ]
    )


def _beside(ours: float, published: float) -> str:
    return cell(ours, ".3f") + ("" if np.isnan(published) else f" ({published:.3f})")
