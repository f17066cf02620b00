"""The hooks. Each returns a dict from a name to a class or a factory."""

import pluggy

from graphem_core._checks import Factories

hookimpl = pluggy.HookimplMarker("graphem")
_hookspec = pluggy.HookspecMarker("graphem")


@_hookspec
def graphem_priors() -> Factories:  # type: ignore[empty-body]
    """Name the classes or factories that make a `Prior`."""


@_hookspec
def graphem_solvers() -> Factories:  # type: ignore[empty-body]
    """Name the classes or factories that make an `MStepSolver`."""


@_hookspec
def graphem_esteps() -> Factories:  # type: ignore[empty-body]
    """Name the classes or factories that make an `EStep`."""


@_hookspec
def graphem_models() -> Factories:  # type: ignore[empty-body]
    """Name the factories that make a `StateSpaceModel`."""


@_hookspec
def graphem_updates() -> Factories:  # type: ignore[empty-body]
    """Name the classes or factories that make an `Update`."""


@_hookspec
def graphem_terms() -> Factories:  # type: ignore[empty-body]
    """Name the classes or factories that make a term: an object with ``features(x)``."""


@_hookspec
def graphem_transforms() -> Factories:  # type: ignore[empty-body]
    """Name the classes or factories that make a transform, with ``forward`` and ``inverse``."""
