"""The scale of each series: the plugin that was asked for, or a root or a logarithm for skew."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.interface import Adjustment, NewRun, Search, Trait
from graphem_toolkit._adjustments.options import per_series
from graphem_toolkit._adjustments.rows import Rows, mean, n_seen
from graphem_toolkit._adjustments.scale import Scale
from graphem_toolkit._common.node import Node

# The built-in plugins, by names that no other distribution can claim.
_SQRT, _LOG = "graphem-ssm/sqrt", "graphem-ssm/log:offset={!r},nonnegative=True"
_LOG_ODDS = "graphem-ssm/log-odds:total={!r},offset={!r}"
# What each row of some series must gain, so that mild skew leaves the units of a table alone.
_LEAST_GAIN = 0.03
# The same for a series that is not skewed. Noise that grows with the level is left to the weights.
_LEAST_GAIN_WITHOUT_SKEW = 0.12
# But for these tails, high values must be this many times the low ones, or every power is a line.
_TAIL, _LEAST_RATIO = 0.02, 1.5
# A zero stands for the values up to this quantile of the positive ones, which is 1 for counts.
_SMALL = 0.1
# The width of the shocks is at least this share of their mean size, which ties cannot shrink.
_LEAST_WIDTH = 0.5
# Counts that have come within this many of zero may well reach it in new data.
_NEAR_ZERO = 3.5


@attrs.frozen(eq=False)
class Transform(Adjustment):
    """The scale of each series, or None for one that keeps its own."""

    TRAITS: ClassVar = {
        "transform": Trait(
            "Skewed positive values in {}, which hide edges and fake others",
            "Changed the scale of {}",
            "transform",
        )
    }
    ON_VALUES = True

    scales: Sequence[Scale | None]

    @classmethod
    def find(cls, search: Search) -> Self:
        y, scales, free = search.values, list[Scale | None](), []
        for j, choice in enumerate(search.options.transform):
            seen, word = y[j, ~np.isnan(y[j])], choice if isinstance(choice, str) else None
            if word == "auto" and len(seen) >= ar.FEWEST and seen.min() >= 0:
                low, high = np.quantile(seen, [_TAIL, 1 - _TAIL])
                # On two values, as of a switch, every scale is the same.
                between = (seen > seen.min()) & (seen < seen.max())
                free += [j] * bool(
                    (high > _LEAST_RATIO * low or search.wholes[j]) and between.any()
                )
            if choice is None or word == "auto" or not len(seen):
                scales.append(None)
            else:
                choice = _logarithm(seen, 0) if word == "log" else choice
                scales.append(Scale.of(choice, seen, search.names[j]))
        best = _best_scales(y[free], search.wholes[free], search.rows) if free else []
        for j, scale in zip(free, best, strict=True):
            scales[j] = scale
        found = cls(scales)
        search.values, search.undo = found.forward(y, search.names), found.inverse
        changed = np.array(found.formulas) != "x"
        search.zeros = (y == 0) & (changed & ~(y < 0).any(1))[:, None]
        search.describe("transform", changed, found.formulas.__getitem__)
        return found

    def apply(self, run: NewRun) -> None:
        run.values = self.forward(run.values, run.names)

    @property
    def formulas(self) -> list[str]:
        """Each series' scale, as a formula in x."""
        return [scale.formula if scale else "x" for scale in self.scales]

    def offered(self, choice: Any, names: Sequence[Hashable]) -> Self:
        """Also look for the plugins in this value of the option, as a saved model may lack them."""
        pairs = zip(self.scales, per_series(choice, names), strict=True)
        return type(self)([s and attrs.evolve(s, offers=(*s.offers, new)) for s, new in pairs])

    def forward(self, y: Array, names: Sequence[Hashable]) -> Array:
        """The (N, T) series on the scale of the weights."""
        return self._each(Scale.forward, y, y, names)

    def inverse(self, z: Array) -> Array:
        """Back in the user's units."""
        return self._each(Scale.inverse, z, z)

    def clip(self, z: Array) -> Array:
        """The nearest z that a value can have."""
        return self._each(Scale.clip, z, z)

    def mean(self, means: Array, variances: Array) -> Array:
        """The mean in the user's units of series that are Gaussian on the scale of the weights."""
        return self._each(Scale.mean, means, means, variances)

    def log_slopes(self, y: Array, share: float = 0) -> Array:
        """What the change of scale adds to the log-density of each value."""
        return self._each(Scale.log_slopes, np.zeros(y.shape), y, [share] * len(y))

    def _each(self, method: Any, otherwise: Array, *arguments: Any) -> Array:
        result = otherwise.copy()
        for j, scale in enumerate(self.scales):
            if scale:
                result[j] = method(scale, *(argument[j] for argument in arguments))
        return result

    def encode(self) -> dict[str, Any]:
        scales = [
            s and {"plugin": s.name, "formula": s.formula, "points": s.points.tolist()}
            for s in self.scales
        ]
        return {"transform": scales}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        if isinstance((node := node["transform"]).value, dict):
            return cls(list(_from_version_2(node, n)))
        if len(entries := node.entries()) != n:
            raise InputError(f"{node.place} does not have {n} entries")
        scales = (
            Scale(each["plugin"].of(str), each["formula"].of(str), each["points"].array((2, 3)))
            if each.value is not None
            else None
            for each in entries
        )
        return cls(list(scales))


