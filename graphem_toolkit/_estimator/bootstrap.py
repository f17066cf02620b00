"""The fit repeated on resamples, as a table."""

from collections import defaultdict
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from graphem_core import ConvergenceWarning, InputError
from graphem_core._checks import Array, random_generator, warn
from graphem_toolkit._adjustments.standardising import Standardising
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._contexts.contexts import RUN
from graphem_toolkit._estimator.plan import Plan
from graphem_toolkit._estimator.preprocessing import Preprocessed, preprocess
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.nonlinear import NonlinearPart
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._selection import resampled_fits, resampled_weights
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._terms.features import Feature
from graphem_toolkit._terms.fitted import by_lag


def bootstrap_table(
    panel: Panel,
    settings: Settings,
    fitted: Fitted,
    n_resamples: int,
    level: float,
    progress: Progress,
) -> pd.DataFrame:
    """The edges that the fit or any resample keeps, with `frequency`, `lower` and `upper`."""
    if fitted.contexts and (fitted.contexts.differences["kind"] != RUN).any():
        warn(
            "Each resample gets one graph for all its rows, so an edge that differs between "
            "periods or groups may have a low frequency; differences_ has the evidence for those."
        )
    draws, failures = [], 0
    progress("Bootstrapping", 0, n_resamples)
    for weights, converged in _refits(panel, settings, fitted, n_resamples):
        draws.append(sparse.csr_array(weights.reshape(1, -1)))
        failures += not converged
        progress("Bootstrapping", len(draws), n_resamples)
    if failures:
        warn(
            f"EM did not converge on {failures} of {n_resamples} resamples; raise max_iter.",
            ConvergenceWarning,
        )
    stacked, summaries = sparse.vstack(draws, "csr"), np.zeros((3, fitted.weights.size))
    kept = stacked[:, (places := np.unique(stacked.indices))].toarray()
    ends = np.quantile(kept, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
    summaries[:, places] = np.mean(kept != 0, axis=0), *ends
    frequency, lower, upper = summaries.reshape(3, *fitted.weights.shape)
    shown = (frequency > 0) | (fitted.weights != 0)
    table = fitted.edge_table(shown, frequency=frequency, lower=lower, upper=upper)
    table.attrs["level"] = level
    return table


def _refits(
    panel: Panel, settings: Settings, fitted: Fitted, n_resamples: int
) -> Iterator[tuple[Array, bool]]:
    """Repeat a fit's choices on resamples. Yield the weights, and whether EM converged."""
    settings, lags = attrs.evolve(settings, weight=fitted.weight), fitted.model.n_lags
    # The fit's own features stay, so the term plugins that it did not use are not needed.
    prepared = preprocess(
        panel, fitted.inputs, attrs.evolve(settings, terms=None), Plan.of(settings)
    )
    _check_scales(prepared, fitted)
    noises = [noise for noise in prepared.task.noises if noise.name == fitted.noise]
    task = attrs.evolve(prepared.task.with_lags(lags), noises=noises or prepared.task.noises)
    generators = random_generator("random_state", settings.random_state).spawn(n_resamples)
    scale = prepared.standardising.scale if prepared.standardising else np.ones(len(fitted.names))
    if options := prepared.plan.selection:
        options = attrs.evolve(options, min_share=fitted.min_share)
        nodes = np.r_[scale, fitted.inputs.scales, np.ones(len(fitted.drivers))]
        terms, R = fitted.terms.rescaled(1 / nodes, 0 * nodes), fitted.model.observation_covariance
        R = R if fitted.known else R / np.outer(scale, scale)
        task = task.with_features(_features(fitted, prepared.standardising))
        fits = resampled_weights(task, options, terms, R, generators, settings.n_jobs)
    else:
        fits = ((by_lag(A), done) for A, done in resampled_fits(task, settings, generators))
    units, L = scale[:, None, None] / scale, fitted.weights.shape[1]
    return ((np.pad(w, [(0, 0), (0, L - w.shape[1]), (0, 0)]) * units, done) for w, done in fits)


def _features(fitted: Fitted, standardising: Standardising | None) -> list[Feature]:
    """Those of the fit's nonlinear terms, as functions of the standardised series."""
    if standardising is None or (nonlinear := NonlinearPart.of(fitted)) is None:
        return []
    scales, shifts = 1 / standardising.scale, -standardising.mean / standardising.scale
    features = {
        (term.form, term.curve.feature.sources, 0): term.curve.feature.rescaled(scales, shifts)
        for term in nonlinear.terms
    }
    places = defaultdict(list)
    for term in nonlinear.terms:
        places[term.form, term.curve.feature.sources, 0].append((term.target, term.lag))
    for term in nonlinear.delays:
        key = term.form, (term.source,), term.lag - 1
        features[key] = Feature.straight(term.form, term.source, delay=term.lag - 1)
        places[key].append((term.target, 1))
    return [attrs.evolve(each, places=tuple(places[key])) for key, each in features.items()]


def _check_scales(prepared: Preprocessed, fitted: Fitted) -> None:
    scales = prepared.adjusted.adjustments.scales if prepared.adjusted else fitted.weight_scales
    for name, now, then in zip(fitted.names, scales, fitted.weight_scales, strict=True):
        if now != then:
            raise InputError(
                f"data puts {name!r} on the scale {now}, but the fit's weights are on {then}; "
                "pass the data that were fitted."
            )
