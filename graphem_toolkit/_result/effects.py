"""What holding one series a unit higher does to the others.

The source is cut off from all that drives it, and kept one unit above the course that it would
have taken, from step 0 on. The total effect is a target's departure at the last step. The direct
effect is the same with all other series kept on their own courses, so it passes only over the
edges from the source to the target, and the target's own memory. This is the controlled direct
effect of Pearl (2001).
"""

import collections
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from graphem_core._checks import Array, check_count, require_memory
from graphem_toolkit._common.names import positions
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.words import some
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics, Histories, Hold
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import check_level, interval
from graphem_toolkit._result.shocks import Push

PARTS = ("direct", "indirect", "total", "lower", "upper")
# The effect of a transformed source is a rate, so it is held higher by this share of its one-step
# error. A whole unit, at the transform's slope, can be far enough to leave a curve behind.
_SMALL_RISE = 1e-3


def effects(
    fitted: Fitted,
    n_steps: int = 10,
    level: float = 0.9,
    sources: Any = None,
    *,
    differenced: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """A row for each source, which may be an input, and each other series, with the `PARTS`.

    The other arguments are those of `impulse_responses`.
    """
    n_steps, level = check_count("n_steps", n_steps, 0), check_level(level)
    names, N = [*fitted.names, *fitted.inputs.names], len(fitted.names)
    chosen = positions("sources", sources, names)
    require_memory(n_steps + 10 * len(chosen) * N, f"A table of effects after n_steps={n_steps:,}")
    dynamics, slopes = Dynamics.of(fitted, differenced=differenced), unit_slopes(fitted)
    values, widened = np.empty((len(PARTS), len(chosen), N)), False
    transformed = [j for j, formula in enumerate(caveats.formulas(fitted)) if formula != "x"]
    with dynamics.running():
        shocks, around = dynamics.shocks, dynamics.typical_histories(n_steps + 1)
        for i, node in enumerate(chosen):
            progress("Holding each source", i, len(chosen))
            rise = _SMALL_RISE * dynamics.system.unit[node] if node in transformed else 1.0
            size, own = np.broadcast_to(rise, (n_steps + 1, 1, 1)), shocks.alone(node)
            others = [shocks.typical(node, each) for each in shocks.orders([node], shared=False)]
            found = [_last(dynamics, Hold([node], [p], size), around) for p in [own, *others]]
            alone = Hold([node], [Push(own.size)], size)
            direct = _last(dynamics.direct_from(node), alone, around)[0]
            means, deviations = np.swapaxes(found, 0, 1)
            totals, lower, upper = interval(means, deviations, level)
            parts = [direct, totals[0] - direct, totals[0], lower.min(0), upper.max(0)]
            values[:, i] = np.array(parts)[:, :N] / rise * slopes[node] / slopes[:N]
            widened = widened or bool(others)
    dynamics.check(values)
    values[-2:] = np.sort(values[-2:], 0)  # a falling transform swaps the ends
    row, target = np.nonzero(np.array(chosen)[:, None] != np.arange(N))
    labels = pd.Index(names, tupleize_cols=False)
    table = pd.DataFrame(
        {"source": labels[chosen][row], "target": labels[target]}
        | {key: part[row, target] + 0.0 for key, part in zip(PARTS, values, strict=True)}
    )
    table.attrs["notes"] = [
        f"Each source is held one unit higher from step 0, and the effects are those at step "
        f"{n_steps:,}, in the targets' own units.",
        *caveats.intervention(fitted),
        *([caveats.either_direction(fitted)] if widened else []),
        *caveats.context(fitted),
        *caveats.out_of_reach(fitted, n_steps),
        *caveats.simulated(fitted),
        *_rates(fitted, transformed),
        *caveats.levels(fitted, "effects", differenced=differenced),
        *caveats.near_miss(fitted),
        caveats.INTERVALS,
    ]
    return table


def _last(dynamics: Dynamics, hold: Hold, around: Histories | None) -> tuple[Array, Array]:
    """The mean departures at the last step of a hold, and their standard errors."""
    size, error = hold.pushes[0]
    first = Push(0 * size, None if error is None else 0 * error)
    pushes = itertools.chain([first], itertools.repeat(Push(0 * size), len(hold.departures) - 1))
    (last,) = collections.deque(dynamics.follow(pushes, around, hold), 1)
    return last.paths.mean(1), last.deviations


def _typical_values(fitted: Fitted) -> Array:
    """(N,). The transformed series' means, taken back; for a random walk, its middle value."""
    assert fitted.adjustments
    transform, walks = fitted.adjustments.transform, fitted.adjustments.differencing.series
    middles = [scale.points[0, 1] if scale else 0.0 for scale in transform.scales]
    return np.where(
        walks, middles, transform.inverse(fitted.model.observation_offset[:, None])[:, 0]
    )


def unit_slopes(fitted: Fitted) -> Array:
    """What one of the data's units is on the fitted scale, for each series and input."""
    slopes = np.ones(len(fitted.names) + len(fitted.inputs.names))
    if done := fitted.adjustments:
        sizes = np.exp(done.transform.log_slopes(_typical_values(fitted)[:, None])[:, 0])
        for j, scale in enumerate(done.transform.scales):
            if scale:
                slopes[j] = np.copysign(sizes[j], scale.points[1, -1] - scale.points[1, 0])
    return slopes


def _rates(fitted: Fitted, transformed: list[int]) -> Iterator[str]:
    if transformed:
        typical = _typical_values(fitted)
        places = some((f"{fitted.names[j]} = {typical[j]:.3g}" for j in transformed), 4)
        yield (
            "On a transformed scale the size of an effect depends on the level, so these are rates "
            f"for a small rise near the typical values, {places}."
        )
