"""The largest shocks in the data, and where each spread."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import ndtri

from graphem_core._checks import Array
from graphem_toolkit._result.explanations import History
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.inferred import Inferred
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Run

# An incident is followed for so many steps, and no other is sought within as many of it.
N_STEPS = 10
# A shock stands out if Gaussian ones would give none as large in 19 tables of 20.
_CHANCE = 0.05


class Incident(NamedTuple):
    """A shock to the node `origin`, of `size` times its usual one, at a `step` of a `run`."""

    run: int
    step: int
    origin: int
    size: float
    stands_out: bool
    peaks: Array  # (N,): the most that it moved each series, in the series' standard deviations
    nodes: Array  # (K, M): the run, as in `Inferred`


def largest_incidents(
    fitted: Fitted, smoother: Smoother, runs: Sequence[Run], most: int
) -> list[Incident]:
    """The largest first. An input has no shocks, so no incident begins in one."""
    nodes, N = np.setdiff1d(fitted.terms.states, fitted.aside), len(fitted.names)
    found = [Inferred.of(smoother, run) for run in runs]
    histories = [History.of(fitted, *pair, ranges=False) for pair in zip(runs, found, strict=True)]
    shocks = np.concatenate([history.shocks[:, nodes] for history in histories])
    # Smoothing shrinks the shocks, so each is measured against the others of its node.
    sizes = shocks / np.sqrt(np.mean(shocks**2, 0) + 1e-300)
    run_of = np.repeat(range(len(runs)), lengths := [len(run.values) for run in runs])
    step_of = np.concatenate([np.arange(length) for length in lengths])
    limit, incidents = -ndtri(_CHANCE / 2 / sizes.size), list[Incident]()
    while len(incidents) < most and sizes.any():
        row, column = divmod(int(np.abs(sizes).argmax()), len(nodes))
        i, k, origin, size = run_of[row], step_of[row], nodes[column], sizes[row, column]
        peaks = _peaks(histories[i], k, origin)[:N] / fitted.scales
        incidents.append(Incident(i, k, origin, size, abs(size) > limit, peaks, found[i].nodes))
        sizes[(run_of == i) & (np.abs(step_of - k) <= N_STEPS)] = 0
    return incidents


def _peaks(history: History, step: int, origin: int) -> Array:
    """Each node's furthest departure by that shock. Noise smears it over the steps beside it."""
    first, own = max(step - 1, 0), np.zeros_like(history.shocks[: step + N_STEPS + 1])
    own[first : step + 2, origin] = history.shocks[first : step + 2, origin]
    parts = np.array([part[:, origin] for part in attrs.evolve(history, shocks=own).parts(first)])
    return np.asarray(np.take_along_axis(parts, np.abs(parts).argmax(0)[None], 0)[0])
