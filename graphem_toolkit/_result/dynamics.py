"""A fit's equations, run forward. Responses, effects, shares, scenarios and explanations use them.

Each of those asks how the nodes depart from the course that they would have taken, if some are
pushed or held. In a linear system the departure is the same on every course. With curves or
products it is followed beside many simulated `Histories`, under the same shocks, as in the
generalised impulse response of Koop, Pesaran and Potter (1996).

Intervals are by the delta method: each independent error of the fit is carried along as one more
path. It crosses a nonlinear term by that term's mean slope over the histories. The error of the
series' means counts too, as it moves the histories along the term.
"""

import collections
import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from scipy import sparse

from graphem_core import NumericalError
from graphem_core._checks import Array, Mask, blas_threads, require_memory
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.nonlinear import NonlinearPart
from graphem_toolkit._result.shocks import Push, Shocks, through
from graphem_toolkit._result.system import System, matrix_root, with_suspected_noise
from graphem_toolkit._selection.whittle import WEIGHT, Indices

# The mean of the most paths errs by 1.6 % of their spread. A large model, or a long horizon, gets
# as few as it takes for an array of histories to stay within 40 MB.
_MOST_PATHS, _FEWEST_PATHS, _ROOM = 4000, 400, 5e6
# A history is typical once its start has faded by e^-3, which is allowed at most so many steps.
_FADING, _LONGEST_START = 3, 200
# The step of a numerical slope, in the units of `System`.
_STEP = 1e-3


class Histories(NamedTuple):
    """S simulated courses. The `readings` start `n_lags` steps before the others."""

    readings: Array  # (n_lags + steps, S, N), on the fitted scale
    shocks: Array  # (steps, M, S)
    levels: Array  # (steps, M, S)


class Hold(NamedTuple):
    """H nodes, the push that moves each, and their departures at each step, (steps, H, 1 or S).

    To push a node by just what keeps it at a value is the same as to cut the edges into it.
    """

    nodes: list[int]
    pushes: list[Push]
    departures: Array


class Departure(NamedTuple):
    """Of the M nodes' levels at one step, on the fitted scale."""

    paths: Array  # (M, B)
    deviations: Array  # (M,): the standard errors of the `mean`

    @property
    def mean(self) -> Array:
        """(M,). Over the paths."""
        return np.asarray(self.paths.mean(1))


