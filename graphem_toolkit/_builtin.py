"""Registers the toolkit's models, as any plugin would."""

from graphem_core import hookimpl
from graphem_core._checks import Factories
from graphem_toolkit._models.mimo import mimo_channel


@hookimpl
def graphem_models() -> Factories:
    return {"mimo-channel": mimo_channel}
