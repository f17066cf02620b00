"""The check of an update."""

import copy
import numbers
from collections.abc import Callable
from typing import Any

import attrs
import hypothesis
import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array, check_choice
from graphem_core._errors import PluginError
from graphem_core._estep import run_estep
from graphem_core._kalman.base import Request
from graphem_core._learning import applied
from graphem_core._model import StateSpaceModel
from graphem_core._registry import resolve
from graphem_core._simulate import simulate
from graphem_core._statistics import EStep, Statistics
from graphem_core._update import (
    COVARIANCES,
    LEARNABLE,
    MEASURING,
    MOVING,
    STATE,
    Update,
    knows_its_set,
)
from graphem_core.testing._estep_problems import covariance
from graphem_core.testing._harness import for_all, generators, pickled, require

_STEPS = 60
_ITERATIONS = 4
# With the data counted this many times, an update settles on either side of its true optimum.
_COUNTS = (50, 1.5, 0.6)


def check_update(
    update: Update | str,
    name: str = STATE,
    *,
    n_series: int | None = None,
    estep: EStep | str = "auto",
    max_examples: int = 10,
) -> None:
    """Check an update, or its registered name, as the way to learn the part `name`.

    It must give a valid part and leave its arguments alone, no step may raise the negative
    log-likelihood plus its penalty, and `conform` must keep what `update` returns.

    Parameters
    ----------
    update : Update or str
    name : str
        A field of the model, such as ``"transition_covariance"``.
    n_series : int, optional
        The only size that the update suits. By default several are tried.
    estep : EStep or str
        The E-step whose extra statistics it needs, if any.
    max_examples : int
        The number of problems.
    """
    method: Update = pickled(resolve("update", update))
    check_choice("name", name, LEARNABLE)
    expectation: EStep = resolve("estep", estep)
    request = Request(moments=name in (*MOVING, *MEASURING), noise_state=name in MEASURING)
    taken = []

    def check(drawn: tuple[int, np.random.Generator]) -> None:
        model, y, u = _problem(*drawn)
        hypothesis.note(repr(model))
        if not method.refusal(name, model):
            taken.append(True)

            def statistics(model: StateSpaceModel) -> Statistics:
                return run_estep(expectation, model, [y], 1, [u], request)

            _check(method, name, model, statistics, not expectation.approximate)

    sizes = st.sampled_from([n_series] if n_series else [3, 8, 2, 1])
    for_all(st.tuples(sizes, generators), check, max_examples)
    require(taken, f"The update refused to learn {name} in every problem; pass name or n_series.")


def _problem(N: int, rng: np.random.Generator) -> tuple[StateSpaceModel, Array, Array]:
    lags = int(rng.integers(1, 4))
    model = StateSpaceModel(
        transition=rng.normal(0, 0.4 / np.sqrt(N) / lags, (N, N * lags)),
        transition_covariance=covariance(rng, N, full=True),
        observation_covariance=0.3 * covariance(rng, N, full=False),
        transition_input=rng.normal(size=(N, 2)),
    )
    u = rng.normal(size=(_STEPS, 2))
    return model, simulate(model, _STEPS, rng, inputs=u)[1], u


def _check(
    update: Update,
    name: str,
    model: StateSpaceModel,
    statistics: Callable[[StateSpaceModel], Statistics],
    exact: bool,
) -> None:
    def step(model: StateSpaceModel, stats: Statistics) -> StateSpaceModel:
        return model._with(**{name: _updated(update, name, model, stats)})

    def descend(model: StateSpaceModel) -> None:
        before = np.inf
        for _ in range(_ITERATIONS):
            stats = statistics(model)
            loss = _penalty(update, getattr(model, name)) - stats.log_likelihood
            require(
                not exact or loss <= before + 1e-9 * abs(before),
                f"A step raises the negative log-likelihood plus penalty from {before:.9g} to "
                f"{loss:.9g}. update must lower just what penalty declares, and conform must "
                "return only what update can.",
            )
            model, before = step(model, stats), loss

    model = model.replace(**{name: update.conform(getattr(model, name))})
    for count in _COUNTS:
        settled = model
        for _ in range(_ITERATIONS):
            settled = step(settled, _counted(statistics(settled), count))
        descend(settled)
    if knows_its_set(update):
        for factor in (0.9, 1.1):
            descend(model.replace(**{name: update.conform(factor * getattr(settled, name))}))
        # The best value with no penalty is the one that an unruly conform most likely lets pass.
        if name in COVARIANCES:
            for _ in range(_ITERATIONS):
                best = applied(
                    resolve("update", "graphem-ssm/full"), name, model, statistics(model)
                )
                model = model.replace(**{name: update.conform(best)})
        descend(model)


def _counted(stats: Statistics, count: float) -> Statistics:
    sums: dict[str, Any] = {
        name: value * count
        for name, value in attrs.asdict(stats, recurse=False).items()
        if isinstance(value, np.ndarray)
    }
    extra = {key: value * count for key, value in stats.extra.items()}
    return attrs.evolve(stats, **sums, extra=extra, n_steps=round(stats.n_steps * count))


def _updated(update: Update, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
    given = copy.deepcopy(stats)
    try:
        value = applied(update, name, model, given)
    except PluginError as error:
        raise AssertionError(f"update gives what cannot be used: {error.__cause__}") from error
    for field, original in attrs.asdict(stats, recurse=False).items():
        require(
            not isinstance(original, np.ndarray) or np.array_equal(getattr(given, field), original),
            f"update modifies stats.{field}; work on a copy.",
        )
    require(
        np.allclose(update.conform(value), value, rtol=0, atol=1e-7 * np.abs(value).max()),
        f"conform changes what update returns, which is\n{value}",
    )
    return value


def _penalty(update: Update, value: Array) -> float:
    penalty = update.penalty(value)
    require(
        isinstance(penalty, numbers.Real) and np.isfinite(float(penalty)),
        f"penalty gives {penalty!r}; return a finite number.",
    )
    return float(penalty)
