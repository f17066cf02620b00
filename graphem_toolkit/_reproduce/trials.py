"""What both experiments share: the paper's EM, and running methods over many realisations."""

import functools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from graphem_core import ConvergenceWarning, FitResult, Prior, fit
from graphem_core._checks import Array, blas_threads
from graphem_priors import SpectralBound
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit.datasets import Dataset

STABLE = SpectralBound(0.99)

Row = dict[str, Any]
Trial = Callable[[str, np.random.Generator], list[Row]]


class Method(NamedTuple):
    """A way to estimate the transition. It returns booleans if it finds edges but no weights."""

    name: str
    estimate: Callable[[Dataset], Array]
    kappa: float = np.nan


def paper_em(data: Dataset, priors: Sequence[Prior], **options: Any) -> FitResult:
    """The paper's iteration: plain EM from its start, to its tolerance."""
    return fit(data.start, data.y, priors, tol=1e-3, accelerate=False, **options)


def attempt(method: Method, data: Dataset) -> tuple[Array, Row]:
    """Return the estimate, and a row that says its processor time and whether it converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        started = time.process_time()
        estimate = method.estimate(data)
        seconds = time.process_time() - started
    others = [w for w in caught if not issubclass(w.category, ConvergenceWarning)]
    for other in others:
        warnings.warn(other.message, stacklevel=2)
    return estimate, {
        "method": method.name,
        "kappa": method.kappa,
        "seconds": seconds,
        "not_converged": int(len(caught) > len(others)),
    }


def generator(seed: int, name: str, realisation: int) -> np.random.Generator:
    """Give each realisation a stream of its own, so that no result depends on the workers."""
    return np.random.default_rng([seed, ord(name), realisation])


def run_trials(
    trial: Trial,
    names: str,
    n_realisations: int,
    seed: int,
    n_jobs: int,
    progress: Progress,
) -> pd.DataFrame:
    """Run the trial on every realisation of the named datasets, and gather its rows."""
    # The datasets take turns, which keeps the estimate of the time left steady.
    tasks = [(name, index) for index in range(n_realisations) for name in names]
    rows: list[Row] = []
    progress("Realisations", 0, len(tasks))
    for done, part in enumerate(
        parallel_map(functools.partial(_run_trial, trial, seed), tasks, n_jobs), start=1
    ):
        rows += part
        progress("Realisations", done, len(tasks))
    return pd.DataFrame(rows).sort_values("dataset", kind="stable", ignore_index=True)


def _run_trial(trial: Trial, seed: int, task: tuple[str, int]) -> list[Row]:
    name, index = task
    with blas_threads(1):
        rows = trial(name, generator(seed, name, index))
    return [{"dataset": name, "realisation": index} | row for row in rows]


def average(runs: pd.DataFrame) -> pd.DataFrame:
    """One row for each dataset, method and kappa: the means, and the count of failed fits."""
    keys = ["dataset", "method", "kappa"]
    groups = runs.drop(columns="realisation").groupby(keys, sort=False, dropna=False)
    return groups.mean().assign(not_converged=groups["not_converged"].sum()).reset_index()
