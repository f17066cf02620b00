"""The interface of a prior, and the algebra of priors that solvers and selection rely on."""

import abc
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from graphem_core._checks import Array, as_floats, check_number
from graphem_core._errors import InputError


class Prior(abc.ABC):
    """A penalty or a constraint on the (N, N * p) transition matrix.

    It needs `value`, and one of `prox`, `gradient` and `majorize`. The rest declare capabilities.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        other_way = cls.gradient is not Prior.gradient or cls.majorize is not Prior.majorize
        if other_way and cls.prox is Prior.prox:
            cls.prox = _no_prox  # type: ignore[method-assign]

    @abc.abstractmethod
    def value(self, matrix: Array) -> float:
        """The penalty at this matrix. A constraint gives 0 inside its set and infinity outside.

        Parameters
        ----------
        matrix : (N, N * p)
            A transition, as [target, source] with lag 1 first. It must not be modified.
        """

    @abc.abstractmethod
    def prox(self, matrix: Array, step: float) -> Array:
        """The X that minimises ``step * value(X) + 0.5 * ||X - matrix||^2``.

        Parameters
        ----------
        matrix : (N, N * p)
            The point to stay near. It must not be modified.
        step : float
            The weight of the penalty against the distance.
        """

    def gradient(self, matrix: Array) -> Array:
        """The gradient of `value`, which a smooth prior may give in place of `prox`.

        Parameters
        ----------
        matrix : (N, N * p)
        """
        raise NotImplementedError(f"{name_of(self)} has no gradient.")

    @property
    def has_prox(self) -> bool:
        """Whether `prox` is defined."""
        return self._defines("prox")

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) not in (getattr(Prior, method), _no_prox)

    @property
    def convex(self) -> bool:
        """Whether `value` is convex. If it is not, define `majorize` or `gradient`."""
        return True

    @property
    def is_constraint(self) -> bool:
        """Whether `value` is only ever 0 or infinity, so that there is no weight to tune."""
        return False

    @property
    def exact_zeros(self) -> bool:
        """Whether `prox` sets entries to exactly zero, and so selects edges."""
        return False

    def check_shape(self, shape: tuple[int, ...]) -> None:  # noqa: B027
        """Raise an InputError if the prior does not suit a matrix of this shape.

        Parameters
        ----------
        shape : tuple of int
            That of the transition, (N, N * p).
        """

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        """The penalty as a cvxpy expression of the variable, and a list of cvxpy constraints.

        Parameters
        ----------
        variable : cvxpy.Variable of shape (N, N * p)
        """
        raise NotImplementedError(f"{name_of(self)} has no cvxpy_form.")

    @property
    def has_cvxpy_form(self) -> bool:
        """Whether `cvxpy_form` is defined."""
        return self._defines("cvxpy_form")

    def majorize(self, matrix: Array) -> "Prior":
        """A convex prior that, up to a constant, touches this one at `matrix` and lies above it.

        Parameters
        ----------
        matrix : (N, N * p)
            The current transition.
        """
        return self

    def entrywise(self) -> "Entrywise | None":
        """The same function as an `Entrywise`, which the direct solvers take; or None."""
        return None

    def scaled(self, factor: float) -> "Prior":
        """The same prior, `factor` times as strong. Selection tunes a penalty through this.

        Parameters
        ----------
        factor : float
            Zero or more.
        """
        return _Scaled(self, check_number("factor", factor))


def _no_prox(self: Prior, matrix: Array, step: float) -> Array:
    raise NotImplementedError(f"{name_of(self)} has no prox.")


def by_gradient(prior: Prior) -> bool:
    """Whether the M-step follows this prior's gradient, for want of anything a solver can take."""
    usable = prior._defines("majorize") or (prior.has_prox and prior.convex)
    return not usable and prior._defines("gradient")


