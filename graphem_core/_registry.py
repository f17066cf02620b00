"""Plugins of every kind, by name."""

import ast
import os
import re
from collections.abc import Callable
from typing import Any

from graphem_core._checks import check_choice
from graphem_core._discovery import (
    BASES,
    KINDS,
    METHODS,
    PluginFailure,
    PluginInfo,
    acts_as_prior,
    discover,
    find_fault,
    missing_methods,
)
from graphem_core._errors import GraphEMError, InputError, PluginError
from graphem_core._prior import DuckPrior

_local: dict[tuple[str, str], PluginInfo] = {}


def _installed() -> tuple[list[PluginInfo], list[PluginFailure]]:
    return discover(os.environ.get("GRAPHEM_NO_PLUGINS", "") in ("", "0"))


def list_plugins(kind: str | None = None) -> list[PluginInfo]:
    """List what is registered, by kind and name.

    Parameters
    ----------
    kind : str, optional
        One of the kinds of `create`. By default all are listed.
    """
    kinds = list(KINDS) if kind is None else [check_choice("kind", kind, KINDS)]
    plugins = [plugin for plugin in [*_installed()[0], *_local.values()] if plugin.kind in kinds]
    return sorted(plugins, key=lambda p: (kinds.index(p.kind), p.name, p.distribution))


def plugin_failures() -> list[PluginFailure]:
    """List the installed plugins that could not be used, with the causes."""
    return list(_installed()[1])


def register(kind: str, name: str, factory: Callable[..., Any]) -> None:
    """Register a class or factory in this process, as part of the distribution ``local``.

    Registering a name again replaces it, so a notebook's cell can be run twice.

    Parameters
    ----------
    kind : str
        One of the kinds of `create`.
    name : str
        Made of letters, digits and hyphens.
    factory : callable
        It takes the parameters by keyword, and makes an object of that kind.
    """
    if fault := find_fault(check_choice("kind", kind, KINDS), name, factory):
        raise InputError(f"Cannot register this {kind}: {fault}.")
    _local[kind, name] = PluginInfo(kind, name, "local", factory)


def unregister(kind: str, name: str) -> None:
    """Undo `register`.

    Parameters
    ----------
    kind, name : str
        What `register` was given.
    """
    if _local.pop((kind, name), None) is None:
        raise InputError(f"name is {name!r}, but no such {kind} was given to register.")


def create(kind: str, name: Any, /, **parameters: Any) -> Any:
    """Make a registered prior, solver, E-step, model, update, term or transform.

    An instance comes back as it is, but for a prior with no base class, which is wrapped in a
    `Prior`.

    Parameters
    ----------
    kind : {"prior", "solver", "estep", "model", "update", "term", "transform"}
    name : str or instance
        ``[DISTRIBUTION/]NAME[:KEY=VALUE,...]``. A value is a Python literal, or else text.
    **parameters
        Further parameters, which replace written ones of the same name.
    """
    if not isinstance(name, str) and not parameters:
        return resolve(check_choice("kind", kind, KINDS), name)
    plugin, written = find_plugin(kind, name)
    return _build(plugin, written | parameters)


def find_plugin(kind: str, choice: str) -> tuple[PluginInfo, dict[str, Any]]:
    """Split a written choice into its plugin and its parameters.

    Parameters
    ----------
    kind, choice : str
        As `kind` and `name` in `create`.
    """
    if not isinstance(choice, str):
        raise InputError(f"name is {choice!r}; pass the name of a {kind}.")
    name, _, rest = choice.partition(":")
    plugin, parameters = _find(kind, name.strip()), {}
    # Only a comma before the next key splits, so values may be lists.
    for item in re.split(r",(?=\s*\w+\s*=)", rest) if rest.strip() else []:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in parameters:
            raise InputError(
                f"{kind} {choice!r} cannot be read; write {name}:KEY=VALUE,... with each key once. "
                f"Its parameters are: {', '.join(plugin.parameters) or 'none'}."
            )
        parameters[key] = _literal(value)
    return plugin, parameters


def _literal(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for read in (ast.literal_eval, float):  # float reads "inf"
        try:
            return read(text)
        except (ValueError, TypeError, SyntaxError):
            continue
    return text


def _find(kind: str, qualified: str) -> PluginInfo:
    distribution, _, name = qualified.rpartition("/")
    named = (p for p in [*_installed()[0], *_local.values()] if p.name == name and p.kind == kind)
    matches = [p for p in named if distribution in ("", p.distribution)]
    if len(matches) > 1:
        choices = " or ".join(f"'{p.distribution}/{name}'" for p in matches)
        raise PluginError(f"More than one plugin claims the {kind} {name!r}; choose {choices}.")
    if not matches:
        names = ", ".join(dict.fromkeys(plugin.name for plugin in list_plugins(kind)))
        known = f"the known ones are {names}" if names else f"no plugin offers a {kind}"
        broken = "".join(f" Plugin {f.distribution} failed: {f.cause}." for f in plugin_failures())
        raise InputError(f"{kind} {qualified!r} is unknown; {known}.{broken}")
    return matches[0]


def _build(plugin: PluginInfo, parameters: dict[str, Any]) -> Any:
    """Call a plugin's factory, and blame the caller or the plugin for what goes wrong."""
    label = f"{plugin.kind} {plugin.name!r}"
    try:
        signature = plugin._signature
        if parameters:
            signature.bind_partial(**parameters)  # first, so that a misspelt key is what gets named
        signature.bind(**parameters)
    except TypeError as error:
        known = ", ".join(plugin.parameters) or "none"
        raise InputError(f"{label}: {error}. Its parameters are: {known}.") from None
    except ValueError:
        pass  # a compiled factory has no signature to check against
    try:
        made = plugin.factory(**parameters)
    except GraphEMError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{label} rejects {parameters}: {error}") from error
    except Exception as error:
        raise PluginError(f"{label} of {plugin.distribution} raised {error!r}.") from error
    if (instance := _adopt(plugin.kind, made)) is None:
        raise PluginError(
            f"{label} of {plugin.distribution} made a {type(made).__name__}, "
            f"not an instance of {_interface(plugin.kind)}."
        )
    return instance


def resolve(kind: str, choice: Any) -> Any:
    """Turn an argument that is a name or an instance into an instance."""
    if isinstance(choice, str):
        return create(kind, choice)
    if (instance := _adopt(kind, choice)) is None:
        argument = "an entry of priors" if kind == "prior" else kind
        raise InputError(
            f"{argument} is {choice!r}; pass a registered name or an instance of "
            f"{_interface(kind)}."
        )
    return instance


def _interface(kind: str) -> str:
    """Name what a plugin of this kind must make, for an error message."""
    if kind in METHODS:
        return f"a class that defines {' and '.join(METHODS[kind])}"
    return BASES[kind].__name__


def _adopt(kind: str, candidate: Any) -> Any:
    if isinstance(candidate, type):
        return None
    if isinstance(candidate, BASES.get(kind, object)) and not missing_methods(kind, candidate):
        return candidate
    if kind == "prior" and acts_as_prior(candidate):
        return DuckPrior(candidate)
    return None
