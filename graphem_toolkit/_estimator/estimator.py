"""The scikit-learn estimator."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import attrs
import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from graphem_core import (
    ConvergenceWarning,
    EStep,
    InputError,
    MStepSolver,
    Prior,
    StateSpaceModel,
    Update,
)
from graphem_core._checks import check_count, warn
from graphem_toolkit._common.progress import progress_bar
from graphem_toolkit._estimator.pipeline import fit_panel, refit_resamples
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import check_level, forecast_run, impute_run, smooth_run
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Panel, as_panel
from graphem_toolkit._task.noise import is_named
from graphem_toolkit._task.settings import Settings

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
    refit : bool
        Fit the edges that `penalty` keeps again without it. False keeps its own, shrunk weights.
    noise : str, an Update, or a dict
        "auto", "state", "shared-state", "state+measurement", "shared-state+measurement" or
        "state+shared-measurement". An update, or its registered name, learns Q, with or without
        measurement noise as the data prefer. A dict gives Q's and R's, as in `graphem_core.fit`.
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
    n_features_in_, feature_names_in_
        The number of series, and their names if all are text.
    """

    def __init__(
        self,
        *,
        lags: int | str = 1,
        priors: Sequence[Prior | str] | None = None,
        penalty: Prior | str | None = "auto",
        weight: float | None = None,
        criterion: str = "auto",
        refit: bool = True,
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
        self.lags = lags
        self.priors = priors
        self.penalty = penalty
        self.weight = weight
        self.criterion = criterion
        self.refit = refit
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self, data: Any = None, y: None = None, *, progress: bool = False, X: Any = None
    ) -> Self:
        """Learn the graph of a (steps, series) array or data frame, or of several such runs.

        Runs are a list, a (runs, steps, series) array, or one frame that tells them apart. NaN is a
        gap. A frame's time, in its index or its columns, orders the rows and is no series. `y` is
        ignored. `progress` shows a bar on a terminal. `X` is scikit-learn's name for `data`.
        """
        panel = as_panel(_given(data, X))
        with progress_bar(progress) as report:
            fitted, warnings = fit_panel(panel, Settings.of(self), report)
        self._adopt(fitted)
        for warning in warnings:
            warn(str(warning), type(warning))
        return self

    def _adopt(self, fitted: Fitted) -> None:
        model, N = fitted.model, len(fitted.names)
        self._result = fitted
        self.model_, self.transition_ = model, model.transition.copy()
        self.edges_ = fitted.edge_table()
        self.edge_scores_ = fitted.scores.reshape(N, model.n_lags, N).max(1)
        self.names_, self.n_features_in_ = list(fitted.names), len(fitted.columns)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in fitted.columns):
            self.feature_names_in_ = np.array(fitted.columns, dtype=object)
        self.lags_, self.weight_ = model.n_lags, fitted.weight
        given = fitted.settings.noise
        self.noise_ = fitted.noise if is_named(given) else given
        self.path_ = fitted.path_table()
        self.spectral_radius_ = model.spectral_radius
        self.converged_, self.n_iter_ = fitted.converged, fitted.n_iter
        self.warnings_ = list(fitted.warnings)

    @property
    def _fitted(self) -> Fitted:
        if not hasattr(self, "_result"):
            raise _NotFittedError("This GraphEM is not fitted yet; call fit(data) first.")
        if self._result.approximate:  # its E-step may have been lost in saving, and passed again
            return attrs.evolve(self._result, settings=self._fit_settings())
        return self._result

    def _fit_settings(self) -> Settings:
        """The fit's own settings, with the workers and the seed that are set now."""
        own = self._result.settings.restored(Settings.of(self))
        return attrs.evolve(own, n_jobs=self.n_jobs, random_state=self.random_state)

    def _prepare(self, data: Any) -> tuple[Smoother, Panel]:
        return Smoother.of(self._fitted), self._fitted.panel(data)

    def score(self, data: Any = None, y: None = None, *, X: Any = None) -> float:
        """The log-likelihood of the data per observed value, in their own units."""
        smoother, panel = self._prepare(_given(data, X))
        if not (n_values := sum(np.count_nonzero(~np.isnan(run)) for run in panel.values)):
            raise InputError("data has no observed value; every entry is NaN.")
        return float(smoother.log_likelihood(panel.values) / n_values)

    def forecast(self, data: Any, n_steps: int = 1, *, level: float = 0.9) -> Any:
        """Predict the `n_steps` rows after the data, as an `Estimate`, or one for each run."""
        (smoother, panel), n_steps = self._prepare(data), check_count("n_steps", n_steps)
        return panel.unwrap(
            [forecast_run(smoother, run, panel.names, n_steps, level) for run in panel.runs]
        )

    def smooth(self, data: Any, *, level: float = 0.9) -> Any:
        """Estimate the series without measurement noise, as an `Estimate`, or one for each run.

        Under a known `model` these are its states.
        """
        (smoother, panel), direct = self._prepare(data), not self._fitted.known
        return panel.unwrap(
            [smooth_run(smoother, run, self.names_, level, direct=direct) for run in panel.runs]
        )

    def impute(self, data: Any) -> Any:
        """Return the series with each gap replaced by its expected value."""
        smoother, panel = self._prepare(data)
        return panel.unwrap([impute_run(smoother, run, panel.names) for run in panel.runs])

    def bootstrap(
        self, data: Any, n_resamples: int = 100, *, level: float = 0.9, progress: bool = True
    ) -> pd.DataFrame:
        """Select and fit again on resamples of the data, at the chosen lags, noise and weight.

        The settings are those of the fit, but for `n_jobs` and `random_state`.

        Return the columns of `edges_` with `frequency`, the share of resamples that keep the edge,
        and `lower` and `upper`, an interval for its weight. Every edge that this fit or any
        resample keeps has a row.
        """
        check_level(level)
        check_count("n_resamples", n_resamples, 2)
        fitted, draws, failures = self._fitted, [], 0
        fits = refit_resamples(fitted.panel(data), self._fit_settings(), fitted, n_resamples)
        with progress_bar(progress) as report:
            report("Bootstrapping", 0, n_resamples)
            for transition, converged in fits:
                draws.append(transition)
                failures += not converged
                report("Bootstrapping", len(draws), n_resamples)
        if failures:
            warn(
                f"EM did not converge on {failures} of {n_resamples} resamples; raise max_iter.",
                ConvergenceWarning,
            )
        frequency = np.mean(np.not_equal(draws, 0), axis=0)
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
        shown = (frequency > 0) | fitted.edges
        table = fitted.edge_table(shown, frequency=frequency, lower=lower, upper=upper)
        table.attrs["level"] = level
        return table

    def to_networkx(self, *, self_links: bool = False) -> nx.DiGraph:
        """The graph, with the `weight`, `score` and `lag` of each pair's best-scoring edge."""
        return self._fitted.graph(self_links=self_links)


def _given(data: Any, X: Any) -> Any:
    if data is not None and X is not None:
        raise InputError("data and X are two names for one argument; pass only one.")
    data = data if X is None else X
    if issparse(data):
        raise InputError("data is a sparse matrix, which is not supported; pass data.toarray().")
    return data
