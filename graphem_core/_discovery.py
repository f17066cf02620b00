"""Finding installed plugins, so that one that is broken harms no other."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from typing import Any

import attrs
import pluggy

from graphem_core import _hooks
from graphem_core._model import StateSpaceModel
from graphem_core._prior import Prior
from graphem_core._solver import MStepSolver
from graphem_core._statistics import EStep
from graphem_core._update import Update

BASES: dict[str, type] = {
    "prior": Prior,
    "solver": MStepSolver,
    "estep": EStep,
    "model": StateSpaceModel,
    "update": Update,
}
# These kinds have no base class: any object with the methods will do.
METHODS = {"term": ("features",), "transform": ("forward", "inverse")}
KINDS = (*BASES, *METHODS)
_HOOKS = {f"graphem_{kind}s": kind for kind in KINDS}
_OWN = "graphem-ssm"


@attrs.frozen(slots=False)
class PluginInfo:
    """A class or factory of one `kind`, registered under a `name` by a `distribution`.

    Parameters
    ----------
    kind : {"prior", "solver", "estep", "model", "update", "term", "transform"}
    name : str
    distribution : str
        ``"graphem-ssm"`` for a built-in, and ``"local"`` for what `register` added.
    factory : callable
    """

    kind: str
    name: str
    distribution: str
    factory: Callable[..., Any]

    @functools.cached_property
    def _signature(self) -> inspect.Signature:
        return inspect.signature(self.factory)

    @property
    def summary(self) -> str:
        """The first line of the factory's own docstring."""
        return (self.factory.__doc__ or "").strip().partition("\n")[0]

    @property
    def parameters(self) -> list[str]:
        """Each parameter as ``name``, or as ``name=default``."""
        try:
            parameters = self._signature.parameters.values()
        except (TypeError, ValueError):
            return []
        return [str(parameter.replace(annotation=parameter.empty)) for parameter in parameters]


@attrs.frozen
class PluginFailure:
    """Why an `entry_point` of a `distribution`, or a part of it, could not be used.

    Parameters
    ----------
    distribution, entry_point : str
        Their names.
    cause : str
        What went wrong.
    """

    distribution: str
    entry_point: str
    cause: str


@functools.cache
def discover(outside: bool) -> tuple[list[PluginInfo], list[PluginFailure]]:
    """Load the entry points in order of name: all of them, or only GraphEM's own."""
    points, failures = _entry_points()
    found, failures = [], failures if outside else []
    for distribution in sorted(points) if outside else points.keys() & {_OWN}:
        for point in points[distribution]:
            for item in _load(distribution, point):
                if isinstance(item, str):
                    failures.append(PluginFailure(distribution, point.name, item))
                elif item not in found:
                    found.append(item)
    return found, failures


def _entry_points() -> tuple[dict[str, list[metadata.EntryPoint]], list[PluginFailure]]:
    """Read each distribution on its own: `metadata.entry_points` gives up at one damaged file."""
    points: dict[str, list[metadata.EntryPoint]] = {}
    failures = []
    for distribution in metadata.distributions():
        try:
            own = sorted(distribution.entry_points.select(group="graphem"), key=lambda p: p.name)
        except Exception as error:
            cause = f"its entry_points.txt cannot be read: {error}"
            failures.append(PluginFailure(_name(distribution), "entry_points.txt", cause))
            continue
        if own:
            points.setdefault(_name(distribution), own)  # as for imports, the first on the path
    return points, list(dict.fromkeys(failures))  # a folder can be on the path twice


def _name(distribution: metadata.Distribution) -> str:
    try:
        return re.sub(r"[-_.]+", "-", distribution.name).lower()
    except Exception:  # what damaged metadata raise depends on the version of Python
        return "unknown"


def _load(distribution: str, point: metadata.EntryPoint) -> Iterator[PluginInfo | str]:
    """Yield what an entry point offers, and the cause of each failure."""
    manager = pluggy.PluginManager("graphem")
    manager.add_hookspecs(_hooks)
    try:
        plugin = point.load()
        manager.register(plugin)
    except (Exception, SystemExit) as error:
        yield f"{point.value} failed to load: {type(error).__name__}: {error}"
        return
    hooks = {caller.name: caller for caller in manager.get_hookcallers(plugin) or []}
    for name in sorted(hooks.keys() - _HOOKS.keys()):
        yield f"{name} is not a hook; the hooks are {', '.join(_HOOKS)}"
    for name in _HOOKS:
        if name in hooks:
            yield from _call(distribution, name, hooks[name])
        elif callable(getattr(plugin, name, None)):
            yield f"{name} lacks the @hookimpl decorator"
    if not hooks and not any(callable(getattr(plugin, name, None)) for name in _HOOKS):
        yield f"{point.value} implements none of the hooks {', '.join(_HOOKS)}"


def _call(distribution: str, hook: str, caller: pluggy.HookCaller) -> Iterator[PluginInfo | str]:
    try:
        answers = caller() or [None]
    except (Exception, SystemExit) as error:
        yield f"{hook} raised {type(error).__name__}: {error}"
        return
    for answer in answers:
        if not isinstance(answer, Mapping):
            yield f"{hook} returned a {type(answer).__name__}, not a dict from name to class"
            continue
        for name, factory in answer.items():
            fault = find_fault(_HOOKS[hook], name, factory)
            yield (
                f"{hook}: {fault}"
                if fault
                else PluginInfo(_HOOKS[hook], name, distribution, factory)
            )


def find_fault(kind: str, name: object, factory: object) -> str | None:
    """Say what is wrong with a name and its factory, as far as it shows without a call."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
        return f"the name {name!r} must be made of letters, digits and hyphens"
    if not callable(factory):
        return f"{name!r} is a {type(factory).__name__} object, not a class or a factory"
    if not isinstance(factory, type):
        return None
    base = BASES.get(kind, object)
    if not issubclass(factory, base) and not (kind == "prior" and acts_as_prior(factory)):
        return f"{name!r} is the class {factory.__name__}, not a subclass of {base.__name__}"
    if missing := missing_methods(kind, factory) or getattr(factory, "__abstractmethods__", None):
        return f"{name!r} does not define {' or '.join(sorted(missing))}"
    return None


def missing_methods(kind: str, candidate: object) -> list[str]:
    """Name what a class or an object lacks, of the methods that define a term or a transform."""
    return [name for name in METHODS.get(kind, ()) if not callable(getattr(candidate, name, None))]


def acts_as_prior(candidate: object) -> bool:
    """Whether a class or an object has a value, and a way for a solver to lower it."""
    value, *ways = (
        callable(getattr(candidate, name, None))
        for name in ("value", "prox", "gradient", "majorize")
    )
    return value and any(ways)
