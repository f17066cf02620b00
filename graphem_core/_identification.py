"""Which of the learned parts the data cannot pin down."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from graphem_core._checks import Array
from graphem_core._learning import units_of
from graphem_core._model import StateSpaceModel
from graphem_core._problem import Problem
from graphem_core._regression import free_entries
from graphem_core._update import MEASURING, MOVING, STATE

# The changes of basis that are tried together. Fewer can miss an ambiguity, but never invent one.
_DIRECTIONS = 400
# Singular values below this share of the largest are zero, in matrices that are free of units.
_RANK = 1e-7


def ambiguities(model: StateSpaceModel, problem: Problem) -> Iterator[str]:
    """Describe each way in which other values than this fit's would do as well."""
    if problem.updates.keys().isdisjoint([*MOVING, *MEASURING]):
        return
    n_rows = sum(map(len, problem.sequences))
    u = np.concatenate(problem.inputs) if problem.inputs else np.zeros((n_rows, 0))
    w = np.column_stack([u, np.ones(n_rows)])
    free = [
        free_entries(model, problem.updates, side)[:, -w.shape[1] :] for side in (MOVING, MEASURING)
    ]
    for names, mask in zip((MOVING, MEASURING), free, strict=True):
        if any(_dependent(w[:, pattern]) for pattern in np.unique(mask, axis=0)):
            yield (
                f"{names[-2]} cannot be identified: an input is zero, a combination of the "
                f"others, or constant beside a learned {names[-1]}; drop it."
            )
    if model.observation.ndim == 2:
        # An input that never changes is one more offset.
        steady = (np.ptp(w, axis=0) == 0) & w.any(0)
        in_states, in_rows = (mask[:, steady].any(1) for mask in free)
        lasting = model.transition.reshape(model.n_states, -1, model.n_states).sum(1)
        levels = model.observation @ np.linalg.pinv(np.eye(model.n_states) - lasting)
        effects = np.hstack([levels[:, in_states], np.eye(model.n_obs)[:, in_rows]])
        sizes = np.linalg.norm(levels * np.sqrt(np.diagonal(model.transition_covariance)), axis=1)
        if _dependent(effects / np.where(sizes > 0, sizes, 1.0)[:, None]):
            yield (
                "The offsets cannot be identified: the data show one level for each series, and "
                "several learned offsets can produce it; learn only observation_offset, or fewer "
                "entries."
            )
    if "observation" in problem.updates and _can_change_basis(model, problem):
        yield (
            "observation cannot be identified: the states can be rescaled or mixed with no change "
            "in the likelihood, and the graph changes with them; fix more of its entries with a "
            "mask, such as one row of the identity for each state."
        )


def _dependent(columns: Array) -> bool:
    if not columns.size:
        return False
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns / np.where(lengths > 0, lengths, 1.0)
    return bool(np.linalg.matrix_rank(scaled, rtol=_RANK) < columns.shape[1])


def _can_change_basis(model: StateSpaceModel, problem: Problem) -> bool:
    """Whether some x -> (I + E) x keeps, to first order, all that the fit holds fixed."""
    N, updates = model.n_states, problem.updates
    held = ~free_entries(model, updates, ["observation"])
    if held.all():  # an update of the user's own, whose freedom is unknown
        return False
    x = np.sqrt(np.diagonal(model.transition_covariance))
    units = units_of(model, updates, problem.inputs)
    H = model.observation * units["observation"]
    Q = model.transition_covariance / np.outer(x, x)
    A = model.transition * units["transition"]
    pushes = np.column_stack([model.transition_input, model.transition_offset.T]) / x[:, None]
    pushes_held = ~np.asarray(free_entries(model, updates, MOVING).all(0))
    pushes_held = np.r_[pushes_held, np.ones(pushes.shape[1] - len(pushes_held), np.bool_)]

    def broken(E: Array) -> Array:
        """What this change does that learning could not undo."""
        noise = E @ Q + Q @ E.T
        if STATE in updates:
            small = 1e-4 / units[STATE]
            moved = model.transition_covariance + small * noise
            noise = (updates[STATE].conform(moved) - moved) / small
        edges = (E @ A - A @ np.kron(np.eye(model.n_lags), E))[A == 0]
        return np.concatenate([noise.ravel(), edges, (E @ pushes)[:, pushes_held].ravel()])

    every = (
        np.outer(column, np.eye(N)[j])
        for j in range(N)
        for column in (scipy.linalg.null_space(H[held[:, j]]) if held[:, j].any() else np.eye(N)).T
    )
    directions = list(itertools.islice(every, _DIRECTIONS))
    if not directions:
        return False
    effects = np.column_stack([broken(E) for E in directions])
    return bool(np.linalg.matrix_rank(effects, tol=_RANK) < len(directions))
