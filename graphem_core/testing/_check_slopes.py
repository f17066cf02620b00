"""The checks of a prior that EM follows by its slopes, and not by a prox."""

import numpy as np

from graphem_core._checks import Array
from graphem_core._prior import Prior
from graphem_core.testing._harness import require

_STEP = 1e-6
_TOLERANCE = 1e-4


def _nearby(prior: Prior, matrix: Array, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """A matrix of a transition's size, and a small move from it; None outside the domain."""
    matrix = matrix / max(1.0, float(np.linalg.norm(matrix, 2)))
    move = _STEP * (np.abs(matrix).max() or 1.0) * rng.normal(size=matrix.shape)
    inside = all(np.isfinite(prior.value(matrix + share * move)) for share in (-1, 0, 1))
    return (matrix, move) if inside else None


def check_gradient(prior: Prior, matrix: Array, rng: np.random.Generator) -> None:
    """Compare the gradient with a central difference of the value."""
    if (near := _nearby(prior, matrix, rng)) is None:
        return
    matrix, move = near
    given = matrix.copy()
    slope = prior.gradient(given)
    require(np.array_equal(given, matrix), "gradient modifies its input; work on a copy.")
    require(
        np.shape(slope) == matrix.shape and np.isfinite(slope).all(),
        f"gradient must return a finite {matrix.shape} array, and gives {slope!r}.",
    )
    up, here, down = (prior.value(matrix + share * move) for share in (1, 0, -1))
    slack = _TOLERANCE * np.abs(slope * move).sum() + abs(up - 2 * here + down)
    require(
        abs((up - down) / 2 - np.vdot(slope, move)) <= slack + 1e-13 * (abs(here) + 1),
        f"gradient is not that of value: along a small move from\n{matrix}\nit predicts a rise of "
        f"{np.vdot(slope, move):.6g}, and value rises by {(up - down) / 2:.6g}.",
    )


def check_tangent(prior: Prior, matrix: Array, rng: np.random.Generator) -> Prior:
    """Check that, to first order, the majoriser lies above the prior. Return it."""
    near = _nearby(prior, matrix, rng)
    matrix, move = near or (np.zeros_like(matrix), np.zeros_like(matrix))
    above = prior.majorize(matrix.copy())
    require(
        isinstance(above, Prior) and above.convex and above.has_prox,
        "majorize must return a convex Prior with a prox.",
    )

    def rises(share: float) -> tuple[float, float]:
        own, other = (p.value(matrix + share * move) - p.value(matrix) for p in (prior, above))
        return own, other

    for share in (1, -1):
        (own, other), (own_half, other_half) = rises(share), rises(share / 2)
        if np.isfinite(other):
            # Richardson's rule removes what is of second order in the move.
            excess = 4 * (own_half - other_half) - (own - other)
            slack = 1e-2 * abs(own - other) + _TOLERANCE * abs(other)
            require(
                excess <= slack + 1e-12 * (abs(prior.value(matrix)) + 1),
                f"majorize gives a prior that falls below this one right beside\n{matrix}\n"
                "so EM would stop at the wrong place.",
            )
    return above
