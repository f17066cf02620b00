"""Measurement noise that the data hint at, although the chosen model has none."""

from collections.abc import Mapping

import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._task.task import Task

# Where there is no such noise, a fit that adds it trails by about its whole penalty in BIC. One
# that trails by less than this share of the penalty has found something.
_NEAR = 2 / 3


def suspected_noise(
    task: Task, chosen: str, fits: Mapping[str, tuple[float, Array]]
) -> Array | None:
    """(N,). Its variances in the fit that adds it to the `chosen` noise model, if that came near.

    `fits` holds the criterion and the R of each noise model that was tried. The task's series are
    standardised, so these are shares of their variances.
    """
    if not {chosen, noisy := f"{chosen}+measurement"} <= fits.keys():
        return None
    (plain, _), (criterion, R) = fits[chosen], fits[noisy]
    penalty = len(task.names) * np.log(task.n_rows)
    return np.diagonal(R).copy() if criterion - plain < _NEAR * penalty else None
