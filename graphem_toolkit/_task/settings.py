"""The estimator's parameters, as plain data."""

import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import as_floats, check_choice, check_count, check_jobs, check_number
from graphem_toolkit._adjustments.options import plugins_in
from graphem_toolkit._common.plugins import is_lost
from graphem_toolkit._task.noise import NOISE_WORDS

SPIKE_SLAB = "spike-slab"
# The most lags that are tried unasked, each with a state for every series.
MOST_LAGS = 12
ADJUSTING = ("transform", "baseline", "outliers", "volatility")
# What `GraphEM` has off.
OPTIONS = (
    "min_share",
    "fdr",
    *ADJUSTING,
    "hidden",
    "same_step",
    "inputs",
    "edge_priors",
    "average",
    "terms",
    "changes",
    "by",
    "per_run",
    "step",
)
# Where the defaults of `AutoGraphEM` differ.
AUTO: dict[str, Any] = {"penalty": SPIKE_SLAB} | dict.fromkeys(
    (
        *("lags", "min_share", *ADJUSTING, "hidden", "same_step", "average", "terms"),
        *("changes", "per_run", "step"),
    ),
    "auto",
)
# The settings that take plugins: the kind of each, and the words that stand for no plugin.
PLUGIN_SETTINGS = {
    "priors": ("prior", []),
    "penalty": ("prior", ["auto", "adaptive", SPIKE_SLAB]),
    "noise": ("update", NOISE_WORDS),
    "terms": ("term", ["auto"]),
    "solver": ("solver", []),
    "estep": ("estep", []),
}

# Beside "auto" and off: the type of an option's value, its test, and both in words.
_VALUES: dict[str, tuple[Any, Callable[[Any], bool], str]] = {
    "min_share": (numbers.Real, lambda x: 0 <= x < 1, "'auto', None, or a share such as 0.02"),
    "fdr": (numbers.Real, lambda x: 0 < x < 1, "None, or a rate between 0 and 1, such as 0.05"),
    "hidden": (numbers.Integral, lambda n: n > 0, "'auto', None, or a whole number of drivers"),
    "same_step": (bool, bool, "'auto', True or False"),
    "average": (bool, bool, "'auto', True or False"),
    "per_run": (bool, bool, "'auto', True or False"),
}


def is_auto(value: Any) -> bool:
    """Whether a setting is left to the data."""
    return isinstance(value, str) and value == "auto"


