"""A transform plugin, with all that is worked out from its `forward` and its `inverse`."""

import contextlib
import functools
from collections.abc import Hashable
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import GraphEMError, InputError, PluginError, create
from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import Mask
from graphem_toolkit._common.plugins import plugin_name, written

_NODES, _BISECTIONS = 40, 64
# A relative step whose central differences lose as much to rounding as to curvature.
_STEP = np.finfo(float).eps ** (1 / 3)


@attrs.frozen(eq=False, slots=False)
class Scale:
    """The scale z = f(y) of one series.

    Attributes
    ----------
    name : the plugin as text, for a saved model.
    formula : such as "log(x + 1)".
    points : (2, 3), the least, middle and greatest y of the fit, and their z. They tell whether a
        plugin that is installed or passed later is the one of the fit.
    offers : other choices that may give the plugin, before `name` is tried.
    """

    name: str
    formula: str
    points: Array
    offers: tuple[Any, ...] = ()

    @classmethod
    def of(cls, choice: Any, y: Array, series: Hashable) -> Self:
        """Check a plugin, or its written name, on the values that it is to be fitted to."""
        plugin, name = create("transform", choice), plugin_name("transform", choice)
        formula = str(getattr(plugin, "formula", f"{name}(x)"))
        y = np.unique(y[~np.isnan(y)])
        z = _forward(plugin, formula, y, series)
        if ((steps := np.diff(z)) > 0).any() and (steps < 0).any():
            raise PluginError(f"{formula} both rises and falls over the values of {series!r}.")
        text = written("transform", choice)
        points = np.array([y, z])[:, [0, len(y) // 2, -1]]
        scale = cls(name if text == repr(choice) else text, formula, points, (plugin,))
        if not scale._inverse(points[1])[1].all():
            raise PluginError(f"The inverse of {formula} does not give {series!r} back.")
        return scale

    @functools.cached_property
    def plugin(self) -> Any:
        """The object itself. A saved model looks for it only when a prediction needs it."""
        for choice in (*self.offers, self.name):
            with contextlib.suppress(GraphEMError):
                plugin = create("transform", choice)
                if np.allclose(_call(plugin.forward, self.points[0]), self.points[1], 1e-9, 0):
                    return plugin
        raise InputError(
            f"The model was fitted on the scale {self.formula}, and the transform {self.name!r} "
            "does not give it here; install its plugin, or pass it again with "
            "set_params(transform=...)."
        )

    def forward(self, y: Array, series: Hashable) -> Array:
        """Transform values with gaps, and refuse those outside the domain."""
        return _forward(self.plugin, self.formula, y, series)

    def clip(self, z: Array) -> Array:
        """Move each z that no value has, such as a negative root, to the nearest that one has."""
        z, outside = z.copy(), ~self._inverse(z)[1] & ~np.isnan(z)
        good, bad = np.full(outside.sum(), self.points[1, 1]), z[outside]
        for _ in range(_BISECTIONS * bool(len(bad))):
            valid = self._inverse(middle := (good + bad) / 2)[1]
            good, bad = np.where(valid, middle, good), np.where(valid, bad, middle)
        z[outside] = good
        return z

    def inverse(self, z: Array) -> Array:
        """The values in the data's units."""
        return _call(self.plugin.inverse, self.clip(z))

    def mean(self, means: Array, variances: Array) -> Array:
        """E[f^-1(z)] for Gaussian z, from the plugin's `mean` or by Gauss-Hermite quadrature.

        That is sum_i w_i f^-1(m + s x_i) / sum_i w_i, over the nodes that some value has.
        """
        if hasattr(self.plugin, "mean"):
            return _call(self.plugin.mean, means, variances)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        y, valid = self._inverse(self.clip(means) + np.outer(nodes, np.sqrt(variances)))
        return np.asarray(weights @ np.where(valid, y, 0) / (weights @ valid))

    def log_slopes(self, y: Array, share: float) -> Array:
        """log |f'(y)|, from the plugin's `derivative` or from central differences of its inverse.

        An infinite slope, as of the root at zero, gives way to that of the chord that leads half
        way across the nearest `share` of the other readings.
        """
        z = _call(self.plugin.forward, y)
        with np.errstate(all="ignore"):
            if hasattr(self.plugin, "derivative"):
                slopes = _call(self.plugin.derivative, y)
            else:
                step = _STEP * (np.abs(z) + _STEP**0.5 * np.ptp(self.points[1]))
                ends, valid = self._inverse(np.array([z - step, z + step]))
                slopes = np.where(valid.all(0), 2 * step / (ends[1] - ends[0]), np.inf)
            for value in np.unique(y[~np.isfinite(slopes) & ~np.isnan(y)]):
                others = y[~np.isnan(y) & (y != value)] - value
                others = others if len(others) else np.ones(1)
                half = np.copysign(np.quantile(np.abs(others), share), others[0]) / 2
                chord = np.diff(_call(self.plugin.forward, np.array([value, value + half])))
                slopes[y == value] = chord / half
            return np.log(np.abs(slopes))

    def _inverse(self, z: Array) -> tuple[Array, Mask]:
        """The inverse, and where it holds: z**2 is a number also for a z that is no root.

        A value that has overflowed, or has been rounded onto a bound, counts as right.
        """
        y = _call(self.plugin.inverse, z)
        back = _call(self.plugin.forward, y)
        returns = np.isclose(back, z, _STEP**0.5, 1e-9 * np.abs(self.points[1]).max())
        return y, returns | np.isinf(y) | np.isinf(back)


def _call(method: Any, *arrays: Array) -> Array:
    """A plugin gets flat copies, and need not silence numpy outside its domain."""
    with np.errstate(all="ignore"):
        return np.array(method(*(x.flatten() for x in arrays)), float).reshape(arrays[0].shape)


def _forward(plugin: Any, formula: str, y: Array, series: Hashable) -> Array:
    z = np.where(np.isnan(y), np.nan, _call(plugin.forward, y))
    if len(outside := y[~np.isfinite(z) & ~np.isnan(y)]):
        raise InputError(
            f"The series {series!r} reaches {max(outside, key=abs):g}, where {formula} does not "
            "exist; mark such values as missing, or fit with another transform."
        )
    return z
