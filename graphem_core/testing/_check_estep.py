"""The check of an E-step."""

import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array, check_number
from graphem_core._estep import one_by_one, own_states
from graphem_core._model import StateSpaceModel
from graphem_core._registry import resolve
from graphem_core._sequences import as_sequences
from graphem_core._statistics import EStep, Statistics, total
from graphem_core.testing import _dense
from graphem_core.testing._estep_problems import EStepProblem, estep_problems
from graphem_core.testing._harness import for_all, pickled, require

_TOLERANCE = 1e-8


def check_estep(
    estep: EStep | str,
    *,
    problems: st.SearchStrategy[EStepProblem] | None = None,
    tol: float = _TOLERANCE,
    max_examples: int = 100,
) -> None:
    """Check an E-step, or its registered name, against conditioning the dense joint Gaussian.

    Every statistic, and any `states`, must agree to `tol` of its own size, on each of the
    `problems` (by default ``estep_problems()``) that the E-step does not refuse. Those of an
    approximate E-step need only be moments of the right shapes, which add up over the sequences.
    """
    method: EStep = pickled(resolve("estep", estep))
    check_number("tol", tol)
    taken = []

    def check(problem: EStepProblem) -> None:
        model, sequences = problem[0], as_sequences(*problem)
        if not method.refusal(model, sequences):
            taken.append(True)
            with np.errstate(all="ignore"):  # as in the EM loop
                found = method.statistics(model, sequences)
                alone = list(one_by_one(model, sequences, None))
                if method.approximate:
                    apart = total(method.statistics(own, [y]) for own, y in alone)
                    _require_plausible(found, apart, model, sequences)
                else:
                    require_exact(found, model, sequences, tol)
                if type(method).states is not EStep.states:
                    _check_states(method, *alone[0], tol)

    for_all(estep_problems() if problems is None else problems, check, max_examples)
    require(taken, "The E-step refused every problem; pass problems that it takes.")


def require_exact(
    found: Statistics, model: StateSpaceModel, sequences: list[Array], tol: float = _TOLERANCE
) -> None:
    """Compare statistics with those of the dense Gaussian."""
    exact = total(_dense.statistics(model, y) for y in sequences)
    _compare(found, exact, _sizes(exact, model), tol, "the dense Gaussian gives")


def _require_plausible(
    found: Statistics, apart: Statistics, model: StateSpaceModel, sequences: list[Array]
) -> None:
    exact = total(_dense.statistics(model, y) for y in sequences)
    sizes = _sizes(exact, model)
    counts = {name: sizes[name] for name in ("n_steps", "n_observed")}
    _compare(found, exact, counts, 0, "the data have")
    _compare(found, exact, sizes, np.finfo(float).max, "the dense Gaussian gives")
    _compare(found, apart, _sizes(apart, model), 1e-6, "the sequences one by one add up to")
    joint = np.block([[found.psi, found.delta], [found.delta.T, found.phi]])
    for name, moment in [("[[psi, delta], [delta', phi]]", joint), ("omega", found.omega)]:
        values = np.linalg.eigvalsh(moment)
        require(values[0] >= -1e-8 * max(values[-1], 1), f"{name} is not positive semidefinite.")


def _check_states(method: EStep, model: StateSpaceModel, y: Array, tol: float) -> None:
    if (found := own_states(method, model, y)) is None:
        return
    require(
        np.isfinite(found.means).all() and (found.variances >= 0).all(),
        "states must give finite means, and variances that are not negative.",
    )
    if not method.approximate:
        states = _dense.posterior(model, y).states
        means, variances = states[..., 0], np.sum(states[..., 1:] ** 2, axis=2)
        size = variances + np.diag(model.transition_covariance)
        require(
            (np.abs(found.means - means) <= tol * (np.sqrt(size) + np.abs(means))).all()
            and (np.abs(found.variances - variances) <= tol * size).all(),
            f"states gives the means\n{found.means}\nand variances\n{found.variances}\n"
            f"but the dense Gaussian gives\n{means}\nand\n{variances}",
        )


def _compare(
    found: Statistics, exact: Statistics, sizes: dict[str, Array | float], tol: float, source: str
) -> None:
    require(isinstance(found, Statistics), f"Got a {type(found).__name__}, not Statistics.")
    for name, size in sizes.items():
        got, expected = getattr(found, name), getattr(exact, name)
        require(
            np.shape(got) == np.shape(expected),
            f"{name} has shape {np.shape(got)}, not {np.shape(expected)}.",
        )
        error = np.max(np.abs(got - expected) / size)
        require(
            error <= tol,
            f"{name} is off by {error:.1e} of its size. It is\n{got}\nand {source}\n{expected}",
        )


def _sizes(exact: Statistics, model: StateSpaceModel) -> dict[str, Array | float]:
    """What each error is relative to: entry by entry, so that no series' units hide another."""
    Q, H = model.transition_covariance, model.observation
    # A moment can be exactly zero, and then a small share of the state noise sets the size.
    floor = 1e-3 * exact.n_steps * np.diag(Q)
    now = np.sqrt(np.diag(exact.psi) + floor)
    past = np.sqrt(np.diag(exact.phi) + np.tile(floor, model.n_lags))
    # Where states stay vague, H P H' cancels, and nothing can undo the rounding of P itself.
    seen = (H**2 @ (floor + 1e-6 * np.diag(exact.psi))).reshape(-1, model.n_obs).mean(0)
    noise = np.sqrt(np.diag(exact.omega) + seen)
    return {
        "n_steps": 1.0,
        "n_observed": 1.0,
        "log_likelihood": abs(exact.log_likelihood) + float(exact.n_observed.sum()) + 1,
        "psi": np.outer(now, now),
        "delta": np.outer(now, past),
        "phi": np.outer(past, past),
        "omega": np.outer(noise, noise),
    }
