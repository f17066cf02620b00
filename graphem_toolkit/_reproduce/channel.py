"""The second experiment: tracking a fading 4 x 4 MIMO channel, on datasets E and F."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
import pandas as pd

from graphem_core import Prior
from graphem_core._checks import Array
from graphem_priors import BlockLaplace
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._reproduce import plots
from graphem_toolkit._reproduce.detection import bit_error_rates
from graphem_toolkit._reproduce.report import Report, cell, convergence_note, markdown_table
from graphem_toolkit._reproduce.trials import (
    STABLE,
    Method,
    Row,
    attempt,
    average,
    paper_em,
    run_trials,
)
from graphem_toolkit.datasets import Dataset, make_dataset
from graphem_toolkit.metrics import rmse

# A group is the four entries between the real and imaginary parts of two channel gains.
_GROUPS = np.tile(np.arange(16 * 16).reshape(16, 16), (2, 2))
_TRUTH = "True matrix"


@attrs.frozen
class Channel:
    n_realisations: int
    kappas: tuple[float, ...]
    n_test_steps: int

    def run(self, seed: int, n_jobs: int, progress: Progress) -> Report:
        runs = run_trials(self._trial, "EF", self.n_realisations, seed, n_jobs, progress)
        means = average(runs)
        text = (
            f"{_markdown(means)}\n\nMeans of {self.n_realisations} realisations, each tested over "
            f"{self.n_test_steps:,} steps, seed {seed}.\n"
            f"{convergence_note(runs[runs['method'] != _TRUTH])}\n"
        )
        return Report(
            summary=text,
            files={
                "channel.md": text,
                "channel.csv": means,
                "channel_runs.csv": runs,
                "channel.png": plots.tracking(means),
            },
        )

    def _methods(self) -> list[Method]:
        return [
            Method("MLEM", partial(_em, [])),
            *(
                Method("GraphEM", partial(_em, [STABLE, BlockLaplace(kappa, _GROUPS)]), kappa)
                for kappa in self.kappas
            ),
            Method(_TRUTH, lambda data: data.truth.transition),
        ]

    def _trial(self, name: str, rng: np.random.Generator) -> list[Row]:
        data = make_dataset(name, seed=rng)
        estimates, rows = zip(*(attempt(method, data) for method in self._methods()), strict=True)
        rates = bit_error_rates(data.truth, estimates, self.n_test_steps, rng)
        return [
            row | {"rmse": rmse(data.truth.transition, estimate), "bit_error_rate": rate}
            for row, estimate, rate in zip(rows, estimates, rates, strict=True)
        ]


FULL = Channel(5, (10, 25, 50, 100, 150, 200, 300, 400), 10_000)
QUICK = Channel(2, (10, 100, 400), 200)


def _em(priors: Sequence[Prior], data: Dataset) -> Array:
    # "auto" changes its kernel as a process ages, and the last digits would depend on the workers.
    return paper_em(data, priors, estep="compiled").model.transition


def _markdown(means: pd.DataFrame) -> str:
    """Set the datasets side by side."""
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for mean in means.to_dict("records"):
        method, kappa, name = mean["method"], cell(mean["kappa"], "g"), mean["dataset"]
        row = rows.setdefault((method, kappa), {"Method": method, "Kappa": kappa})
        row[f"{name}: RMSE"] = f"{mean['rmse']:.3f}"
        row[f"{name}: BER (%)"] = f"{100 * mean['bit_error_rate']:.3f}"
    return markdown_table(list(rows.values()))
