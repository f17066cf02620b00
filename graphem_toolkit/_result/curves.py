"""What an edge adds to its target at each value of its source, as a table and in words."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._common.names import position
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.nonlinear import NonlinearPart
from graphem_toolkit._result.prediction import interval
from graphem_toolkit._terms.fitted import NO_PARTNER

_N_VALUES = 101
# A shape is put into words over this many standard deviations each way, where most data lie.
_USUAL = 2.0
# A turn back by less than this share of the whole rise is a wiggle of the spline. So is a slope
# that is less than this share of the steepest.
_SLIGHT = 0.2


class Link:
    """All the terms by which one series acts on another, added up over their lags."""

    def __init__(
        self, fitted: Fitted, source: int, target: int, part: NonlinearPart | None
    ) -> None:
        edges, self.fitted = fitted.terms.edges, fitted
        self.source, self.target = source, target
        self.slopes = edges[(edges["source"] == source) & (edges["target"] == target)]
        self.bends = [
            row
            for row in (part.terms if part else [])
            if row.target == target and source in (row.source, row.partner)
        ]

    @property
    def partners(self) -> list[int]:
        """The series on which the source's effect depends, the strongest first."""
        rows = sorted(self.bends, key=lambda row: -row.weight)
        others = (
            row.source + row.partner - self.source for row in rows if row.partner != NO_PARTNER
        )
        return list(dict.fromkeys(others))

    def values(self, reach: float = np.inf) -> Array:
        """Those of the source that were fitted, within `reach` standard deviations of its mean."""
        mean, scale = self.fitted.centre[self.source], self.fitted.scales[self.source]
        low, high = mean - _USUAL * scale, mean + _USUAL * scale
        for feature in (row.curve.feature for row in self.bends):
            j = feature.sources.index(self.source)
            low, high = feature.lowest[j], feature.highest[j]
        return np.linspace(
            max(low, mean - reach * scale), min(high, mean + reach * scale), _N_VALUES
        )

    def effect(self, values: Array, partner_shift: float = 0.0) -> tuple[Array, Array]:
        """The effect at these values, and its standard error.

        Partners are at their means. With a `partner_shift` of -1 or 1, the first is low or high.
        """
        y = np.tile(self.fitted.centre, (len(values), 1))
        y[:, self.source] = values
        if partner_shift:
            y[:, self.partners[0]] = self._low_and_high(self.partners[0])[partner_shift > 0]
        departures = values - self.fitted.centre[self.source]
        effect = self.slopes["weight"].sum() * departures
        variance = self._slope_variance() * departures**2
        for curve in (row.curve for row in self.bends):
            columns = curve.feature.at(y[:, curve.feature.sources])
            effect += columns @ curve.coefficients
            variance += np.sum(columns @ curve.covariance * columns, 1)
        return effect, np.sqrt(variance)

    def _low_and_high(self, partner: int) -> tuple[float, float]:
        """A standard deviation each way, or the two values of a series that is on or off."""
        feature = next(x.curve.feature for x in self.bends if partner in x.curve.feature.sources)
        j = feature.sources.index(partner)
        mean, scale = feature.mean[j], feature.scale[j]
        low, high = feature.lowest[j], feature.highest[j]
        # Only a series with two values reaches this bound on a variance (Bhatia and Davis, 2000).
        two_valued = np.isclose((high - mean) * (mean - low) / scale**2, 1)
        return (low, high) if two_valued else (mean - scale, mean + scale)

    def _slope_variance(self) -> float:
        terms = self.fitted.terms
        own = np.nonzero(terms.structure[self.target])[1] == self.source
        if terms.covariances is None or not own.any():  # as for one way of an undirected link
            return float(np.sum((self.slopes["weight"] / self.slopes["z"]) ** 2))
        return float(terms.covariances[self.target][np.ix_(own, own)].sum())

    def sentence(self) -> str:
        """What the link does, in everyday words."""
        names = self.fitted.names
        cause, target = names[self.source], names[self.target]
        if self.source == self.target:
            cause, target = f"the earlier {cause}", f"the later {target}"
        values = self.values(_USUAL)
        if self.partners:
            low, high = (np.polyfit(values, self.effect(values, x)[0], 1)[0] for x in (-1, 1))
            return (
                f"The effect of {cause} on {target} depends on {names[self.partners[0]]}: one more "
                f"unit adds about {low:.2g} when that is low, and {high:.2g} when it is high."
            )
        effect = self.effect(values)[0]
        turns = _turns(effect)
        if len(turns) > 1:
            return f"As {cause} rises, {target} goes up and down in turn."
        if turns:
            ends = ("lowest", "higher") if effect[turns[0]] < effect[0] else ("highest", "lower")
            return (
                f"When {cause} has been near {_rounded(values[turns[0]], values)}, {target} is "
                f"{ends[0]}; it is {ends[1]} on both sides of that."
            )
        steps = np.diff(effect) * np.sign(effect[-1] - effect[0])
        first, last = np.flatnonzero(steps >= 2 * _SLIGHT * steps.max())[[0, -1]]
        limits, flat = [], _SLIGHT / 2 * len(steps)
        if first > flat:
            limits.append(f"above {_rounded(values[first], values)}")
        if last < len(steps) - flat:
            limits.append(f"below {_rounded(values[last + 1], values)}")
        where = f"mostly where {cause} is {' and '.join(limits)}" if limits else "along a bent line"
        return (
            f"As {cause} rises, {target} {'rises' if effect[-1] > effect[0] else 'falls'}, {where}."
        )


def _rounded(value: float, values: Array) -> str:
    """To about a twentieth of the values' range."""
    return f"{round(value, -int(np.floor(np.log10(np.ptp(values) / 20)))):z.12g}"


def _turns(effect: Array) -> list[int]:
    """The places of the peaks and troughs from which a curve moves away by more than a wiggle."""
    least, turns = _SLIGHT * np.ptp(effect), []
    way, extreme = 0.0, 0
    for k, value in enumerate(effect):
        if not way and np.ptp(effect[: k + 1]) > least:
            way, extreme = np.sign(value - effect[:k].mean()), k
        elif way * (value - effect[extreme]) > 0:
            extreme = k
        elif way * (effect[extreme] - value) > least:
            turns.append(extreme)
            way, extreme = -way, k
    return turns


def bent_links(fitted: Fitted, most: int) -> tuple[list[Link], int]:
    """The clearest links that are no straight lines, and how many there are. A product is one."""
    rows = fitted.terms.shown.dropna(subset="curve").sort_values(
        "z", ascending=False, kind="stable"
    )
    pairs = list(dict.fromkeys(zip(rows["source"], rows["target"], strict=True)))
    part = NonlinearPart.of(fitted) if pairs else None
    return [Link(fitted, source, target, part) for source, target in pairs[:most]], len(pairs)


def curve_table(fitted: Fitted, source: Hashable, target: Hashable, level: float) -> pd.DataFrame:
    """The table of `GraphEM.curve`."""
    ends = position("source", source, fitted.names), position("target", target, fitted.names)
    if fitted.terms.probabilities is None:
        raise InputError("This fit has no curves or standard errors; fit with terms='auto'.")
    link = Link(fitted, *ends, NonlinearPart.of(fitted))
    if link.slopes.empty:
        raise InputError(f"The graph has no edge {source!r} -> {target!r}; see edges_.")
    effect, lower, upper = interval(*link.effect(values := link.values()), level)
    return pd.DataFrame({"value": values, "effect": effect, "lower": lower, "upper": upper})
