"""What holding one series a unit higher does to the others.

The source is cut off from all that drives it, and kept one unit above the course that it would
have taken, from step 0 on. The total effect is a target's departure at the last step. The direct
effect is the same with all other series kept on their own courses, so it passes only over the
edges from the source to the target, and the target's own memory. This is the controlled direct
effect of Pearl (2001).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from graphem_core._checks import Array, check_count, require_memory
from graphem_toolkit._common.names import positions
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.words import some
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics, Hold, covering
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
    values, rises = np.empty((len(PARTS), len(chosen), N)), np.ones(len(names))
    transformed = [j for j, formula in enumerate(caveats.formulas(fitted)) if formula != "x"]
    rises[transformed] = _SMALL_RISE * dynamics.system.unit[transformed]
    with dynamics.running():
        around = dynamics.typical_histories(n_steps + 1)
        for i, node in enumerate(chosen):
            progress("Holding each source", i, len(chosen))
            size = np.broadcast_to(rises[node], (n_steps + 1, 1, 1))
            found = [
                version.last(n_steps + 1, (), around, Hold([node], pushes, size))
                for version in dynamics.versions
                for pushes in version.shocks.holding([node])
            ]
            alone = Hold([node], [Push(dynamics.shocks.alone(node).size)], size)
            direct = dynamics.direct_from(node).last(n_steps + 1, (), around, alone).mean
            total, lower, upper = covering([interval(x.mean, x.deviations, level) for x in found])
            parts = np.array([direct, total - direct, total, lower, upper])
            values[:, i] = parts[:, :N] / rises[node] * slopes[node] / slopes[:N]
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
        *caveats.either_direction(fitted, chosen),
        *caveats.extrapolated(fitted, chosen, rises[chosen]),
        *caveats.context(fitted),
        *caveats.out_of_reach(fitted, n_steps),
        *caveats.simulated(fitted),
        *_rates(fitted, transformed),
        *caveats.levels(fitted, "effects", differenced=differenced),
        *caveats.suspected_noise(fitted),
        caveats.INTERVALS,
    ]
    return table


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
