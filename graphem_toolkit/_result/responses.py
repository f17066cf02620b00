"""What a shock to one series does to all of them, step by step, from the result alone.

Where the data do not say which of some series moves first inside a step, the shocked one does.
This is the generalised response of Pesaran and Shin (1998): what is to be expected after a surprise
in that series. It does not depend on the order of the columns. Intervals are by the delta method.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from graphem_core import InputError, NumericalError
from graphem_core._checks import Array, Mask, blas_threads, check_count, is_diagonal, require_memory
from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._common.words import listed, some
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import check_level, interval
from graphem_toolkit._result.system import System, errors
from graphem_toolkit._selection.whittle import SHOCK, WEIGHT, Indices


def impulse_responses(
    fitted: Fitted,
    n_steps: int = 10,
    level: float = 0.9,
    shocks: Any = None,
    *,
    differenced: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """A row for each shock, response and step from 0, with its `mean`, `lower` and `upper`.

    `shocks` is a name or a list of names; None is all. `differenced` says that the model was given
    the changes of every series. The table's ``attrs["notes"]`` says how to read it.
    """
    n_steps, level = check_count("n_steps", n_steps, 0), check_level(level)
    chosen, N = _positions(shocks, fitted.names), len(fitted.names)
    shape = (len(chosen), N, n_steps + 1)
    require_memory(8 * len(chosen) * N * shape[2], f"A table of responses to n_steps={n_steps:,}")
    means, spreads = np.empty((2, *shape))
    with blas_threads(fitted.model.transition.shape[1]), np.errstate(all="ignore"):
        tracer = _Tracer(System.of(fitted), _summed(fitted, differenced))
        for i, node in enumerate(chosen):
            progress("Following shocks", i, len(chosen))
            for k, (mean, spread) in zip(range(shape[2]), tracer.follow(node), strict=False):
                means[i, :, k], spreads[i, :, k] = mean, spread
    means[:, fitted.aside] = spreads[:, fitted.aside] = 0
    if not np.isfinite(means + spreads).all():
        raise NumericalError(
            f"The responses overflow, as the spectral radius is {tracer.system.radius:.3g}; use "
            "fewer steps, or fit with stable=True."
        )
    names = pd.Index(fitted.names, tupleize_cols=False)
    shock, response, step = np.indices(shape).reshape(3, -1)
    parts = interval(means, spreads, level)._asdict()
    table = pd.DataFrame(
        {"shock": names[chosen][shock], "response": names[response], "step": step}
        | {key: part.ravel() + 0.0 for key, part in parts.items()}
    )
    table.attrs["notes"] = response_notes(fitted, differenced=differenced)
    return table


def response_notes(fitted: Fitted, *, differenced: bool = False, units: bool = True) -> list[str]:
    """What a shock is, what was assumed inside a step, and the `units` of the responses."""
    undirected, names = fitted.terms.undirected, fitted.names
    notes = ["A shock is one standard deviation of the series' own shock, at step 0."]
    if not is_diagonal(fitted.terms.shock_covariance):
        notes.append(
            "The series share their shocks, and the data do not say which moves first. So each "
            "shock comes with what usually moves with it, as if its series moved first: step 0 "
            "shows no cause."
        )
    if undirected.any():
        links = (f"{names[a]} -- {names[b]}" for a, b in np.argwhere(np.triu(undirected)))
        notes.append(
            f"Over a link without direction ({some(links, 3)}) the shocked series is taken to move "
            "first. If the link runs the other way, the shock does not cross it."
        )
    if forms := list(dict.fromkeys(fitted.terms.nonlinear["form"])):
        notes.append(
            f"An edge that is no straight line ({some(forms, 3)}) counts here only with its mean "
            "slope, so a shock may cross it more or less than is shown."
        )
    scales = done.transform.formulas if (done := fitted.adjustments) else ["x"] * len(names)
    groups: dict[str, list[Hashable]] = {}
    for name, scale in zip(names, scales, strict=True):
        groups.setdefault("log" if scale.startswith("log(") else scale, []).append(name)
    words = {"x": "the data's own units", "log": "logarithms, where 0.01 is about 1 %"}
    for scale, members in groups.items() if units else ():
        whose = f" of {listed(members)}" if len(groups) > 1 else ""
        notes.append(f"Responses{whose} are in {words.get(scale, scale)}.")
    if (summed := _summed(fitted, differenced)).any():
        whose = "" if summed.all() else f" of {listed([names[j] for j in np.flatnonzero(summed)])}"
        notes.append(f"The changes{whose} are added up, so responses are those of the level.")
    if fitted.aside:
        notes.append(
            f"The fit set aside {listed([names[j] for j in fitted.aside])}: all is zero there."
        )
    return [*notes, "The intervals take the graph as right: where it has no path, they are zero."]


def _summed(fitted: Fitted, differenced: bool) -> Indices:
    """How many times each series was differenced."""
    done = fitted.adjustments
    found: Mask | bool = done.differencing.series if done else False
    return np.asarray(np.full(len(fitted.names), int(differenced)) + found)


def _positions(shocks: Any, names: list[Hashable]) -> list[int]:
    if shocks is None:
        return list(range(len(names)))
    places = {name: i for i, name in enumerate(names)}
    single = isinstance(shocks, Hashable) and (shocks in places or isinstance(shocks, str))
    wanted = [shocks] if single or not isinstance(shocks, Iterable) else list(shocks)
    unknown = [name for name in wanted if not (isinstance(name, Hashable) and name in places)]
    if unknown or not wanted:
        what = f"names {unknown[0]!r}" if unknown else "is empty"
        raise InputError(f"shocks {what}, but the series are {listed(names)}.")
    return [places[name] for name in dict.fromkeys(wanted)]


class _Tracer:
    """Carries a shock through the system, and beside it each independent error of the fit."""

    def __init__(self, system: System, summed: Indices) -> None:
        self.system, self.summed, self.errors = system, summed, errors(system)
        identity, links = np.eye(len(system.Q)), system.weights[:, 0]
        self.spreading = sparse.csr_array(_through(links))
        self.open = _through(links * system.undirected)
        self.lagged = [sparse.csr_array(A) for A in system.weights.swapaxes(0, 1)[1:]]
        self.targets = sparse.csc_array(identity)[:, self.errors.parameters.row]
        self.sources = sparse.csc_array(identity)[:, self.errors.parameters.column]

    def _moved(self, places: Any, values: Array) -> Array:
        """(M, errors). What each error does, if a parameter moves its node by its value."""
        moved = places.multiply(values).tocsr() @ self.errors.root
        return np.asarray(moved.toarray() if sparse.issparse(moved) else moved)

    def _shock(self, node: int) -> tuple[Array, Array]:
        """The nodes' own shocks to expect, and their errors.

        The surprise in the node is g'q, where g gathers what comes over links without direction.
        """
        system, free, g = self.system, self.errors.parameters, self.open[node]
        size = np.sqrt(g @ system.Q @ g)
        shock = system.Q @ g / size
        # Rows taken alone miss what the shocks share, but know what measurement noise hides.
        apart = system.n_learned and not (self.errors.joint or is_diagonal(system.Q))
        noise = (free.kind == SHOCK) * (system.R.any() or not apart) / size
        by_noise = self._moved(self.targets, noise * g[free.column])
        by_noise += self._moved(self.sources, noise * g[free.row] * (free.row != free.column))
        error = by_noise - np.outer(shock, g @ by_noise) / (2 * size)
        links = (free.kind == WEIGHT) & (free.lag == 0) & system.undirected[free.row, free.column]
        if links.any():
            by_links = (
                system.Q @ self.open.T @ self._moved(self.sources, links * g[free.row] / size)
            )
            error += by_links - np.outer(shock, g @ by_links) / size
        if apart:
            # By Wishart's law the covariance is (Q - shock shock' / 2) / K.
            root = np.linalg.cholesky(system.Q)
            root -= (1 - 0.5**0.5) * np.outer(shock, g @ root) / size
            error = np.hstack([error, root / np.sqrt(system.n_rows)])
        return shock, error

    def follow(self, node: int) -> Iterator[tuple[Array, Array]]:
        """Yield the series' responses and their standard errors, step after step."""
        free, N, (push, error) = self.errors.parameters, len(self.summed), self._shock(node)
        weights, n_errors = free.kind == WEIGHT, self.errors.root.shape[1]
        past, derivatives = np.zeros((len(self.lagged) + 1, len(push))), list[Array]()
        totals = np.zeros((self.summed.max(), N, error.shape[1] + 1))
        while True:
            past = np.vstack([self.spreading @ push, past[:-1]])
            error[:, :n_errors] += self._moved(self.targets, weights * past[free.lag, free.column])
            derivatives = [self.spreading @ error, *derivatives][: len(self.lagged)]
            shown = np.column_stack([past[0], derivatives[0]])[:N]
            for times, total in enumerate(totals):
                total += shown
                shown = np.where(self.summed[:, None] > times, total, shown)
            unit = self.system.unit[:N]
            yield unit * shown[:, 0], unit * np.sqrt(np.einsum("ij,ij->i", *[shown[:, 1:]] * 2))
            push, error = self._pushed(past), self._pushed(derivatives)

    def _pushed(self, past: Iterable[Array]) -> Array:
        return np.asarray(sum(A @ x for A, x in zip(self.lagged, past, strict=False)))


def _through(links: Array) -> Array:
    """``(I - links)^-1`` for links without a cycle, and exactly zero where there is no path."""
    paths = np.isfinite(shortest_path(sparse.csr_array(links != 0), "D"))
    return np.asarray(paths * np.linalg.inv(np.eye(len(links)) - links))
