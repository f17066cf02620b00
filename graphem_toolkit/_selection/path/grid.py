"""The weights at which a penalty is tried."""

import warnings

import numpy as np

from graphem_core import ConvergenceWarning, InputError, Prior, StateSpaceModel, m_step
from graphem_core._checks import Array
from graphem_toolkit._task.task import Task

# Under adaptive weights an edge enters where its squared z-score passes the weight, so one grid
# serves all data.
ADAPTIVE_GRID: Array = np.r_[256, 128, 64, 40, 25 * 0.8 ** np.arange(13)]
# Any other penalty is first scanned in wide steps, since its own scale may be anything.
_SCAN = 4.0 ** np.arange(-16, 21)
_RATIO, _ALWAYS_TRIED = 0.7, 24
# Shares of the distance that the M-step's answer covers in the whole scan.
_AT_REST, _MOVING = 0.02, 0.005


def weight_grid(task: Task, model: StateSpaceModel, penalty: Prior) -> Array:
    """The weights at which a penalty changes the M-step's answer, from the strongest down.

    A penalty that is much weaker on some entries acts in stretches far apart, and each is covered.
    """
    stats = task.statistics(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only rough distances are needed
        steps = [m_step(model, stats, [*task.priors, penalty.scaled(w)], tol=1e-4) for w in _SCAN]
    answers = np.array([step.transition * task.units for step in steps])
    distances = np.linalg.norm(answers - answers[-1], axis=(1, 2))
    if (whole := distances.max()) <= 1e-6:
        raise InputError(
            "penalty gives the same fit at every weight; give it a weight above zero, or pass it "
            "in priors if it is a constraint."
        )
    top = _SCAN[np.argmax(distances <= _AT_REST * whole)]
    weights = top * _RATIO ** np.arange(_ALWAYS_TRIED + np.log(_SCAN[0] / top) / np.log(_RATIO))
    # Entry k is about the weights between those of the scan at k - 1 and at k.
    moving = np.r_[False, np.linalg.norm(np.diff(answers, axis=0), axis=(1, 2)) > _MOVING * whole]
    useful = moving[np.searchsorted(_SCAN, weights)]
    return np.asarray(weights[useful | (np.arange(len(weights)) < _ALWAYS_TRIED)])
