"""The six simulated datasets of Elvira and Chouzenoux's paper, whose true graphs are known."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.linalg import block_diag, toeplitz

from graphem_core import StateSpaceModel, simulate
from graphem_core._checks import Array, check_choice, random_generator
from graphem_toolkit._models.mimo import mimo_channel

__all__ = ["Dataset", "make_dataset"]

# Each diagonal block of a true transition: its rho, and the order of its rows.
_NINE = [(0.524891457118086, "201"), (0.012983741544132, "120"), (0.991742385757708, "120")]
_SIXTEEN = [
    (0.559110369039442, "120"),
    (0.078304935139875, "31420"),
    (0.932941035474518, "30421"),
    (0.770697466388823, "120"),
]
# The paper does not give F's blocks. These are one draw: rho uniform, the order at random.
_FADING = [
    (0.6369616873214543, "3201"),
    (0.016527635528529094, "52467031"),
    (0.5436249914654229, "0213"),
]

# The blocks, and the standard deviation of both noises.
_DIRECT = {"A": (_NINE, 0.1), "B": (_NINE, 1.0), "C": (_SIXTEEN, 0.1), "D": (_SIXTEEN, 1.0)}


@attrs.frozen(eq=False, kw_only=True)
class Dataset:
    """One realisation of a dataset.

    Parameters
    ----------
    y : (K, n_obs)
    states : (K, N)
    truth : StateSpaceModel
        The model that drew them. Its `transition` is the graph to find.
    start : StateSpaceModel
        The same, with the paper's starting transition in place of the true one: fit from here.
    """

    y: Array = attrs.field(repr=False)
    states: Array = attrs.field(repr=False)
    truth: StateSpaceModel
    start: StateSpaceModel


def make_dataset(
    name: str, *, n_steps: int | None = None, seed: int | np.random.Generator | None = None
) -> Dataset:
    """Draw one of the paper's datasets.

    Parameters
    ----------
    name : "A" to "F"
        A and B have 9 series, C and D have 16, seen directly. E and F are 4 x 4 radio channels:
        32 states, seen through pilots that change at every step.
    n_steps : int, default the paper's: 1,000 for A to D, and 200 for E and F
    seed : int or numpy Generator
        Draws the noise and the pilots. The true transition depends on the name alone.
    """
    check_choice("name", name, tuple("ABCDEF"))
    rng = random_generator("seed", seed)
    if n_steps is None:
        n_steps = 1000 if name in _DIRECT else 200
    truth = _direct(*_DIRECT[name]) if name in _DIRECT else _channel(name, n_steps, rng)
    states, y = simulate(truth, n_steps, rng)
    start = truth.replace(transition=_stable_block(0.1, range(truth.n_states)))
    return Dataset(y=y, states=states, truth=truth, start=start)


def _direct(blocks: Sequence[tuple[float, str]], noise: float) -> StateSpaceModel:
    transition = _block_diagonal(blocks)
    identity = np.eye(len(transition))
    return StateSpaceModel(
        transition=transition,
        transition_covariance=noise**2 * identity,
        observation_covariance=noise**2 * identity,
        initial_mean=np.ones(len(transition)),
        initial_covariance=1e-8 * identity,
    )


def _channel(name: str, n_steps: int, rng: np.random.Generator) -> StateSpaceModel:
    B = 0.99 * np.eye(16) if name == "E" else _block_diagonal(_FADING)
    # [[B, B], [B, B]] has twice the norm of B, so only its half is stable.
    return mimo_channel(n_steps, seed=rng).replace(transition=np.tile(B / 2, (2, 2)))


def _block_diagonal(blocks: Sequence[tuple[float, str]]) -> Array:
    parts = (_stable_block(rho, [int(row) for row in order]) for rho, order in blocks)
    return np.asarray(block_diag(*parts))


def _stable_block(rho: float, order: Sequence[int]) -> Array:
    """rho^|i - j| with its rows in this order and its singular values clipped at 0.99."""
    U, values, Vt = np.linalg.svd(toeplitz(rho ** np.arange(len(order)))[list(order)])
    return np.asarray(U * np.minimum(values, 0.99) @ Vt)