@attrs.frozen(eq=False, slots=False)
class Dynamics:
    """A system, with all else that moves it.

    Attributes
    ----------
    shocks : Shocks
    curves : list of rows of terms
        Those that are no straight lines. They act on readings, whose means are the `centre`.
    noise : (N, N)
        The covariance of the measurement noise in those readings.
    offsets : (1, M), or (K, M) for a known model that varies with time
        What is added to the equations beside the terms, such as the level of a context.
    summed : (M,)
        How many times each node was differenced. Its level is its sum, so many times over.
    heeds : (M, M)
        ``[target, source]``: the pairs over which a departure passes.
    most_paths : int
        For a simulation.
    """

    shocks: Shocks
    curves: list[Any]
    centre: Array
    noise: Array
    offsets: Array
    summed: Indices
    heeds: Mask
    most_paths: int

    @classmethod
    def of(cls, fitted: Fitted, *, differenced: bool = False, rough: bool = False) -> Self:
        """Those of any fit; if its graph changes over time, those of the latest graph.

        `differenced` says that it was given the changes of every series. A `rough` simulation is
        quick, and good enough for a picture.
        """
        if fitted.contexts and len(fitted.contexts.changes):
            fitted = fitted.in_context(time=fitted.contexts.span[-1])
        system, model, N = System.of(fitted), fitted.model, len(fitted.names)
        M, part = len(system.Q), NonlinearPart.of(fitted)
        offsets = np.atleast_2d(fitted.inputs.own_offset(model))  # these have passed the links
        unlinking = (np.eye(M) - system.weights[:, 0])[:, system.states]
        return cls(
            shocks=Shocks(system),
            curves=part.terms if part else [],
            centre=fitted.centre,
            noise=np.zeros((N, N)) if fitted.known else model.observation_covariance,
            offsets=offsets / system.unit[system.states] @ unlinking.T,
            summed=np.pad(times_summed(fitted, differenced), (0, M - N)),
            heeds=np.ones((M, M), bool),
            most_paths=_FEWEST_PATHS if rough else _MOST_PATHS,
        )

    @property
    def system(self) -> System:
        """The linear terms."""
        return self.shocks.system

    @property
    def n_lags(self) -> int:
        """The longest lag of any term."""
        return int(self.system.weights.shape[1]) - 1

    @functools.cached_property
    def spreading(self) -> Any:
        """``(I - B)^-1``, by which the links B inside a step pass a push on."""
        return sparse.csr_array(through(self.system.weights[:, 0] * self.heeds))

    @functools.cached_property
    def lagged(self) -> dict[int, Any]:
        """The weights at each lag from 1 that has any."""
        weights = self.system.weights
        lags = 1 + np.flatnonzero(weights[:, 1:].any((0, 2)))
        return {lag: sparse.csr_array(weights[:, lag] * self.heeds) for lag in lags.tolist()}

    @functools.cached_property
    def versions(self) -> list["Dynamics"]:
        """What an interval must cover: these equations, and those under any suspected noise."""
        if self.system.suspected is None:
            return [self]
        return [self, attrs.evolve(self, shocks=Shocks(*with_suspected_noise(self.system)))]

    def direct_from(self, source: int) -> Self:
        """The same, if each node felt only the departures of the source and its own."""
        heeds = np.eye(len(self.heeds), dtype=bool)
        heeds[:, source] = True
        return attrs.evolve(self, heeds=heeds)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The setting for any run. Its overflow is left for `check` to find."""
        with blas_threads(len(self.heeds) * len(self.lagged)), np.errstate(all="ignore"):
            yield

    def check(self, *arrays: Array) -> None:
        """Refuse numbers that have left the range of floating point."""
        if not all(np.isfinite(array).all() for array in arrays):
            raise NumericalError(
                f"The responses overflow, as the spectral radius is {self.system.radius:.3g}; use "
                "fewer steps, or fit with stable=True."
            )

    def n_paths(self, n_steps: int) -> int:
        """How many histories of this length to simulate."""
        size = len(self.heeds) * (self.n_lags + n_steps)
        n_paths = int(np.clip(_ROOM / size, _FEWEST_PATHS, self.most_paths))
        require_memory(5 * size * n_paths, f"A simulation of {n_steps:,} steps")
        return n_paths

    def typical_histories(self, n_steps: int) -> Histories | None:
        """Seeded courses that have forgotten their start. A linear system needs none."""
        if not self.curves:
            return None
        fading = _FADING / max(1 - self.system.radius, _FADING / _LONGEST_START)
        first = int(fading) + 2 * self.n_lags
        past = np.zeros((self.n_lags, len(self.heeds), self.n_paths(first + n_steps)))
        found = self.simulate(past, first + n_steps, np.random.default_rng(0))
        return Histories(*(part[first:] for part in found))

    def simulate(
        self,
        past: Array,
        n_steps: int,
        rng: np.random.Generator,
        readings: Array | None = None,
        inputs: Array | None = None,
    ) -> Histories:
        """Go on from the nodes' last values, (n_lags, M, S), under Gaussian shocks.

        `readings` are those of the same steps, (n_lags, N), with NaN where there is none. `inputs`
        are the departures of the inputs ahead from their means; by default they are drawn.
        """
        system, (L, M, S), N = self.system, past.shape, len(self.centre)
        unit, paths = system.unit, Paths(self, S, past[::-1])
        noise = rng.standard_normal((L + n_steps, S, N)) @ matrix_root(self.noise).T
        seen, levels = self.centre + noise, np.empty((n_steps, M, S))
        seen[:L] += past[:, :N].mT * unit[:N]
        if readings is not None:
            seen[:L] = np.where(np.isnan(readings[:, None]), seen[:L], readings[:, None])
        shocks = matrix_root(system.Q) @ rng.standard_normal((n_steps, M, S))
        if readings is None:  # mirrored paths steady a mean, but a scenario needs a variance too
            shocks[..., : S // 2] = -shocks[..., -(S // 2) :]
        if inputs is not None:
            places = slice(N, N + inputs.shape[1])
            shocks[:, places] = (inputs / unit[places])[..., None]
        for k in range(n_steps):
            push = shocks[k] + self.offsets[-1, :, None]
            for row in self.curves:
                push[row.target] += row.curve.of(seen[L + k - row.lag]) / unit[row.target]
            seen[L + k] += paths.advance(push)[:N].T * unit[:N]
            levels[k] = paths.levels
            self.check(seen[L + k])
        return Histories(seen, shocks, levels)

    def follow(
        self,
        n_steps: int,
        pushes: Iterable[Push] = (),
        around: Histories | None = None,
        hold: Hold | None = None,
    ) -> Iterator[Departure]:
        """Yield the departure at each step, after the `pushes` of the first steps or under a hold.

        The first push, or the hold's, decides whether errors are followed. If any term is no
        straight line, the paths are those of the histories.
        """
        unit, (M, _) = self.system.unit, self.heeds.shape
        paths, errors = Paths(self, 1), None
        pushes = itertools.chain(pushes, itertools.repeat(Push(np.zeros((M, 1)))))
        for k, push in zip(range(n_steps), pushes, strict=False):
            if k == 0 and (first := (hold.pushes[0] if hold else push).error) is not None:
                n_coefficients = sum(len(row.curve.coefficients) for row in self.curves)
                errors = Paths(self, first.shape[1] + n_coefficients + M * bool(self.curves))
            error = np.zeros((M, errors.width if errors else 0))
            size = push.size
            if self.curves:
                assert around is not None
                size = size + self._bend(around.readings[k : k + self.n_lags], paths, errors, error)
            paths.advance(size)
            pushed = [] if push.error is None else [push.error]
            if hold:
                impact = self.spreading @ np.hstack([each.size for each in hold.pushes])
                undoing = np.linalg.inv(impact[hold.nodes])
                wanted = hold.departures[k] / unit[hold.nodes, None]
                amounts = undoing @ (wanted - paths.levels[hold.nodes])
                paths.shift(impact @ amounts)
                pairs = zip(hold.pushes, amounts.mean(1), strict=True)
                pushed += [each.error * amount for each, amount in pairs if each.error is not None]
            if errors:
                for part in [*pushed, self._by_weights(paths)]:
                    error[:, : part.shape[1]] += part
                errors.advance(error)
                if hold:
                    errors.shift(-impact @ (undoing @ errors.levels[hold.nodes]))
            spread = np.sqrt(np.vecdot(*[errors.levels] * 2)) if errors else np.zeros(M)
            yield Departure(unit[:, None] * paths.levels, unit * spread)

    def last(self, *arguments: Any, **options: Any) -> Departure:
        """The last step of `follow`."""
        return collections.deque(self.follow(*arguments, **options), 1)[0]

    def _by_weights(self, paths: "Paths") -> Array:
        """What the errors of the weights add to the equations at the paths' last step."""
        free, past = self.shocks.errors.parameters, np.zeros((self.n_lags + 1, len(self.heeds)))
        past[: len(paths.past)] = [x.mean(1) for x in paths.past]
        return self.shocks.moved((free.kind == WEIGHT) * past[free.lag, free.column])

    @functools.cached_property
    def _mean_errors(self) -> Array:
        """A root of the covariance of the nodes' means over the fitted rows."""
        system = self.system
        gain = np.linalg.pinv(np.eye(len(system.Q)) - system.weights.sum(1))
        return np.asarray(gain @ matrix_root(system.Q / system.n_rows))

    def _bend(self, readings: Array, paths: "Paths", errors: "Paths | None", error: Array) -> Array:
        """How much more the nonlinear terms push than in the histories. Add to `error` too.

        The errors of their coefficients, and then those of the means, are its last columns.
        """
        unit, means = self.system.unit, error.shape[1] - len(self.heeds)
        end = means
        push = np.zeros((len(unit), readings.shape[1]))
        for row in self.curves:
            curve, target, sources = row.curve, row.target, list(row.curve.feature.sources)
            own = slice(end - len(curve.coefficients), end)
            end = own.start
            if row.lag > len(paths.past):
                continue
            felt = unit[sources] * self.heeds[target, sources]
            if not (departure := paths.past[row.lag - 1][sources].T * felt).any():
                continue
            self.check(departure)
            usual = readings[-row.lag][:, sources]
            both = np.array([usual, usual + departure])
            features = curve.feature.at(np.concatenate(both)).reshape(2, len(usual), -1)
            values = features @ curve.coefficients / unit[target]
            push[target] += values[1] - values[0]
            if errors:
                change = np.mean(features[1] - features[0], 0) / unit[target]
                error[target, own] += change @ matrix_root(curve.covariance)
                for j, step in zip(sources, np.diag(_STEP * unit[sources]), strict=True):
                    further = curve(*np.moveaxis(both + step, -1, 0)) / unit[target]
                    before, slope = np.mean(further - values, 1) / _STEP
                    error[target] += slope * errors.past[row.lag - 1][j]
                    error[target, means:] += (slope - before) * self._mean_errors[j]
        return push


