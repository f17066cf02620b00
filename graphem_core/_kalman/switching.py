"""The exact E-step for a sequence whose model changes from one stretch of rows to the next."""

from collections.abc import Sequence

from graphem_core._checks import Array
from graphem_core._kalman import plain
from graphem_core._linalg import square_root
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics


def statistics(stretches: Sequence[tuple[StateSpaceModel, Array]]) -> list[Statistics]:
    """The statistics of each (model, rows of y) in turn, given the rows of them all.

    The filter hands its last belief on to the next stretch, and the smoother its first one back.
    """
    belief, passes = plain.initial_belief(stretches[0][0]), []
    for model, y in stretches:
        rows = list(plain.filter_rows(model, y, start=belief))
        passes.append((model, y, belief, rows))
        belief = rows[-1].belief
    found = []
    for model, y, start, rows in reversed(passes):
        filtered = [start, *(row.belief for row in rows[:-1])]
        means, covariances, cross = plain.smooth_back(model, filtered, belief)
        belief = plain.Belief(means[0], square_root(covariances[0]))
        found.append(
            Statistics.from_moments(
                model,
                y,
                means=means,
                covariances=covariances,
                cross_covariances=cross,
                log_likelihood=sum(row.log_likelihood for row in rows),
            )
        )
    return found[::-1]
