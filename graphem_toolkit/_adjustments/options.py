"""What the user asked for: "auto", off or forced."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import check_choice
from graphem_toolkit._adjustments.scans import Grid
from graphem_toolkit._adjustments.terms import CALENDAR, CYCLES, Term
from graphem_toolkit._adjustments.transform import POWERS
from graphem_toolkit._common.words import listed

KINDS = (*CYCLES, "trend", "shift", "runs", "drift", "difference")


@attrs.frozen
class Options:
    """The checked options. Kinds of baseline are `sought` or `forced`; `periods` are in steps."""

    transform: list[str]
    sought: frozenset[str]
    forced: frozenset[str]
    periods: list[float]
    outliers: str | None
    volatility: str | None

    @classmethod
    def check(
        cls,
        names: Sequence[Hashable],
        transform: Any,
        baseline: Any,
        outliers: Any,
        volatility: Any,
    ) -> Self:
        """Check the options as the user gave them."""
        if not isinstance(transform, Mapping):
            transform = dict.fromkeys(names, transform)
        if unknown := [name for name in transform if name not in names]:
            raise InputError(f"transform names {unknown[0]!r}, but the series are {listed(names)}.")
        powers = [
            _choice("transform", transform.get(name), list(POWERS)) or "none" for name in names
        ]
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
            transform=powers,
            sought=frozenset(KINDS) if "auto" in kinds else forced & {"cycle", "shift"},
            forced=forced,
            periods=sorted(set(periods)),
            outliers="always" if outliers is True else _choice("outliers", outliers, ()),
            volatility=_choice("volatility", volatility, ("shared", "own")),
        )

    def terms(self, grid: Grid) -> list[Term]:
        """The forced terms that need no search."""
        terms = (
            [Term("trend", max(float(grid.clock.max()), grid.step))]
            if "trend" in self.forced
            else []
        )
        cycles = [(kind, period) for kind, period in CALENDAR.items() if kind in self.forced]
        if cycles and not grid.rows.dated:
            raise InputError(
                f"baseline has {cycles[0][0]!r}, but the rows have no dates; give them some, or "
                "pass the period as a number of steps."
            )
        for kind, period in cycles + [("cycle", steps * grid.rows.step) for steps in self.periods]:
            if not 1.99 * grid.step <= period <= grid.size * grid.step:
                raise InputError(
                    f"baseline has a cycle of {period / grid.step:.3g} steps, which {grid.size:,} "
                    "steps cannot show; leave it out."
                )
            terms += grid.harmonics(kind, period)
        return terms

    def keeps(self, term: Term, step: float) -> bool:
        """Whether every series keeps the term. Higher harmonics always have to pay."""
        asked = term.kind in self.forced or any(term.time == n * step for n in self.periods)
        return asked and term.harmonic <= 1


def _choice(name: str, value: Any, kinds: Sequence[str]) -> str | None:
    if value is None or value is False:
        return None
    return "auto" if value is True else check_choice(name, value, ("auto", *kinds))
