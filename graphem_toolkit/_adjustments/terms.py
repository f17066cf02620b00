"""Cycles, a trend and level shifts: the part of a baseline that is a function of time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments import plain
from graphem_toolkit._adjustments.rows import YEAR, Indices, zeroed

CALENDAR = {"yearly": YEAR, "weekly": 7.0, "daily": 1.0}
CYCLES = (*CALENDAR, "cycle")


class Term(NamedTuple):
    """A harmonic of a cycle of period `time`, a trend of 1 in `time`, or a shift at `time`."""

    kind: str
    time: float
    harmonic: int = 0

    @property
    def width(self) -> int:
        """Its number of parameters."""
        return 2 if self.kind in CYCLES else 1

    def columns(self, clock: Array) -> list[Array]:
        """Its regressors."""
        if self.kind in CYCLES:
            angle = 2 * np.pi * (clock * self.harmonic / self.time % 1)
            # Rounded, so that the sine at two steps a period is zero, and not noise to be fitted.
            return [np.cos(angle).round(7), np.sin(angle).round(7)]
        return [clock / self.time if self.kind == "trend" else (clock >= self.time) * 1.0]


def design(terms: Sequence[Term], clock: Array) -> Array:
    """The (m, T) regressors of the terms, after a row of ones."""
    return np.array([np.ones(len(clock)), *(row for term in terms for row in term.columns(clock))])


def owners(terms: Sequence[Term]) -> Indices:
    """The term of each regressor, -1 for the ones."""
    return np.repeat(np.arange(-1, len(terms)), [1, *(term.width for term in terms)])


@attrs.frozen(eq=False)
class Terms:
    """The terms, on a clock that starts at the first time of the fit, and their (N, m) weights."""

    terms: list[Term]
    weights: Array

    def at(self, clock: Array) -> Array:
        """The (N, T) values to subtract, or to add again."""
        return self.weights @ design(self.terms, clock)

    def used(self) -> "Terms":
        """Without the terms that no series has."""
        owner = owners(self.terms)
        kept = np.unique(owner[self.weights.any(0) & (owner >= 0)])
        return Terms([self.terms[k] for k in kept], self.weights[:, np.isin(owner, [-1, *kept])])

    def plus(self, other: "Terms") -> "Terms":
        """The sum of the two, with each term once."""
        terms = list(dict.fromkeys(self.terms + other.terms))
        owner = owners(terms)
        weights = np.zeros((len(self.weights), len(owner)))
        for part in (self, other):
            places = [np.flatnonzero(owner == terms.index(term)) for term in part.terms]
            weights[:, np.r_[0, *places]] += part.weights
        return Terms(terms, weights)

    def of(self, *kinds: str) -> Array:
        """The weights of the terms of these kinds."""
        chosen = [k for k, term in enumerate(self.terms) if term.kind in kinds]
        return self.weights[:, np.isin(owners(self.terms), chosen)]

    def matched(self, x: Array, clock: Array) -> Array:
        """`at`, for one run whose place in time is unknown.

        Each cycle takes the phase that fits best, and the trend keeps its slope. The level is left
        to be estimated.
        """
        total, owner = np.zeros(x.shape), owners(self.terms)
        changes = np.diff(x)
        for kind, time in dict.fromkeys(term[:2] for term in self.terms if term.kind != "shift"):
            chosen = [k for k, term in enumerate(self.terms) if term[:2] == (kind, time)]
            terms, weights = (
                [self.terms[k] for k in chosen],
                self.weights[:, np.isin(owner, chosen)],
            )
            start = 0.0
            if kind != "trend":
                # Each harmonic's agreement with the changes, a complex number that a delay turns.
                rates = 2j * np.pi * np.array([term.harmonic for term in terms]) / time
                sizes = zeroed(changes**2).sum(1, keepdims=True) + 1e-300
                waves = np.diff(np.exp(rates[:, None] * clock))
                amplitudes = weights[:, ::2] - 1j * weights[:, 1::2]
                agreement = (amplitudes * (zeroed(changes) / sizes @ waves.T)).sum(0)
                delays = np.arange(720) * time / 720
                start = delays[(agreement @ np.exp(np.outer(rates, delays))).real.argmax()]
            total += weights @ design(terms, clock + start)[1:]
        return total + self.weights[:, :1]

    def describe(self, step: float, when: Callable[[float], str]) -> Iterator[tuple[int, str, str]]:
        """The series, kind and detail of each thing done, on the scale of the weights."""
        owner = owners(self.terms)
        for kind, time in dict.fromkeys(term[:2] for term in self.terms):
            chosen = [k for k, term in enumerate(self.terms) if term[:2] == (kind, time)]
            weights = self.weights[:, np.isin(owner, chosen)]
            turn = design([self.terms[k] for k in chosen], np.linspace(0, time, 169))[1:]
            for j in np.flatnonzero(weights.any(1)).tolist():
                if kind == "trend":
                    yield j, kind, f"{weights[j, 0] * step / time:+.3g} a step"
                elif kind == "shift":
                    yield j, kind, f"{weights[j, 0]:+.3g} at {when(time)}"
                else:
                    name = f"every {time / step:.4g} steps" if kind == "cycle" else kind
                    yield j, "cycle", f"{name}, {np.ptp(weights[j] @ turn):.3g} from low to high"

    def encode(self) -> dict[str, Any]:
        """As plain data."""
        terms = [
            {"kind": kind, "time": float(time), "harmonic": int(k)} for kind, time, k in self.terms
        ]
        return {"terms": terms, "weights": self.weights.tolist()}

    @classmethod
    def decode(cls, data: Any, n: int) -> Self:
        """From plain data, for n series."""
        terms = [
            Term(
                plain.word(term, "kind", (*CYCLES, "trend", "shift")),
                float(plain.numbers(term, "time", (), 1e-100)),
                plain.entry(term, "harmonic", int) % 1000,
            )
            for term in plain.entry(data, "terms", list)
        ]
        return cls(terms, plain.numbers(data, "weights", (n, len(owners(terms)))))
