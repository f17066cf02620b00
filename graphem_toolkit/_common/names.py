"""The arguments that name series."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from graphem_core import InputError
from graphem_toolkit._common.words import listed


def position(argument: str, name: Any, names: Sequence[Hashable]) -> int:
    """Where one name is among the `names`."""
    if not isinstance(name, Hashable) or name not in names:
        raise InputError(f"{argument} is {name!r}; choose from {listed(names)}.")
    return names.index(name)


def positions(argument: str, given: Any, names: Sequence[Hashable]) -> list[int]:
    """Where a name, or each of a list of names, is among the `names`. None stands for all."""
    if given is None:
        return list(range(len(names)))
    places = {name: i for i, name in enumerate(names)}
    single = isinstance(given, Hashable) and (given in places or isinstance(given, str))
    wanted = [given] if single or not isinstance(given, Iterable) else list(given)
    unknown = [name for name in wanted if not (isinstance(name, Hashable) and name in places)]
    if unknown or not wanted:
        what = f"names {unknown[0]!r}" if unknown else "is empty"
        raise InputError(f"{argument} {what}, but the series are {listed(names)}.")
    return [places[name] for name in dict.fromkeys(wanted)]
