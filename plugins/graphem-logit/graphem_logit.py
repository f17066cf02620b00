"""A minimal GraphEM transform, to copy from."""

import attrs
import numpy as np

from graphem_core import hookimpl


@attrs.frozen
class Logit:
    """The log odds, log(y / (total - y)), of a share that lies strictly between 0 and total."""

    total: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))

    def forward(self, y: np.ndarray) -> np.ndarray:
        # A value on or beyond a bound must give infinity or NaN, so nothing is clipped.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(y) - np.log(self.total - y))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        # This is total / (1 + exp(-z)), in a form that cannot overflow.
        return np.asarray(self.total * np.exp(np.minimum(z, 0)) / (1 + np.exp(-np.abs(z))))


@hookimpl
def graphem_transforms() -> dict[str, type]:
    return {"logit": Logit}
