"""The forms of an edge that GraphEM itself has. They are registered as any term plugin is."""

import attrs
import numpy as np

from graphem_core._checks import Array, check_count

# The outer knots lie this many standard deviations out, which leaves 4 % of normal values beyond.
_OUTERMOST = 2.0


@attrs.frozen
class Spline:
    """A natural cubic spline of one source, with `n_knots` knots at equal distances.

    With ``d_j = ((x - t_j)_+^3 - (x - t_n)_+^3) / (t_n - t_j)`` for the knots t, the columns are
    ``d_j - d_{n-1}`` (Hastie, Tibshirani and Friedman, 2009, section 5.2.1).
    """

    n_knots: int = 6

    def __attrs_post_init__(self) -> None:
        check_count("n_knots", self.n_knots, 3)

    def features(self, x: Array) -> Array:
        knots = np.linspace(-_OUTERMOST, _OUTERMOST, self.n_knots)
        beyond = np.maximum(x[:, None] - knots, 0)
        cubes = beyond * beyond * beyond
        d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.asarray(d[:, :-1] - d[:, -1:])


@attrs.frozen
class Product:
    """Two sources multiplied, so that the effect of each depends on the other."""

    n_sources = 2

    def features(self, x: Array) -> Array:
        return x[:, :1] * x[:, 1:]


@attrs.frozen
class Delay:
    """The value of a source, further back than the lags that the state holds."""

    far = True

    def features(self, x: Array) -> Array:
        return x[:, None]


def n_sources(plugin: object) -> int:
    """How many series a term plugin takes at once."""
    return int(getattr(plugin, "n_sources", 1))


def is_far(plugin: object) -> bool:
    """Whether a term plugin stands for a straight edge beyond the state's lags."""
    return bool(getattr(plugin, "far", False))
