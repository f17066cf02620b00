"""Keeping the spectral radius below 1."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from graphem_core import FitResult, InputError, Prior, Update
from graphem_core._checks import Array
from graphem_priors import Range
from graphem_toolkit._task.task import Task

_STABLE_RADIUS = 0.999


def shrunk(A: Array, lags: Array, radius: float, priors: Sequence[Prior]) -> Array | None:
    """Multiply lag k by c^k, which keeps zeros and signs and multiplies the radius by c.

    Return None if the radius is small enough as it is.
    """
    if radius <= _STABLE_RADIUS:
        return None
    A = A * (_STABLE_RADIUS / radius) ** lags
    if not all(np.isfinite(prior.value(A)) for prior in priors):
        raise InputError(
            f"stable is True, but the fit has spectral radius {radius:.3f} and priors forbid "
            "shrinking it; loosen them, or add SpectralBound(0.99)."
        )
    return A


def stabilise(
    task: Task, fit: FitResult, priors: Sequence[Prior], updates: Mapping[str, Update]
) -> FitResult:
    """Shrink a fit's transition if need be, and learn its noise again."""
    model = fit.model
    lags = np.repeat(np.arange(1.0, model.n_lags + 1), model.n_states)
    if (A := shrunk(model.transition, lags, model.spectral_radius, priors)) is None:
        return fit
    # Only the noise is learned here, so the user's solver has nothing to solve.
    held = task.fit(model.replace(transition=A), [Range(A, A)], updates, solver="auto")
    return held if fit.converged else attrs.evolve(held, converged=False, message=fit.message)
