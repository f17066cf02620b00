"""The search among noise models, lags, hidden drivers and links inside a step."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from graphem_core import RefusalError, ShapeError
from graphem_toolkit._common.progress import Progress
from graphem_toolkit._selection.lags import most_lags
from graphem_toolkit._selection.posterior import growth
from graphem_toolkit._selection.posterior.aims import Aims
from graphem_toolkit._selection.posterior.choose import (
    FLOOR,
    Pruned,
    dispersion,
    probable,
    prune,
    raised_floor,
)
from graphem_toolkit._selection.posterior.draft import DRIVER_PRICE, Draft, Shape
from graphem_toolkit._selection.posterior.expansion import expand
from graphem_toolkit._selection.posterior.order import find_order, shares_shocks
from graphem_toolkit._selection.posterior.slab import Beliefs, believe
from graphem_toolkit._task.noise import NoiseModel

# Rivals only have to be told apart: by rough fits of this many iterations, in this many rounds.
_ROUGH, _FIRST_STEPS, _STEPS, _ROUNDS = 1e-2, 8, 5, 4
# A round that gains less deviance than this ends a rival's fit.
_SETTLED = 10.0
# The beam's widths while the prior is learned: greedy for rivals, and wide for the answer.
_GREEDY, _WIDE = [1, 1], [1, 4, 16]
_MOST_HIDDEN = 8
# Where each series has a few sources at random, none has this many targets.
_HUB = 10
# Measurement noise leaves a squared correlation below this between the shocks of a plain fit.
_FAINT = 0.06
# Lags are tried up to this many states, and with gaps up to this many multiplications a pass.
_MOST_STATES, _MOST_WORK = 600, 2e9
# Being held below this many lags deserves a warning.
_ENOUGH_LAGS = 4


class Answer(NamedTuple):
    """The chosen fit, and the posterior and the floor that its graph was cut from."""

    draft: Draft
    beliefs: Beliefs
    pruned: Pruned
    floor: float


@attrs.define
class Search:
    """One criterion decides every step. A step is only tried where a fit's shocks ask for it."""

    aims: Aims
    progress: Progress
    criteria: dict[str, float] = attrs.Factory(dict)
    left_out: list[str] = attrs.Factory(list)
    n_esteps: int = 0
    _n_fits: int = 0

    @property
    def _floor(self) -> float:
        """Rivals are compared at the usual floor. A higher one would let drivers replace edges."""
        return FLOOR if self.aims.min_share is None else min(self.aims.min_share, FLOOR)

    def _criterion(self, draft: Draft) -> float:
        return draft.criterion(self._floor)

    def choose(self, shape: Shape) -> Draft:
        """From the plainest shape to the best, roughly fitted."""
        first = self._settle(Draft.first(shape))
        best = self._with_noise(first)
        if self._is_sharing(first) and not self._is_explained(first, best):
            best = self._with_shared(first, best)
        else:
            # Under measurement noise a state can pose as a delay, so the plain fit may grow too.
            plain = first if best is first else self._with_lags(first, own=False)
            if (longer := min(self._with_lags(best), plain, key=self._criterion)) is not best:
                best = self._with_noise(longer)
        used = max(int(np.flatnonzero(best.support.any((0, 2))).max(initial=1)), shape.lags)
        return best if used == best.shape.lags else best.reshaped(task=shape.task.with_lags(used))

    def finish(self, draft: Draft, floor: float | None, *, reorder: bool = True) -> Answer:
        """Cut the graph from the full posterior, and fit it to the task's tolerance."""
        draft = self._fit(draft, _STEPS) if draft.fit is None else draft
        expansion = expand(draft)
        if floor is None:
            floor = raised_floor(expansion, prune(expansion, draft.support, FLOOR))
        if reorder and draft.shape.permitted is not None and not draft.shape.from_forest:
            draft = self._with_links(draft, floor)
            expansion = expand(draft)
        for last in (False, True):
            self.progress("Weighing the edges", int(last), 2)
            beliefs = believe(draft, expansion, _WIDE, dispersion(expansion, draft.support))
            pruned = prune(expansion, probable(expansion, beliefs, self.aims.fdr), floor)
            if last or (pruned.support == draft.support).all():
                break
            draft = self._fit(_moved(draft, pruned), _STEPS)
            expansion = expand(draft)
        self.progress("Fitting the graph", 0, 1)
        draft = _moved(draft, pruned).improved()
        self.n_esteps += draft.fitted.n_esteps
        return Answer(draft, beliefs, pruned, floor)

    def _fit(self, draft: Draft, steps: int) -> Draft:
        task = draft.shape.task
        self.progress("Comparing models", self._n_fits, max(self._n_fits + 4, 12))
        draft = draft.improved(
            rough=True, tol=max(_ROUGH, task.tol), max_iter=min(steps, task.max_iter)
        )
        self.n_esteps, self._n_fits = self.n_esteps + draft.fitted.n_esteps, self._n_fits + 1
        return draft

    def _settle(self, draft: Draft, rival: float = np.inf, floor: float | None = None) -> Draft:
        """Select and fit in turn, until little changes or the criterion `rival` is out of reach."""
        draft, floor = self._fit(draft, _FIRST_STEPS), self._floor if floor is None else floor
        for _ in range(_ROUNDS):
            expansion = expand(draft)
            pruned = prune(expansion, believe(draft, expansion, _GREEDY).best, floor)
            if (pruned.support == draft.support).all() and draft.fitted.converged:
                break
            new = self._fit(_moved(draft, pruned), _STEPS)
            gain = draft.criterion(floor) - new.criterion(floor)
            draft = new if gain > 0 else draft
            if gain < _SETTLED or draft.criterion(floor) - 2 * gain > rival:
                break
        return draft

    def _with_noise(self, start: Draft) -> Draft:
        """A model with measurement noise starts from the like one without."""
        task, drafts = start.shape.task, {start.shape.noise: start}
        for noise in task.noises:
            exact = {_is_shared(n): d for n, d in drafts.items() if n.measurement is None}
            if noise in drafts or (_is_shared(noise) and self._nothing_shared(exact)):
                continue
            best = min(map(self._criterion, drafts.values()))
            drafts[noise] = self._settle(
                exact.get(_is_shared(noise), start).reshaped(noise=noise), best
            )
        self.criteria = {noise.name: self._criterion(draft) for noise, draft in drafts.items()}
        return min(drafts.values(), key=self._criterion)

    def _nothing_shared(self, exact: dict[bool, Draft]) -> bool:
        """Whether a full covariance has come less than halfway from chance to paying its cost."""
        if len(exact) < 2:
            return False
        shape = exact[True].shape
        cost, chance = shape.task.noise_cost(shape.noise), shape.n_series * (shape.n_series - 1) / 2
        return self._criterion(exact[True]) - self._criterion(exact[False]) > (cost - chance) / 2

    def _with_lags(self, best: Draft, *, own: bool = True) -> Draft:
        task, M = best.shape.task, best.shape.size[0]
        # The first rows of a run have no past, so in short runs many lags leave little to fit.
        most = min(most_lags(task), max(map(len, task.runs)) // 4) * self.aims.chooses_lags
        affordable = _MOST_STATES if task.complete else np.cbrt(_MOST_WORK / task.n_rows)
        while (lags := growth.wanted_lags(best, most, self._floor, own)) > best.shape.lags:
            if (lags := min(lags, int(affordable / M))) <= best.shape.lags:
                if best.shape.lags < _ENOUGH_LAGS:
                    self.left_out.append(
                        f"The data ask for more lags than {best.shape.lags}, which would be slow "
                        "at this size. Edges may stand in for them; pass lags to fit more."
                    )
                break
            rival = best
            with self._optional(f"More lags than {best.shape.lags} were"):
                (longer := task.with_lags(lags)).check_priors()
                rival = self._settle(best.reshaped(task=longer), self._criterion(best))
            if self._criterion(rival) >= self._criterion(best):
                break
            best = rival
        return best

    def _with_links(self, draft: Draft, floor: float) -> Draft:
        if not self.aims.same_step or (ordering := find_order(draft, floor)) is None:
            return draft
        with self._optional("Links inside a step were"):
            return self._settle(draft.reshaped(**ordering._asdict()), floor=floor)
        return draft

    def _is_explained(self, plain: Draft, noisy: Draft) -> bool:
        """Whether measurement noise is all that makes the plain fit's shocks look shared.

        It only ever correlates them a little. And if it makes one series the source of many, that
        series' state is posing as a driver.
        """
        hub = noisy.most_targets >= min(noisy.shape.n_series / 3, _HUB)
        other = hub or _is_shared(noisy.shape.noise) or shares_shocks(plain, _FAINT)
        return not (other or self._is_sharing(noisy))

    def _is_sharing(self, draft: Draft) -> bool:
        linked = self.aims.same_step and shares_shocks(draft, self._floor)
        return linked or self._wants_driver(draft)

    def _wants_driver(self, draft: Draft) -> bool:
        shape, h = draft.shape, draft.shape.n_hidden + 1
        if self.aims.hidden is not None:
            return h <= self.aims.hidden
        # Beyond Ledermann's bound, loadings outnumber the covariances that could fix them.
        N = shape.n_series - len(shape.task.aside)
        return h <= min(N, _MOST_HIDDEN) and (N - h) ** 2 >= N + h and growth.shares_a_factor(draft)

    def _with_shared(self, first: Draft, noisy: Draft) -> Draft:
        """Links and drivers come before measurement noise, under which a state can pose as one."""
        task, (best, last) = first.shape.task, self._with_drivers(first)
        # Measurement noise blurs a driver, so one that lost narrowly without it has another chance.
        close = self._criterion(last) - self._criterion(best) < DRIVER_PRICE * task.n_rows * 2
        drafts = [best]
        for noise in task.noises[1:]:
            # Lags may only have stood in for the noise, so they are grown again under it.
            for start in [best, *[last] * (close and last is not best)]:
                drafts.append(self._with_lags(self._settle(start.reshaped(task=task, noise=noise))))
            # That can lose edges at later lags, so noise that wins also starts from them all.
            wins = min(drafts, key=self._criterion).shape.noise is noise
            starts = [best.reshaped(noise=noise)] * (wins and best.shape.lags > task.start.n_lags)
            if self.aims.same_step and not self.aims.hidden and noise.measurement is not None:
                starts += self._from_forest(first, attrs.evolve(best.shape, noise=noise))
            for start in starts:
                drafts.append(self._settle(start, min(map(self._criterion, drafts))))
        if self.aims.hidden is None:
            drafts.append(self._with_fewer_drivers(min(drafts, key=self._criterion)))
        drafts += [noisy] * (not self.aims.hidden and not _is_shared(noisy.shape.noise))
        drafts.sort(key=self._criterion, reverse=True)
        self.criteria = {draft.shape.noise.name: self._criterion(draft) for draft in drafts}
        return best if drafts[-1] is best else self._with_lags(drafts[-1])

    def _from_forest(self, first: Draft, shape: Shape) -> list[Draft]:
        with self._optional("Links inside a step were"):
            if start := growth.with_forest(first, shape, self._floor):
                return [self._fit(start, _FIRST_STEPS)]
        return []

    def _with_fewer_drivers(self, best: Draft) -> Draft:
        """Drivers that were added without measurement noise may only have stood in for it."""
        while best.shape.n_hidden and best.R.any():
            fewer = best.reshaped(n_hidden=best.shape.n_hidden - 1)
            rival = self._settle(fewer, self._criterion(best))
            if self._criterion(rival) >= self._criterion(best):
                break
            best = rival
        return best

    def _with_drivers(self, plain: Draft) -> tuple[Draft, Draft]:
        """The best fit, and the last. Each number of drivers gets its own links."""
        best = last = self._with_lags(self._with_links(plain, self._floor))
        while self._wants_driver(plain):
            fewer = plain
            with self._optional("Hidden drivers were", forced=self.aims.hidden is not None):
                plain = self._with_lags(self._settle(growth.with_driver(last)))
                last = self._with_links(plain, self._floor)
            if plain is fewer:
                break
            if self.aims.hidden is not None or self._criterion(last) < self._criterion(best):
                best = last
            elif not self._may_pay_later(plain, fewer, best):
                break
        return best, last

    def _may_pay_later(self, plain: Draft, fewer: Draft, best: Draft) -> bool:
        """A clique of links can beat too few drivers. Would one more, gaining as much, beat it?"""
        return 2 * self._criterion(plain) - self._criterion(fewer) < self._criterion(best)

    @contextlib.contextmanager
    def _optional(self, what: str, *, forced: bool = False) -> Iterator[None]:
        """What GraphEM tries of its own accord is left out if a plugin cannot take it."""
        try:
            yield
        except (RefusalError, ShapeError) as error:
            if forced:
                raise
            self.left_out.append(f"{what} not tried: {error}")


def _moved(draft: Draft, pruned: Pruned) -> Draft:
    return attrs.evolve(draft, weights=pruned.weights, support=pruned.support, fit=None)


def _is_shared(noise: NoiseModel) -> bool:
    return "full" in (noise.state, noise.measurement)
