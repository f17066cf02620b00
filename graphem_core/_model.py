"""The linear-Gaussian state-space model."""

import copy
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from graphem_core._checks import Array, check_covariance, frozen_array, is_diagonal
from graphem_core._errors import InputError

# The fields that may vary with time, and how many axes each has when it does not.
_VARYING = {
    "observation": 2,
    "observation_covariance": 2,
    "transition_offset": 1,
    "observation_offset": 1,
}


@attrs.frozen(init=False, eq=False, repr=False)
class StateSpaceModel:
    """A linear-Gaussian state-space model with N states and p lags.

    It is frozen, and `replace` makes a checked copy. If it varies with time, the longest sequence
    must have its K rows, and shorter ones use its first steps. The equations are::

        x_k = A [x_{k-1}; ...; x_{k-p}] + B u_k + b_k + q_k,    q_k ~ N(0, Q)
        y_k = H_k x_k + D u_k + d_k + r_k,                      r_k ~ N(0, R_k)

    Parameters
    ----------
    transition : (N, N * p)
        A, lag 1 first. ``transition[i, j]`` is the effect of source j on target i.
    transition_covariance : (N, N)
        Q, positive definite.
    observation_covariance : (n_obs, n_obs) or (K, n_obs, n_obs)
        R. It may be singular as long as H Q H' + R is not.
    observation : (n_obs, N) or (K, n_obs, N), default identity
    initial_mean : (N,) or (N * p,), default zero
    initial_covariance : (N, N) or (N * p, N * p), default identity
        The moments of [x_0; x_{-1}; ...], one step before the first row. Moments of size N hold
        for each of the p states independently. The covariance may be singular or very large.
    transition_offset : (N,) or (K, N), default zero
    observation_offset : (n_obs,) or (K, n_obs), default zero
    transition_input : (N, n_inputs), default zero
    observation_input : (n_obs, n_inputs), default zero
        B and D, the effects of the known inputs u_k. With neither, the model takes no inputs.
    """

    transition: Array
    transition_covariance: Array
    observation: Array
    observation_covariance: Array
    initial_mean: Array
    initial_covariance: Array
    transition_offset: Array
    observation_offset: Array
    transition_input: Array
    observation_input: Array

    def __init__(
        self,
        *,
        transition: ArrayLike,
        transition_covariance: ArrayLike,
        observation_covariance: ArrayLike,
        observation: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        transition_offset: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        transition_input: ArrayLike | None = None,
        observation_input: ArrayLike | None = None,
    ) -> None:
        A = frozen_array("transition", transition)
        if A.ndim != 2 or A.size == 0 or A.shape[1] % A.shape[0]:
            raise InputError(
                f"transition has shape {A.shape}; pass an (N, N) matrix, or (N, N * p) for p lags."
            )
        N, size = A.shape
        object.__setattr__(self, "transition", A)
        H = frozen_array("observation", np.eye(N) if observation is None else observation)
        m = max(H.shape[-2], 1) if H.ndim > 1 else 1
        by_state = f"transition has {N} rows"
        by_row = by_state if observation is None else f"observation has {m} rows"
        self._set("observation", H, by_state, (m, N))
        self._set("transition_covariance", transition_covariance, by_state, (N, N))
        self._set("observation_covariance", observation_covariance, by_row, (m, m))
        self._set("transition_offset", _default(transition_offset, np.zeros(N)), by_state, (N,))
        self._set("observation_offset", _default(observation_offset, np.zeros(m)), by_row, (m,))

        mean = frozen_array("initial_mean", _default(initial_mean, np.zeros(N)))
        spread = frozen_array("initial_covariance", _default(initial_covariance, np.eye(N)))
        mean = np.tile(mean, size // N) if mean.shape == (N,) else mean
        spread = np.kron(np.eye(size // N), spread) if spread.shape == (N, N) else spread
        by_lags = f"transition has shape {A.shape}"
        self._set("initial_mean", mean, by_lags, (size,))
        self._set("initial_covariance", spread, by_lags, (size, size))
        self._set_inputs(transition_input=transition_input, observation_input=observation_input)
        self._check_lengths()
        self._check_innovations()

    def _set_inputs(self, **given: ArrayLike | None) -> None:
        arrays = {
            name: frozen_array(name, _default(given[name], np.zeros((0, 0)))) for name in given
        }
        # A matrix without columns is what a model without inputs holds, and stands for none.
        arrays = {name: each for name, each in arrays.items() if each.ndim != 2 or each.shape[1]}
        width = next((each.shape[1] if each.ndim == 2 else 1 for each in arrays.values()), 0)
        for name, rows in zip(given, (self.n_states, self.n_obs), strict=True):
            reason = f"it needs a row for each of {rows} series and a column for each input"
            self._set(name, arrays.get(name, np.zeros((rows, width))), reason, (rows, width))

    def _set(self, name: str, value: Any, reason: str, shape: tuple[int, ...]) -> None:
        array = frozen_array(name, value)
        varies = name in _VARYING and array.shape[1:] == shape and array.size > 0
        if array.shape != shape and not varies:
            per_step = f", or (K, {', '.join(map(str, shape))})" if name in _VARYING else ""
            raise InputError(
                f"{name} has shape {array.shape} but {reason}; pass shape {shape}{per_step}."
            )
        if name.endswith("covariance"):
            array = check_covariance(name, array, definite=name == "transition_covariance")
        object.__setattr__(self, name, array)

    def _lengths(self) -> dict[str, int]:
        arrays = {name: getattr(self, name) for name in _VARYING}
        return {name: len(array) for name, array in arrays.items() if array.ndim > _VARYING[name]}

    def _check_lengths(self) -> None:
        lengths = self._lengths()
        if len(set(lengths.values())) > 1:
            found = " but ".join(f"{name} has {n} steps" for name, n in lengths.items())
            raise InputError(f"{found}; give every array that varies with time the same length.")

    def _check_innovations(self) -> None:
        H, R = self.observation, self.observation_covariance
        own_state = H.ndim == 2 and len(H) <= H.shape[1] and H.diagonal().all()
        if own_state and all(map(is_diagonal, (H, R, self.transition_covariance))):
            return
        try:
            # The diagonal is lowered, or rounding would let half of all singular matrices pass.
            margin = 1 - 1e-13 * np.eye(self.n_obs)
            np.linalg.cholesky((H @ self.transition_covariance @ H.mT + R) * margin)
        except np.linalg.LinAlgError:
            raise InputError(
                "observation_covariance is not positive definite, and leaves some observations "
                "with no noise at all (H Q H' + R is singular); add a positive diagonal to it."
            ) from None

    @property
    def n_states(self) -> int:
        """N, the number of states at one step."""
        return int(self.transition.shape[0])

    @property
    def n_obs(self) -> int:
        """The number of columns of y."""
        return int(self.observation.shape[-2])

    @property
    def n_inputs(self) -> int:
        """The number of columns of the inputs."""
        return int(self.transition_input.shape[1])

    @property
    def n_lags(self) -> int:
        """p, the number of past states that drive the next."""
        return int(self.transition.shape[1]) // self.n_states

    @property
    def n_steps(self) -> int | None:
        """K if anything varies with time, else None."""
        return next(iter(self._lengths().values()), None)

    @property
    def companion(self) -> Array:
        """The (N * p, N * p) transition of the stacked state [x_k; ...; x_{k-p+1}]."""
        N, size = self.transition.shape
        companion = np.eye(size, k=-N)
        companion[:N] = self.transition
        return companion

    @property
    def spectral_radius(self) -> float:
        """The largest modulus among the companion's eigenvalues. Below 1 the model is stable."""
        return float(np.abs(np.linalg.eigvals(self.companion)).max())

    def replace(self, **changes: ArrayLike) -> "StateSpaceModel":
        """Return a checked copy with some arrays changed.

        Parameters
        ----------
        **changes : array
            New values, by the names and with the shapes that the class takes.
        """
        fields = {name: getattr(self, name) for name in attrs.fields_dict(StateSpaceModel)}
        if unknown := changes.keys() - fields.keys():
            raise InputError(f"a model has no {min(unknown)!r}; it has {', '.join(fields)}.")
        arrays = {name: frozen_array(name, x) for name, x in changes.items() if x is not None}
        if any(name not in arrays or arrays[name].shape != fields[name].shape for name in changes):
            return StateSpaceModel(**(fields | changes))
        # With the same shapes, the other arrays need no second check.
        model = copy.copy(self)
        for name, array in arrays.items():
            model._set(name, array, "", array.shape)
        model._check_innovations()
        return model

    def _with(self, **changes: Array) -> Self:
        """Like `replace`, for arrays of our own making: no checks and no copies."""
        model = copy.copy(self)
        for name, array in changes.items():
            array.flags.writeable = False
            object.__setattr__(model, name, array)
        return model

    def __repr__(self) -> str:
        return (
            f"StateSpaceModel(n_states={self.n_states}, n_obs={self.n_obs}, "
            f"n_lags={self.n_lags}, n_steps={self.n_steps})"
        )


def _default(value: ArrayLike | None, default: Array) -> ArrayLike:
    return default if value is None else value


def driven(model: StateSpaceModel, n_steps: int, inputs: Array | None) -> StateSpaceModel:
    """The model of one sequence, with the effects of its inputs as offsets that vary with time."""
    parts = {name: getattr(model, name)[:n_steps] for name in model._lengths()}
    if inputs is None:
        return model._with(**parts) if parts else model
    for side in ("transition", "observation"):
        offset, effects = f"{side}_offset", getattr(model, f"{side}_input")
        if effects.any():
            parts[offset] = parts.get(offset, getattr(model, offset)) + inputs @ effects.T
        parts[f"{side}_input"] = effects[:, :0]
    return model._with(**parts)


def check_model_argument(model: object) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model is a {type(model).__name__}; pass a StateSpaceModel.")


def check_length(model: StateSpaceModel, n_steps: int, found: str) -> None:
    """Refuse a number of steps other than the one that a time-varying model has."""
    if model.n_steps not in (None, n_steps):
        names = " and ".join(model._lengths())
        raise InputError(f"{found} but the model has {names} for {model.n_steps} steps.")
