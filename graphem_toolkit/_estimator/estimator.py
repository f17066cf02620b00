"""The scikit-learn estimator."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import attrs
import networkx as nx
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from graphem_core import (
    ConvergenceWarning,
    EStep,
    GraphEMWarning,
    InputError,
    MStepSolver,
    Prior,
    StateSpaceModel,
    e_step,
)
from graphem_core._checks import check_count, random_generator
from graphem_core._errors import warn
from graphem_toolkit._common.progress import progress_bar
from graphem_toolkit._estimator.planning import make_plan, matched_runs
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import check_level, forecast_run, impute_run, smooth_run
from graphem_toolkit._runs.panel import Panel, as_panel
from graphem_toolkit._selection.bootstrap import resampled_fits
from graphem_toolkit._selection.pilot import KNOWN

Edges = Sequence[tuple[Hashable, Hashable]] | None


class _NotFittedError(InputError, NotFittedError):  # type: ignore[misc]
    """What both GraphEM's and scikit-learn's callers expect to catch."""


class GraphEM(BaseEstimator):  # type: ignore[misc]
    """Find which series help to predict which, through a sparse state-space model.

    With no arguments it standardises the series, chooses a noise model and a penalty, and reports
    in the data's own units.

    Parameters
    ----------
    lags : int or "auto"
    priors : list of Prior or of registered names
        Used as they are, on the standardised transition.
    penalty : "auto", "adaptive", a Prior, a registered name, or None
        The penalty whose weight is chosen. "adaptive" is the adaptive lasso. "auto" is the same,
        unless `priors` hold a penalty, and then None.
    weight : float
        The factor on `penalty`, in place of choosing it.
    criterion : "auto", "bic" or "cv"
        How to choose: by an information criterion, or by held-out likelihood. "auto" is "bic" for
        a penalty with exact zeros.
    noise : str
        "auto", "state", "shared-state", "state+measurement", "shared-state+measurement" or
        "state+shared-measurement".
    model : StateSpaceModel or a registered name
        Known H, Q and R. Only the transition is learned, and nothing is rescaled.
    required, forbidden : list of (source, target)
        Edges that selection keeps, and edges that are zero, at every lag. `priors` act on both.
    stable : bool
        Guarantee a spectral radius below 1.
    solver, estep : a registered name or an instance
    tol, max_iter
        As in `graphem_core.fit`.
    n_jobs : int
        The joblib workers for noise models, folds and resamples.
    random_state : int, Generator or RandomState
        Seeds `bootstrap`. `fit` draws nothing.

    Attributes
    ----------
    edges_ : DataFrame
        source, target, lag, weight and score of each edge, self-links included, by falling score.
    transition_ : (N, N * p)
        ``[target, source]``, lag 1 first, in the data's own units.
    edge_scores_ : (N, N)
        ``[target, source]``: the evidence for each pair, kept or not, at its best lag.
    names_ : list
        The series, in the order of those matrices.
    model_ : StateSpaceModel
        In the data's own units, with the series' means as its observation offset.
    lags_, noise_, weight_
        What was chosen. Passing them as `lags`, `noise` and `weight` gives the same model.
    path_ : DataFrame
        weight, n_edges, log_likelihood, criterion and chosen, for each weight tried.
    spectral_radius_ : float
    converged_ : bool
    n_iter_ : int
    warnings_ : list of str
    """

    def __init__(
        self,
        *,
        lags: int | str = 1,
        priors: Sequence[Prior | str] | None = None,
        penalty: Prior | str | None = "auto",
        weight: float | None = None,
        criterion: str = "auto",
        noise: str = "auto",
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
        self.lags = lags
        self.priors = priors
        self.penalty = penalty
        self.weight = weight
        self.criterion = criterion
        self.noise = noise
        self.model = model
        self.required = required
        self.forbidden = forbidden
        self.stable = stable
        self.solver = solver
        self.estep = estep
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, data: Any, y: None = None, *, progress: bool = False) -> Self:
        """Learn the graph of a (steps, series) array or DataFrame, or of a list of such runs.

        NaN is a gap. A DataFrame's time, in its index or its columns, orders the rows and is no
        series. `y` is ignored. `progress` shows a bar on a terminal.
        """
        plan = make_plan(self, as_panel(data))
        with progress_bar(progress) as report:
            self._adopt(plan.fit(report))
        for message in self.warnings_:
            warn(message, ConvergenceWarning if message.startswith("EM ") else GraphEMWarning)
        return self

    def _adopt(self, fitted: Fitted) -> None:
        model, N = fitted.model, len(fitted.names)
        self._result = fitted
        self.model_, self.transition_ = model, model.transition.copy()
        self.edges_ = fitted.edge_table(model.transition != 0)
        self.edge_scores_ = fitted.scores.reshape(N, model.n_lags, N).max(1)
        self.names_, self.n_features_in_ = list(fitted.names), len(fitted.columns)
        self.lags_, self.weight_ = model.n_lags, fitted.weight
        self.noise_ = fitted.noise
        self.path_ = fitted.path_table()
        self.spectral_radius_ = model.spectral_radius
        self.converged_, self.n_iter_ = fitted.converged, len(fitted.loss_history) - 1
        self.warnings_ = list(fitted.warnings)

    @property
    def _fitted(self) -> Fitted:
        if not hasattr(self, "_result"):
            raise _NotFittedError("This GraphEM is not fitted yet; call fit(data) first.")
        return self._result

    def _panel(self, data: Any) -> Panel:
        panel = as_panel(data, self._fitted.columns)
        matched_runs(self.model_, panel)
        return panel

    def score(self, data: Any, y: None = None) -> float:
        """The log-likelihood of the data per observed value, in their own units."""
        stats = e_step(self._fitted.model, self._panel(data).values, n_jobs=1)
        if not stats.n_observed.any():
            raise InputError("data has no observed value; every entry is NaN.")
        return float(stats.log_likelihood / stats.n_observed.sum())

    def forecast(self, data: Any, n_steps: int = 1, *, level: float = 0.9) -> Any:
        """Predict the `n_steps` rows after the data, as an `Estimate`, or one for each run."""
        panel, n_steps = self._panel(data), check_count("n_steps", n_steps)
        return panel.unwrap(
            [forecast_run(self.model_, run, panel.names, n_steps, level) for run in panel.runs]
        )

    def smooth(self, data: Any, *, level: float = 0.9) -> Any:
        """Estimate the series without measurement noise, as an `Estimate`, or one for each run.

        Under a known `model` these are its states.
        """
        panel, direct = self._panel(data), self.noise_ != KNOWN
        return panel.unwrap(
            [smooth_run(self.model_, run, self.names_, level, direct=direct) for run in panel.runs]
        )

    def impute(self, data: Any) -> Any:
        """Return the series with each gap replaced by its expected value."""
        panel = self._panel(data)
        return panel.unwrap([impute_run(self.model_, run, panel.names) for run in panel.runs])

    def bootstrap(
        self, data: Any, n_resamples: int = 100, *, level: float = 0.9, progress: bool = True
    ) -> pd.DataFrame:
        """Select and fit again on resamples of the data, at the chosen lags, noise and weight.

        Return the columns of `edges_` with `frequency`, the share of resamples that keep the edge,
        and `lower` and `upper`, an interval for its weight. Every edge that this fit or any
        resample keeps has a row.
        """
        check_level(level)
        check_count("n_resamples", n_resamples, 2)
        fitted, plan = self._fitted, make_plan(self, self._panel(data))
        task, search = plan.prepare(self.lags_)
        search = attrs.evolve(search, noises=[self.noise_], weight=self.weight_, retrace=False)
        generators = random_generator("random_state", self.random_state).spawn(n_resamples)
        draws, failures = [], 0
        with progress_bar(progress) as report:
            report("Bootstrapping", 0, n_resamples)
            for transition, converged in resampled_fits(search, task, generators, self.n_jobs):
                draws.append(transition * plan.units(self.lags_))
                failures += not converged
                report("Bootstrapping", len(draws), n_resamples)
        if failures:
            warn(
                f"EM did not converge on {failures} of {n_resamples} resamples; raise max_iter.",
                ConvergenceWarning,
            )
        frequency = np.mean(np.not_equal(draws, 0), axis=0)
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
        shown = (frequency > 0) | (self.transition_ != 0)
        table = fitted.edge_table(shown, frequency=frequency, lower=lower, upper=upper)
        table.attrs["level"] = level
        return table

    def to_networkx(self, *, self_links: bool = False) -> nx.DiGraph:
        """The graph, with the `weight`, `score` and `lag` of each pair's best-scoring edge."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self._fitted.names)
        for source, target, lag, weight, score in self.edges_.itertuples(index=False):
            if (self_links or source != target) and not graph.has_edge(source, target):
                graph.add_edge(source, target, weight=weight, score=score, lag=lag)
        return graph
