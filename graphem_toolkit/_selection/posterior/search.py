"""Fitting the plausible candidates: noise models, lags, links inside a step and hidden drivers."""

import attrs
import numpy as np

from graphem_core._checks import remembered
from graphem_toolkit._selection.lags import most_lags
from graphem_toolkit._selection.posterior import scans
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.fitter import FIRST_STEPS, SETTLED, Fitter
from graphem_toolkit._selection.posterior.ordering import find_forest, find_order, link_gain
from graphem_toolkit._selection.posterior.specification import Specification
from graphem_toolkit._selection.posterior.stepwise import propose_features
from graphem_toolkit._task.noise import NoiseModel

# A score test must promise this much deviance beyond the penalties before a fit is spent on it.
_PROMISING = 6.0
_MOST_HIDDEN = 8
# The score test may see as little as this share of what a driver would gain.
_SEEN = 0.1
# Measurement noise alone leaves a factor worth a tenth of its lead, and a driver most of that lead.
_OF_LEAD = 1 / 3
# Lags are tried up to this many states, and with gaps up to this many multiplications a pass.
_MOST_STATES, _MOST_WORK = 600, 2e9
# Shared measurement noise has no band, so with gaps its passes take this many times as long.
_DENSE_FILTER = 30
# Being held below this many lags deserves a warning.
_ENOUGH_LAGS = 4
# A candidate whose odds against the best would be below e to minus this is not pursued.
_REACH = 3.0


def _shows_driver(candidate: Candidate, lead: float = 0.0) -> bool:
    """Whether a factor of the shocks promises to pay for its loadings, and to make up a `lead`."""
    penalty = candidate.spec.n_series * np.log1p(candidate.spec.task.n_rows / 10)
    return scans.factor_gain(candidate) > max(_PROMISING, _SEEN * penalty, _OF_LEAD * lead)


