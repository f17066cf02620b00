"""The check of an E-step."""

from collections.abc import Sequence

import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array, check_number
from graphem_core._estep import one_by_one, own_states
from graphem_core._model import StateSpaceModel
from graphem_core._registry import resolve
from graphem_core._sequences import as_sequences
from graphem_core._statistics import EStep, Statistics, total
from graphem_core.testing import _dense
from graphem_core.testing._accuracy import TOLERANCE, Expected, require_close, sized_states
from graphem_core.testing._estep_problems import EStepProblem, estep_problems
from graphem_core.testing._harness import for_all, pickled, require

_DENSE = "the dense Gaussian gives"


def check_estep(
    estep: EStep | str,
    *,
    problems: st.SearchStrategy[EStepProblem] | None = None,
    tol: float = TOLERANCE,
    max_examples: int = 100,
) -> None:
    """Check an E-step, or its registered name, against conditioning the dense joint Gaussian.

    Every statistic, and any `states`, must agree on each problem that the E-step does not refuse.
    Those of an approximate E-step need only be moments of the right shapes, which add up over the
    sequences.

    Parameters
    ----------
    estep : EStep or str
    problems : hypothesis strategy, default ``estep_problems()``
        It draws a model and a list of (K, n_obs) sequences.
    tol : float
        The error allowed, relative to each quantity's size. An ill-conditioned problem adds as much
        as the exact answer moves when the problem's numbers change by 1e-13 of themselves.
    max_examples : int
        The number of problems.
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
                require(
                    isinstance(found, Statistics), f"Got a {type(found).__name__}, not Statistics."
                )
                if method.approximate:
                    _require_plausible(method, found, model, sequences)
                else:
                    require_exact(found, model, sequences, tol)
                if type(method).states is not EStep.states:
                    _check_states(method, *next(iter(one_by_one(model, sequences, None))), tol)

    for_all(estep_problems() if problems is None else problems, check, max_examples)
    require(taken, "The E-step refused every problem; pass problems that it takes.")


def require_exact(
    found: Statistics, model: StateSpaceModel, sequences: list[Array], tol: float = TOLERANCE
) -> None:
    """Compare statistics with those of the dense Gaussian."""
    require_close(found, _exact, model, sequences, tol, _DENSE)


def _exact(model: StateSpaceModel, sequences: Sequence[Array]) -> Expected:
    return _sized(total(_dense.statistics(model, y) for y in sequences), model)


def _require_plausible(
    method: EStep, found: Statistics, model: StateSpaceModel, sequences: list[Array]
) -> None:
    def apart(model: StateSpaceModel, sequences: Sequence[Array]) -> Expected:
        alone = one_by_one(model, list(sequences), None)
        return _sized(total(method.statistics(own, [y]) for own, y in alone), model)

    exact = _exact(model, sequences)
    counts = {name: exact[name] for name in ("n_steps", "n_observed")}
    require_close(found, lambda *_: counts, model, sequences, 0, "the data have")
    require_close(found, lambda *_: exact, model, sequences, np.finfo(float).max, _DENSE)
    require_close(found, apart, model, sequences, 1e-6, "the sequences one by one add up to")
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

    def exact(model: StateSpaceModel, sequences: Sequence[Array]) -> Expected:
        return sized_states(model, _dense.states(model, sequences[0]), "means", "variances")

    if not method.approximate:
        try:
            require_close(found, exact, model, [y], tol, _DENSE)
        except AssertionError as error:
            raise AssertionError(f"In what states gives, {error}") from None


def _sized(exact: Statistics, model: StateSpaceModel) -> Expected:
    """Each statistic with its size: entry by entry, so that no series' units hide another."""
    Q, H = model.transition_covariance, model.observation
    # A moment can be exactly zero, and then a small share of the state noise sets the size.
    floor = 1e-3 * exact.n_steps * np.diag(Q)
    now = np.sqrt(np.diag(exact.psi) + floor)
    past = np.sqrt(np.diag(exact.phi) + np.tile(floor, model.n_lags))
    # Where states stay vague, H P H' cancels, and nothing can undo the rounding of P itself.
    seen = (H**2 @ (floor + 1e-6 * np.diag(exact.psi))).reshape(-1, model.n_obs).mean(0)
    noise = np.sqrt(np.diag(exact.omega) + seen)
    sizes: dict[str, Array | float] = {
        "n_steps": 1.0,
        "n_observed": 1.0,
        "log_likelihood": abs(exact.log_likelihood) + float(exact.n_observed.sum()) + 1,
        "psi": np.outer(now, now),
        "delta": np.outer(now, past),
        "phi": np.outer(past, past),
        "omega": np.outer(noise, noise),
    }
    return {name: (getattr(exact, name), size) for name, size in sizes.items()}
