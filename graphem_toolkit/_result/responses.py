"""What a shock to one series does to all of them, step by step, from the result alone.

Where the data do not say which of some series moves first inside a step, the shocked one does.
This is the generalised response of Pesaran and Shin (1998): what is to be expected after a surprise
in that series. It does not depend on the order of the columns. Its interval covers both directions
of a link that has none.
"""

from typing import Any

import numpy as np
import pandas as pd

from graphem_core._checks import Array, check_count, is_diagonal, require_memory
from graphem_toolkit._common.names import positions
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.words import some
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics, Histories, covering
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import Estimate, check_level, interval


def impulse_responses(
    fitted: Fitted,
    n_steps: int = 10,
    level: float = 0.9,
    shocks: Any = None,
    *,
    differenced: bool = False,
    rough: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """A row for each shock, response and step from 0, with its `mean`, `lower` and `upper`.

    `shocks` is a name or a list of names; None is all. `differenced` and `rough` are as for
    `Dynamics.of`. The table's ``attrs["notes"]`` says how to read it.
    """
    n_steps, level = check_count("n_steps", n_steps, 0), check_level(level)
    chosen, N = positions("shocks", shocks, fitted.names), len(fitted.names)
    shape = (len(chosen), N, n_steps + 1)
    require_memory(8 * len(chosen) * N * shape[2], f"A table of responses to n_steps={n_steps:,}")
    values = np.empty((len(Estimate._fields), *shape))
    dynamics = Dynamics.of(fitted, differenced=differenced, rough=rough)
    with dynamics.running():
        around = dynamics.typical_histories(n_steps + 1)
        for i, node in enumerate(chosen):
            progress("Following shocks", i, len(chosen))
            found = [
                interval(*_response(version, node, before, n_steps, around), level)
                for version in dynamics.versions
                for before in version.shocks.orders([node], shared=False) or [[]]
            ]
            values[:, i] = np.array(covering(found))[:, :N]
    values[:, :, fitted.aside] = 0
    dynamics.check(values)
    names = pd.Index(fitted.names, tupleize_cols=False)
    shocked, response, step = np.indices(shape).reshape(3, -1)
    table = pd.DataFrame(
        {"shock": names[chosen][shocked], "response": names[response], "step": step}
        | {key: part.ravel() + 0.0 for key, part in zip(Estimate._fields, values, strict=True)}
    )
    table.attrs["notes"] = [
        *response_notes(fitted, differenced=differenced),
        *caveats.out_of_reach(fitted, n_steps),
    ]
    return table


def _response(
    dynamics: Dynamics, node: int, before: list[int], n_steps: int, around: Histories | None
) -> tuple[Array, Array]:
    """(M, n_steps + 1). The means and their standard errors, if the series `before` move first."""
    steps = dynamics.follow(n_steps + 1, [dynamics.shocks.typical(node, before)], around)
    means, deviations = np.stack([(step.mean, step.deviations) for step in steps], 2)
    variances = deviations**2 + means**2 * dynamics.shocks.by_tails(node, before)
    return means, np.sqrt(np.maximum(variances, 0))


def response_notes(fitted: Fitted, *, differenced: bool = False, units: bool = True) -> list[str]:
    """What a shock is, what was assumed inside a step, and the `units` of the responses."""
    undirected, names = fitted.terms.undirected, fitted.names
    notes = ["A shock is one standard deviation of the series' own shock, at step 0."]
    if not is_diagonal(fitted.terms.shock_covariance):
        notes.append(
            "The series share their shocks, and the data do not say which moves first. So each "
            "shock comes with what usually moves with it, as if its series moved first: step 0 "
            "shows no cause."
        )
    if undirected.any():
        links = (f"{names[a]} -- {names[b]}" for a, b in np.argwhere(np.triu(undirected)))
        notes.append(
            f"Over a link without direction ({some(links, 3)}) the shocked series is taken to move "
            "first. If the link runs the other way, the shock is smaller and does not cross it. "
            "The intervals cover both directions."
        )
    return [
        *notes,
        *caveats.context(fitted),
        *caveats.simulated(fitted),
        *(caveats.scales(fitted, "Responses") if units else ()),
        *caveats.levels(fitted, "responses", differenced=differenced),
        *caveats.suspected_noise(fitted),
        caveats.INTERVALS,
    ]
