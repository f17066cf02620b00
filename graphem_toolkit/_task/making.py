"""From settings and runs to a task."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from graphem_core import InputError, StateSpaceModel, create
from graphem_core._checks import Array, Mask
from graphem_toolkit._common.words import listed
from graphem_toolkit._task.noise import noise_models
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.task import MANY_PASSES, Task, first_model


def make_task(
    runs: Sequence[Array],
    settings: Settings,
    *,
    names: list[Hashable],
    aside: Sequence[int],
    known: StateSpaceModel | None,
) -> Task:
    """The task for the lags that were asked for, or for the fewest if they are to be chosen."""
    lags, longest = 1 if settings.chooses_lags else int(settings.lags), max(map(len, runs))
    if lags >= longest:
        raise InputError(
            f"lags is {lags}, but no run has more than {longest} rows, so none shows an effect "
            f"that late; use at most {longest - 1}."
        )
    forbidden = _edge_mask("forbidden", settings.forbidden, names)
    wanted = _edge_mask("required", settings.required, names)
    if (forbidden & wanted).any():
        raise InputError("required and forbidden name the same edge; remove it from one.")
    priors = [] if settings.priors is None else settings.priors
    return Task(
        runs=runs,
        names=names,
        aside=aside,
        known=known,
        start=first_model(runs, known, lags),
        forbidden=forbidden,
        wanted=wanted,
        noises=noise_models(settings.noise, known=known is not None),
        priors=[
            create("prior", prior)
            for prior in (priors if isinstance(priors, list | tuple) else [priors])
        ],
        solver=create("solver", settings.solver),
        estep=create("estep", MANY_PASSES if settings.estep == "auto" else settings.estep),
        tol=float(settings.tol),
        max_iter=int(settings.max_iter),
    )


def _edge_mask(argument: str, edges: Any, names: list[Hashable]) -> Mask:
    """The pairs of a list of (source, target), as an (N, N) mask."""
    mask = np.zeros((len(names), len(names)), bool)
    # An iterator would be spent after the first fit.
    if isinstance(edges, str) or not isinstance(edges, Collection | None):
        raise InputError(f"{argument} is {edges!r}; pass a list of (source, target).")
    for edge in () if edges is None else edges:
        if not isinstance(edge, tuple | list) or len(edge) != 2:
            raise InputError(f"{argument} holds {edge!r}; pass a list of (source, target).")
        if unknown := [name for name in edge if name not in names]:
            raise InputError(
                f"{argument} names {unknown[0]!r}, but the series are {listed(names)}."
            )
        mask[names.index(edge[1]), names.index(edge[0])] = True
    return mask
