"""From the options as they were typed to an estimator."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from graphem_core import InputError
from graphem_core._checks import check_count
from graphem_toolkit._cli.matrices import known_model, matrix_files, with_matrices
from graphem_toolkit._cli.options import Estimating, given
from graphem_toolkit._common.words import listed
from graphem_toolkit._estimator.estimator import GraphEM

_KNOWN = ("observation", "transition_covariance", "observation_covariance")


def known_files(options: Estimating) -> dict[str, Path]:
    """The files of a known model, by the names of its fields."""
    return {key: path for key, path in given(options).items() if key in _KNOWN}


def files_read(options: Estimating) -> list[Path]:
    """Every file that the options name."""
    priors = [*(options.priors or []), options.penalty or ""]
    of_priors = [path for prior in priors for path in matrix_files(prior).values()]
    return [*known_files(options).values(), *of_priors]


def make_estimator(options: Estimating, runs: list[pd.DataFrame], seed: int) -> GraphEM:
    """Check what the estimator would report under another name, and leave it the rest."""
    series = list(runs[0].columns)
    parameters: dict[str, Any] = {k: v for k, v in given(options).items() if k not in _KNOWN}
    if options.lags not in (None, "auto"):
        parameters["lags"] = _lags(parameters["lags"])
    if options.max_iter is not None:
        check_count("--max-iter", options.max_iter)
    if options.n_jobs == 0:
        raise InputError("--jobs is 0; pass a number of workers, or -1 for all cores.")
    if options.priors:
        parameters["priors"] = [with_matrices(prior, series) for prior in options.priors]
    if options.penalty is not None:
        unwanted = options.penalty == "none"
        parameters["penalty"] = None if unwanted else with_matrices(options.penalty, series)
    for key, flag in (("required", "--require"), ("forbidden", "--forbid")):
        if key in parameters:
            parameters[key] = [_edge(flag, text, series) for text in parameters[key]]
    if files := known_files(options):
        if options.model is not None:
            raise InputError("--model and the files -H, -Q and -R each give a model; pass one.")
        parameters["model"] = known_model(files, runs)
    return GraphEM(**parameters, random_state=check_count("--seed", seed, minimum=0))


def _lags(text: str) -> int:
    if not re.fullmatch(r"\d{1,9}", text) or int(text) == 0:
        raise InputError(f"--lags is {text!r}; pass a whole number of at least 1, or auto.")
    return int(text)


def _edge(flag: str, text: str, series: list[str]) -> tuple[str, str]:
    """Split at a colon or an arrow. Names may hold those too, so every place is tried."""
    splits = [
        (text[: mark.start()].strip(), text[mark.end() :].strip())
        for mark in re.finditer(":|->", text)
    ]
    # The estimator reports a misspelt name, and knows the states of a known model.
    edges = splits if len(splits) == 1 else [edge for edge in splits if set(edge) <= set(series)]
    if len(edges) != 1:
        raise InputError(
            f"{flag} is {text!r}; write one edge as SOURCE:TARGET. The series are {listed(series)}."
        )
    return edges[0]
