"""The estimator's parameters, as plain data."""

from typing import Any, Self

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import check_choice, check_count, check_jobs, check_number
from graphem_toolkit._common.plugins import is_lost
from graphem_toolkit._task.noise import NOISE_WORDS

# The settings that take plugins: the kind of each, and the words that stand for no plugin.
PLUGIN_SETTINGS = {
    "priors": ("prior", []),
    "penalty": ("prior", ["auto", "adaptive"]),
    "noise": ("update", NOISE_WORDS),
    "solver": ("solver", []),
    "estep": ("estep", []),
}


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """The parameters of `GraphEM`, as they were given or saved. Its docstring describes them."""

    lags: Any
    priors: Any
    penalty: Any
    weight: float | None
    criterion: str
    refit: bool
    noise: Any
    model: Any
    required: Any
    forbidden: Any
    stable: bool
    solver: Any
    estep: Any
    tol: float
    max_iter: int
    n_jobs: int | None
    random_state: Any

    @classmethod
    def of(cls, holder: object) -> Self:
        """Take the attributes of these names. Later edits to a list or a dict do not reach them."""
        values = {name: getattr(holder, name) for name in attrs.fields_dict(cls)}
        values |= {k: v.copy() for k, v in values.items() if isinstance(v, list | dict | set)}
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        """The settings in the order of their names."""
        return dict(sorted(attrs.asdict(self, recurse=False).items()))

    @property
    def chooses_lags(self) -> bool:
        """Whether the number of lags is left to the data."""
        return isinstance(self.lags, str) and self.lags == "auto"

    def check(self) -> None:
        """Check what needs neither the data nor a plugin."""
        check_jobs(self.n_jobs)
        if not self.chooses_lags:
            check_count("lags (unless 'auto')", self.lags)
        if self.weight is not None:
            check_number("weight", self.weight)
        check_choice("criterion", self.criterion, ["auto", "bic", "cv"])
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter)
        for name in ("refit", "stable"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {value!r}; pass True or False.")

    def restored(self, current: "Settings") -> Self:
        """Where a saved model holds only the text of a plugin that is gone, take `current`'s."""
        found = {}
        for name, (kind, words) in PLUGIN_SETTINGS.items():
            saved = getattr(self, name)
            if saved not in words and is_lost(kind, saved):
                found[name] = getattr(current, name)
        return attrs.evolve(self, **found)
