"""Random matrices and M-steps. The priors in them are the built-in ones, found by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array
from graphem_core._feasible import feasible_start
from graphem_core._linalg import symmetric
from graphem_core._registry import create
from graphem_core._solver import MStepProblem
from graphem_core.testing._estep_problems import covariance
from graphem_core.testing._harness import generators

PRIORS = (
    "laplace",
    "spectral",
    "gaussian",
    "block-laplace",
    "elastic-net",
    "nuclear",
    "energy",
    "range",
    "support",
)


def matrices(shape: tuple[int, int]) -> st.SearchStrategy[Array]:
    """Draw matrices with entries from about 0.01 to 30 in size, some with zeros or ties.

    Parameters
    ----------
    shape : (int, int)
    """

    def make(form: str, rng: np.random.Generator) -> Array:
        matrix = rng.normal(size=shape)
        if form == "sparse":
            matrix *= rng.random(shape) < 0.5
        elif form == "tied":
            matrix = np.round(matrix)
        return np.asarray(matrix * 10 ** rng.uniform(-2, 1.5))

    return st.builds(make, st.sampled_from(["dense", "sparse", "tied"]), generators)


def mstep_problems() -> st.SearchStrategy[MStepProblem]:
    """Draw M-steps with up to four built-in priors in any order, whose constraints agree.

    Q is diagonal or full, the transition square or rectangular, and phi regular or singular.
    """
    names = st.lists(st.sampled_from(PRIORS), max_size=4)
    large = st.integers(0, 4).map(lambda n: n == 1)
    return st.builds(make_problem, names, generators, large)


def make_problem(
    names: Sequence[str], rng: np.random.Generator, large: bool = False
) -> MStepProblem:
    """The M-step of a random regression, under priors with these names."""
    N, K = int(rng.integers(1, 5)), int(rng.choice([2, 20, 300]))
    shape = N, N * int(rng.integers(1, 3))
    if large:
        shape = (8, 8) if N % 2 else (2, 8)
    N = shape[0]
    past = rng.normal(size=(K, shape[1])) * np.exp(0.5 * rng.normal(size=shape[1]))
    now = past @ rng.normal(0, 0.6, shape).T + rng.normal(size=(K, N))
    # Every constraint is made to admit this matrix, so that none contradicts another.
    inside = rng.normal(0, 0.1, shape) * (rng.random(shape) < 0.5)
    priors = [
        create("prior", f"graphem-ssm/{name}", **_parameters(name, rng, K, inside))
        for name in names
    ]
    return MStepProblem(
        precision=symmetric(np.linalg.inv(covariance(rng, N, full=rng.random() < 0.6))),
        delta=now.T @ past,
        phi=past.T @ past,
        priors=priors,
        start=feasible_start(rng.normal(0, 0.3, shape), priors),
        tol=1e-8,
    )


def _parameters(name: str, rng: np.random.Generator, K: int, inside: Array) -> dict[str, Any]:
    shape, weight = inside.shape, K * 10 ** rng.uniform(-2, 0.5)
    match name:
        case "laplace" | "gaussian":
            return {"weight": weight * (rng.random(shape) if rng.random() < 0.3 else 1)}
        case "block-laplace":
            return {"weight": weight, "groups": rng.integers(0, 4, shape)}
        case "elastic-net":
            return {"l1": weight, "l2": K * rng.random()}
        case "nuclear":
            return {"weight": weight}
        case "spectral" | "energy":
            return {"bound": np.linalg.norm(inside) + rng.uniform(0.1, 1)}
        case "range":
            below, above = rng.choice([0, 0.2, 0.5, np.inf], (2, *shape))
            return {"lower": inside - below, "upper": inside + above}
        case _:
            return {"mask": (inside != 0) | (rng.random(shape) < 0.4)}
