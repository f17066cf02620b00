"""The adjustments of a fitted model: what it takes to predict in the user's own units."""

from typing import Any, Self

import attrs

from graphem_core._checks import Array
from graphem_toolkit._adjustments import plain
from graphem_toolkit._adjustments.levels import Levels
from graphem_toolkit._adjustments.rows import CLOCKS
from graphem_toolkit._adjustments.terms import Terms
from graphem_toolkit._adjustments.transform import Transform
from graphem_toolkit._adjustments.volatility import Volatility


@attrs.frozen(eq=False, kw_only=True)
class Adjustments:
    """What was found. It holds nothing as long as the data.

    Attributes
    ----------
    outliers : whether new data is searched for outliers.
    unit, origin, step, span : the clock of the fit, its first time, its step, and its length.
    regular : whether its steps were equal, so that rows without times can be counted off.
    opening : the first rows, with 0 in gaps. They show if undated data starts as the fit did.
    """

    transform: Transform
    terms: Terms
    levels: Levels
    volatility: Volatility
    outliers: bool
    unit: str
    origin: float
    step: float
    span: float
    regular: bool
    opening: Array

    @property
    def scales(self) -> list[str]:
        """The scale that each series' weights are on, such as "x" or "changes of log(x)"."""
        pairs = zip(self.transform.scales(), self.levels.differenced, strict=True)
        return [f"changes of {scale}" if differenced else scale for scale, differenced in pairs]

    def encode(self) -> dict[str, Any]:
        """As plain data, for JSON."""
        return {
            "transform": self.transform.encode(),
            "baseline": self.terms.encode(),
            "levels": self.levels.encode(),
            "volatility": self.volatility.encode(),
            "outliers": self.outliers,
            "clock": {
                "unit": self.unit,
                "origin": self.origin,
                "step": self.step,
                "span": self.span,
                "regular": self.regular,
            },
            "opening": self.opening.tolist(),
        }

    @classmethod
    def decode(cls, data: Any, n: int) -> Self:
        """From plain data, for n series. Whatever is wrong with it raises an InputError."""
        clock = plain.entry(data, "clock", dict)
        return cls(
            transform=Transform.decode(plain.entry(data, "transform", dict), n),
            terms=Terms.decode(plain.entry(data, "baseline", dict), n),
            levels=Levels.decode(plain.entry(data, "levels", dict), n),
            volatility=Volatility.decode(plain.entry(data, "volatility", dict), n),
            outliers=plain.entry(data, "outliers", bool),
            unit=plain.word(clock, "unit", CLOCKS),
            origin=float(plain.numbers(clock, "origin", ())),
            step=float(plain.numbers(clock, "step", (), 1e-100)),
            span=float(plain.numbers(clock, "span", (), 0)),
            regular=plain.entry(clock, "regular", bool),
            opening=plain.numbers(data, "opening", (-1, n)),
        )
