"""A value of a saved model, which is checked as it is read."""

import functools
from collections.abc import Collection, Hashable
from typing import Any

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._common.arrays import expanded

NULL = type(None)
_KINDS = {
    dict: "an object",
    list: "a list",
    str: "text",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    NULL: "null",
}


@attrs.frozen
class Node:
    """A value of the document, with its place for messages. Its arrays may be `short`."""

    value: Any
    place: str = ""
    short: bool = False

    def __getitem__(self, key: str) -> "Node":
        place = f"{self.place}.{key}".removeprefix(".")
        if key not in self.of(dict):
            raise InputError(f"{place} is missing")
        return Node(self.value[key], place, self.short)

    def at(self, path: str) -> "Node":
        """The value under several keys, with dots between them."""
        return functools.reduce(Node.__getitem__, path.split("."), self)

    def of(self, *kinds: type) -> Any:
        """The value, which must be of one of these types."""
        if type(self.value) not in kinds:
            raise InputError(f"{self.place} is not {' or '.join(_KINDS[kind] for kind in kinds)}")
        return self.value

    def entries(self) -> list["Node"]:
        """Those of a list."""
        return [
            Node(item, f"{self.place}[{i}]", self.short) for i, item in enumerate(self.of(list))
        ]

    def read(self, form: Any) -> Any:
        """The value, which must have this form.

        A form is a type, where `Hashable` is the name of a series; ``(form, None)`` if it may be
        null; ``[form]`` for a list; and ``{key: form, ...}``, or ``{str: form}`` for any keys.
        """
        if isinstance(form, tuple):
            return None if self.value is None else self.read(form[0])
        if isinstance(form, list):
            return [entry.read(*form) for entry in self.entries()]
        if isinstance(form, dict):
            forms = dict.fromkeys(self.of(dict), form[str]) if str in form else form
            return {key: self[key].read(each) for key, each in forms.items()}
        if form is Hashable:
            return self.name()
        return self.number() if form is float else self.of(form)

    def number(self) -> float:
        """A number, which may be infinite."""
        return float(self.value if self.value in ("inf", "-inf", "nan") else self.of(float, int))

    def finite(self, lowest: float = -np.inf) -> float:
        """A finite number, not below `lowest`."""
        if not (np.isfinite(number := self.number()) and number >= lowest):
            raise InputError(f"{self.place} is out of range")
        return number

    def word(self, known: Collection[str]) -> str:
        """One of these words."""
        if self.of(str) not in known:
            raise InputError(f"{self.place} is none of {', '.join(known)}")
        return str(self.value)

    def amounts(self, n: int) -> Array:
        """So many finite numbers, none below zero."""
        if ((array := self.array((n,))) < 0).any():
            raise InputError(f"{self.place} holds a negative number")
        return array

    def name(self) -> Hashable:
        """The name of a series."""
        if isinstance(self.value, list):
            return tuple(entry.name() for entry in self.entries())
        name: Hashable = self.of(str, int, float, bool, NULL)
        return name

    def array(self, shape: tuple[int, ...] | None = None) -> Array:
        """Finite numbers."""
        value = self.of(list, dict) if self.short else self.of(list)
        try:
            array = expanded(value) if isinstance(value, dict) else np.array(value, dtype=float)
        except InputError as error:
            raise InputError(f"{self.place} {error}") from None
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if not np.isfinite(array).all():
            raise InputError(f"{self.place} is not an array of finite numbers")
        if shape not in (None, array.shape):
            raise InputError(f"{self.place} has shape {array.shape}, not {shape}")
        return array
