"""Cycles, a trend and level shifts: the part of a series that is a function of time."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.components import CYCLES, Component, design, owners
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.proposals import MOST_SHIFTS, add_components
from graphem_toolkit._adjustments.regression import Regression
from graphem_toolkit._adjustments.rows import mean, n_seen, zeroed
from graphem_toolkit._common.node import Node

# A trend may have been a drift that ran straight. Allowing for this share of such a drift costs a
# true trend's forecasts little, and keeps a false one from leading them away.
_TREND_AS_DRIFT = 0.1
# What is left of a clock or a schedule is less than this share of it.
_NEXT_TO_NOTHING = 1e-3
# The phases at which a cycle is measured and matched: every half degree.
_PHASES = np.arange(720) / 720


@attrs.frozen(eq=False)
class Baseline(Adjustment):
    """The components, on a clock that starts with the fit, and their (N, m) coefficients."""

    TRAITS: ClassVar = {
        "cycle": Trait(
            "A cycle in {}{example}, and cycles look like edges among the series that share them",
            "Removed a cycle from {}",
        ),
        "trend": Trait(
            "A trend in {}, and series that trend seem to drive each other",
            "Removed a trend from {}",
        ),
        "shift": Trait(
            "A level shift in {}{example}, and series that shift together seem to drive each other",
            "Removed a level shift from {}",
        ),
    }

    components: list[Component]
    coefficients: Array

    @classmethod
    def revise(cls, search: Search) -> None:
        add_components(search.regression)

    @classmethod
    def pruned(cls, regression: Regression) -> Self:
        """Leave each series only the components that it needs. They then have a mean of zero."""
        components, fit = regression.components, regression.fit
        if components:
            weights = regression.robust_weights
            regression.fit = regression.estimate(
                components, fit.errors, weights=weights, prune=True
            )
        owner = owners(components)
        b = regression.fit.coefficients[:, : len(owner)] * regression.unit
        b[:, :1] -= mean(b @ regression.grid.design(components) + 0 * fit.residuals)
        b[~b[:, 1:].any(1)] = 0
        return cls(components, b).used()

    @classmethod
    def find(cls, search: Search) -> Self:
        regression, forced = search.regression, search.options.forced
        found, y = cls.pruned(regression), regression.observed
        search.removed += found.at(regression.grid.clock)
        search.spent += np.count_nonzero(found.coefficients[:, 1:], axis=1)
        for kind, time, part in found._parts():
            for j in np.flatnonzero(part.coefficients.any(1)).tolist():
                row = j, "cycle" if kind in CYCLES else kind, part._detail(j, kind, time, search)
                search.descriptions.append(row)
        search.warn(
            (mean(np.abs(regression.fit.residuals)) < _NEXT_TO_NOTHING * mean(np.abs(y)))[:, 0],
            "Next to nothing is left of {} without the baseline, as for a clock or a schedule. "
            "Remove such a column, or name it as an input.",
        )
        kinds = [component.kind for component in regression.components]
        for kind in sorted(forced & {"cycle", "shift"} - set(kinds)):
            text = f"baseline asks for a {kind}, but the series show none, so none was removed."
            search.warnings.append(text)
        if forced:
            search.warn(n_seen(y) == 0, "No baseline was fitted to {}, for want of varied values.")
        if kinds.count("shift") >= MOST_SHIFTS:
            search.warnings.append(
                f"This graph should not be trusted, because the levels jump at {MOST_SHIFTS} or "
                "more times, and the search stopped there. If the table joins recordings, pass "
                "them as runs; if it switches between states, pass the state as an input."
            )
        return found

    def _detail(self, j: int, kind: str, time: float, search: Search) -> str:
        step, b = search.rows.step, self.coefficients[j]
        if kind == "trend":
            return f"{b[1] * step / time:+.3g} a step"
        if kind == "shift":
            return f"{b[1]:+.3g} at {search.when(search.rows.after(time))}"
        name = f"every {time / step:.4g} steps" if kind == "cycle" else kind
        return f"{name}, {np.ptp(b @ design(self.components, _PHASES * time)):.3g} from low to high"

    def apply(self, run: NewRun) -> None:
        fitted, clock = run.fitted, run.fitted.clock
        x = run.values - run.baseline
        baseline = self.at(run.times) if run.placed else self._matched(x, run.times)
        # Counts cannot follow a baseline below zero. The means of changes say nothing of that.
        means = np.atleast_2d(run.model.observation_offset).T
        possible = fitted.transform.clip(baseline + means) - means
        run.baseline += np.where(fitted.differencing.series[:, None], baseline, possible)
        run.levels.unknown |= self.of("trend", "shift").any(1) & (not run.placed)
        if not (run.placed and run.times[0] >= 0 and run.times[run.n_rows - 1] <= clock.span):
            # A level that has shifted may shift again, as often, where the fit has not been.
            jumps = (self.of("shift") ** 2).sum(1) + _TREND_AS_DRIFT * (self.of("trend") ** 2).sum(
                1
            )
            run.levels.steps += jumps * clock.step / max(clock.span, clock.step)

    def at(self, clock: Array) -> Array:
        """The (N, T) values to subtract, or to add again."""
        return self.coefficients @ design(self.components, clock)

    def of(self, *kinds: str) -> Array:
        """The coefficients of the components of these kinds."""
        return self._only([c for c in self.components if c.kind in kinds]).coefficients[:, 1:]

    @property
    def shifts(self) -> list[tuple[float, int, float]]:
        """The time, series and size of each shift, in the order of time."""
        times, sizes = [c.time for c in self.components if c.kind == "shift"], self.of("shift")
        return sorted((times[k], j, sizes[j, k]) for j, k in np.argwhere(sizes).tolist())

    def used(self) -> Self:
        """Without the components that no series has."""
        return self._only([c for c in self.components if self._only([c]).coefficients[:, 1:].any()])

    def plus(self, other: Self) -> Self:
        """The sum of the two, with each component once."""
        both = list(dict.fromkeys(self.components + other.components))
        return type(self)(both, self._only(both).coefficients + other._only(both).coefficients)

    def _only(self, components: list[Component]) -> Self:
        """The constant and these components, with zeros for those that it lacks."""
        own, new = owners(self.components), owners(components)
        b = np.zeros((len(self.coefficients), len(new)))
        b[:, 0] = self.coefficients[:, 0]
        for k, component in enumerate(components):
            if component in self.components:
                b[:, new == k] = self.coefficients[:, own == self.components.index(component)]
        return type(self)(components, b)

    def _parts(self) -> Iterator[tuple[str, float, Self]]:
        """The trend, each shift, and each cycle with all its harmonics, without the constant."""
        for kind, time in dict.fromkeys(c[:2] for c in self.components):
            part = self._only([c for c in self.components if c[:2] == (kind, time)])
            part.coefficients[:, 0] = 0
            yield kind, time, part

    def _matched(self, x: Array, clock: Array) -> Array:
        """`at`, for a run whose place in time is unknown. Its level is left to be estimated.

        Each cycle takes the phase at which its changes agree best with those of the series.
        """
        total, changes = self.coefficients[:, :1] + np.zeros(x.shape), zeroed(np.diff(x))
        changes /= np.vecdot(changes, changes)[:, None] + 1e-300
        for kind, time, part in self._parts():
            if kind == "trend":
                total += part.at(clock)
            elif kind in CYCLES:
                # Each harmonic's agreement is a complex number, which a delay only turns.
                rates = 2j * np.pi * np.array([c.harmonic for c in part.components]) / time
                amplitudes = part.coefficients[:, 1::2] - 1j * part.coefficients[:, 2::2]
                agreement = (
                    amplitudes * (changes @ np.diff(np.exp(np.outer(rates, clock))).T)
                ).sum(0)
                best = (agreement @ np.exp(np.outer(rates, _PHASES * time))).real.argmax()
                total += part.at(clock + _PHASES[best] * time)
        return total

    def encode(self) -> dict[str, Any]:
        each = [{"kind": k, "time": float(t), "harmonic": int(h)} for k, t, h in self.components]
        return {"baseline.terms": each, "baseline.weights": self.coefficients.tolist()}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        components = [
            Component(
                each["kind"].word((*CYCLES, "trend", "shift")),
                each["time"].finite(lowest=1e-100),
                int(each["harmonic"].finite(lowest=0)),
            )
            for each in node.at("baseline.terms").entries()
        ]
        return cls(components, node.at("baseline.weights").array((n, len(owners(components)))))
