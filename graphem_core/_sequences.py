"""Observations and inputs: their checks, and batches of sequences that share covariances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from graphem_core._checks import (
    Array,
    Reused,
    as_floats,
    frozen_array,
    is_several,
    refuse_infinities,
    remembered,
)
from graphem_core._errors import InputError
from graphem_core._model import StateSpaceModel, check_length, check_model_argument


def as_sequences(model: StateSpaceModel, y: Any) -> list[Array]:
    """Check y against the model. Return read-only (K, n_obs) arrays with NaN for the gaps."""
    check_model_argument(model)

    def check() -> list[Array]:
        named = {f"y[{i}]": part for i, part in enumerate(y)} if is_several(y) else {"y": y}
        return [_as_sequence(name, part, model.n_obs) for name, part in named.items()]

    if isinstance(y, Reused):
        sequences: list[Array] = remembered(y.memo, model.n_obs, lambda: Reused(check()))
    else:
        sequences = check()
    longest = max(map(len, sequences))
    check_length(model, longest, f"y has {longest} rows")
    return sequences


def _as_sequence(name: str, y: Any, n_obs: int) -> Array:
    array = as_floats(name, y)
    if array.ndim == 1 and n_obs == 1:
        array = array[:, None]
    if array.ndim != 2 or len(array) == 0:
        raise InputError(
            f"{name} has shape {array.shape}; pass a (K, {n_obs}) array with at least one row, "
            "or a list of them."
        )
    if array.shape[1] != n_obs:
        hint = "time is the first axis, so transpose it" if len(array) == n_obs else "match them"
        raise InputError(
            f"{name} has {array.shape[1]} columns but the model's observation and "
            f"observation_covariance have {n_obs} rows; {hint}."
        )
    refuse_infinities(name, array)
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def as_inputs(inputs: Any, lengths: Sequence[int], n_inputs: int | None) -> list[Array] | None:
    """Check the inputs of sequences with these lengths. `n_inputs` None takes any one number."""
    if inputs is None:
        if n_inputs:
            raise InputError(f"the model takes inputs; pass inputs of shape (K, {n_inputs}).")
        return None
    # A list of 1-D inputs looks like a list of rows, and only the lengths tell them apart.
    several = is_several(inputs) or (
        isinstance(inputs, list | tuple) and (len(lengths) > 1 or len(inputs) == 1 < lengths[0])
    )
    named = {f"inputs[{i}]": u for i, u in enumerate(inputs)} if several else {"inputs": inputs}
    if len(named) != len(lengths):
        raise InputError(
            f"y has {len(lengths)} sequences but inputs has {len(named)}; pass a list with the "
            "inputs of each."
        )
    checked = []
    for (name, value), K in zip(named.items(), lengths, strict=True):
        u = frozen_array(name, value)
        u = u[:, None] if u.ndim == 1 else u
        if n_inputs is None:
            n_inputs = u.shape[-1] if u.ndim else 1
        if n_inputs == 0 and u.size:
            raise InputError(
                "inputs were given but the model takes none; give it transition_input or "
                "observation_input, or name one of those in learn."
            )
        if u.shape != (K, n_inputs):
            raise InputError(
                f"{name} has shape {u.shape}; pass ({K}, {n_inputs}): a row for each step and a "
                "column for each input."
            )
        checked.append(u)
    return checked if n_inputs else None


def group(sequences: Sequence[Array]) -> list[list[int]]:
    """Group the places of the sequences by length and pattern of gaps, in order of appearance."""
    if len(sequences) == 1:
        return [[0]]
    groups: dict[bytes, list[int]] = {}
    for place, y in enumerate(sequences):
        groups.setdefault(np.isnan(y).tobytes(), []).append(place)
    return list(groups.values())


def batch(arrays: Sequence[Array], places: Sequence[int]) -> Array:
    """Stack the arrays of one group along a new first axis."""
    return np.stack([arrays[i] for i in places]) if len(places) > 1 else arrays[places[0]][None]