@attrs.frozen(eq=False, kw_only=True)
class Entrywise(Prior):
    """The sum of ``l1 * abs(A) + l2 / 2 * A**2`` over the entries, for ``lower <= A <= upper``.

    This is what `Prior.entrywise` returns.

    Parameters
    ----------
    l1, l2 : float or (N, N * p)
        The weights, zero or more.
    lower, upper : float or (N, N * p)
        The bounds, which may be infinite.
    """

    l1: Array | float = 0.0
    l2: Array | float = 0.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def __attrs_post_init__(self) -> None:
        for name, least in [("l1", 0), ("l2", 0), ("lower", -np.inf), ("upper", -np.inf)]:
            value = getattr(self, name)
            if not isinstance(value, float):
                value = as_floats(f"{name} of Entrywise", value)
                object.__setattr__(self, name, value if value.ndim else float(value))
            if not (lowest := value if isinstance(value, float) else value.min()) >= least:
                wanted = "zero or more" if least == 0 else "a number or a matrix"
                raise InputError(f"{name} of Entrywise holds {lowest:g}; pass {wanted}.")

    @staticmethod
    def merge(priors: Sequence[Prior]) -> "tuple[Entrywise | None, list[Prior]]":
        """Fold the entrywise priors into one. Return it, if there are any, and the other priors.

        Parameters
        ----------
        priors : sequence of Prior
        """
        merged, others = None, []
        for prior in priors:
            if (form := prior.entrywise()) is None:
                others.append(prior)
            elif merged is None:
                merged = form
            else:
                merged = Entrywise(
                    l1=merged.l1 + form.l1,
                    l2=merged.l2 + form.l2,
                    lower=np.maximum(merged.lower, form.lower),
                    upper=np.minimum(merged.upper, form.upper),
                )
        return merged, others

    def value(self, matrix: Array) -> float:
        if (matrix < self.lower).any() or (matrix > self.upper).any():
            return np.inf
        size = np.abs(matrix)
        return float(np.vdot(size, self.l1 + 0.5 * self.l2 * size))

    def prox(self, matrix: Array, step: float) -> Array:
        threshold = step * self.l1
        shrunk = matrix - np.minimum(np.maximum(matrix, -threshold), threshold)
        shrunk = shrunk / (1 + step * self.l2)
        return np.asarray(np.minimum(np.maximum(shrunk, self.lower), self.upper))

    @property
    def is_constraint(self) -> bool:
        return not (np.any(self.l1) or np.any(self.l2))

    @property
    def exact_zeros(self) -> bool:
        kinked = np.greater(self.l1, 0) & (self.lower <= 0) & (self.upper >= 0)
        return bool(kinked.any() or not np.all(self.lower) or not np.all(self.upper))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for name, field in attrs.asdict(self, recurse=False).items():
            if any(
                n not in (1, m) for n, m in zip(np.shape(field)[::-1], shape[::-1], strict=False)
            ):
                raise InputError(
                    f"{name} of Entrywise has shape {np.shape(field)} but transition has shape "
                    f"{shape}; pass a number or a {shape} matrix."
                )

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        l1, l2, lower, upper = (
            np.broadcast_to(field, variable.shape) for field in attrs.astuple(self, recurse=False)
        )
        penalty = cp.sum(cp.multiply(l1, cp.abs(variable)) + cp.multiply(l2 / 2, variable**2))
        below, above = np.isfinite(lower), np.isfinite(upper)
        constraints = [variable[below] >= lower[below]] if below.any() else []
        return penalty, constraints + ([variable[above] <= upper[above]] if above.any() else [])

    def entrywise(self) -> "Entrywise":
        return self

    def scaled(self, factor: float) -> "Entrywise":
        check_number("factor", factor)
        return attrs.evolve(self, l1=factor * self.l1, l2=factor * self.l2)


def total_value(priors: Sequence[Prior], matrix: Array) -> float:
    """The sum of the priors' values."""
    return float(sum(prior.value(matrix) for prior in priors))


@attrs.frozen
class _Scaled(Prior):
    """A multiple of any prior, with its capabilities."""

    prior: Prior
    factor: float

    def value(self, matrix: Array) -> float:
        value = self.prior.value(matrix)
        return value if np.isinf(value) else self.factor * value

    def prox(self, matrix: Array, step: float) -> Array:
        return self.prior.prox(matrix, self.factor * step)

    def gradient(self, matrix: Array) -> Array:
        return self.factor * self.prior.gradient(matrix)

    def _defines(self, method: str) -> bool:
        return self.prior._defines(method)

    @property
    def convex(self) -> bool:
        return self.prior.convex

    @property
    def is_constraint(self) -> bool:
        return self.prior.is_constraint

    @property
    def exact_zeros(self) -> bool:
        return self.prior.exact_zeros

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self.prior.check_shape(shape)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        penalty, constraints = self.prior.cvxpy_form(variable)
        return self.factor * penalty, constraints

    @property
    def has_cvxpy_form(self) -> bool:
        return self.prior.has_cvxpy_form

    def majorize(self, matrix: Array) -> Prior:
        above = self.prior.majorize(matrix)
        return self if above is self.prior else above.scaled(self.factor)

    def entrywise(self) -> Entrywise | None:
        form = self.prior.entrywise()
        return None if form is None else form.scaled(self.factor)


@attrs.frozen(repr=False)
class DuckPrior(Prior):
    """Makes a `Prior` of an object with no base class, with whatever capabilities it declares."""

    wrapped: Any

    def _defines(self, method: str) -> bool:
        return callable(getattr(self.wrapped, method, None))

    def _method(self, name: str) -> Any:
        return getattr(self.wrapped if self._defines(name) else super(), name)

    def _flag(self, name: str) -> bool:
        flag = getattr(self.wrapped, name, getattr(super(), name))
        return bool(flag() if callable(flag) else flag)

    def value(self, matrix: Array) -> float:
        return float(self.wrapped.value(matrix))

    def prox(self, matrix: Array, step: float) -> Array:
        return np.asarray(self.wrapped.prox(matrix, step))

    def gradient(self, matrix: Array) -> Array:
        return np.asarray(self._method("gradient")(matrix))

    @property
    def convex(self) -> bool:
        return self._flag("convex")

    @property
    def is_constraint(self) -> bool:
        return self._flag("is_constraint")

    @property
    def exact_zeros(self) -> bool:
        return self._flag("exact_zeros")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self._method("check_shape")(shape)

    def cvxpy_form(self, variable: Any) -> tuple[Any, list[Any]]:
        penalty, constraints = self._method("cvxpy_form")(variable)
        return penalty, constraints

    def majorize(self, matrix: Array) -> Prior:
        return self._adopt(self._method("majorize")(matrix))

    def entrywise(self) -> Entrywise | None:
        form: Entrywise | None = self._method("entrywise")()
        return form

    def scaled(self, factor: float) -> Prior:
        return self._adopt(self._method("scaled")(factor))

    def _adopt(self, other: Any) -> Prior:
        if other is self.wrapped:
            return self
        return other if isinstance(other, Prior) else DuckPrior(other)

    def __repr__(self) -> str:
        return repr(self.wrapped)


def name_of(prior: Prior) -> str:
    """What to call a prior in a message."""
    if isinstance(prior, _Scaled):
        return name_of(prior.prior)
    return type(prior.wrapped if isinstance(prior, DuckPrior) else prior).__name__
