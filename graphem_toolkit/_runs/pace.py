"""Series that are sampled far faster than they move, so that noise hides each single step."""

from collections.abc import Sequence

import numpy as np

from graphem_core._checks import Array

# With a memory of m, squared changes over two steps are 1 + m times those over one.
_WHITE = 1.1
# Movement is told from noise once the changes between means are this many times their least.
_RISE = 2.0
# The changes between fewer means than this rise by chance.
_FEWEST_MEANS = 12
# Means of fewer rows than this would only cancel a series that swings from row to row.
_FEWEST_ROWS = 4


def averaged(runs: Sequence[Array], n_rows: int) -> list[Array]:
    """The means of each `n_rows` rows in turn, of the runs that give two. Gaps are skipped."""
    means = []
    for run in (run for run in runs if len(run) >= 2 * n_rows):
        blocks = run[: len(run) // n_rows * n_rows].reshape(-1, n_rows, run.shape[1])
        counts = np.sum(~np.isnan(blocks), axis=1)
        means.append(np.nansum(blocks, axis=1) / np.where(counts, counts, np.nan))
    return means


def rows_to_average(runs: Sequence[Array]) -> int:
    """The rows whose means best show slow movement under white noise, or 1 if there is none.

    That is where the Allan variance is least: it falls while averaging removes noise, and rises
    once it spans the movement.
    """
    one, two = _changes(runs, 1), _changes(runs, 2)
    usable, curve = one > 0, [1.0]
    if usable.sum() < 2 or np.median(two[usable] / one[usable]) > _WHITE:
        return 1
    while max(map(len, runs)) >= _FEWEST_MEANS * 2 ** len(curve):
        variances = _changes(averaged(runs, 2 ** len(curve)), 1)
        curve.append(float(np.median(variances[usable] / one[usable])))
    least = int(np.argmax(np.diff(curve, append=np.inf) > 0))
    return 2**least if 2**least >= _FEWEST_ROWS and max(curve[least:]) > _RISE * curve[least] else 1


def _changes(runs: Sequence[Array], steps: int) -> Array:
    """Each series' mean squared change over so many steps, or 0 if it shows none."""
    changes = np.concatenate([run[steps:] - run[:-steps] for run in runs])
    return np.asarray(np.nansum(changes**2, axis=0) / np.maximum(np.sum(~np.isnan(changes), 0), 1))
