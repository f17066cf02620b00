"""The check of a model's factory."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from graphem_core._em import fit
from graphem_core._errors import ConvergenceWarning, NumericalError
from graphem_core._model import StateSpaceModel
from graphem_core._registry import create
from graphem_core._simulate import simulate
from graphem_core.testing._harness import pickled, require

_STEPS = 200
_ITERATIONS = 3


def check_model(factory: Callable[..., StateSpaceModel] | str, /, **parameters: Any) -> None:
    """Check a model's factory, or its registered name, with these parameters.

    It must make the same valid model each time, with the `n_series` and `n_steps` asked for, and
    EM must make progress on data simulated from that model.

    Parameters
    ----------
    factory : callable or str
    **parameters
        What to call the factory with.
    """
    make = functools.partial(create, "model", factory) if isinstance(factory, str) else factory
    model, again = make(**parameters), make(**parameters)
    require(
        isinstance(model, StateSpaceModel),
        f"The factory made a {type(model).__name__}, not a StateSpaceModel.",
    )
    again = pickled(again)
    for name in attrs.fields_dict(StateSpaceModel):
        require(
            np.array_equal(getattr(model, name), getattr(again, name)),
            f"{name} differs between two calls; take any randomness from a seed parameter.",
        )
    for name, found in [("n_series", model.n_obs), ("n_steps", model.n_steps)]:
        require(
            found is None or parameters.get(name, found) == found,
            f"{name} is {parameters.get(name)}, which stands for the data's size, "
            f"but the model takes {found}.",
        )
    try:
        _check_fit(model)
    except NumericalError as error:
        raise AssertionError(f"The model cannot be simulated and fitted: {error}") from error


def _check_fit(model: StateSpaceModel) -> None:
    K = model.n_steps or _STEPS
    u = np.random.default_rng(1).normal(size=(K, model.n_inputs)) if model.n_inputs else None
    _, y = simulate(model, K, seed=0, inputs=u)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = fit(model, y, inputs=u, max_iter=_ITERATIONS)
    require(
        result.converged or result.n_iter == _ITERATIONS,
        f"On data simulated from the model, EM {result.message}",
    )
    require(
        result.loss_history[-1] < result.loss_history[0] - 1e-9,
        "The likelihood does not depend on the transition; is observation zero?",
    )
