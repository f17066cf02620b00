"""Which features are worth a place in the candidates: a stepwise regression for each target.

Straight terms at every lag compete with the features, so that none stands in for a missing lag. A
score test of all terms on the residuals makes a short list, among which terms are added and dropped
one at a time (Efroymson, 1960). On a linear table the list is all but empty, and that is the end.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import chdtri

from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.least_squares import (
    deviances,
    gram_of,
    left_by,
    robust_wald,
)
from graphem_toolkit._task.task import Task
from graphem_toolkit._terms.features import Feature, design_of
from graphem_toolkit._terms.fitted import LINEAR
from graphem_toolkit._terms.forms import is_far, n_sources
from graphem_toolkit._terms.table import Indices

# A delay may last this share of a run.
_OF_RUN = 0.1
# The constant model has a state for each series and lag. With more it would take gigabytes.
_MOST_STATES = 4000
# Every two series are tried together while that makes no more values than this, and otherwise
# the few that act most on one target. They are tried at so many lags.
_MOST_VALUES, _GROUP, _PAIR_LAGS = 4e6, 4, 2
# A target's short list has at most so many terms of each form, which promise this share of their
# penalty. A term's score is lower than its gain where other terms explain a part of it.
_SHORT_LIST, _PROMISE = 8, 2 / 3
# A term may only show once others are in, so the residuals are scanned up to this many times.
_ROUNDS = 4
# Measured series bend a little everywhere, so a feature must explain this many times the floor.
_FLOORS = 2
# Below about 100 rows the weights cost so little that noise would often pay for a feature. So it
# must also pass a test at this level, which Bonferroni's rule shares among the terms of its form.
_LEVEL = 0.05


class Pool(NamedTuple):
    """The terms of one form. Each of P tuples of `sources` has (T, P, n_columns) `values`."""

    name: str
    plugin: Any
    sources: Indices
    values: Array
    lags: range


class Term(NamedTuple):
    """A pool, the place of a tuple of sources in it, and a lag. Pool 0 is the linear one."""

    pool: int
    place: int
    lag: int


def longest_delay(task: Task) -> int:
    """That which was given, or else a tenth of the run that a typical row is in."""
    if task.reach:
        return task.reach
    lengths = np.array([len(run) for run in task.runs])
    typical = np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf")
    return min(int(_OF_RUN * typical), _MOST_STATES // len(task.names))


def propose_features(
    plain: Candidate, most_lags: int, floor: float, echoes: int = 0
) -> list[Feature]:
    """The features that pay for some target, each with the places where they do.

    Up to the lag `echoes`, a source that a target already has is not proposed as a delay.
    """
    scan, found = _Scan(plain, max(most_lags, plain.spec.lags), floor, echoes), defaultdict(list)
    for target, terms in enumerate(scan.select()):
        for term in (term for term in terms if term.pool):
            far = is_far(scan.pools[term.pool].plugin)
            key = term.pool, scan.ordered(term, target), (term.lag - 1) * far
            found[key].append((target, 1 if far else term.lag))
    features = []
    for (i, sources, delay), places in sorted(found.items()):
        name, plugin = scan.pools[i][:2]
        feature = (
            Feature.straight(name, sources[0], delay=delay)
            if delay
            else Feature.fit(name, plugin, sources, plain.spec.task.runs)
        )
        features += [attrs.evolve(feature, places=tuple(places))] * bool(feature.n_columns)
    return features


class _Scan:
    """The runs lie end to end, with rows of zeros before each, so that a lag is a shift."""

    def __init__(self, plain: Candidate, most_lags: int, floor: float, echoes: int) -> None:
        spec, task, N = plain.spec, plain.spec.task, plain.spec.n_series
        far = longest_delay(task) * any(map(is_far, task.term_plugins.values()))
        self.reach, self.floor, self.n_rows = max(most_lags, far), floor, task.n_rows
        self.echoes = echoes
        self.allowed, self.usable = task.allowed[:, :N], np.delete(np.arange(N), task.aside)
        self.support, self.strengths = (
            plain.support[:N, :, :N],
            np.abs(plain.weights[:N, :, :N]).sum(1),
        )
        self.y, x = self._laid(task.runs, np.nan), self._laid(_filled_from_past(plain))
        weights = task.row_weights or [np.ones(len(run)) for run in task.runs]
        # A run's first rows lack the past that the straight terms need.
        self.roots = self._laid(
            [np.sqrt(w * (np.arange(len(w)) >= most_lags))[:, None] for w in weights]
        ) * ~np.isnan(self.y)
        self.given = np.hstack(
            [x[:, :1] ** 0, *(np.roll(x[:, N:], lag, 0) for lag in range(spec.lags + 1))]
        )
        singles, lags = np.arange(N)[:, None], range(1, most_lags + 1)
        self.pools = [Pool(LINEAR, None, singles, x[:, :N, None], lags)]
        for name, plugin in task.term_plugins.items():
            if is_far(plugin):
                values = np.nan_to_num(self.y)[..., None]
                self.pools.append(Pool(name, plugin, singles, values, range(lags.stop, far + 1)))
            elif len(sources := self._tuples(n_sources(plugin))):
                own = lags if n_sources(plugin) == 1 else lags[:_PAIR_LAGS]
                # A part of the sources at a time keeps the memory near that of the result.
                n_parts = min(int(len(self.y) * len(sources) / _MOST_VALUES) + 1, len(sources))
                parts = [
                    _beyond_lines(name, plugin, self.y, some, self.roots.max(1))
                    for some in np.array_split(sources, n_parts)
                ]
                values = np.ascontiguousarray(np.concatenate(parts, 1))
                self.pools.append(Pool(name, plugin, sources, values, own))

    def _laid(self, runs: Any, padding: float = 0.0) -> Array:
        before = np.full((self.reach, runs[0].shape[1]), padding)
        return np.concatenate([part for run in runs for part in (before, run)])

    def _tuples(self, size: int) -> Indices:
        groups = [self.usable]
        if size > 1 and len(self.y) * len(self.usable) ** 2 / 2 > _MOST_VALUES:
            groups = [
                np.sort(np.argsort(-row)[: min(np.count_nonzero(row), _GROUP)])
                for row in self.strengths
            ]
        tuples = sorted({each for some in groups for each in itertools.combinations(some, size)})
        return np.array(tuples, np.intp).reshape(-1, size)

    def penalty(self, pool: int, lag: int) -> float:
        """What a term must gain: its weights' cost, and that of being one among all of its form.

        The prior odds of a lag fall with its square, but all long delays are equally likely.
        """
        _, plugin, sources, values, lags = self.pools[pool]
        N, K, size = len(self.usable), self.n_rows, sources.shape[1]
        n_terms = N**size / size * (N if pool else 1) * (len(lags) if is_far(plugin) else lag**2)
        penalty = values.shape[2] * np.log1p(K / 10) + 2 * np.log(n_terms)
        if not pool:
            return float(penalty)
        by_chance = chdtri(values.shape[2], _LEVEL / n_terms)
        return float(max(penalty + _FLOORS * self.floor * K, by_chance))

    def select(self) -> list[list[Term]]:
        """Each target's terms."""
        held = [[Term(0, j, lag) for lag, j in np.argwhere(row).tolist()] for row in self.support]
        residuals, active = np.zeros(self.y.shape), self.usable
        for target in active.tolist():
            residuals[:, target] = left_by(self._design(target, held[target]), self._goal(target))
        for _ in range(_ROUNDS):
            changed = []
            for target, listed in self._short_lists(residuals, active).items():
                if any(term.pool and term not in held[target] for term in listed):
                    terms = self._stepwise(target, held[target], listed)
                    changed += [target] * (set(terms) != set(held[target]))
                    held[target] = terms
                    residuals[:, target] = left_by(self._design(target, terms), self._goal(target))
            if not len(active := np.array(changed, np.intp)):
                break
        return held

    def _goal(self, target: int) -> Array:
        return np.asarray(np.nan_to_num(self.y[:, target]) * self.roots[:, target])

    def _columns(self, target: int, term: Term) -> Array:
        values = self.pools[term.pool].values[:, term.place]
        return np.asarray(np.roll(values, term.lag, 0) * self.roots[:, [target]])

    def _design(self, target: int, terms: list[Term]) -> Array:
        given = self.given * self.roots[:, [target]]
        return np.hstack([given, *(self._columns(target, term) for term in terms)])

    def _short_lists(self, residuals: Array, targets: Indices) -> dict[int, list[Term]]:
        """The terms whose columns go most with each target's residuals."""
        scores = (residuals * self.roots)[self.reach :, targets].T.copy()
        scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-150
        listed: dict[int, list[Term]] = defaultdict(list)
        for i, pool in enumerate(self.pools):
            (T, P, c), best = pool.values.shape, defaultdict[int, list[tuple[float, Term]]](list)
            allowed, flat = (
                self.allowed[targets][:, pool.sources].all(2),
                pool.values.reshape(T, -1),
            )
            for lag in pool.lags:
                gains = ((scores @ flat[self.reach - lag : T - lag]) ** 2).reshape(-1, P, c).sum(2)
                if is_far(pool.plugin) and lag <= self.echoes:
                    gains[self.support[targets].any(1)] = 0
                gains = gains * allowed - _PROMISE * self.penalty(i, lag)
                for row in np.flatnonzero(gains.max(1) > 0):
                    places = np.argsort(-gains[row])[: min(np.sum(gains[row] > 0), _SHORT_LIST)]
                    best[targets[row]] += [(gains[row, j], Term(i, j, lag)) for j in places]
            for target, ranked in best.items():
                listed[target] += [term for _, term in sorted(ranked)[-_SHORT_LIST:]]
        return listed

    def _rivals(self, target: int, terms: list[Term]) -> Iterator[Term]:
        """The straight terms that could explain the same: the target's past, and the sources'."""
        lags = self.pools[0].lags
        yield from (Term(0, target, lag) for lag in lags)
        for term in terms:
            near = range(term.lag - 1, term.lag + 2) if term.lag in lags else lags[:2]
            for j in self.pools[term.pool].sources[term.place]:
                yield from (Term(0, j, lag) for lag in near if lag in lags)

    def _stepwise(self, target: int, held: list[Term], listed: list[Term]) -> list[Term]:
        """Add or drop the term that lowers the penalised deviance most, until none does."""
        terms = list(dict.fromkeys([*held, *listed, *self._rivals(target, [*held, *listed])]))
        design = np.column_stack([self._design(target, terms), self._goal(target)])
        design = design[self.roots[:, target] > 0]
        widths = [self.pools[term.pool].values.shape[2] for term in terms]
        owners = np.r_[[-1] * self.given.shape[1], np.repeat(np.arange(len(terms)), widths)]
        penalties = np.array([self.penalty(term.pool, term.lag) for term in terms])
        gram, inside = gram_of(design), np.arange(len(terms)) < len(held)
        for _ in range(4 * len(terms)):
            gains = deviances(gram, owners, inside, len(design))
            gains = np.where(inside, -1, 1) * (gains - penalties)
            if gains[best := int(gains.argmax())] <= 1e-6:
                break
            new, others = terms[best].pool and not inside[best], np.r_[inside, True][owners]
            if new and robust_wald(design, others, owners == best) < penalties[best]:
                penalties[best] = np.inf
            else:
                inside[best] ^= True
        return list(itertools.compress(terms, inside))

    def ordered(self, term: Term, target: int) -> tuple[int, ...]:
        """A term's sources. The target comes last, and otherwise the one that goes less with it."""

        def closeness(j: int) -> float:
            return abs(
                float(self._columns(target, Term(0, j, term.lag))[:, 0] @ self._goal(target))
            )

        sources = self.pools[term.pool].sources[term.place].tolist()
        return tuple(sorted(sources, key=lambda j: (j == target, -closeness(j))))


