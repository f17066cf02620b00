"""The estimator that chooses everything."""

from collections.abc import Sequence
from typing import Any

import attrs

from graphem_core import Prior
from graphem_toolkit._estimator.estimator import GraphEM


@attrs.define(kw_only=True, slots=False, repr=False, eq=False)
class AutoGraphEM(GraphEM):
    """Find who drives whom in a table as it comes.

    This is `GraphEM` with other defaults. It finds and handles skew, cycles, trends, levels,
    outliers, volatility, delays, hidden drivers and links inside a step, gives each edge a
    probability, and leaves out those that are too weak to matter. `adjustments_` says what was
    done. Each choice can be forced, or switched off with None.

    An option left at "auto" is off where it cannot be served: under a known `model`, or with
    another `penalty`. See `GraphEM` for the parameters, the attributes and the methods.

    Parameters
    ----------
    lags, min_share, transform, baseline, outliers, volatility : default "auto"
    hidden, same_step, average, terms, changes, per_run, step : default "auto"
    penalty : default "spike-slab"
    priors, weight, criterion, refit, fdr, inputs, edge_priors, by, noise, model, required
    forbidden, stable, solver, estep, tol, max_iter, n_jobs, random_state
        These have the defaults of `GraphEM`.
    """

    _kind = "AutoGraphEM"

    lags: int | str = "auto"
    penalty: Prior | str | None = "spike-slab"
    min_share: float | str | None = "auto"
    transform: Any = "auto"
    baseline: str | float | Sequence[str | float] | None = "auto"
    outliers: str | bool | None = "auto"
    volatility: str | bool | None = "auto"
    hidden: int | str | None = "auto"
    same_step: bool | str | None = "auto"
    average: bool | str | None = "auto"
    terms: Any = "auto"
    changes: Any = "auto"
    per_run: bool | str | None = "auto"
    step: Any = "auto"