@attrs.define
class Search(Fitter):
    """A part is only tried where a score test on a fit's shocks asks for it."""

    _found: list[Candidate] = attrs.Factory(list)

    def candidates(self, spec: Specification) -> list[Candidate]:
        """Start from the plainest specification, and return rough fits, the best first."""
        plain = self._with_features(self._record(self.settle(Candidate.first(spec))))
        simple, linked = self._with_each_noise(plain), self._grown(plain)
        like = plain.spec.noise, plain.spec.lags
        short = [each for each in self._found if (each.spec.noise, each.spec.lags) == like]
        worth_of_lags = min(map(self.criterion, [plain, *short])) - self.criterion(linked)
        best, structures = min(simple.values(), key=self.criterion), [linked]
        # A noisy series' state can stand in for a driver, which may be all that the noise gained.
        lead = self.criterion(plain) - self.criterion(best)
        if self.options.hidden or _shows_driver(best) or _shows_driver(plain, lead):
            structures += self._with_drivers(plain, self._shortest(linked))
            if (leader := min(structures, key=self.criterion)).spec.lags > linked.spec.lags:
                structures += self._with_fewer_drivers(leader)
        structures = sorted(filter(self._admits, structures), key=self.standing)
        for noise in list(simple)[1:]:
            with self.optional(f"The noise model {noise.name!r} was"):
                self._with_noise(simple[noise], structures, worth_of_lags)
                # Only noise that counts can blur the order inside a step.
                counts = noise.measurement is not None and self._best_with(noise) <= self._reach()
                if counts and any(each.spec.ordering for each in self._found):
                    self._with_forest(plain, noise, structures[0].spec.lags)
        # Measurement noise that was not modelled can have hidden a further driver.
        if (best := min(self._found, key=self.standing)).spec.n_hidden and best.R.any():
            self._with_drivers(best, best)
        # Shared noise would hide the links that were asked for, so it competes only beside them.
        hiding = [fit for noise, fit in simple.items() if noise.shared and linked.spec.ordering]
        return sorted((each for each in self._found if each not in hiding), key=self.criterion)

    def _admits(self, candidate: Candidate) -> bool:
        return self.options.hidden in (None, candidate.spec.n_hidden)

    def _record(self, candidate: Candidate) -> Candidate:
        self.temperature = self._temperature_for(candidate.spec.task)
        self._found += [candidate] * self._admits(candidate)
        return candidate

    def _best_with(self, noise: NoiseModel) -> float:
        fits = (each for each in self._found if each.spec.noise is noise)
        return min(map(self.standing, fits), default=np.inf)

    def _shortest(self, best: Candidate) -> Candidate:
        """Of the like fits that are about as good as the best, the one with the fewest lags."""
        close = self.criterion(best) + self.temperature
        fits = [best, *(each for each in self._found if each.spec.noise is best.spec.noise)]
        return min(
            (each for each in fits if self.criterion(each) <= close),
            key=lambda each: (each.spec.lags, self.criterion(each)),
        )

    def _reach(self) -> float:
        """The criterion beyond which a candidate would have no weight."""
        found = (
            each for each in self._found if not (self.options.same_step and each.spec.noise.shared)
        )
        ends = (self.standing(each) + _REACH * self.temperature for each in found)
        return min(ends, default=np.inf)

    def _with_features(self, plain: Candidate) -> Candidate:
        """Add the features that the shocks ask for. All candidates then have the same ones."""
        task, most = plain.spec.task, min(self._most_lags(plain), self._affordable_lags(plain))
        # Measurement noise makes a source echo at its next lags, even if they are not fitted.
        echoes = self._most_lags(plain) * any(x.measurement is not None for x in task.noises)
        features = task.term_plugins and propose_features(plain, most, self.floor, echoes)
        if not features:
            return plain
        lags = max(plain.spec.lags, *(lag for each in features for _, lag in each.places))
        with self.optional(f"More lags than {plain.spec.lags} were"):
            task.with_lags(lags).check_priors()
            task = task.with_lags(lags)
        self._found.clear()
        start = plain.respecified(task=task.with_features(features))
        table = start.spec.terms
        return self._record(
            self.settle(start.holding(start.support | table.allowed & table.nonlinear))
        )

    def _with_each_noise(self, plain: Candidate) -> dict[NoiseModel, Candidate]:
        """A model with measurement noise starts from the like one without."""
        fits = {plain.spec.noise: plain}
        for noise in plain.spec.task.noises[1:]:
            exact = {each.shared: fit for each, fit in fits.items() if each.measurement is None}
            if not (noise.shared and self._nothing_shared(exact)):
                with self.optional(f"The noise model {noise.name!r} was"):
                    start = exact.get(noise.shared, plain).respecified(noise=noise)
                    fits[noise] = self._record(self.settle(start, self._reach()))
        return fits

    def _nothing_shared(self, exact: dict[bool, Candidate]) -> bool:
        """Whether a full covariance has come less than halfway from chance to paying its cost."""
        if len(exact) < 2:
            return False
        spec = exact[True].spec
        cost, chance = spec.task.noise_cost(spec.noise), spec.n_series * (spec.n_series - 1) / 2
        return self.criterion(exact[True]) - self.criterion(exact[False]) > (cost - chance) / 2

    def _most_lags(self, candidate: Candidate) -> int:
        # The first rows of a run have no past, so in short runs many lags leave little to fit.
        task = candidate.spec.task
        return min(most_lags(task), max(map(len, task.runs)) // 4) * self.options.chooses_lags

    def _affordable_lags(self, candidate: Candidate) -> int:
        task = candidate.spec.task
        n_rows = sum(map(len, task.runs)) if task.gridded else task.n_rows
        work = _MOST_WORK / (_DENSE_FILTER if candidate.spec.noise.measurement == "full" else 1)
        states = _MOST_STATES if task.complete else np.cbrt(work / n_rows)
        return int(states / (candidate.spec.n_series + task.n_inputs + candidate.spec.n_hidden))

    def _scan(self, fit: Candidate) -> tuple[int, float]:
        return remembered(
            fit.memo, "lags", lambda: scans.scan_lags(fit, self._most_lags(fit), self.floor)
        )

    def _may_count(self, candidate: Candidate, promise: float) -> bool:
        """Whether gaining twice what a score test promises would bring a fit within reach."""
        return self.criterion(candidate) - 2 * promise <= self._reach()

    def _grown(self, candidate: Candidate) -> Candidate:
        """Add links and then lags."""
        seeks_links = self.options.same_step and candidate.spec.ordering is None
        links = link_gain(candidate, self.floor) if seeks_links else 0
        if not self._may_count(candidate, links + self._scan(candidate)[1]):
            return candidate
        if links > _PROMISING / 2:
            with self.optional("Links inside a step were"):
                ordering = find_order(candidate, self.floor)
                # An exact fit with no driver is finished however far it trails, for noisy ones.
                reach = self._reach() if candidate.spec.n_hidden else np.inf
                candidate = self._record(
                    self.settle(candidate.respecified(ordering=ordering), reach, first_steps=0)
                )
        return self._with_lags(candidate)

    def _with_lags(self, best: Candidate) -> Candidate:
        task = best.spec.task
        while True:
            lags, gain = self._scan(best)
            # An exact fit gets its lags however far it trails, since noisy ones start from it.
            hopeless = best.R.any() and not self._may_count(best, gain)
            # Once it has several, yet more must promise as much as another round of selection.
            enough = _PROMISING if best.spec.lags == 1 else SETTLED * self.resolution(task)
            if gain < enough or hopeless:
                return best
            if (lags := min(lags, self._affordable_lags(best))) <= best.spec.lags:
                if best.spec.lags < _ENOUGH_LAGS:
                    self.left_out.append(
                        f"The data ask for more lags than {best.spec.lags}, which would be slow "
                        "at this size. Edges may stand in for them; pass lags to fit more."
                    )
                return best
            longer = best
            with self.optional(f"More lags than {best.spec.lags} were"):
                (task := task.with_lags(lags)).check_priors()
                longer = self._record(
                    self.settle(best.respecified(task=task), self._reach(), first_steps=0)
                )
            if self.criterion(longer) >= self.criterion(best):
                return best
            best = longer

    def _with_drivers(self, unlinked: Candidate, last: Candidate) -> list[Candidate]:
        """Add one driver at a time, each with its own links, for as long as that helps."""
        forced, chain, best = self.options.hidden is not None, [], np.inf
        while self._wants_driver(unlinked):
            fewer, best = last, min(best, self.standing(last))
            with self.optional("Hidden drivers were", forced=forced):
                unlinked = self._record(self.settle(scans.with_driver(last), self._reach()))
                chain.append(last := self._grown(unlinked))
            if last is fewer or not (forced or self.standing(last) < best + self.temperature):
                break
        return chain

    def _with_fewer_drivers(self, best: Candidate) -> list[Candidate]:
        """A fit with drivers may lead only by the lags that it found. So all start from those."""
        fewer = []
        while self.options.hidden is None and best.spec.n_hidden:
            start = best.respecified(n_hidden=best.spec.n_hidden - 1, ordering=None)
            with self.optional("A model with fewer hidden drivers was"):
                fewer.append(self._grown(self._record(self.settle(start))))
            if not fewer or fewer[-1] is best or self.criterion(fewer[-1]) > self._reach():
                break
            best = fewer[-1]
        return fewer

    def _wants_driver(self, candidate: Candidate) -> bool:
        spec, h = candidate.spec, candidate.spec.n_hidden + 1
        if self.options.hidden is not None:
            return h <= self.options.hidden
        N = spec.n_series - len(spec.task.aside)
        identified = h <= min(N / 3, _MOST_HIDDEN)
        return identified and _shows_driver(candidate)

    def _with_noise(
        self, simple: Candidate, structures: list[Candidate], worth_of_lags: float
    ) -> None:
        """Add the noise of a `simple` fit to the best exact fit, and to a close second.

        Lags may only have stood in for the noise, so it is first tried with the fewest. It gets the
        others if it then wins but for what those were worth, or if its own shocks ask for them. If
        it stays far behind, the second fit is spared.
        """
        noise, task = simple.spec.noise, simple.spec.task
        close = self.standing(structures[0]) + _REACH * self.temperature
        for exact in (each for each in structures[:2] if self.standing(each) <= close):
            short = simple
            if exact.spec.n_hidden or exact.spec.ordering:
                start = exact.respecified(task=task, noise=noise)
                short = self._record(self.settle(start, self._reach()))
            wins = self.criterion(short) < self.criterion(exact) + worth_of_lags
            if exact.spec.lags == simple.spec.lags:
                self._grown(short)
            elif wins or self._may_count(short, self._scan(short)[1]):
                self._record(self.settle(exact.respecified(noise=noise), self._reach()))
            if self._best_with(noise) > self._reach() + _REACH * self.temperature:
                return

    def _with_forest(self, plain: Candidate, noise: NoiseModel, lags: int) -> None:
        """Start with no drivers, from a forest of links and their first lags alone.

        It is tried with the fewest lags, and with all `lags` if that comes within reach.
        """
        if self.options.hidden or not (found := find_forest(plain, self.floor)):
            return
        (ordering, links), N = found, plain.spec.n_series
        for task in map(plain.spec.task.with_lags, sorted({plain.spec.lags, lags})):
            spec = attrs.evolve(plain.spec, task=task, noise=noise, ordering=ordering)
            support = spec.terms.required.copy()
            support[:N, :2, :N] |= links[:, None]
            start = attrs.evolve(Candidate.first(spec), support=support & spec.terms.allowed)
            fit = self._record(self.settle(self.fit(start, FIRST_STEPS), self._reach()))
            if self.standing(fit) > self._reach():
                return
