"""Registers the toolkit's models, terms and transforms, as any plugin would."""

import attrs
import numpy as np

from graphem_core import hookimpl
from graphem_core._checks import Array, Factories
from graphem_toolkit._models.mimo import mimo_channel
from graphem_toolkit._terms.forms import Delay, Product, Spline


@attrs.frozen
class Log:
    """The logarithm of x + offset. With `nonnegative`, no prediction falls below zero."""

    offset: float = attrs.field(default=0.0, converter=float)
    nonnegative: bool = False

    @property
    def formula(self) -> str:
        """The scale, as `weight_scales_` shows it."""
        return f"log(x + {self.offset:.3g})" if self.offset else "log(x)"

    def forward(self, y: Array) -> Array:
        return np.asarray(np.log(y + self.offset))

    def inverse(self, z: Array) -> Array:
        return self.mean(z, np.zeros_like(z))

    def derivative(self, y: Array) -> Array:
        return 1 / (y + self.offset)

    def mean(self, means: Array, variances: Array) -> Array:
        """That of the log-normal law, exp(m + v / 2), less the offset."""
        y = np.exp(means + variances / 2) - self.offset
        return np.maximum(y, 0) if self.nonnegative else y


@attrs.frozen
class Sqrt:
    """The square root."""

    def forward(self, y: Array) -> Array:
        return np.sqrt(y)

    def inverse(self, z: Array) -> Array:
        return np.where(z < 0, np.nan, z**2)

    def derivative(self, y: Array) -> Array:
        return 0.5 / np.sqrt(y)

    def mean(self, means: Array, variances: Array) -> Array:
        """That of a Gaussian's square, m^2 + v."""
        return np.asarray(np.maximum(means, 0) ** 2 + variances)


@attrs.frozen
class LogOdds:
    """The log odds of a share of `total`. An `offset` moves both bounds outwards."""

    total: float = attrs.field(default=1.0, converter=float, validator=attrs.validators.gt(0))
    offset: float = attrs.field(default=0.0, converter=float)

    @property
    def formula(self) -> str:
        """The scale, as `weight_scales_` shows it."""
        return f"log odds(x / {self.total:g})".replace(" / 1)", ")")

    def forward(self, y: Array) -> Array:
        return np.asarray(np.log(y + self.offset) - np.log(self.total - y + self.offset))

    def inverse(self, z: Array) -> Array:
        return np.asarray((self.total + 2 * self.offset) * (1 + np.tanh(z / 2)) / 2 - self.offset)


@hookimpl
def graphem_transforms() -> Factories:
    return {"log": Log, "sqrt": Sqrt, "log-odds": LogOdds}


@hookimpl
def graphem_terms() -> Factories:
    return {"curve": Spline, "product": Product, "delay": Delay}


@hookimpl
def graphem_models() -> Factories:
    return {"mimo-channel": mimo_channel}
