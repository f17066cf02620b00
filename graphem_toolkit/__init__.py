"""What an analyst touches: the estimator, files, plots and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from graphem_toolkit._estimator.auto import AutoGraphEM
    from graphem_toolkit._estimator.estimator import GraphEM
    from graphem_toolkit._reading import read_series
    from graphem_toolkit._result.prediction import Estimate
    from graphem_toolkit._saving import load_model, save_model

# Loaded on use, because plugin discovery and `graphem --help` import this package too.
_HOMES = {
    "AutoGraphEM": "_estimator.auto",
    "Estimate": "_result.prediction",
    "GraphEM": "_estimator.estimator",
    "load_model": "_saving",
    "read_series": "_reading",
    "save_model": "_saving",
}

__all__ = ["AutoGraphEM", "Estimate", "GraphEM", "load_model", "read_series", "save_model"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
