"""Drawing states and observations from a model."""

from typing import Any

import numpy as np

from graphem_core._checks import Array, check_count, random_generator
from graphem_core._errors import NumericalError
from graphem_core._linalg import square_root
from graphem_core._model import StateSpaceModel, check_length, check_model_argument, driven
from graphem_core._resources import require_memory
from graphem_core._sequences import as_inputs


def simulate(
    model: StateSpaceModel,
    n_steps: int,
    seed: int | np.random.Generator | None = None,
    *,
    inputs: Any = None,
) -> tuple[Array, Array]:
    """Draw the states x_1 to x_K, (K, N), and their observations, (K, n_obs).

    Parameters
    ----------
    model : StateSpaceModel
    n_steps : int
        K.
    seed : int or numpy.random.Generator, optional
    inputs : (K, n_inputs)
        The known inputs, for a model that takes any.
    """
    check_model_argument(model)
    check_length(model, check_count("n_steps", n_steps), f"n_steps is {n_steps}")
    if checked := as_inputs(inputs, [n_steps], model.n_inputs):
        model = driven(model, n_steps, checked[0])
    rng = random_generator("seed", seed)
    A, N = model.transition, model.n_states
    require_memory(3 * n_steps * (N + model.n_obs), f"Simulating n_steps={n_steps}")

    z = model.initial_mean + _noise(model.initial_covariance, 1, rng)[0]
    states = model.transition_offset + _noise(model.transition_covariance, n_steps, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        for x in states:
            x += A @ z
            z = np.concatenate([x, z[:-N]])
        y = _apply(model.observation, states) + model.observation_offset
    if not np.isfinite(y).all():
        raise NumericalError(
            f"The states overflow: transition has spectral radius {model.spectral_radius:.3g}; "
            "use a stable one or a smaller n_steps."
        )
    return states, y + _noise(model.observation_covariance, n_steps, rng)


def _noise(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    return _apply(square_root(covariance), rng.standard_normal((count, covariance.shape[-1])))


def _apply(matrix: Array, rows: Array) -> Array:
    return rows @ matrix.T if matrix.ndim == 2 else (matrix @ rows[..., None])[..., 0]
