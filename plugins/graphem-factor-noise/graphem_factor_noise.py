"""An update for noise that is a few shocks common to all series, plus white noise.

The covariance is L L' + s I. Its best value has a closed form, that of probabilistic principal
components (Tipping and Bishop, 1999): keep the largest eigenvalues, and average the rest.
"""

import attrs
import numpy as np

from graphem_core import StateSpaceModel, Statistics, Update, hookimpl


@attrs.frozen
class Factors(Update):
    """A covariance of rank common factors, plus one variance that all series share."""

    rank: int = attrs.field(
        default=1, validator=[attrs.validators.instance_of(int), attrs.validators.ge(1)]
    )

    def refusal(self, name: str, model: StateSpaceModel) -> str | None:
        if not name.endswith("covariance"):
            return "it learns only covariances"
        if len(getattr(model, name)) <= self.rank:
            return f"rank={self.rank} needs more series than that"
        return None

    def update(self, name: str, model: StateSpaceModel, stats: Statistics) -> np.ndarray:
        of_states = name == "transition_covariance"
        scatter = stats.scatter(model.transition) if of_states else stats.omega
        return self.conform(scatter / stats.n_steps)

    def conform(self, value: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(value)
        values[: -self.rank] = values[: -self.rank].mean()
        return np.asarray(vectors * values @ vectors.T)


@hookimpl
def graphem_updates() -> dict[str, type[Update]]:
    return {"factors": Factors}
