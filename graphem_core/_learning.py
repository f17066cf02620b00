"""The argument `learn` of `fit`: what it may say, and how its updates are applied."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import (
    Array,
    Mask,
    check_choice,
    check_covariance,
    frozen_array,
    is_diagonal,
)
from graphem_core._errors import InputError, PluginError, RefusalError
from graphem_core._model import StateSpaceModel
from graphem_core._noise import STRUCTURES, Covariance
from graphem_core._registry import create, list_plugins
from graphem_core._statistics import Statistics
from graphem_core._update import (
    COVARIANCES,
    LEARNABLE,
    MEASUREMENT,
    MEASURING,
    MOVING,
    STATE,
    Update,
)

Learn = Mapping[str, Any] | None


@attrs.frozen(eq=False)
class Entries(Update):
    """The `free` entries of H, an input matrix or an offset. The others keep their `start`."""

    free: Mask
    start: Array

    def update(self, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
        raise NotImplementedError("Regressions learns all such entries of one equation together.")

    def conform(self, value: Array) -> Array:
        return np.where(self.free, value, self.start)


def as_updates(learn: Any, model: StateSpaceModel) -> dict[str, Update]:
    """Check `learn`, and ask each update whether it takes its part."""
    if learn is None:
        return {}
    if not isinstance(learn, Mapping):
        raise InputError(f"learn is {learn!r}; pass a dict such as {{{STATE!r}: 'diagonal'}}.")
    updates = {}
    for name, choice in learn.items():
        check_choice("a key of learn", name, LEARNABLE)
        if name in model._lengths():
            raise InputError(
                f"learn names {name}, which varies with time in this model; "
                "start from a constant one, or leave it out of learn."
            )
        if not getattr(model, name).size:
            raise InputError(f"learn names {name}, but there are no inputs; pass inputs.")
        updates[name] = update = _as_update(name, choice, getattr(model, name))
        if reason := update.refusal(name, model):
            raise RefusalError(f"update {type(update).__name__} cannot learn {name}: {reason}.")
    _check_measurement_noise(updates, model)
    return updates


def _as_update(name: str, choice: Any, start: Array) -> Update:
    label, has_entries = f"learn[{name!r}]", name in (*MOVING, *MEASURING)
    if isinstance(choice, Update):
        return choice
    if isinstance(choice, str):
        if choice == "full" and has_entries:
            return Entries(np.ones(start.shape, np.bool_), start)
        if choice in STRUCTURES:
            return Covariance(choice)
        if not {":", "/"} & set(choice):
            known = [*STRUCTURES, *(plugin.name for plugin in list_plugins("update"))]
            check_choice(label, choice, dict.fromkeys(known))
        update: Update = create("update", choice)
        return update
    if not has_entries:
        raise InputError(f"{label} is {choice!r}; pass an Update, or a name such as 'diagonal'.")
    free = frozen_array(label, choice)
    if free.shape != start.shape or not np.isin(free, (0, 1)).all():
        raise InputError(
            f"{label} must be 'full', an Update, or a {start.shape} array of true and false that "
            "marks the free entries."
        )
    return Entries(free != 0, start)


def _check_measurement_noise(updates: Mapping[str, Update], model: StateSpaceModel) -> None:
    R = model.observation_covariance
    if MEASUREMENT in updates and np.linalg.slogdet(R := updates[MEASUREMENT].conform(R))[0] <= 0:
        raise InputError(
            f"learn names {MEASUREMENT}, which is singular, and EM can never make it "
            "otherwise; start from a positive definite one."
        )
    for name in (name for name in MEASURING if name in updates):
        if R.ndim == 3:
            raise InputError(
                f"learn names {name}, which cannot be learned while {MEASUREMENT} varies with "
                "time; pass a constant one."
            )
        update, exact = updates[name], np.diagonal(R) == 0
        if not isinstance(update, Entries) or np.linalg.slogdet(R)[0] > 0:
            continue
        # Whole columns of D and d also move by a shift of the states, which needs no noise.
        shifts = name != "observation" and model.observation.ndim == 2 and update.free.all()
        if not shifts and not (is_diagonal(R) and not update.free[exact].any()):
            raise InputError(
                f"learn names {name}, but {MEASUREMENT} is singular, and EM can never move the "
                "entries of a series that has no noise; start from a positive definite one."
            )


def applied(update: Update, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
    """Run an update and check the form of its answer."""
    value, shape = update.update(name, model, stats), getattr(model, name).shape
    if type(update) is Covariance:
        return value
    try:
        value = frozen_array(name, value)
        if value.shape != shape:
            raise InputError(f"{name} has shape {value.shape}, not {shape}.")
        return check_covariance(name, value, definite=True) if name in COVARIANCES else value
    except InputError as error:
        raise PluginError(
            f"update {type(update).__name__} gave what cannot be used, so run "
            f"graphem_core.testing.check_update: {error}"
        ) from error


def units_of(
    model: StateSpaceModel, updates: Mapping[str, Update], inputs: Sequence[Array] | None
) -> dict[str, Array]:
    """For the transition and each learned part, the factors that make its entries free of units."""
    x = np.sqrt(np.diagonal(model.transition_covariance))
    units = {"transition": np.tile(x, model.n_lags) / x[:, None]}
    for name in updates:
        if name in COVARIANCES:
            deviations = np.sqrt(np.diagonal(getattr(model, name)))
            units[name] = 1 / np.outer(deviations, deviations)
        elif name != "transition":
            signal = (model.observation**2 @ x**2).reshape(-1, model.n_obs).mean(0)
            noise = np.diagonal(model.observation_covariance, axis1=-2, axis2=-1)
            rows = x if name in MOVING else np.sqrt(signal + noise)
            if name.endswith("input") and inputs is not None:
                sizes = np.sqrt(np.mean(np.concatenate(inputs) ** 2, axis=0))
                units[name] = np.where(sizes > 0, sizes, 1.0) / rows[:, None]
            else:
                units[name] = x / rows[:, None] if name == "observation" else 1 / rows
    return units