def _from_version_2(node: Node, n: int) -> Iterator[Scale | None]:
    """Those files hold a power for each series, with 0 for the logarithm of x plus an offset."""
    y = np.array([1.0, 2.0, 3.0])
    for power, c in zip(node["powers"].amounts(n), node["offsets"].amounts(n), strict=True):
        formula = f"log(x + {c:.3g})" if c else "log(x)"
        logarithm = Scale(_LOG.format(float(c)), formula, np.array([y, np.log(y + c)]))
        scales = {1: None, 0.5: Scale(_SQRT, "sqrt(x)", np.array([y, np.sqrt(y)])), 0: logarithm}
        if power not in scales:
            raise InputError(f"{node.place}.powers are not all 1, 0.5 or 0")
        yield scales[power]


def _logarithm(y: Array, reach: float) -> str:
    """log(x + c), with c = 0 unless the values come within `reach` of their spacings of zero."""
    spacing = np.diff(np.unique(y)).min(initial=np.abs(y).max())
    offset = 0.0 if y.min() < 0 or y.min() > reach * spacing else y.min()
    if y.min() == 0:
        offset = np.quantile(y[y > 0], _SMALL) if y.any() else 1.0
    return _LOG.format(float(offset))


def _log_odds(y: Array, whole: float) -> Scale | None:
    """The scale for a share of this whole, with an offset that leaves room for both bounds."""
    if not whole:
        return None
    room = np.minimum(y, whole - y)[~np.isnan(y)]
    offset = room.min() or np.quantile(room[room > 0], _SMALL)
    return Scale.of(_LOG_ODDS.format(float(whole), float(offset)), y, "")


def _best_scales(y: Array, wholes: Array, rows: Rows) -> list[Scale | None]:
    """Choose for each series the scale on which its own past predicts it best.

    The likelihoods of y include the Jacobian, sum log |f'(y)|, as in Box and Cox (1964).
    """
    logs = [Scale.of(_logarithm(x[~np.isnan(x)], _NEAR_ZERO), x, "") for x in y]
    rivals = [Transform(s) for s in ([None] * len(y), [Scale.of(_SQRT, x, "") for x in y], logs)]
    rivals += [Transform(list(map(_log_odds, y, wholes)))] * bool(wholes.any())
    fits = np.array([_log_likelihood(rival, y, rows) for rival in rivals])
    gains, n, z = fits.max(0) - fits[0], n_seen(y), ar.standard(y)[0]
    skewed = (mean((z - mean(z)) ** 3) > mean((z - mean(z)) ** 2) ** (3 / 2))[:, 0]
    gains *= skewed | (wholes > 0) | (skewed.mean() > 0.5) | (gains > _LEAST_GAIN_WITHOUT_SKEW * n)
    needed = (gains > np.maximum(ar.penalty(n, 1, len(y)), _LEAST_GAIN * n)).any()
    best = np.where(needed & (gains > ar.penalty(n, 1)), fits.argmax(0), 0)
    return [rivals[k].scales[j] for j, k in enumerate(best)]


def _log_likelihood(transform: Transform, y: Array, rows: Rows) -> Array:
    """Student's errors keep outliers from asking for a logarithm."""
    z, unit = ar.standard(transform.forward(y, range(len(y))))
    z -= mean(z)
    weights = ar.huber_weights(ar.Autoregression.fit(z, np.ones(z.shape), rows).shocks)
    shocks = ar.Autoregression.fit(z, weights * rows.lagged(weights, 1), rows).shocks
    width = np.maximum(ar.robust_sd(shocks), _LEAST_WIDTH * mean(np.abs(shocks))) + 1e-9
    densities = (
        transform.log_slopes(y, _SMALL) - np.log(unit * width) - ar.student_loss(shocks / width)
    )
    return np.asarray(np.where(np.isnan(y), 0, densities).sum(1))
