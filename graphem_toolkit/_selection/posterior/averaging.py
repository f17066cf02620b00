"""The average of the posteriors of rival models, each fitted to several stretches of the data.

The rivals are weighted as in Bayesian model averaging (Hoeting and others, 1999). Averaging a
posterior over subsets of the data is Huggins and Miller's BayesBag (2023), here with stretches in
place of resamples, so that nothing is drawn.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import softmax

from graphem_core._checks import Array, Mask, blas_threads
from graphem_toolkit._common.progress import silent
from graphem_toolkit._common.words import count
from graphem_toolkit._common.workers import parallel_map
from graphem_toolkit._selection.choice import Rival
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.criterion import temperature
from graphem_toolkit._selection.posterior.fitter import Fitter
from graphem_toolkit._selection.posterior.marginals import Marginals
from graphem_toolkit._selection.posterior.opinions import say, second_log_odds
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.pruning import (
    FLOOR,
    misfit,
    overdispersion,
    prune,
    raised_floor,
)
from graphem_toolkit._selection.posterior.sketch import to_judge
from graphem_toolkit._selection.posterior.spike_slab import inclusion
from graphem_toolkit._task.task import Task

# Each stretch holds this share of the rows, and they start at equal distances. An estimate varies
# among halves of a table as much as among resamples of it, or among new tables.
_N_STRETCHES, _STRETCH = 6, 1 / 2
# A lighter rival is left out, and one below the second weight is fitted to the whole table alone.
_NEGLIGIBLE, _MINOR = 0.03, 0.2
# Under a model that is right, the terms that it selected leave a misfit of up to about this much.
_SLIGHT = 0.1
# Stretches would take minutes with more series than this, and show nothing with fewer rows.
_MOST_SERIES, _FEWEST_ROWS = 50, 30
# With fewer values than this a fit is mostly Python, which threads cannot share.
_WORTH_THREADS = 10_000
# The widths of the beam while the prior is learned. The last one finds terms that only pay
# together, and is widened for as long as the beams of all series hold no more than so many sets.
_WIDTHS, _MOST_SETS = [1, 1, 8], 160
# A model may explode in a long gap that its sketch had filled. The fit to the sketch then stands.
_ALL_ROWS = "Selecting the edges again on the data as they are was"


class Average(NamedTuple):
    """`typical` is the heaviest rival among those with the median number of hidden drivers."""

    marginals: Marginals
    typical: Candidate
    floor: float
    rivals: list[Rival]


def average(fitter: Fitter, candidates: Sequence[Candidate], task: Task) -> Average:
    """Average over candidates that were fitted to a sketch of `task`, or take one alone."""
    options, (rivals, weights) = fitter.options, _rivals(fitter, candidates)
    n_hidden = np.array([rival.spec.n_hidden for rival in rivals])
    median = np.quantile(n_hidden, 0.5, weights=weights, method="inverted_cdf")
    typical = rivals[int(np.argmax(n_hidden == median))]
    if options.average is False:
        rivals, weights = [typical], np.ones(1)
    raised, floor = 0.0, options.min_share
    if floor is None:
        raised = float(weights @ [_raised_floor(fitter, rival) for rival in rivals])
        floor = max(raised, FLOOR)
    settled = options.average is None and _agree(rivals) and _plainly_fits(fitter, typical)
    if settled or options.average is False:
        with fitter.optional(_ALL_ROWS):
            if (adapted := fitter.adapt(typical, task, floor)) is not typical:
                typical = fitter.settle(adapted, floor=floor)
        return Average(marginals(fitter, typical, raised), typical, floor, [])

    judged = to_judge(task, options).with_features(typical.spec.task.features)
    stretches = _stretches(judged)
    parts = _over_stretches(fitter, rivals, judged, stretches, weights >= _MINOR, raised, floor)
    told = [
        Rival(words, weight, _kept(part, options.least_share))
        for words, weight, part in zip(_descriptions(rivals), weights.tolist(), parts, strict=True)
    ]
    mean = Marginals.mean(parts, weights)
    wrong = float(weights @ [misfit(fitter.quadratic(rival), rival.support) for rival in rivals])
    opinion = second_log_odds(
        judged, stretches or [judged], mean.edges.probabilities, floor, wrong, mean.prompt
    )
    # The graph is fitted with the typical drivers, so the rivals that have those choose its lags.
    alike = Marginals.mean(parts, weights * np.where(n_hidden == median, 1, _NEGLIGIBLE))
    mean = attrs.evolve(mean, edges=mean.edges.tilted(opinion), terms=alike.terms)
    return Average(mean, typical, floor, told if len(told) > 1 else [])


def _stretches(task: Task) -> list[Task]:
    """Those that hold any value. A known model has none, since it holds its own start and times."""
    if task.known is not None or task.n_rows < _FEWEST_ROWS or len(task.names) > _MOST_SERIES:
        return []
    stretches = (task.within(k / _N_STRETCHES, _STRETCH) for k in range(_N_STRETCHES))
    return [each for each in stretches if each.n_rows]


def _over_stretches(
    fitter: Fitter,
    rivals: list[Candidate],
    task: Task,
    stretches: list[Task],
    cut: Mask,
    raised: float,
    floor: float,
) -> list[Marginals]:
    """Each rival's mean over the stretches, or if it has none, its marginals for all rows."""
    parts = [list[tuple[Marginals, Array]]() for _ in rivals]
    jobs = [(i, each) for i in np.flatnonzero(cut).tolist() for each in stretches]
    threads = task.built_in and task.n_rows * len(task.names) >= _WORTH_THREADS
    work = functools.partial(_on_stretch, task.n_rows, fitter.options, raised, floor)
    found = parallel_map(
        work, [(rivals[i], each) for i, each in jobs], fitter.options.n_jobs, threads=threads
    )
    fitter.progress("Fitting stretches of the data", 0, len(jobs))
    for done, ((i, _), (part, own)) in enumerate(zip(jobs, found, strict=True), 1):
        fitter.progress("Fitting stretches of the data", done, len(jobs))
        fitter.take_in(own)
        parts[i] += part
    for rival, own_parts in zip(rivals, parts, strict=True):
        if not own_parts:
            fit = rival
            with fitter.optional(_ALL_ROWS):
                fit = fitter.adapt(rival, task, floor)
            whole = marginals(fitter, fit, raised)
            own_parts.append((whole, np.ones(whole.echoes.shape)))
    return [Marginals.mean([x for x, _ in each], np.array([w for _, w in each])) for each in parts]


