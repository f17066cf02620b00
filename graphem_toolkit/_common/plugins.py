"""A choice of plugin as text."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from graphem_core import GraphEMError, find_plugin, list_plugins


def plugin_name(kind: str, choice: Any) -> str:
    """The name that a choice is registered under, or else that of its class."""
    if isinstance(choice, str):
        return find_plugin(kind, choice)[0].name
    return _registered(kind, choice) or type(choice).__name__


def written(kind: str, choice: Any) -> Any:
    """Choices as the command line would spell them where that is known, and else their repr."""
    if choice is None or isinstance(choice, str | bool | np.bool_):
        return choice
    if isinstance(choice, list | tuple):
        return [written(kind, each) for each in choice]
    if isinstance(choice, Mapping):
        return {key: written(kind, each) for key, each in choice.items()}
    # These two need no base class, and one without parameters needs only its name.
    if kind in ("term", "transform") and getattr(choice, "__dict__", None) == {}:
        return plugin_name(kind, choice)
    if not (name := _registered(kind, choice)) or not attrs.has(type(choice)):
        return repr(choice)
    values = {f.alias: getattr(choice, f.name) for f in attrs.fields(type(choice)) if f.init}
    parameters = ",".join(f"{key}={_literal(value)}" for key, value in values.items())
    return f"{name}:{parameters}" if parameters else name


def is_lost(kind: str, choice: Any) -> bool:
    """Whether a choice, or one in a list or a dict, is text that names no installed plugin."""
    if isinstance(choice, list | tuple | Mapping):
        parts = choice.values() if isinstance(choice, Mapping) else choice
        return any(is_lost(kind, part) for part in parts)
    try:
        if isinstance(choice, str):
            find_plugin(kind, choice)
    except GraphEMError:
        return True
    return False


def _registered(kind: str, instance: Any) -> str | None:
    return next((p.name for p in list_plugins(kind) if p.factory is type(instance)), None)


def _literal(value: Any) -> str:
    if not isinstance(value, np.ndarray | np.generic):
        return repr(value)
    # Inside a list, a written choice can spell infinity only as a number.
    return repr(value.tolist()).replace("inf", "1e999")
