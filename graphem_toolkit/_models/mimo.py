"""The state-space model of a fading MIMO channel.

Plugin discovery imports this module, so it imports nothing heavier than graphem_core.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from graphem_core import InputError, StateSpaceModel
from graphem_core._checks import Array, check_count, check_number, random_generator, require_memory

ComplexArray = NDArray[np.complexfloating[Any, Any]]

# The real and the imaginary part of a 64-QAM symbol each take one of these values.
QAM_LEVELS = np.arange(-7.0, 8.0, 2.0)


def mimo_channel(
    n_steps: int,
    transmitters: int = 4,
    receivers: int | None = None,
    pilots: int | ArrayLike = 4,
    state_variance: float = 0.04,
    measurement_variance: float = 0.04,
    seed: int | np.random.Generator | None = 0,
) -> StateSpaceModel:
    """A fading radio channel between several antennas, seen through known pilot symbols.

    At step k each pilot p arrives as z = C_k p + noise. The state is [Re vec C_k; Im vec C_k],
    where vec stacks the columns, and a row of y is [Re z; Im z] for one pilot after another.
    The transition is 0.5 I, a start for EM.

    Parameters
    ----------
    receivers : int, default `transmitters`
    pilots : int, or complex (n_steps, n_pilots, transmitters)
        The symbols sent, or how many to draw for each step from 64-QAM with `seed`.
    state_variance, measurement_variance : float
        Of each real or imaginary part.
    """
    check_count("n_steps", n_steps)
    check_count("transmitters", transmitters)
    receivers = transmitters if receivers is None else check_count("receivers", receivers)
    if check_number("state_variance", state_variance) == 0:
        raise InputError("state_variance is 0; pass a positive number.")
    check_number("measurement_variance", measurement_variance)
    symbols = _as_pilots(pilots, n_steps, transmitters, seed)

    n_states, n_obs = 2 * transmitters * receivers, 2 * receivers * symbols.shape[1]
    require_memory(
        4 * n_steps * n_obs * max(n_states, n_obs) + 8 * n_states**2,
        f"A channel of {transmitters} x {receivers} antennas over {n_steps:,} steps",
        "use fewer antennas, pilots or steps",
    )
    # C p = (p' kron I) vec C
    H = real_form(np.kron(symbols[:, :, None, :], np.eye(receivers)))
    return StateSpaceModel(
        transition=0.5 * np.eye(n_states),
        transition_covariance=state_variance * np.eye(n_states),
        observation=H.reshape(n_steps, n_obs, n_states),
        observation_covariance=measurement_variance * np.eye(n_obs),
    )


def real_form(matrices: ComplexArray) -> Array:
    """The (..., 2m, 2n) matrices that act on [Re v; Im v] as these (..., m, n) ones act on v."""
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def _as_pilots(pilots: Any, n_steps: int, transmitters: int, seed: Any) -> ComplexArray:
    if np.isscalar(pilots):
        shape = (2, n_steps, check_count("pilots", pilots), transmitters)
        real, imaginary = random_generator("seed", seed).choice(QAM_LEVELS, shape)
        return np.asarray(real + 1j * imaginary)
    wanted = f"pass a count, or finite symbols of shape ({n_steps}, n_pilots, {transmitters})"
    try:
        symbols = np.asarray(pilots, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"pilots is not an array of numbers; {wanted}.") from None
    if symbols.ndim != 3 or symbols.shape[::2] != (n_steps, transmitters) or symbols.size == 0:
        raise InputError(f"pilots has shape {symbols.shape}; {wanted}.")
    if not np.isfinite(symbols).all():
        raise InputError(f"pilots holds NaN or infinity; {wanted}.")
    return symbols
