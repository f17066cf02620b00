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
from graphem_toolkit._selection.posterior.marginals import Marginals
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.pruning import FLOOR, overdispersion, prune, raised_floor
from graphem_toolkit._selection.posterior.search import Search
from graphem_toolkit._selection.posterior.sketch import TO_JUDGE, sketch
from graphem_toolkit._selection.posterior.spike_slab import inclusion
from graphem_toolkit._task.task import Task

# Each stretch holds this share of the rows, and they start at equal distances.
_N_STRETCHES, _STRETCH = 6, 2 / 3
# In a shorter table one fit turns more easily on a few values, so twice as many are averaged.
_SHORT = 300
# A lighter rival is left out, and one below the second weight is fitted to the whole table alone.
_NEGLIGIBLE, _MINOR = 0.03, 0.2
# Stretches would take minutes with more series than this, and show nothing with fewer rows.
_MOST_SERIES, _FEWEST_ROWS = 50, 30
# With fewer values than this a fit is mostly Python, which threads cannot share.
_WORTH_THREADS = 10_000
# The widths of the beam while the prior is learned.
_WIDTHS = [1, 4, 16]


class Average(NamedTuple):
    """`typical` is the heaviest rival among those with the median number of hidden drivers."""

    marginals: Marginals
    typical: Candidate
    floor: float
    rivals: list[Rival]


def average(search: Search, candidates: Sequence[Candidate], task: Task) -> Average:
    """Average over candidates that were fitted to a sketch of `task`, or take one alone."""
    options, (rivals, weights) = search.options, _rivals(search, candidates)
    n_hidden = np.array([rival.spec.n_hidden for rival in rivals])
    median = np.quantile(n_hidden, 0.5, weights=weights, method="inverted_cdf")
    typical = rivals[int(np.argmax(n_hidden == median))]
    if options.average is False:
        rivals, weights = [typical], np.ones(1)
    raised, floor = 0.0, options.min_share
    if floor is None:
        raised = float(weights @ [_raised_floor(search, rival) for rival in rivals])
        floor = max(raised, FLOOR)
    settled = options.average is None and _agree(rivals) and _plainly_fits(search, typical)
    if settled or options.average is False:
        typical = search.refit_to(typical, task, floor)
        return Average(marginals(search, typical, raised), typical, floor, [])

    if task.n_rows > (judged := typical.spec.task).n_rows:
        judged = sketch(task, options, TO_JUDGE).with_features(judged.features)
    parts = _over_stretches(search, rivals, judged, weights >= _MINOR, raised, floor)
    told = [
        Rival(words, weight, _kept(part, options.least_share))
        for words, weight, part in zip(_descriptions(rivals), weights.tolist(), parts, strict=True)
    ]
    return Average(Marginals.mean(parts, weights), typical, floor, told if len(told) > 1 else [])


def _over_stretches(
    search: Search, rivals: list[Candidate], task: Task, cut: Mask, raised: float, floor: float
) -> list[Marginals]:
    """Each rival's mean over the stretches, or if it has none, its marginals for all rows."""
    parts = [list[Marginals]() for _ in rivals]
    n = _N_STRETCHES * (2 if task.n_rows < _SHORT else 1)
    # A known model holds its own start and times.
    cut = cut & (
        task.known is None and task.n_rows >= _FEWEST_ROWS and len(task.names) <= _MOST_SERIES
    )
    jobs = [(i, k / n) for i in np.flatnonzero(cut).tolist() for k in range(n)]
    threads = task.built_in and task.n_rows * len(task.names) >= _WORTH_THREADS
    work = functools.partial(_on_stretch, task, search.options, raised, floor)
    found = parallel_map(
        work, [(rivals[i], start) for i, start in jobs], search.options.n_jobs, threads=threads
    )
    search.progress("Fitting stretches of the data", 0, len(jobs))
    for done, ((i, _), (part, own)) in enumerate(zip(jobs, found, strict=True), 1):
        search.progress("Fitting stretches of the data", done, len(jobs))
        search.take_in(own)
        parts[i] += part
    for rival, own_parts in zip(rivals, parts, strict=True):
        if not own_parts:
            own_parts.append(marginals(search, search.refit_to(rival, task, floor), raised))
    return [Marginals.mean(each, np.ones(len(each))) for each in parts]


def _on_stretch(
    whole: Task,
    options: SelectionOptions,
    raised: float,
    floor: float,
    job: tuple[Candidate, float],
) -> tuple[list[Marginals], Search]:
    """The marginals of a rival on the stretch with this start, unless it fails, and its record."""
    (rival, start), search, found = job, Search(options, silent), []
    stretch = whole.within(start, _STRETCH)
    if stretch.n_rows and max(map(len, stretch.runs)) > rival.spec.lags:
        with (
            search.optional("A stretch of the data was"),
            blas_threads(rival.spec.task.units.shape[1]),
        ):
            fit = search.refit_to(rival, stretch, floor, brief=True)
            found.append(marginals(search, fit, raised, whole.n_rows / stretch.n_rows))
    return found, attrs.evolve(search, expanded=None)


def marginals(search: Search, fit: Candidate, raised: float, power: float = 1) -> Marginals:
    """The likelihood of a stretch is raised to a `power`, to count as much as the whole table."""
    quadratic = search.quadratic(fit)
    temperature = overdispersion(quadratic, fit.support) / power
    return Marginals.of(
        fit, quadratic, inclusion(quadratic, fit.support, _WIDTHS, temperature), raised
    )


def _rivals(search: Search, candidates: Sequence[Candidate]) -> tuple[list[Candidate], Array]:
    """The best candidate for each explanation that has any weight, heaviest first.

    One that looks back further than it must is another explanation than one that does not.
    """
    best: dict[tuple[str, str, bool], Candidate] = {}
    fewest = min(each.spec.lags for each in candidates)
    for each in sorted(candidates, key=search.standing):
        best.setdefault((each.spec.noise.name, _description(each), each.spec.lags > fewest), each)
    weights = softmax([-search.standing(each) / search.temperature for each in best.values()])
    n = int(np.sum(weights >= _NEGLIGIBLE))
    return list(best.values())[:n], weights[:n] / weights[:n].sum()


def _raised_floor(search: Search, rival: Candidate) -> float:
    quadratic = search.quadratic(rival)
    return raised_floor(quadratic, prune(quadratic, rival.support, FLOOR))


def _agree(rivals: Sequence[Candidate]) -> bool:
    """Whether they all link the same pairs of series."""
    N = rivals[0].spec.n_series
    first, *others = (each.spec.terms.by_pair(each.support)[:N, :N] for each in rivals)
    return all(np.array_equal(first, other) for other in others)


def _plainly_fits(search: Search, fit: Candidate) -> bool:
    """Whether a model has no link that could be turned, no volatility and no overdispersion."""
    N = fit.spec.n_series
    if fit.support[:N, 0, :N].any() or fit.spec.task.row_weights is not None:
        return False
    return overdispersion(search.quadratic(fit), fit.support) == 1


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
