"""Whose shocks make each series hard to forecast: the forecast error variance decomposition.

With r_k the response to an independent shock of variance 1, that shock adds the sum of r_k^2 over
the steps k < n to the variance of a forecast n steps ahead (Lütkepohl 2005). The generalised form
of Pesaran and Shin (1998) takes each series' whole one-step error as its shock, with all that
usually comes with it. Its rows are scaled to 1, as by Diebold and Yilmaz (2012).

With curves or products, the part of a shock is half the mean square of the change that drawing it
again, at every step, makes at the last one. This is Sobol's total effect, by the estimator of
Jansen (1999). For a linear system it is the same sum.
"""

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, check_choice, check_count, require_memory
from graphem_toolkit._common.words import count
from graphem_toolkit._result import caveats
from graphem_toolkit._result.dynamics import Dynamics
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.shocks import Causes, Push


def variance_shares(
    fitted: Fitted,
    n_steps: int = 10,
    generalised: bool = False,
    bound: str | None = None,
    *,
    differenced: bool = False,
    rough: bool = False,
) -> pd.DataFrame:
    """``[target, source]``, with a row for each series, and a further column for each driver.

    With a `bound`, each entry is its least or its greatest over the orders inside a step.
    """
    n_steps, N = check_count("n_steps", n_steps), len(fitted.names)
    if not isinstance(generalised, bool | np.bool_):
        raise InputError(f"generalised is {generalised!r}; pass True or False.")
    require_memory(n_steps, f"A decomposition over n_steps={n_steps:,}")
    bound, dynamics = check_bound(bound), Dynamics.of(fitted, differenced=differenced, rough=rough)
    with dynamics.running():
        causes = _whole_errors(dynamics) if generalised else dynamics.shocks.causes()
        found = causes.bounds(_variances(dynamics, causes, n_steps)[:N])
    dynamics.check(*found.values())
    states = dynamics.system.states  # the inputs are known, and add no error
    total = found[None][:, states].sum(1, keepdims=True)
    shares = {key: np.minimum(part[:, states] / total, 1) for key, part in found.items()}
    targets = pd.Index(fitted.names, name="target", tupleize_cols=False)
    sources = pd.Index([*fitted.names, *fitted.drivers], name="source", tupleize_cols=False)
    table = pd.DataFrame(shares[bound], targets, sources)
    notes = [
        f"Each row splits a series' error of forecasting {count(n_steps, 'step')} ahead among the "
        "shocks behind it"
        + (", without its measurement noise." if dynamics.system.R.any() else ".")
    ]
    if generalised:
        notes.append(
            "Each shock comes with what usually moves with it in the same step, so the shares "
            "overlap. They are scaled to add up to 1, and need no order among the series."
        )
    elif (widths := shares["upper"] - shares["lower"]).any():
        at = np.unravel_index(widths.argmax(), widths.shape)
        example = (
            f"the share of the shocks of {sources[at[1]]} in {targets[at[0]]} runs from "
            f"{100 * shares['lower'][at]:.0f} to {100 * shares['upper'][at]:.0f} %"
        )
        notes.append(caveats.either_order(fitted, example))
    if set(caveats.formulas(fitted)) != {"x"}:
        notes += caveats.scales(fitted, "The errors")
    table.attrs["notes"] = [
        *notes,
        *caveats.context(fitted),
        *caveats.out_of_reach(fitted, n_steps - 1),
        *caveats.simulated(fitted),
        *caveats.levels(fitted, "shares", differenced=differenced),
    ]
    return table


def check_bound(bound: str | None, argument: str = "bound") -> str | None:
    """Check which end of a range is asked for, if any."""
    return None if bound is None else check_choice(argument, bound, ("lower", "upper"))


def _whole_errors(dynamics: Dynamics) -> Causes:
    """Each node's one-step error as its shock."""
    Q, errors = dynamics.system.Q, dynamics.spreading.toarray()
    surprises = errors / np.sqrt(np.vecdot(errors @ Q, errors))[:, None]
    return Causes(np.arange(len(Q)), surprises, Q @ surprises.T)


def _variances(dynamics: Dynamics, causes: Causes, n_steps: int) -> Array:
    """(M, B). What each cause adds to the variance of each node, `n_steps` ahead."""
    if (around := dynamics.typical_histories(n_steps)) is None:
        steps = dynamics.follow(n_steps, [Push(causes.pushes)])
        return np.asarray(sum(step.paths**2 for step in steps))
    again, columns = np.random.default_rng(1).standard_normal(around.shocks[:, 0].shape), []
    for surprise, push in zip(causes.surprises, causes.pushes.T, strict=True):
        pushes = (Push(np.outer(push, change)) for change in again - surprise @ around.shocks)
        columns.append(np.mean(dynamics.last(n_steps, pushes, around).paths ** 2, 1) / 2)
    return np.column_stack(columns)