def _filled_from_past(plain: Candidate) -> list[Array]:
    """The nodes of each run, with each gap in a series filled by its prediction.

    A smoothed value holds a part of the next reading. As a regressor it would give that reading
    away, and leave nothing for a feature to explain in a series that is read every other step.
    """
    N, p, runs = plain.spec.n_series, plain.spec.lags, [x.copy() for x in plain.observed]
    for y, x in zip(plain.spec.task.runs, runs, strict=True):
        for k in np.flatnonzero((gaps := np.isnan(y)).any(1)):
            past = x[max(k - p, 0) : k + 1][::-1]
            predicted = np.einsum("ilj,lj->i", plain.weights[:N, : len(past)], past)
            x[k, :N] = np.where(gaps[k], predicted, y[k])
    return runs


def _beyond_lines(name: str, plugin: Any, y: Array, sources: Indices, roots: Array) -> Array:
    """(T, P, n_columns): what `Feature` gives for each tuple of sources, all at once.

    The columns are orthonormal where each row counts with the square of its root.
    """
    seen = ~np.isnan(y)
    counts = np.maximum(seen.sum(0), 1)
    centred = np.nan_to_num(y - np.nansum(y, 0) / counts)
    x = (centred / np.sqrt(np.sum(centred**2, 0) / counts + 1e-300)).T[sources].mT
    (P, T, n), whole = x.shape, seen.T[sources].min(1)[..., None]
    design = design_of(name, plugin, x.reshape(-1, n)).reshape(P, T, -1) * whole
    weighted = design * roots[:, None]
    gram, line, own = weighted.mT @ weighted, slice(n + 1), slice(n + 1, None)
    slopes = np.linalg.pinv(gram[:, line, line], hermitian=True) @ gram[:, line, own]
    sizes, directions = np.linalg.eigh(gram[:, own, own] - gram[:, own, line] @ slopes)
    left = sizes > 1e-12 * np.trace(gram[:, own, own], axis1=1, axis2=2)[:, None]
    directions *= np.sqrt(left * gram[:, :1, 0] / np.where(left, sizes, 1))[:, None]
    values = design @ np.concatenate([-slopes @ directions, directions], 1)
    return np.asarray(values.swapaxes(0, 1))