class Paths:
    """The M nodes on a number of paths, in the units of `System`. The `past` is latest first."""

    def __init__(self, dynamics: Dynamics, width: int, past: Iterable[Array] = ()) -> None:
        self.dynamics, self.width = dynamics, width
        self.past = collections.deque(past, dynamics.n_lags + 1)
        # The last values, their running sums, and the running sums of those.
        self._sums: Sequence[Array] = [np.zeros((1, 1))] * (1 + dynamics.summed.max())

    def advance(self, push: Array) -> Array:
        """Take a step of the linear terms, with this added to the equations. Return the values."""
        for lag, weights in self.dynamics.lagged.items():
            if lag <= len(self.past):
                push = push + weights @ self.past[lag - 1]
        self.past.appendleft(self.dynamics.spreading @ push)
        self._sums = list(itertools.accumulate([self.past[0], *self._sums[1:]]))
        return self.past[0]

    def switch(self, dynamics: Dynamics) -> None:
        """Go on under the equations of another context, which has units of its own."""
        if dynamics is not self.dynamics:
            ratios = (self.dynamics.system.unit / dynamics.system.unit)[:, None]
            self.past = collections.deque((x * ratios for x in self.past), self.past.maxlen)
            self.dynamics, self._sums = dynamics, [part * ratios for part in self._sums]

    def shift(self, change: Array) -> None:
        """Add to the values of the last step."""
        self._sums = [part + change for part in self._sums]
        self.past[0] = self._sums[0]

    @property
    def levels(self) -> Array:
        """The values of the last step, with the changes of a differenced series added up."""
        if len(self._sums) == 1:
            return self._sums[0]
        return np.asarray(np.choose(self.dynamics.summed[:, None], self._sums))


def covering(estimates: Sequence[Any]) -> tuple[Array, Array, Array]:
    """The first of several means, each with the ends of its interval, and the outermost ends."""
    means, lowers, uppers = np.swapaxes(estimates, 0, 1)
    return means[0], lowers.min(0), uppers.max(0)


def times_summed(fitted: Fitted, differenced: bool) -> Indices:
    """How many times each series was differenced."""
    done = fitted.adjustments
    found: Mask | bool = done.differencing.series if done else False
    return np.asarray(np.full(len(fitted.names), int(differenced)) + found)
