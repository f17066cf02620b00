"""From a task to its choice by the posterior, and the same on resamples."""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from graphem_core._checks import Array, blas_threads
from graphem_toolkit._common.plugins import plugin_name
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.words import count
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection import residuals
from graphem_toolkit._selection.choice import Choice
from graphem_toolkit._selection.lags import most_lags
from graphem_toolkit._selection.posterior.averaging import average, marginals
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.fitter import Fitter
from graphem_toolkit._selection.posterior.graph import fit_graph, needless_odds
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.ordering import order_holding
from graphem_toolkit._selection.posterior.search import Search
from graphem_toolkit._selection.posterior.sketch import filled, to_compare
from graphem_toolkit._selection.posterior.specification import Ordering, Specification
from graphem_toolkit._selection.posterior.stepwise import longest_delay
from graphem_toolkit._selection.posterior.summary import summarise
from graphem_toolkit._selection.refusals import NO_RIDGE, admit_noises, refusal_of
from graphem_toolkit._selection.resampling import resample
from graphem_toolkit._selection.suspected_noise import suspected_noise
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.fitted import FittedTerms
from graphem_toolkit._terms.forms import is_far


def select_by_posterior(task: Task, options: SelectionOptions, progress: Progress) -> Choice:
    """Average the candidates on a sketch of the data, and then fit their graph to all of them."""
    with blas_threads(task.units.shape[1]):
        spec, left_out = _plainest(task, options)
        task, search = spec.task, Search(options, progress, left_out)
        spec = attrs.evolve(spec, task=to_compare(task, options))
        candidates = search.candidates(spec)
        search.notes += _scope(spec.task)
        averaged, typical, floor, rivals = average(search, candidates, task)
        progress("Fitting the graph", 0, 1)
        graph = fit_graph(typical, task, averaged, averaged.edges.probabilities, options)
        patterns = _patterns(graph.fit)
        needless = needless_odds(graph.fit, graph.stand_ins) if rivals else 0
        odds = residuals.misfit_odds(patterns, task) + needless
        odds = odds * ~task.required[:, : spec.n_series]
        graph = graph._replace(probabilities=residuals.under_misfit(graph.probabilities, odds))
        if options.fdr is not None and odds.any():
            graph = fit_graph(typical, task, averaged, graph.probabilities, options)
        terms = summarise(graph, averaged, spec, floor)
    fit = graph.fit
    model, spec = fit.reduced_form, fit.spec
    given = np.arange(model.n_inputs) % max(spec.task.n_regressors, 1) < task.n_inputs
    # Several candidates may be refused the same part, each in slightly other words.
    refusals = {text.partition(":")[0]: text for text in search.left_out}
    condemnation = list(residuals.warning(patterns, task))
    warnings = [*refusals.values(), *_unreached(fit), *condemnation]
    tried = {each.spec.noise.name: (search.criterion(each), each.R) for each in candidates[::-1]}
    return Choice(
        terms=terms,
        model=model.replace(
            transition_input=model.transition_input[:, given],
            observation_input=model.observation_input[:, given],
        ),
        noise=spec.noise.name,
        noise_criteria={name: criterion for name, (criterion, _) in tried.items()},
        suspected_noise=suspected_noise(task, spec.noise.name, tried),
        loss_history=fit.fitted.loss_history,
        converged=fit.fitted.converged,
        message=fit.fitted.message,
        warnings=list(dict.fromkeys(warnings)),
        condemned=bool(condemnation),
        notes=list(dict.fromkeys(search.notes)),
        rivals=rivals,
        courses=[x[:, spec.hidden] for x in fit.means] if spec.n_hidden else [],
        min_share=floor,
        n_esteps=search.n_esteps + fit.fitted.n_esteps,
    )


def _patterns(fit: Candidate) -> Array:
    """A filter is slow where there are gaps. So a few are filled, if all rows are to be read."""
    task, filtered = fit.spec.task, fit.R.any() or fit.spec.n_hidden
    few = filtered and task.n_rows <= residuals.ENOUGH_ROWS
    return residuals.patterns(filled(task) if few else task, fit.reduced_form)


