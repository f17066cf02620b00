"""What the settings ask of each stage, once those that cannot go together are settled."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import attrs
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import listed
from graphem_toolkit._contexts.study import Comparisons
from graphem_toolkit._selection import SelectionOptions
from graphem_toolkit._task.settings import ADJUSTING, SPIKE_SLAB, Settings, is_auto

# The options that change what a model describes, and those that only the posterior route serves.
_COMPARING = ("changes", "by", "per_run")
_LEARNED = ("terms", *ADJUSTING, "hidden", "same_step", "inputs", *_COMPARING)
_POSTERIOR = (
    *("edge_priors", "average", "terms", "min_share", "fdr"),
    *("hidden", "same_step", "volatility", "inputs", *_COMPARING),
)


@attrs.frozen(eq=False)
class Plan:
    """`adjusting` holds the options of `find`. With no `selection` the path selects."""

    adjusting: dict[str, Any]
    selection: SelectionOptions | None
    comparisons: Comparisons
    notes: list[str]

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """An option that cannot be served is refused, or switched off if it was left at "auto"."""
        settings.check()
        on, notes = settings.switched_on(), []

        def switch_off(names: tuple[str, ...], why: str, remedy: str) -> None:
            clashes = {name: on.pop(name) for name in names if name in on}
            for name, value in clashes.items():
                if not is_auto(value):
                    several = isinstance(value, list | tuple | set | Mapping)
                    asked = f"names {listed([*value])}" if several else f"is {value!r}"
                    asked = "is given" if name == "edge_priors" else asked
                    raise InputError(f"{name} {asked}, but {why}; {remedy}, or drop {name}.")
            if clashes:
                notes.append(f"Switched off, because {why}: {', '.join(clashes)}.")

        if settings.model is not None:
            why = "a known model describes the series as they are"
            switch_off(_LEARNED, why, "fit without that model")
        penalty = settings.penalty if isinstance(settings.penalty, str) else None
        selection = None
        if penalty == SPIKE_SLAB or (penalty == "auto" and on.keys() & _POSTERIOR):
            selection = _selection(settings, on)
            if not settings.refit:
                notes.append("refit=False changes nothing, because spike-slab tunes no penalty.")
        else:
            why = "this penalty gives the edges no probabilities"
            switch_off(_POSTERIOR, why, f"use penalty={SPIKE_SLAB!r}")
        return cls(
            {name: on.get(name) for name in ADJUSTING},
            selection,
            _comparisons(settings, on, selection),
            notes,
        )

    @property
    def adjusts(self) -> bool:
        """Whether any adjustment is sought."""
        return any(value is not None for value in self.adjusting.values())


def _comparisons(
    settings: Settings, on: dict[str, Any], selection: SelectionOptions | None
) -> Comparisons:
    changes, by = on.get("changes"), on.get("by")
    by = None if is_auto(by) else by  # no column is compared unasked
    if not isinstance(by, Hashable) or isinstance(by, bool):
        raise InputError(f"by is a {type(by).__name__}; pass the name of one column of the data.")
    if by is not None and by in settings.input_names:
        raise InputError(f"by is {by!r}, which inputs names too; give the column one role.")
    if changes is True:
        changes = "auto"
    elif changes is not None and not is_auto(changes):
        changes = (list(changes) if pd.api.types.is_list_like(changes) else [changes]) or None
    shared = ("min_share", "fdr", "chooses_lags", "same_step") if selection else ()
    limits = {name: getattr(selection, name) for name in shared}
    return Comparisons(changes, by, on.get("per_run", False), bool(settings.stable), **limits)


def _selection(settings: Settings, on: dict[str, Any]) -> SelectionOptions:
    if settings.weight is not None or settings.criterion == "cv":
        name = "criterion" if settings.weight is None else "weight"
        raise InputError(
            f"{name} is {getattr(settings, name)!r}, but spike-slab selects by probability and "
            f"tunes no penalty; drop {name}, or use penalty='adaptive'."
        )
    hidden, min_share = on.get("hidden", 0), on.get("min_share", 0)
    return SelectionOptions(
        chooses_lags=settings.chooses_lags or settings.reach is not None,
        hidden=None if is_auto(hidden) or hidden is True else int(hidden),
        same_step="same_step" in on,
        average=None if is_auto(on.get("average")) else "average" in on,
        min_share=None if is_auto(min_share) or min_share is True else float(min_share),
        fdr=float(on["fdr"]) if "fdr" in on else None,
        stable=bool(settings.stable),
        n_jobs=settings.n_jobs,
    )
