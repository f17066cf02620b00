"""From settings and runs to a task."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import InputError, PluginError, StateSpaceModel, create, list_plugins
from graphem_core._checks import Array, Mask
from graphem_toolkit._common.plugins import plugin_name
from graphem_toolkit._common.words import listed
from graphem_toolkit._task.noise import noise_models
from graphem_toolkit._task.settings import Settings, is_auto
from graphem_toolkit._task.task import MANY_PASSES, Task, first_model
from graphem_toolkit._terms.forms import is_far, n_sources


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
    believed = _edge_priors(settings.switched_on().get("edge_priors"), names)
    if (forbidden & (believed > 0)).any() or (wanted & (believed < 1)).any():
        raise InputError(
            "edge_priors gives a probability to an edge that required or forbidden already "
            "settles; remove it from one."
        )
    priors = [] if settings.priors is None else settings.priors
    return Task(
        runs=runs,
        names=names,
        aside=aside,
        known=known,
        start=first_model(runs, known, 1 if settings.reach else lags),
        reach=settings.reach,
        forbidden=forbidden | (believed == 0),
        wanted=wanted | (believed == 1),
        edge_priors=believed,
        term_plugins={} if known else _term_plugins(settings),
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
        source, target = _positions(argument, edge, names)
        mask[target, source] = True
    return mask


def _positions(argument: str, given: Collection[Hashable], names: list[Hashable]) -> list[int]:
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{argument} names {unknown[0]!r}, but the series are {listed(names)}.")
    return [names.index(name) for name in given]


def _edge_priors(given: Any, names: list[Hashable]) -> Array:
    """The user's probabilities as ``[target, source]``, with NaN where there is none.

    A series always follows its own last value, so the diagonal says nothing.
    """
    matrix = np.full((len(names), len(names)), np.nan)
    if isinstance(given, Mapping):
        for edge, probability in given.items():
            source, target = _positions("edge_priors", edge, names)
            matrix[target, source] = probability
    elif isinstance(given, pd.DataFrame):
        if given.index.has_duplicates or given.columns.has_duplicates:
            raise InputError("edge_priors names a series twice; give each one row and one column.")
        places = (_positions("edge_priors", axis, names) for axis in given.axes)
        matrix[np.ix_(*places)] = given.to_numpy(float, na_value=np.nan)
    elif given is not None:
        if np.shape(given) != matrix.shape:
            raise InputError(
                f"edge_priors has shape {np.shape(given)} but there are {len(names)} series; pass "
                f"a {matrix.shape} matrix, or label its rows and columns."
            )
        matrix[:] = given
    np.fill_diagonal(matrix, np.nan)
    return matrix


def _term_plugins(settings: Settings) -> dict[str, Any]:
    """By name. "auto" stands for those of GraphEM's own terms that keep to the other settings.

    Priors act only on the straight edges within the lags. A delay would reach beyond a few lags
    that were given, and could close a loop that is not stable.
    """
    plugins: dict[str, Any] = {}
    for choice in (each for each in settings.term_choices if not is_auto(each)):
        plugin, name = create("term", choice), plugin_name("term", choice)
        if name in plugins:
            raise InputError(f"terms has {name!r} twice; pass one term that gives all the columns.")
        if n_sources(plugin) not in (1, 2):
            raise PluginError(f"The term {name!r} has n_sources={plugin.n_sources}; use 1 or 2.")
        if is_far(plugin) and settings.stable:
            raise InputError(f"terms has {name!r}, for which stable=True cannot hold; drop one.")
        plugins[name] = plugin
    if any(map(is_auto, settings.term_choices)) and not settings.priors:
        for each in (each for each in list_plugins("term") if each.distribution == "graphem-ssm"):
            plugin = each.factory()
            if (
                not is_far(plugin)
                or settings.reach
                or (settings.chooses_lags and not settings.stable)
            ):
                plugins.setdefault(each.name, plugin)
    return dict(sorted(plugins.items()))