def _is_switch(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _check_edge_priors(given: Any) -> None:
    """Check their form and their range. Their names can only be checked against the data."""
    if isinstance(given, Mapping):
        shaped = all(isinstance(pair, tuple) and len(pair) == 2 for pair in given)
        values = as_floats("edge_priors", list(given.values()))
        shaped &= values.ndim == 1
    elif shaped := isinstance(given, pd.DataFrame | np.ndarray | list):
        values = as_floats("edge_priors", given)
        shaped = values.ndim == 2
    if not shaped:
        raise InputError(
            f"edge_priors is a {type(given).__name__} that gives no probability for each pair; "
            "pass {(source, target): probability}, or a matrix with a row for each target and a "
            "column for each source."
        )
    if len(wrong := values[(values < 0) | (values > 1)]):
        raise InputError(f"edge_priors has {wrong[0]:g}; pass probabilities between 0 and 1.")


@attrs.frozen(eq=False, kw_only=True)
class Settings:
    """The parameters of `GraphEM`, as they were given or saved. Its docstring describes them."""

    lags: Any = 1
    priors: Any = None
    penalty: Any = "auto"
    weight: float | None = None
    criterion: str = "auto"
    refit: Any = True
    min_share: Any = None
    fdr: Any = None
    transform: Any = None
    baseline: Any = None
    outliers: Any = None
    volatility: Any = None
    hidden: Any = None
    same_step: Any = False
    inputs: Any = None
    edge_priors: Any = None
    average: Any = False
    terms: Any = None
    changes: Any = None
    by: Any = None
    per_run: Any = False
    step: Any = None
    noise: Any = "auto"
    model: Any = None
    required: Any = None
    forbidden: Any = None
    stable: bool = False
    solver: Any = "auto"
    estep: Any = "auto"
    tol: float = 1e-3
    max_iter: int = 500
    n_jobs: int | None = None
    random_state: Any = None

    @classmethod
    def of(cls, holder: object) -> Self:
        """Take the attributes of these names. Later edits to their contents have no effect."""
        values = {f.name: getattr(holder, f.name, f.default) for f in attrs.fields(cls)}
        mutable = (list, dict, set, np.ndarray, pd.DataFrame)
        values |= {k: v.copy() for k, v in values.items() if isinstance(v, mutable)}
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        """The settings in the order of their names."""
        return dict(sorted(attrs.asdict(self, recurse=False).items()))

    @property
    def chooses_lags(self) -> bool:
        """Whether the number of lags is left to the data."""
        return is_auto(self.lags)

    @property
    def reach(self) -> int | None:
        """The given lags, if they are so many that the later ones are best sought as delays."""
        late = any(is_auto(term) or term == "delay" for term in self.term_choices)
        binding = self.priors or self.stable or self.required is not None or self.model is not None
        served = late and self.penalty in ("auto", SPIKE_SLAB) and not binding
        return (
            int(self.lags) if served and not self.chooses_lags and self.lags > MOST_LAGS else None
        )

    @property
    def input_names(self) -> list[Hashable]:
        """The columns that `inputs` names. No column is taken for an input unasked."""
        given = self.inputs
        if given is None or given is False or is_auto(given):
            return []
        listing = isinstance(given, list | tuple | range | pd.Index | np.ndarray)
        names = [*given] if listing and getattr(given, "ndim", 1) == 1 else [given]
        if not all(isinstance(name, Hashable) and not _is_switch(name) for name in names):
            raise InputError(
                f"inputs is a {type(given).__name__} that holds no names; put the values among the "
                "data's columns, and pass a list of their names, or of their positions in an array."
            )
        return list(dict.fromkeys(n.item() if isinstance(n, np.generic) else n for n in names))

    @property
    def term_choices(self) -> list[Any]:
        """What `terms` lists: "auto", registered names, and instances of plugins."""
        given = self.terms
        if given is None or _is_switch(given):
            return ["auto"] if given else []
        return list(given) if isinstance(given, list | tuple) else [given]

    def switched_on(self) -> dict[str, Any]:
        """The `OPTIONS` that ask for anything, with their values."""
        values = {name: getattr(self, name) for name in OPTIONS}
        values = {k: bool(v) if _is_switch(v) else v for k, v in values.items()}
        values["inputs"] = self.input_names or None
        values["terms"] = values["terms"] if self.term_choices else None
        values |= {name: None for name in ("fdr", "edge_priors") if is_auto(values[name])}
        if isinstance(self.hidden, numbers.Integral) and not self.hidden:
            del values["hidden"]
        return {k: v for k, v in values.items() if v is not None and v is not False}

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
        if not _is_switch(self.stable):
            raise InputError(f"stable is {self.stable!r}; pass True or False.")
        if not (_is_switch(self.refit) or is_auto(self.refit)):
            raise InputError(f"refit is {self.refit!r}; pass True or False.")
        for name, value in self.switched_on().items():
            if name in _VALUES and not is_auto(value) and (value is not True or name == "fdr"):
                kind, valid, words = _VALUES[name]
                if not (isinstance(value, kind) and valid(value)):
                    raise InputError(f"{name} is {value!r}; pass {words}.")
        if (priors := self.switched_on().get("edge_priors")) is not None:
            _check_edge_priors(priors)

    def restored(self, current: "Settings") -> Self:
        """Where a saved model holds only the text of a plugin that is gone, take `current`'s."""
        found = {}
        for name, (kind, words) in PLUGIN_SETTINGS.items():
            saved = getattr(self, name)
            if saved not in words and is_lost(kind, saved):
                found[name] = getattr(current, name)
        if is_lost("transform", plugins_in(self.transform)):
            found["transform"] = current.transform
        return attrs.evolve(self, **found)
