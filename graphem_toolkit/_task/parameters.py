"""Checks of the estimator's parameters, which turn them into what the fits take."""

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from graphem_core import InputError, Prior, StateSpaceModel
from graphem_core._checks import Array, check_choice, check_number
from graphem_core._discovery import acts_as_prior
from graphem_core._model import check_model_argument
from graphem_core._mstep import as_priors
from graphem_core._registry import build, parse
from graphem_toolkit._common.words import listed
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._selection.pilot import KNOWN, NOISE_MODELS
from graphem_toolkit._selection.search import Search
from graphem_toolkit._task.task import Mask

if TYPE_CHECKING:
    from graphem_toolkit._estimator import GraphEM


def edge_mask(argument: str, edges: Any, names: list[Hashable]) -> Mask:
    """The pairs of a list of (source, target), as an (N, N) mask."""
    mask = np.zeros((len(names), len(names)), bool)
    # An iterator would be spent after the first of the many times that this is read.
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


def known_model(model: Any, panel: Panel) -> StateSpaceModel | None:
    """A registered factory learns the size of the data through `n_series` and `n_steps`."""
    if isinstance(model, str):
        plugin, parameters = parse("model", model)
        sizes = {"n_series": len(panel.names), "n_steps": max(map(len, panel.values))}
        taken = [parameter.partition("=")[0] for parameter in plugin.parameters]
        model = build(plugin, {key: sizes[key] for key in sizes if key in taken} | parameters)
    if model is None:
        return None
    check_model_argument(model)
    assert isinstance(model, StateSpaceModel)
    return model


def with_lags(model: StateSpaceModel, lags: int) -> StateSpaceModel:
    """Add lags with no effect, where more are asked for than a known model has."""
    N, extra = model.n_states, lags - model.n_lags
    if extra <= 0:
        return model
    covariance = np.kron(np.eye(lags), model.initial_covariance[-N:, -N:])
    covariance[: -extra * N, : -extra * N] = model.initial_covariance
    return model.replace(
        transition=np.pad(model.transition, [(0, 0), (0, extra * N)]),
        initial_mean=np.r_[model.initial_mean, np.tile(model.initial_mean[-N:], extra)],
        initial_covariance=covariance,
    )


def make_search(options: "GraphEM", priors: list[Prior], transition: Array) -> Search:
    """What is to be chosen, and how."""
    given = [] if options.model is None else [KNOWN]
    noise = check_choice("noise", options.noise, ["auto", *NOISE_MODELS, *given])
    if given and noise in NOISE_MODELS:
        raise InputError(f"noise is {noise!r}, but model already gives the noise; pass only one.")
    noises = list(NOISE_MODELS) if noise == "auto" else [noise]

    penalty, tuned = None, options.penalty is not None
    if isinstance(options.penalty, type) or not (
        isinstance(options.penalty, str | None) or acts_as_prior(options.penalty)
    ):
        raise InputError(
            f"penalty is {options.penalty!r}; pass 'auto', 'adaptive', None, or one prior, such as "
            "Laplace(1) or 'laplace:weight=1'."
        )
    if options.penalty == "auto":
        tuned = all(prior.is_constraint for prior in priors)
    elif options.penalty is not None and options.penalty != "adaptive":
        (penalty,) = as_priors([options.penalty], transition)
        if penalty.is_constraint:
            raise InputError("penalty is a constraint, with no weight to tune; pass it in priors.")
    if options.weight is not None and not tuned:
        raise InputError(
            "weight is given, but no penalty is being tuned: those in priors carry their own "
            "weights. Remove weight, or pass the penalty as penalty."
        )
    selects = penalty is None or penalty.exact_zeros
    criterion = check_choice("criterion", options.criterion, ["auto", "bic", "cv"])
    if criterion == "bic" and not selects:
        raise InputError(
            "criterion is 'bic', which counts edges, but penalty does not declare exact_zeros; "
            "use criterion='cv'."
        )
    if not isinstance(options.stable, bool | np.bool_):
        raise InputError(f"stable is {options.stable!r}; pass True or False.")
    return Search(
        noises=given or noises,
        tuned=tuned,
        penalty=penalty,
        weight=None if options.weight is None else check_number("weight", options.weight),
        criterion="cv" if criterion == "cv" or not selects else "bic",
        stable=bool(options.stable),
    )
