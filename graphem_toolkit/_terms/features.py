"""What a term plugin adds to the straight line in one source."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import PluginError
from graphem_core._checks import Array

# What is left of a column is rounding if it is less than this share of the column.
_ROUNDING = 1e-8
# The standardised values at which a plugin is recognised again.
_PROBES = np.linspace(-4, 4, 16)


@attrs.frozen(eq=False, kw_only=True)
class Feature:
    """One term plugin applied to one series.

    With x the standardised source and f the plugin's columns, the values are
    ``[1, x, f(x)] @ projection``. Over the fitted rows they have mean 0, mean square 1, and no
    correlation with x or with each other. So the linear term beside them keeps the least-squares
    slope, and the norm of their coefficients is the root mean square of what they add.

    Beyond the fitted range the values stay as they are at its ends. A curve thus continues with
    its mean slope, and cannot make a stable model explode.

    Attributes
    ----------
    name : str
        The form of the terms that use this feature.
    plugin : object or None
        It has ``features(x)``. A saved model has None here until its plugin is made again.
    source : int
        The position of the series.
    mean, scale, lowest, highest : float
        Of the source over the fitted rows.
    projection : (2 + the plugin's columns, n_columns)
    signature : (16, the plugin's columns)
        What the plugin gives at fixed values. A saved model knows its plugin again by these.
    """

    name: str
    plugin: Any
    source: int
    mean: float
    scale: float
    lowest: float
    highest: float
    projection: Array
    signature: Array

    @classmethod
    def fit(cls, name: str, plugin: Any, source: int, runs: Sequence[Array]) -> Self:
        """Measure column `source` of the (K, N) runs that the model is fitted to."""
        seen = np.concatenate([run[:, source] for run in runs])
        seen = seen[~np.isnan(seen)] if not np.isnan(seen).all() else np.zeros(1)
        mean, scale = float(seen.mean()), float(seen.std()) or 1.0
        design = _design(name, plugin, (seen - mean) / scale)
        line, columns = design[:, :2], design[:, 2:]
        less_line = np.vstack([-np.linalg.lstsq(line, columns)[0], np.eye(columns.shape[1])])
        norms = np.linalg.norm(columns, axis=0)
        less_line /= np.where(norms > 0, norms, 1)
        _, sizes, directions = np.linalg.svd(design @ less_line, full_matrices=False)
        left = sizes > _ROUNDING
        return cls(
            name=name,
            plugin=plugin,
            source=source,
            mean=mean,
            scale=scale,
            lowest=float(seen.min()),
            highest=float(seen.max()),
            projection=less_line @ directions[left].T * (np.sqrt(len(seen)) / sizes[left]),
            signature=_design(name, plugin, _PROBES)[:, 2:],
        )

    @property
    def n_columns(self) -> int:
        """How many columns add anything to a straight line. There may be none."""
        return int(self.projection.shape[1])

    def values(self, y: Array) -> Array:
        """(K, n_columns), for a (K, N) run or for the (K,) source alone. A gap gives zeros."""
        source = y if y.ndim == 1 else y[:, self.source]
        seen, values = ~np.isnan(source), np.zeros((len(source), self.n_columns))
        if seen.any():
            x = (np.clip(source[seen], self.lowest, self.highest) - self.mean) / self.scale
            design = _design(self.name, self.plugin, x)
            if design.shape[1] != len(self.projection):
                raise PluginError(
                    f"The term {self.name!r} gives {design.shape[1] - 2} features, but gave "
                    f"{len(self.projection) - 2} in the fit; their number must not depend on x."
                )
            values[seen] = design @ self.projection
        return values

    def came_from(self, plugin: Any) -> bool:
        """Whether a plugin gives the features that this one was fitted with."""
        given = _design(self.name, plugin, _PROBES)[:, 2:]
        return given.shape == self.signature.shape and np.allclose(given, self.signature)

    def rescaled(self, scale: float, shift: float) -> Self:
        """The same feature of a source that is now given as ``scale * source + shift``."""
        return attrs.evolve(
            self,
            mean=scale * self.mean + shift,
            scale=scale * self.scale,
            lowest=scale * self.lowest + shift,
            highest=scale * self.highest + shift,
        )


def _design(name: str, plugin: Any, x: Array) -> Array:
    """The columns 1, x and the plugin's own, which are checked here."""
    try:
        columns = np.asarray(plugin.features(x.copy()))
    except Exception as error:
        raise PluginError(f"The term {name!r} raised {error!r} in features(x).") from error
    if columns.dtype.kind not in "biuf" or columns.ndim != 2 or len(columns) != len(x):
        raise PluginError(
            f"The term {name!r} returned {columns.dtype} of shape {columns.shape} for {len(x)} "
            f"values; features(x) must return real numbers of shape ({len(x)}, n)."
        )
    if not (finite := np.isfinite(columns).all(1)).all():
        raise PluginError(
            f"The term {name!r} returned NaN or infinity at x = {x[finite.argmin()]:.3g}; "
            "features(x) must be finite for any standardised value."
        )
    return np.column_stack([np.ones(len(x)), x, columns])
