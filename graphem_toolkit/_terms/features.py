"""What a term plugin adds to the straight lines in its sources."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import PluginError
from graphem_core._checks import Array, Mask
from graphem_toolkit._terms.forms import Delay, n_sources

# What is left of a column is rounding if it is less than this share of the column.
_ROUNDING = 1e-8
# The slope at an end of the fitted range is that of a chord of this many standard deviations.
_CHORD = 0.25
# The standardised values of one source, and of a second, at which a plugin is recognised again.
_PROBES = np.c_[np.linspace(-4, 4, 16), np.cos(np.arange(16))]


@attrs.frozen(eq=False, kw_only=True)
class Feature:
    """One term plugin applied to one series, or to two.

    With x the standardised sources and f the plugin's columns, the values are
    ``[1, x, f(x)] @ projection``. Over the fitted rows they have mean 0, mean square 1, and no
    correlation with x or with each other. So the linear terms beside them keep the least-squares
    slopes, and the norm of their coefficients is the root mean square of what they add.

    Beyond the fitted range the values continue along their tangent, as far again as that range is
    wide. There they stop, so that no curve can make a stable model overflow.

    Attributes
    ----------
    name : str
        The form of the terms that use this feature.
    plugin : object or None
        It has ``features(x)``. A saved model has None here until its plugin is made again.
    sources : tuple of int
        The positions of the source, and of any partner.
    mean, scale, lowest, highest : (n_sources,)
        Of the sources over the fitted rows.
    projection : (1 + n_sources + the plugin's columns, n_columns)
    signature : (16, the plugin's columns)
        What the plugin gives at fixed values. A saved model knows its plugin again by these.
    delay : int
        By how many rows a fit holds the values back, so that its lag 1 is a long delay.
    places : tuple of (target, lag)
        Where a fit may use the feature.
    """

    name: str
    plugin: Any
    sources: tuple[int, ...]
    mean: Array
    scale: Array
    lowest: Array
    highest: Array
    projection: Array
    signature: Array
    delay: int = 0
    places: tuple[tuple[int, int], ...] = ()

    @classmethod
    def fit(cls, name: str, plugin: Any, sources: tuple[int, ...], runs: Sequence[Array]) -> Self:
        """Measure these columns of the (K, N) runs that the model is fitted to."""
        seen, n = np.concatenate([run[:, sources] for run in runs]), len(sources)
        whole = ~np.isnan(seen).any(1)
        seen = seen[whole] if whole.any() else np.zeros((1, n))
        mean, scale = seen.mean(0), np.where(seen.std(0) > 0, seen.std(0), 1.0)
        design = design_of(name, plugin, (seen - mean) / scale)
        line, columns = design[:, : n + 1], design[:, n + 1 :]
        less_line = np.vstack([-np.linalg.lstsq(line, columns)[0], np.eye(columns.shape[1])])
        norms = np.linalg.norm(columns, axis=0)
        less_line /= np.where(norms > 0, norms, 1)
        _, sizes, directions = np.linalg.svd(design @ less_line, full_matrices=False)
        left = sizes > _ROUNDING
        return cls(
            name=name,
            plugin=plugin,
            sources=sources,
            mean=mean,
            scale=scale,
            lowest=seen.min(0),
            highest=seen.max(0),
            projection=less_line @ directions[left].T * (np.sqrt(len(seen)) / sizes[left]),
            signature=_signature(name, plugin),
        )

    @classmethod
    def straight(cls, name: str, source: int, mean: float = 0.0, delay: int = 0) -> Self:
        """A source's own departure from its mean, with no bounds."""
        return cls(
            name=name,
            plugin=Delay(),
            sources=(source,),
            mean=np.array([mean]),
            scale=np.ones(1),
            lowest=np.array([-np.inf]),
            highest=np.array([np.inf]),
            projection=np.array([[0.0], [1.0], [0.0]]),
            signature=_signature(name, Delay()),
            delay=delay,
        )

    @property
    def n_columns(self) -> int:
        """How many columns add anything to a straight line. There may be none."""
        return int(self.projection.shape[1])

    def at(self, x: Array) -> Array:
        """(K, n_columns), for (K, n_sources) values of the sources. A gap gives zeros."""
        seen, values = ~np.isnan(x).any(1), np.zeros((len(x), self.n_columns))
        if not seen.any():
            return values
        inside, width = np.clip(x[seen], self.lowest, self.highest), self.highest - self.lowest
        found = self._inside(inside)
        values[seen], chords = (
            found,
            np.clip(x[seen] - inside, -width, width) / (_CHORD * self.scale),
        )
        for j, rows in enumerate(map(np.flatnonzero, chords.T)):
            if len(rows):
                nearer = inside[rows]
                nearer[:, j] -= np.sign(chords[rows, j]) * _CHORD * self.scale[j]
                rises = (found[rows] - self._inside(nearer)) * np.abs(chords[rows, j, None])
                values[np.flatnonzero(seen)[rows]] += rises
        return values

    def stops(self, x: Array) -> Mask:
        """Which rows of (..., n_sources) values lie so far out that the feature has stopped."""
        width = self.highest - self.lowest
        return np.asarray(((x < self.lowest - width) | (x > self.highest + width)).any(-1))

    def _inside(self, x: Array) -> Array:
        design, line = (
            design_of(self.name, self.plugin, (x - self.mean) / self.scale),
            1 + x.shape[1],
        )
        if design.shape[1] != len(self.projection):
            raise PluginError(
                f"The term {self.name!r} gives {design.shape[1] - line} features, but gave "
                f"{len(self.projection) - line} in the fit; their number must not depend on x."
            )
        return np.asarray(design @ self.projection)

    def values(self, y: Array) -> Array:
        """(K, n_columns), for a (K, N) run, held back by the `delay`."""
        return np.pad(self.at(y[:, self.sources]), [(self.delay, 0), (0, 0)])[: len(y)]

    def came_from(self, plugin: Any) -> bool:
        """Whether a plugin gives the features that this one was fitted with."""
        if n_sources(plugin) != len(self.sources):
            return False
        given = _signature(self.name, plugin)
        return given.shape == self.signature.shape and np.allclose(given, self.signature)

    def rescaled(self, scales: Array, shifts: Array) -> Self:
        """The same feature of series that are now given as ``scales * series + shifts``."""
        scale, shift = scales[list(self.sources)], shifts[list(self.sources)]
        return attrs.evolve(
            self,
            mean=scale * self.mean + shift,
            scale=scale * self.scale,
            lowest=scale * self.lowest + shift,
            highest=scale * self.highest + shift,
        )


def _signature(name: str, plugin: Any) -> Array:
    n = n_sources(plugin)
    return design_of(name, plugin, _PROBES[:, :n])[:, n + 1 :]


def design_of(name: str, plugin: Any, x: Array) -> Array:
    """The columns 1, x and the plugin's own, which are checked here. x is (K, n_sources)."""
    try:
        columns = np.asarray(plugin.features(x[:, 0].copy() if x.shape[1] == 1 else x.copy()))
    except Exception as error:
        raise PluginError(f"The term {name!r} raised {error!r} in features(x).") from error
    if columns.dtype.kind not in "biuf" or columns.ndim != 2 or len(columns) != len(x):
        raise PluginError(
            f"The term {name!r} returned {columns.dtype} of shape {columns.shape} for {len(x)} "
            f"values; features(x) must return real numbers of shape ({len(x)}, n)."
        )
    if not np.isfinite(columns).all():
        where = ", ".join(f"{each:.3g}" for each in x[np.isfinite(columns).all(1).argmin()])
        raise PluginError(
            f"The term {name!r} returned NaN or infinity at x = {where}; "
            "features(x) must be finite for any standardised value."
        )
    return np.column_stack([np.ones(len(x)), x, columns])