def _plainest(task: Task, options: SelectionOptions) -> tuple[Specification, list[str]]:
    """The specification to start from, in a form that every plugin takes, and what was left out."""
    task.check_priors()
    # Links stand for shared shocks, and hidden drivers for shared measurement noise.
    noises = [
        noise
        for noise in task.noises
        if not (options.same_step and noise.state == "full")
        and not (options.hidden != 0 and noise.measurement == "full")
    ]
    noises, left_out = admit_noises(attrs.evolve(task, noises=noises or task.noises))
    task, fewest = attrs.evolve(task, noises=noises), task.allowed & task.required
    if refusal := refusal_of(task.check_fit, noises[0], [*task.priors, task.ridge], fewest):
        task.check_fit(noises[0], task.priors, fewest)
        left_out.append(f"{NO_RIDGE}: {refusal}")
    return Specification(task, noises[0], ridged=refusal is None), left_out


def _unreached(fit: Candidate) -> Iterator[str]:
    """A warning for each prior that does not hold for all of the graph."""
    task, N = fit.spec.task, fit.spec.n_series
    if fit.nonzero[:N, 0, :N].any():
        for prior in task.lagged_only_priors:
            yield (
                f"The prior {plugin_name('prior', prior)} suits only the matrix of lagged edges, "
                "so it does not hold for the links inside a step; same_step=False leaves them out."
            )
    for prior in task.priors if task.features else ():
        yield (
            f"The prior {plugin_name('prior', prior)} acts on the mean slopes, and not on long "
            "delays or on the shapes of the edges that are no straight lines. Such an edge goes, "
            "however clear its shape, if the prior sets its mean slope to zero."
        )


def _scope(task: Task) -> Iterator[str]:
    """How far back delays were sought."""
    if any(map(is_far, task.term_plugins.values())):
        most = max(longest_delay(task), most_lags(task))
        yield f"Delays were sought up to {count(most, 'step')}."


def resampled_weights(
    task: Task,
    options: SelectionOptions,
    terms: FittedTerms,
    R: Array,
    generators: list[np.random.Generator],
    n_jobs: int | None,
) -> Iterator[tuple[Array, bool]]:
    """Yield a resample's edges for each generator, (N, p + 1, N), and whether EM converged.

    Each starts from a fit's `terms` and R, in the task's units, and selects its edges again. The
    noise model, the lags, the drivers, the features and the order inside a step stay.
    """
    with blas_threads(task.units.shape[1]):
        start = _restored(_plainest(task, options)[0], terms, R).refitted(max_iter=1)
    return parallel_map(functools.partial(_on_resample, start, options), generators, n_jobs)


def _restored(spec: Specification, terms: FittedTerms, R: Array) -> Candidate:
    """The candidate that a fit's terms describe. The task of `spec` has their features."""
    N, structure, ordering = terms.n_series, terms.structure, None
    if (links := structure[:N, 0, :N] != 0).any():
        confidence = np.where(links & ~terms.undirected, 1, 0.5)
        ordering = Ordering(order_holding(spec, 1.0 * links), confidence)
    spec = attrs.evolve(spec, n_hidden=len(terms.states) - N, ordering=ordering)
    table, Q = spec.terms, np.eye(spec.n_nodes)
    weights, nodes = np.zeros(table.shape), np.flatnonzero(~table.nonlinear)
    linear = structure - terms.dense(terms.delays)
    weights[np.ix_(nodes, np.arange(spec.lags + 1), nodes)] = linear[:, : spec.lags + 1]
    Q[np.ix_(nodes, nodes)] = terms.shock_covariance
    # A result gives a column that is set aside no measurement noise, from which EM cannot start.
    aside, R = list(spec.task.aside), R.copy()
    R[aside, aside] = spec.noise.start(spec.task.start).observation_covariance[aside, aside]
    for feature, columns in zip(spec.task.features, table.feature_columns, strict=True):
        for target, lag in feature.places if feature.delay else ():
            weights[target, lag, columns] = structure[target, lag + feature.delay, feature.sources]
        for row in terms.nonlinear.itertuples():
            if (row.form, row.curve.feature.sources) == (feature.name, feature.sources):
                weights[row.target, row.lag, columns] = row.curve.coefficients
    return Candidate(spec, weights, ((weights != 0) & table.allowed) | table.required, Q, R)


def _on_resample(
    start: Candidate, options: SelectionOptions, rng: np.random.Generator
) -> tuple[Array, bool]:
    fitter, floor = Fitter(options, silent), options.min_share or 0.0
    with blas_threads(start.spec.task.units.shape[1]):
        task = resample(start.spec.task, start.fitted.model, rng)
        fit = fitter.settle(start.respecified(task=task), floor=floor)
        found = marginals(fitter, fit, 0.0)
        graph = fit_graph(fit, task, found, found.edges.probabilities, options)
    return graph.edges, graph.fit.fitted.converged
