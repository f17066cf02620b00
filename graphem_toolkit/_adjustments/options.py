"""What the user asked for: "auto", off or forced."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import InputError, create
from graphem_core._checks import check_choice
from graphem_toolkit._adjustments.components import CALENDAR, CYCLES, Component, Grid
from graphem_toolkit._common.words import listed

KINDS = (*CYCLES, "trend", "shift", "runs", "common", "drift", "difference")


@attrs.frozen
class Options:
    """The checked options. Kinds of baseline are `sought` or `forced`; `periods` are in steps."""

    transform: list[Any]
    sought: frozenset[str]
    forced: frozenset[str]
    periods: list[float]
    outliers: str | None
    volatility: str | None

    @classmethod
    def check(
        cls,
        names: Sequence[Hashable],
        transform: Any = "auto",
        baseline: Any = "auto",
        outliers: Any = "auto",
        volatility: Any = "auto",
    ) -> Self:
        """Check the options as the user gave them."""
        if isinstance(transform, Mapping) and (unknown := [k for k in transform if k not in names]):
            raise InputError(f"transform names {unknown[0]!r}, but the series are {listed(names)}.")
        for choice in plugins_in(transform):
            try:
                create("transform", choice)
            except InputError as error:
                raise InputError(f"transform is {choice!r}, not 'auto' or None: {error}") from None
        kinds, periods = set(), []
        for item in baseline if isinstance(baseline, list | tuple | set) else [baseline]:
            if isinstance(item, numbers.Real) and not isinstance(item, bool):
                if not 2 <= float(item) < np.inf:
                    raise InputError(f"baseline has a period of {item}; pass at least 2 steps.")
                periods.append(float(item))
            else:
                kinds.add(_choice("baseline", item, KINDS))
        forced = frozenset(kind for kind in KINDS if kind in kinds)
        if {"drift", "difference"} <= forced:
            raise InputError("baseline has both 'drift' and 'difference'; choose one of them.")
        return cls(
            transform=per_series(transform, names),
            sought=frozenset(KINDS) if "auto" in kinds else forced & {"cycle", "shift"},
            forced=forced,
            periods=sorted(set(periods)),
            outliers="always" if outliers is True else _choice("outliers", outliers, ()),
            volatility=_choice("volatility", volatility, ("shared", "own")),
        )

    def components(self, grid: Grid) -> list[Component]:
        """The forced components that need no search."""
        components = [grid.trend] if "trend" in self.forced else []
        cycles = [(kind, period) for kind, period in CALENDAR.items() if kind in self.forced]
        if cycles and not grid.rows.dated:
            raise InputError(
                f"baseline has {cycles[0][0]!r}, but the rows have no dates; give them some, or "
                "pass the period as a number of steps."
            )
        for kind, period in cycles + [("cycle", steps * grid.rows.step) for steps in self.periods]:
            if not grid.harmonics(kind, period) or period > grid.size * grid.step:
                raise InputError(
                    f"baseline has a cycle of {period / grid.step:.3g} steps, which {grid.size:,} "
                    "steps cannot show; leave it out."
                )
            components += grid.harmonics(kind, period)
        return components

    def keeps(self, component: Component, step: float) -> bool:
        """Whether every series keeps it. Higher harmonics always have to pay."""
        asked = component.kind in self.forced or any(
            component.time == n * step for n in self.periods
        )
        return asked and component.harmonic <= 1


def per_series(transform: Any, names: Sequence[Hashable]) -> list[Any]:
    """The option `transform` for each series: "auto", None, a plugin, or the name of one."""
    words = {True: "auto", False: None, "none": None}
    given = [transform.get(n) if isinstance(transform, Mapping) else transform for n in names]
    return [
        words.get(each, each) if isinstance(each, str | bool | np.bool_) else each for each in given
    ]


def plugins_in(transform: Any) -> list[Any]:
    """The plugins, or their names, that the option `transform` asks for."""
    choices = per_series(transform, list(transform) if isinstance(transform, Mapping) else [None])
    return [each for each in choices if each is not None and each != "auto"]


def _choice(name: str, value: Any, kinds: Sequence[str]) -> str | None:
    if value is None or value is False:
        return None
    return "auto" if value is True else check_choice(name, value, ("auto", *kinds))