def _on_stretch(
    n_rows: int,
    options: SelectionOptions,
    raised: float,
    floor: float,
    job: tuple[Candidate, Task],
) -> tuple[list[tuple[Marginals, Array]], Fitter]:
    """A rival's marginals on a stretch of a table of `n_rows`, unless it fails, and its record."""
    (rival, stretch), fitter, found = job, Fitter(options, silent), []
    if max(map(len, stretch.runs)) > rival.spec.lags:
        with (
            fitter.optional("A stretch of the data was"),
            blas_threads(rival.spec.task.units.shape[1]),
        ):
            fit = fitter.adapt(rival, stretch, floor)
            power = n_rows / stretch.n_rows
            found.append((marginals(fitter, fit, raised, power), say(stretch)))
    return found, fitter


def marginals(fitter: Fitter, fit: Candidate, raised: float, power: float = 1) -> Marginals:
    """The likelihood of a stretch is raised to a `power`, to count as much as the whole table."""
    quadratic = fitter.quadratic(fit)
    dispersion = overdispersion(quadratic, fit.support) / power
    widths = [*_WIDTHS[:-1], max(_WIDTHS[-1], _MOST_SETS // fit.spec.n_series)]
    posterior = inclusion(quadratic, fit.support, widths, dispersion)
    return Marginals.of(fit, quadratic, posterior, raised, power)


def _rivals(fitter: Fitter, candidates: Sequence[Candidate]) -> tuple[list[Candidate], Array]:
    """The best candidates for each explanation that have any weight, heaviest first.

    An explanation's weight is shared between its best fit with the fewest lags and its best with
    more. The first is nested in the second, so they are compared with no allowance for misfit.
    """
    groups: dict[tuple[str, str], dict[bool, Candidate]] = {}
    fewest = min(each.spec.lags for each in candidates)
    for each in sorted(candidates, key=fitter.standing):
        group = groups.setdefault((each.spec.noise.name, _description(each)), {})
        group.setdefault(each.spec.lags > fewest, each)
    standings = [np.array([*map(fitter.standing, group.values())]) for group in groups.values()]
    totals = softmax([-each.min() / fitter.temperature for each in standings])
    most = max(each.spec.lags for each in candidates)
    nested = temperature(candidates[0].spec.task.n_rows, most, nested=True)
    weights = np.concatenate(
        [total * softmax(-each / nested) for total, each in zip(totals, standings, strict=True)]
    )
    fits = [fit for group in groups.values() for fit in group.values()]
    order = np.argsort(-weights, kind="stable")[: max(np.sum(weights >= _NEGLIGIBLE), 1)]
    return [fits[i] for i in order], weights[order] / weights[order].sum()


def _raised_floor(fitter: Fitter, rival: Candidate) -> float:
    quadratic = fitter.quadratic(rival)
    return raised_floor(quadratic, prune(quadratic, rival.support, FLOOR))


def _agree(rivals: Sequence[Candidate]) -> bool:
    """Whether they all link the same pairs of series."""
    N = rivals[0].spec.n_series
    first, *others = (each.spec.terms.by_pair(each.support)[:N, :N] for each in rivals)
    return all(np.array_equal(first, other) for other in others)


def _plainly_fits(fitter: Fitter, fit: Candidate) -> bool:
    """Whether a model has no link that could be turned, no volatility and next to no misfit."""
    N = fit.spec.n_series
    if fit.support[:N, 0, :N].any() or fit.spec.task.row_weights is not None:
        return False
    return misfit(fitter.quadratic(fit), fit.support) < _SLIGHT


def _kept(part: Marginals, floor: float) -> Mask:
    kept = (part.edges.probabilities > 0.5) & (part.shares >= floor)
    return np.asarray(kept & ~np.eye(len(kept), dtype=bool))


def _descriptions(rivals: Sequence[Candidate]) -> list[str]:
    """The lags are named where nothing else tells two rivals apart."""
    told = [_description(rival) for rival in rivals]
    return [
        words + f", looking back {count(rival.spec.lags, 'step')}" * (told.count(words) > 1)
        for words, rival in zip(told, rivals, strict=True)
    ]


def _description(rival: Candidate) -> str:
    spec = rival.spec
    drivers = count(spec.n_hidden, "hidden driver") if spec.n_hidden else "no hidden driver"
    parts = ["shared shocks"] * (spec.noise.state == "full")
    if spec.noise.measurement is not None:
        parts.append("shared " * (spec.noise.measurement == "full") + "measurement noise")
    parts += ["links without a loop"] * bool(spec.ordering and spec.ordering.from_forest)
    return f"{drivers}, with {' and '.join(parts)}" if parts else drivers
