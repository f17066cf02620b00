"""The estimator that chooses everything."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from graphem_core import EStep, MStepSolver, Prior, StateSpaceModel, Update
from graphem_toolkit._estimator.estimator import EdgePriors, Edges, GraphEM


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
    hidden, same_step, average, terms : default "auto"
    penalty : default "spike-slab"
    priors, weight, criterion, refit, fdr, inputs, edge_priors, noise, model, required, forbidden
    stable, solver, estep, tol, max_iter, n_jobs, random_state
        These have the defaults of `GraphEM`.
    """

    _kind = "AutoGraphEM"

    # scikit-learn reads the parameters and their defaults from this signature.
    def __init__(
        self,
        *,
        lags: int | str = "auto",
        priors: Sequence[Prior | str] | None = None,
        penalty: Prior | str | None = "spike-slab",
        weight: float | None = None,
        criterion: str = "auto",
        refit: bool | str = True,
        min_share: float | str | None = "auto",
        fdr: float | str | None = None,
        transform: Any = "auto",
        baseline: str | float | Sequence[str | float] | None = "auto",
        outliers: str | bool | None = "auto",
        volatility: str | bool | None = "auto",
        hidden: int | str | None = "auto",
        same_step: bool | str | None = "auto",
        inputs: Sequence[Hashable] | Hashable | None = None,
        edge_priors: EdgePriors = None,
        average: bool | str | None = "auto",
        terms: Any = "auto",
        noise: str | Update | Mapping[str, str | Update] = "auto",
        model: StateSpaceModel | str | None = None,
        required: Edges = None,
        forbidden: Edges = None,
        stable: bool = False,
        solver: MStepSolver | str = "auto",
        estep: EStep | str = "auto",
        tol: float = 1e-3,
        max_iter: int = 500,
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> None:
        given = dict(locals())
        super().__init__(**{name: given[name] for name in GraphEM._get_param_names()})
