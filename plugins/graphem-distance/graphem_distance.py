"""A minimal GraphEM term, to copy from."""

import numpy as np

from graphem_core import hookimpl


class Distance:
    """The target follows how far the source is from its mean, in either direction."""

    def features(self, x: np.ndarray) -> np.ndarray:
        # x is standardised, so its mean is at zero. One feature is still a (K, 1) matrix.
        return np.abs(x)[:, None]


@hookimpl
def graphem_terms() -> dict[str, type]:
    return {"distance": Distance}
