"""The scikit-learn estimator."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from graphem_core import EStep, InputError, MStepSolver, Prior, StateSpaceModel, Update
from graphem_core._checks import check_count, warn
from graphem_toolkit._common.progress import progress_bar
from graphem_toolkit._estimator.bootstrap import bootstrap_table
from graphem_toolkit._estimator.pipeline import fit_data
from graphem_toolkit._estimator.questions import Questions
from graphem_toolkit._result import differences
from graphem_toolkit._result.curves import curve_table
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import (
    check_level,
    drivers_run,
    forecast_run,
    impute_run,
    smooth_run,
    with_intervals,
)
from graphem_toolkit._result.scenarios import held_values, scenario_run
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._task.noise import is_named
from graphem_toolkit._task.settings import Settings

if TYPE_CHECKING:
    import networkx as nx

Edges = Sequence[tuple[Hashable, Hashable]] | None
# The attributes that not every fit has.
_OCCASIONAL = ("feature_names_in_", "edge_probabilities_", "expected_false_edges_", "min_share_")


class _NotFittedError(InputError, NotFittedError):  # type: ignore[misc]
    """What both GraphEM's and scikit-learn's callers expect to catch."""


# attrs writes the constructor that scikit-learn asks for: each parameter becomes an attribute of
# its name, unchanged. The repr and the comparison stay scikit-learn's.
@attrs.define(kw_only=True, slots=False, repr=False, eq=False)
class GraphEM(Questions, BaseEstimator):  # type: ignore[misc]
    """Find which series help to predict which, through a sparse state-space model.

    With no arguments it standardises the series, chooses a noise model and a penalty, and reports
    in the data's own units. It changes nothing in the data, and warns of the traits that
    `AutoGraphEM` would handle. None or False switches an option off.

    Parameters
    ----------
    lags : int or "auto"
        The longest delay, in steps.
    priors : list of Prior or of registered names
        Used as they are, on the standardised transition.
    penalty : "auto", "adaptive", "spike-slab", a Prior, a registered name, or None
        The penalty whose weight is chosen. "adaptive" is the adaptive lasso. "auto" is the same,
        unless `priors` hold a penalty, and then None. "spike-slab" selects by each pair's posterior
        probability instead; so does "auto" with an option that no other penalty serves, such as
        `fdr`, `volatility`, `hidden`, `same_step`, `inputs` or `terms`.
    weight : float
        The factor on `penalty`, in place of choosing it.
    criterion : "auto", "bic" or "cv"
        How to choose: by an information criterion, or by held-out likelihood. "auto" is "bic" for
        a penalty with exact zeros.
    refit : bool
        Fit the edges that `penalty` keeps again without it. False keeps its own, shrunk weights.
    min_share : float or "auto"
        What a pair must explain of its target to be an edge. 0 keeps all probable pairs.
    fdr : float
        The false discovery rate to keep to, in place of keeping what is more likely than not.
    transform, baseline, outliers, volatility : "auto", None or a forced choice
        Skew; cycles, trends and levels; bad readings; changing variance. See docs/adjustments.md.
    hidden : int or "auto"
        The number of drivers that were not measured.
    same_step : bool or "auto"
        Look for links inside one step, at lag 0.
    inputs : list of column names, or of positions in an array
        The columns that drive the others and are not modelled.
    edge_priors : dict, DataFrame or (N, N) array
        What was believed before the data: ``{(source, target): probability}``, or a matrix
        ``[target, source]`` in which NaN says nothing.
    average : bool or "auto"
        Average over rival models, in place of taking the best one as certain.
    terms : "auto", or a list of term plugins and their registered names
        The forms that an edge may take beside a straight line. "auto" stands for "curve", "product"
        and "delay". It leaves out all three beside `priors`, and "delay" beside `stable` or up to
        12 `lags`. More `lags` are the longest delay that is sought.
    changes : "auto" or a list of times
        Look for the times at which the graph changes, or test those that are given.
    by : column name
        Compare the groups of runs, or the conditions within runs, that this column names.
    per_run : bool or "auto"
        Give each run its own weights and edges, and look for subgroups of runs.
    step : "auto", or a duration such as "15min"
        The grid on which rows with uneven times are placed.
    noise : str, an Update, or a dict
        "auto", "state", "shared-state", "state+measurement", "shared-state+measurement" or
        "state+shared-measurement". An update, or its registered name, learns Q, with or without
        measurement noise as the data prefer. A dict gives Q's and R's, as in `graphem_core.fit`.
    model : StateSpaceModel or a registered name
        Known H, Q and R. Only the transition is learned, and nothing is rescaled. Of the
        options that can be off, it allows `min_share`, `fdr`, `edge_priors` and `average`.
    required, forbidden : list of (source, target)
        Edges that selection keeps, and edges that are zero, at every lag. `priors` act on both.
    stable : bool
        Guarantee a spectral radius below 1.
    solver, estep : a registered name or an instance
        The M-step's solver and the E-step.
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
        Spike-slab adds the pair's probability, z, and directed. A link without direction has a row
        each way. The weight of a curve or a product is its mean slope, here and in the matrices.
    terms_ : DataFrame
        source, partner, target, lag, form, weight, z and probability of each term: the edges, the
        effects of inputs and hidden drivers, and what term plugins add. A straight edge has the
        form "linear", or "delay" beyond the lags of the state. Any other form is a second row for
        its edge. Its weight is the root mean square of what it adds to the straight line, its z
        the normal score of its Wald test, and its probability that of the term, not of the pair.
        The partner is the second source of a product. What selection does not give is NaN.
    differences_ : DataFrame
        kind ("time", "group" or "run"), context, source, target, lag, difference, z and probability
        of each weight that differs: from the period before, the first group, or the common graph.
    changes_ : DataFrame
        time, earliest, latest and probability of each change. With no times, rows count from 0.
    subgroups_ : Series
        Each run's subgroup, from 1, by the run's name.
    transition_ : (N, N * p)
        ``[target, source]``, lag 1 first, in the data's own units.
    same_step_ : (N, N)
        The links at lag 0. One without direction has a weight each way.
    edge_probabilities_, expected_false_edges_, min_share_
        With spike-slab only: (N, N), at any lag; how many linked pairs are false; the floor used.
    weak_edges_ : DataFrame
        source, target, probability, share and reason of the probable pairs that are no edges.
    adjustments_, outliers_ : DataFrame
        series, kind and detail of what was done to the data; run, time, series and value.
    weight_scales_ : list of str
        The scale that each series' weights are on, such as "x" or "log(x)".
    n_hidden_ : int
        The number of hidden drivers. After averaging, it is the rivals' weighted median.
    hidden_loadings_, input_effects_ : DataFrame
        driver or input, then target, lag, weight and z. Each driver has variance 1. An input's lag
        0 is listed for every series, however small its z.
    edge_scores_ : (N, N)
        ``[target, source]``: the evidence for each pair, kept or not, at its best lag.
    names_ : list
        The series, in the order of those matrices. Those of an array are 0, 1, 2, ...
    model_ : StateSpaceModel
        In the data's own units, with the series' means as its observation offset. It describes the
        adjusted series, with links folded in and hidden drivers as its last states. Its inputs
        are the last p + 1 rows of `inputs`, latest first.
    lags_, noise_, weight_
        What was chosen. Passing them as `lags`, `noise` and `weight` gives the same model.
    path_ : DataFrame
        weight, n_edges, log_likelihood, criterion and chosen, for each weight tried. With no tuned
        penalty it is empty, and `weight_` is None.
    spectral_radius_ : float
        Below 1, every shock fades.
    converged_, n_iter_
        Whether the final EM fit converged, and after how many iterations.
    warnings_ : list of str
        The warnings that the fit gave.
    n_features_in_, feature_names_in_
        The number of columns, and their names if all are text.
    """

    _kind = "GraphEM"

    lags: int | str = 1
    priors: Sequence[Prior | str] | None = None
    penalty: Prior | str | None = "auto"
    weight: float | None = None
    criterion: str = "auto"
    refit: bool | str = True
    min_share: float | str | None = None
    fdr: float | str | None = None
    transform: Any = None
    baseline: str | float | Sequence[str | float] | None = None
    outliers: str | bool | None = None
    volatility: str | bool | None = None
    hidden: int | str | None = None
    same_step: bool | str | None = False
    inputs: Sequence[Hashable] | Hashable | None = None
    edge_priors: Mapping[tuple[Any, Any], float] | ArrayLike | None = None
    average: bool | str | None = False
    terms: Any = None
    changes: Any = None
    by: Hashable | None = None
    per_run: bool | str | None = False
    step: Any = None
    noise: str | Update | Mapping[str, str | Update] = "auto"
    model: StateSpaceModel | str | None = None
    required: Edges = None
    forbidden: Edges = None
    stable: bool = False
    solver: MStepSolver | str = "auto"
    estep: EStep | str = "auto"
    tol: float = 1e-3
    max_iter: int = 500
    n_jobs: int | None = None
    random_state: int | np.random.Generator | np.random.RandomState | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _repr_html_(self) -> Any:
        """A fitted estimator shows its graph, unless scikit-learn's display is set to "text"."""
        diagram = super()._repr_html_
        if not hasattr(self, "_result"):
            return diagram
        from graphem_toolkit._report._notebook import render_summary

        return lambda: render_summary(self._fitted, repr(self))

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html

    def fit(
        self, data: Any = None, y: None = None, *, progress: bool = False, X: Any = None
    ) -> Self:
        """Learn the graph.

        Parameters
        ----------
        data : (steps, series) array or DataFrame, or several such runs
            Runs are a list, a (runs, steps, series) array, or one frame that tells them apart. NaN
            is a gap. A frame's time, in its index or its columns, orders the rows and is no series.
        y : None
            Ignored.
        progress : bool
            Show a bar on a terminal.
        X : array, DataFrame or list of runs
            scikit-learn's name for `data`.
        """
        with progress_bar(progress) as report:
            fitted, warnings = fit_data(_given(data, X), Settings.of(self), report, self._kind)
        self._adopt(fitted)
        for warning in warnings:
            warn(str(warning), type(warning))
        return self

    def _adopt(self, fitted: Fitted) -> None:
        terms, self._result = fitted.terms, fitted
        for name in (*_OCCASIONAL, "model_"):
            self.__dict__.pop(name, None)
        if terms.n_lags == fitted.model.n_lags:
            self.model_ = fitted.constant_model
        self.transition_ = fitted.transition.copy()
        self.edges_, self.same_step_ = fitted.edge_table(), fitted.weights[:, 0].copy()
        self.terms_, self.edge_scores_ = fitted.term_table(), terms.scores.max(1)
        if terms.probabilities is not None:
            self.edge_probabilities_, self.min_share_ = terms.probabilities.copy(), fitted.min_share
            self.expected_false_edges_ = fitted.expected_false_edges
        self.weak_edges_, self.weight_scales_ = fitted.weak_table(), fitted.weight_scales
        self.adjustments_ = fitted.preprocessing.table.copy()
        self.outliers_ = fitted.preprocessing.outliers.drop(columns="row")
        self.n_hidden_, self.hidden_loadings_ = len(fitted.drivers), fitted.loading_table()
        self.input_effects_ = fitted.input_table()
        self.differences_ = differences.difference_table(fitted)
        self.changes_ = differences.change_table(fitted)
        self.subgroups_ = differences.subgroup_series(fitted)
        self.names_, self.n_features_in_ = list(fitted.names), len(fitted.all_columns)
        if all(isinstance(name, str) for name in fitted.all_columns):
            self.feature_names_in_ = np.array(fitted.all_columns, dtype=object)
        self.lags_, self.weight_ = terms.n_lags, fitted.weight
        given = fitted.settings.noise
        self.noise_ = fitted.noise if is_named(given) else given
        self.path_ = fitted.path_table()
        self.spectral_radius_ = fitted.spectral_radius
        self.converged_, self.n_iter_ = fitted.converged, fitted.n_iter
        self.warnings_ = list(fitted.warnings)

    @functools.cached_property
    def model_(self) -> StateSpaceModel:
        """The constant linear model. With long delays it is large, and is made on first use."""
        return self._fitted.constant_model

    @property
    def _fitted(self) -> Fitted:
        if not hasattr(self, "_result"):
            raise _NotFittedError(f"This {self._kind} is not fitted yet; call fit(data) first.")
        # An E-step, a term or a transform may have been lost in saving, and passed again.
        fitted = self._result
        if fitted.adjustments and any(fitted.adjustments.transform.scales):
            offered = fitted.preprocessing.with_transform(self.transform, fitted.columns)
            fitted = attrs.evolve(fitted, preprocessing=offered)
        if fitted.approximate or len(fitted.terms.nonlinear):
            return attrs.evolve(fitted, settings=self._fit_settings())
        return fitted

    def _fit_settings(self) -> Settings:
        """The fit's own settings, with the workers and the seed that are set now."""
        own = self._result.settings.restored(Settings.of(self))
        return attrs.evolve(own, n_jobs=self.n_jobs, random_state=self.random_state)

    def _prepare(self, data: Any) -> tuple[Smoother, Panel]:
        return Smoother.of(self._fitted), self._fitted.panel(data)

    def score(self, data: Any = None, y: None = None, *, X: Any = None) -> float:
        """The log-likelihood of the data per observed value, in their own units.

        Outliers do not count, nor does the first value of a series whose level is unknown. So
        compare only fits that agree on `outliers`.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        y : None
            Ignored.
        X : array, DataFrame or list of runs
            scikit-learn's name for `data`.
        """
        smoother, panel = self._prepare(_given(data, X))
        total, n_values = np.sum([smoother.log_likelihood(run) for run in panel.runs], 0)
        if not n_values:
            raise InputError("data has no observed value to score.")
        return float(total / n_values)

    def forecast(
        self,
        data: Any,
        n_steps: int = 1,
        *,
        level: float = 0.9,
        inputs: Any = None,
        hold: Any = None,
    ) -> Any:
        """Predict the rows after the data, as an `Estimate`, or one for each run.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        n_steps : int
            How many rows to predict.
        level : float
            The coverage of the intervals.
        inputs : table or dict, or a list with one for each run
            The values of the inputs at those steps.
        hold : dict from series to a number, or to one for each step
            A scenario: cut the edges into these series, and set them. What drives them does not
            move. This is what an intervention would do only if no common cause was left out.
        """
        (smoother, panel), n_steps = self._prepare(data), check_count("n_steps", n_steps)
        fitted, found = self._fitted, []
        for run, u in zip(
            panel.runs, fitted.inputs.ahead(inputs, panel.runs, n_steps), strict=True
        ):
            if hold is None:
                found.append(forecast_run(smoother, run, panel.names, n_steps, level, u))
            else:
                held = held_values(fitted, run, hold, n_steps)
                found.append(scenario_run(fitted, run, held, level, u))
        return panel.unwrap(found)

    def smooth(self, data: Any, *, level: float = 0.9) -> Any:
        """Estimate the series without measurement noise, as an `Estimate`, or one for each run.

        Under a known `model` these are its states.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        level : float
            The coverage of the intervals.
        """
        (smoother, panel), direct = self._prepare(data), not self._fitted.known
        return panel.unwrap(
            [smooth_run(smoother, run, self.names_, level, direct=direct) for run in panel.runs]
        )

    def impute(self, data: Any) -> Any:
        """Return the series with each gap replaced by its expected value.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        """
        smoother, panel = self._prepare(data)
        return panel.unwrap([impute_run(smoother, run, panel.names) for run in panel.runs])

    def hidden_drivers(self, data: Any) -> Any:
        """Estimate the course of each hidden driver, in its standard deviations.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        """
        (smoother, panel), names = self._prepare(data), self._fitted.drivers
        return panel.unwrap([drivers_run(smoother, run, names) for run in panel.runs])

    def curve(self, source: Hashable, target: Hashable, *, level: float = 0.9) -> pd.DataFrame:
        """What a source adds to a target at each of its values, summed over the edge's lags.

        Both are on the scales of `weight_scales_`. In a product, the other source is at its mean.

        Parameters
        ----------
        source, target : names of series
        level : float
            The coverage of the band.

        Returns
        -------
        DataFrame
            value, effect, lower and upper. The effect is about zero on average over the data.
        """
        return curve_table(self._fitted, source, target, level)

    def edges_for(self, run: Any = None, group: Any = None, time: Any = None) -> pd.DataFrame:
        """The columns of `edges_` in one context. What is not named is averaged over.

        Parameters
        ----------
        run : a run's label, or its position if the runs have none
        group : a value of the column `by`, or the number of a subgroup
        time : a time like those of the data, or a row's number if they have none
        """
        return self._fitted.in_context(run, group, time).edge_table()

    def intervals(self, level: float = 0.9) -> pd.DataFrame:
        """`edges_` with `lower` and `upper`, from each weight's z. It needs spike-slab.

        Parameters
        ----------
        level : float
            The coverage of the intervals.
        """
        table = with_intervals(self._fitted.edge_table(), level)
        if "lower" not in table:
            raise InputError(
                "This fit has no standard errors; use bootstrap(data), or fit with "
                "penalty='spike-slab'."
            )
        return table

    def bootstrap(
        self, data: Any, n_resamples: int = 100, *, level: float = 0.9, progress: bool = True
    ) -> pd.DataFrame:
        """Select and fit again on resamples of the data, at the chosen lags, noise and weight.

        The settings are those of the fit, but for `n_jobs` and `random_state`. Adjustments come
        before the resampling, and the number of hidden drivers stays.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        n_resamples : int
        level : float
            The coverage of the intervals.
        progress : bool
            Show a bar on a terminal.

        Returns
        -------
        DataFrame
            The columns of `edges_` with `frequency`, the share of resamples that keep the edge, and
            `lower` and `upper`, an interval for its weight. Every edge that this fit or any
            resample keeps has a row.
        """
        check_level(level)
        check_count("n_resamples", n_resamples, 2)
        panel, settings = self._fitted.panel(data), self._fit_settings()
        with progress_bar(progress) as report:
            return bootstrap_table(panel, settings, self._fitted, n_resamples, level, report)

    def to_networkx(self, *, self_links: bool = False) -> "nx.DiGraph":
        """The graph, with the columns of each pair's best edge. An undirected link is two edges.

        Parameters
        ----------
        self_links : bool
            Include the edges from a series to itself.
        """
        import networkx as nx

        graph, pairs = nx.DiGraph(), self._fitted.pair_table(self_links=self_links)
        graph.add_nodes_from(self._fitted.names)
        rows = pairs.to_dict("records")
        graph.add_edges_from((row.pop("source"), row.pop("target"), row) for row in rows)
        return graph


def result_of(estimator: object) -> Fitted:
    """The result behind a function's argument `estimator`."""
    if not isinstance(estimator, GraphEM):
        raise InputError(f"estimator is a {type(estimator).__name__}; pass a fitted GraphEM.")
    return estimator._fitted


def _given(data: Any, X: Any) -> Any:
    if data is not None and X is not None:
        raise InputError("data and X are two names for one argument; pass only one.")
    data = data if X is None else X
    if issparse(data):
        raise InputError("data is a sparse matrix, which is not supported; pass data.toarray().")
    return data
