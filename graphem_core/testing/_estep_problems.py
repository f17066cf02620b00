"""Random models with their observations."""

from collections.abc import Collection
from typing import Any

import hypothesis
import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array, check_choice
from graphem_core._model import StateSpaceModel
from graphem_core._simulate import simulate
from graphem_core.testing._harness import generators

EStepProblem = tuple[StateSpaceModel, list[Array]]

FEATURES = (
    "full-noise",
    "gaps",
    "lags",
    "long",
    "missing-rows",
    "offsets",
    "rectangular",
    "several",
    "singular-noise",
    "singular-start",
    "small-noise",
    "units",
    "unobservable",
    "unstable",
    "vague-start",
    "varying",
    "wide",
)


def estep_problems(
    *, always: Collection[str] = (), never: Collection[str] = ()
) -> st.SearchStrategy[EStepProblem]:
    """Draw a model and a list of sequences, with a random choice of features.

    A failure prints the features that were drawn.

    Parameters
    ----------
    always, never : collection of str
        The features that every problem has, and those that none has, from: full-noise, gaps, lags,
        long, missing-rows, offsets, rectangular, several, singular-noise, singular-start,
        small-noise, units, unobservable, unstable, vague-start, varying, wide.
    """
    for argument, names in [("always", always), ("never", never)]:
        for name in names:
            check_choice(f"an entry of {argument}", name, FEATURES)
    free = [name for name in FEATURES if name not in always and name not in never]
    chosen = st.sets(st.sampled_from(free)) if free else st.just(set[str]())
    return st.builds(_noted, chosen.map(frozenset(always).union), generators)


def _noted(features: Collection[str], rng: np.random.Generator) -> EStepProblem:
    model, sequences = make_problem(features, rng)
    hypothesis.note(f"features: {', '.join(sorted(features)) or 'none'}")
    return model, sequences


def make_problem(features: Collection[str], rng: np.random.Generator) -> EStepProblem:
    """A model with these features, and sequences that it could have made."""
    K = int(rng.integers(40, 70) if "long" in features else rng.integers(1, 10))
    K = min(K, 20) if "wide" in features else K  # the dense reference costs (K N)^3
    arrays = _dynamics(features, rng, K)
    N, n = arrays["transition"].shape
    arrays |= _measurement(features, rng, K, N)
    if "units" in features:
        arrays = _in_other_units(arrays, rng)
    # The data come from a start of ordinary size, however vague the belief about it is.
    truth = StateSpaceModel(**arrays)
    lengths = [K, *rng.choice([K, int(rng.integers(K)) + 1], 2)] if "several" in features else [K]
    sequences = [_punch(simulate(truth, K, rng)[1][:length], features, rng) for length in lengths]
    if "vague-start" in features:
        spread = np.tile(np.diag(truth.transition_covariance), n // N) * 10 ** rng.uniform(6, 10)
        vague = np.diag(spread * (rng.random(n) < rng.choice([0.5, 1.0])))
        return truth.replace(initial_covariance=truth.initial_covariance + vague), sequences
    return truth, sequences


def covariance(rng: np.random.Generator, size: int, *, full: bool) -> Array:
    """A well-conditioned covariance."""
    root = rng.normal(size=(size, size)) * full
    return np.asarray(root @ root.T / size + np.diag(rng.uniform(0.1, 1.5, size)))


def _dynamics(features: Collection[str], rng: np.random.Generator, K: int) -> dict[str, Any]:
    N = int(rng.integers(2 if "unobservable" in features else 1, 4))
    N += 7 * ("wide" in features)
    lags = int(rng.integers(2, 4)) if "lags" in features else 1
    n = N * lags
    A = rng.normal(size=(N, n))
    if "unobservable" in features:
        A[:-1, N - 1 :: N] = 0  # the last state drives no other, and H will leave it out
    radius = rng.choice([1.0, 1 + 3 / (K + 5)]) if "unstable" in features else rng.uniform(0, 0.98)
    found = np.abs(np.linalg.eigvals(np.vstack([A, np.eye(n - N, n)]))).max()
    A *= (radius / found) ** np.repeat(np.arange(1, lags + 1), N)

    start = covariance(rng, n, full=True)
    if "singular-start" in features:
        root = rng.normal(size=(n, rng.integers(n)))
        start = root @ root.T
    offset = rng.normal(size=(K, N) if "varying" in features else N)
    return {
        "transition": A,
        "transition_covariance": covariance(rng, N, full="full-noise" in features),
        "transition_offset": offset * ("offsets" in features),
        "initial_mean": rng.normal(size=n),
        "initial_covariance": start,
    }


def _measurement(
    features: Collection[str], rng: np.random.Generator, K: int, N: int
) -> dict[str, Any]:
    m = int(rng.integers(1, 5)) + 7 * ("wide" in features) if "rectangular" in features else N
    H = np.eye(m, N) + 0.4 * rng.normal(size=(m, N)) * ("rectangular" in features)
    R = covariance(rng, m, full="full-noise" in features)
    if "small-noise" in features:
        R *= 1e-4
    if "varying" in features:
        varies = rng.permutation([True, rng.random() < 0.5])
        H = H * rng.uniform(0.5, 2, (K, m, N)) if varies[0] else H
        R = R * rng.uniform(0.5, 2, (K, 1, 1)) if varies[1] else R
    if "unobservable" in features:
        H[..., -1] = 0
    if "singular-noise" in features:
        # No more series can be exact than there are states to see.
        noisy = np.arange(m) >= rng.integers(1, N + 1 - ("unobservable" in features))
        R = R * np.outer(noisy, noisy)
    offset = rng.normal(size=(K, m) if "varying" in features else m)
    return {
        "observation": H,
        "observation_covariance": R,
        "observation_offset": offset * ("offsets" in features),
    }


def _in_other_units(arrays: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    (N, n), m = arrays["transition"].shape, arrays["observation"].shape[-2]
    x = 10 ** rng.uniform(-4, 4, N)
    y, z = x if m == N else 10 ** rng.uniform(-4, 4, m), np.tile(x, n // N)
    factors = {
        "transition": x[:, None] / z,
        "transition_covariance": np.outer(x, x),
        "transition_offset": x,
        "initial_mean": z,
        "initial_covariance": np.outer(z, z),
        "observation": y[:, None] / x,
        "observation_covariance": np.outer(y, y),
        "observation_offset": y,
    }
    return {name: array * factors[name] for name, array in arrays.items()}


def _punch(y: Array, features: Collection[str], rng: np.random.Generator) -> Array:
    if "gaps" in features:
        y[rng.random(y.shape) < rng.choice([0.03, 0.3])] = np.nan
        y[rng.integers(len(y)), rng.integers(y.shape[1])] = np.nan
    if "missing-rows" in features:
        first = rng.integers(len(y))
        y[first : first + rng.integers(1, 2 + len(y) // 3)] = np.nan
    return y
