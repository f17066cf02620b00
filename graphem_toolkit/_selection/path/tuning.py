"""Which penalty the path tunes, and which priors its fits get."""

from typing import Any, Self

import attrs
import numpy as np

from graphem_core import InputError, Prior, create
from graphem_core._checks import Array
from graphem_priors import Range
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.task import Task

# As its step vanishes, a prox becomes the projection on the prior's domain.
_NO_STEP = 1e-100
# Deviances tie if they differ by less than one idle parameter costs on held-out data.
_TIE = 2.0


@attrs.frozen(eq=False, kw_only=True)
class Tuning:
    """How a penalty is tuned.

    Attributes
    ----------
    penalty : Prior or None
        None is the adaptive lasso.
    domain : list of Prior
        The constraint that is part of the penalty, if there is one. It outlasts the refit.
    weight : float or None
        The factor on the penalty, if that is not to be chosen.
    criterion : "bic" or "cv"
    refits : bool
        Whether the edges that the penalty keeps are fitted again without it.
    ridged, cuts_folds : bool
        Whether the fits get the task's weak prior, and whether a fold cuts runs in two in place
        of leaving a gap. Only a plugin's refusal changes these.
    """

    penalty: Prior | None
    domain: list[Prior]
    weight: float | None
    criterion: str
    refits: bool
    ridged: bool = True
    cuts_folds: bool = False

    @classmethod
    def of(cls, task: Task, settings: Settings) -> Self | None:
        """Read the settings. None says that there is no penalty beside the task's priors."""
        word = settings.penalty if isinstance(settings.penalty, str) else None
        has_penalty = not all(prior.is_constraint for prior in task.priors)
        if settings.penalty is None or (word == "auto" and has_penalty):
            if settings.weight is not None:
                raise InputError(
                    "weight is given, but no penalty is being tuned: those in priors carry their "
                    "own weights. Remove weight, or pass the penalty as penalty."
                )
            return None
        penalty = None if word in ("auto", "adaptive") else _as_penalty(settings.penalty, task)
        selects = penalty is None or penalty.exact_zeros
        if settings.criterion == "bic" and not selects:
            raise InputError(
                "criterion is 'bic', which counts edges, but penalty does not declare exact_zeros; "
                "use criterion='cv'."
            )
        return cls(
            penalty=penalty,
            domain=[] if penalty is None else _domain(penalty, task.units),
            weight=None if settings.weight is None else float(settings.weight),
            criterion="cv" if settings.criterion == "cv" or not selects else "bic",
            refits=selects and bool(settings.refit),
        )

    def best(self, criteria: Array) -> int:
        """The point of the path to take, of those from the strongest weight down.

        Held-out likelihood is flat around its top. If sparse weights are to stay shrunk, the
        weakest weight that ties with the best shrinks them least.
        """
        sparse = self.penalty is None or self.penalty.exact_zeros
        if self.criterion == "cv" and sparse and not self.refits:
            return int(np.flatnonzero(criteria <= criteria.min() + _TIE)[-1])
        return int(criteria.argmin())

    def path_priors(self, task: Task, penalty: Prior) -> list[Prior]:
        """Those of a point on the path. The user's own penalty gets no weak prior beside it."""
        return [*task.priors, *[task.ridge] * (self.ridged and self.penalty is None), penalty]

    def refit_priors(self, task: Task) -> list[Prior]:
        """Those of a refit."""
        return [*task.priors, *[task.ridge] * self.ridged, *self.domain]


def _as_penalty(choice: Any, task: Task) -> Prior:
    try:
        penalty: Prior = create("prior", choice)
    except InputError:
        if isinstance(choice, str) or hasattr(type(choice), "value"):
            raise
        raise InputError(
            f"penalty is {choice!r}; pass 'auto', 'adaptive', None, or one prior, such as "
            "Laplace(1) or 'laplace:weight=1'."
        ) from None
    if penalty.is_constraint:
        raise InputError("penalty is a constraint, with no weight to tune; pass it in priors.")
    attrs.evolve(task, priors=[*task.priors, penalty]).check_priors()
    return penalty


def _domain(penalty: Prior, units: Array) -> list[Prior]:
    """The set on which a penalty is finite, as a constraint; or nothing, if that is everywhere."""
    if (form := penalty.entrywise()) is not None:
        bounded = np.isfinite(form.lower).any() or np.isfinite(form.upper).any()
        lower, upper = (np.broadcast_to(side, units.shape) for side in (form.lower, form.upper))
        return [Range(lower, upper)] if bounded else []
    # Any smaller convex set lies in a half-space, which one of two opposite far points is not in.
    far = 1e6 * np.random.default_rng(0).normal(size=units.shape) / units
    with np.errstate(all="ignore"):
        everywhere = np.isfinite(penalty.value(far)) and np.isfinite(penalty.value(-far))
    return [] if everywhere else [PenaltyDomain(penalty)]


@attrs.frozen
class PenaltyDomain(Prior):
    """Zero wherever a penalty is finite."""

    penalty: Prior

    def value(self, matrix: Array) -> float:
        return 0.0 if np.isfinite(self.penalty.value(matrix)) else np.inf

    def prox(self, matrix: Array, step: float) -> Array:
        prior = self.penalty if self.penalty.has_prox else self.penalty.majorize(matrix)
        return prior.prox(matrix, _NO_STEP)

    @property
    def is_constraint(self) -> bool:
        return True

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        expression, constraints = self.penalty.cvxpy_form(variable)
        return 0.0, [*constraints, *getattr(expression, "domain", [])]

    @property
    def has_cvxpy_form(self) -> bool:
        return self.penalty.has_cvxpy_form
