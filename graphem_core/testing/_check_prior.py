"""The check of a prior."""

import numbers
from collections.abc import Iterator
from typing import NamedTuple

import hypothesis
import numpy as np
from hypothesis import strategies as st

from graphem_core._checks import Array, check_number
from graphem_core._errors import InputError
from graphem_core._prior import Prior, by_gradient, name_of
from graphem_core._registry import resolve
from graphem_core.testing._check_slopes import check_gradient, check_tangent
from graphem_core.testing._harness import for_all, generators, load_cvxpy, minimum, pickled, require
from graphem_core.testing._mstep_problems import matrices

_SHAPES = [(2, 2), (1, 1), (3, 3), (2, 4), (3, 6)]
_LARGE = [(2, 6), (3, 15), (8, 8), (13, 13), (10, 30)]
# A solver's step is the inverse of a curvature, which grows with the number of rows.
_SMALL_STEPS = (1e-4, 1e-6)
_ROUNDING = 1e-9


class Case(NamedTuple):
    """The arguments of one prox, and a second matrix to compare with."""

    matrix: Array
    step: float
    other: Array
    tol: float

    @property
    def error(self) -> float:
        """How far each entry of a prox may be off."""
        return self.tol * max(1.0, np.abs(self.matrix).max(), np.abs(self.other).max())


def check_prior(
    prior: object,
    shape: tuple[int, int] | None = None,
    *,
    tol: float = _ROUNDING,
    max_examples: int = 50,
) -> None:
    """Check a prior, or its registered name with parameters, such as ``"laplace:weight=2"``.

    Its prox must minimise its own objective and leave its input alone, each capability that it
    declares must be true, and it must pickle. A gradient must be that of the value.

    Parameters
    ----------
    prior : Prior, an object with its methods, or str
    shape : (int, int), optional
        The only shape that the prior suits. By default square and rectangular matrices are tried.
    tol : float
        What each entry of an iterative prox may be off by, as a share of the largest entry or of 1.
    max_examples : int
        The number of small matrices. A few large ones are tried as well.
    """
    checked: Prior = pickled(resolve("prior", prior))
    check_number("tol", tol)
    shapes, large = ([each for each in some if _suits(checked, each)] for some in (_SHAPES, _LARGE))
    shapes, large = ([shape], []) if shape else (shapes, large) if shapes else (large, [])
    if not shapes:
        raise InputError(f"{name_of(checked)} suits none of the shapes {_SHAPES}; pass shape.")
    checked.check_shape(shapes[0])
    cases = st.sampled_from(shapes).flatmap(lambda each: _cases(each, tol))

    for some, count in [(cases, max_examples), *((_cases(each, tol), 3) for each in large)]:
        for_all(st.tuples(some, generators), lambda drawn: _check(checked, *drawn), count)
    if checked.exact_zeros and checked.has_prox:
        _check_zeros(checked, shapes)
    if checked._defines("scaled") and not checked.is_constraint:
        _check_strength(checked, shapes)
    if checked.has_cvxpy_form and checked.has_prox:
        for_all(cases, lambda case: _check_cvxpy_form(checked, case), max_examples // 3 + 1)


def _suits(prior: Prior, shape: tuple[int, int]) -> bool:
    try:
        prior.check_shape(shape)
    except ValueError:  # which `fit` also takes for a refusal
        return False
    return True


def _cases(shape: tuple[int, int], tol: float) -> st.SearchStrategy[Case]:
    steps = st.sampled_from([1.0, 0.3, 3.0, 0.05, 20.0, 1e-3])
    return st.builds(Case, matrices(shape), steps, matrices(shape), st.just(tol)).map(_noted)


def _noted(case: Case) -> Case:
    hypothesis.note(f"step = {case.step}, matrix =\n{case.matrix}")
    return case


def _check(prior: Prior, case: Case, rng: np.random.Generator) -> None:
    _value(prior, case.matrix)
    if by_gradient(prior):
        check_gradient(prior, case.matrix, rng)
    if not prior.has_prox:
        if not by_gradient(prior):
            _check_prox(check_tangent(prior, case.matrix, rng), case, rng)
        return
    _check_prox(prior, case, rng)
    for step in _SMALL_STEPS:
        _check_minimum(prior, case._replace(step=step), rng)
    if prior.is_constraint:
        value = _value(prior, case.matrix)
        require(value in (0, np.inf), f"is_constraint is true, but value gives {value}.")
    if (form := prior.entrywise()) is not None:
        require(_agree(prior, form, case), "entrywise() is not the same function as the prior.")
    if not (prior.convex or by_gradient(prior)) or prior.majorize(case.matrix.copy()) is not prior:
        _check_majoriser(prior, case, rng)
    if prior._defines("scaled"):
        require(_agree(prior, prior.scaled(1.0), case), "scaled(1) is not the same prior.")
        _check_prox(prior.scaled(2.0), case, rng)


def _value(prior: Prior, matrix: Array) -> float:
    given = matrix.copy()
    value = prior.value(given)
    require(np.array_equal(given, matrix), "value modifies its input; work on a copy.")
    require(
        isinstance(value, numbers.Real) and value > -np.inf,
        f"value gives {value!r}; return a number, or infinity outside a constraint.",
    )
    return float(value)


def _prox(prior: Prior, matrix: Array, step: float) -> Array:
    given = matrix.copy()
    moved = prior.prox(given, step)
    require(np.array_equal(given, matrix), "prox modifies its input; work on a copy.")
    require(
        isinstance(moved, np.ndarray) and moved.shape == matrix.shape and np.isfinite(moved).all(),
        f"prox must return a finite {matrix.shape} array, and gives {moved!r}.",
    )
    return moved


def _objective(prior: Prior, case: Case, point: Array) -> float:
    return case.step * _value(prior, point) + 0.5 * float(np.sum((point - case.matrix) ** 2))


def _at_most(left: float, right: float, slack: float = 0.0) -> bool:
    return left <= right + slack + _ROUNDING * (abs(right) + 1e-3)


def _agree(prior: Prior, twin: Prior, case: Case) -> bool:
    points = [_prox(each, case.matrix, case.step) for each in (prior, twin)]
    values = [[_value(each, at) for at in (case.matrix, points[0])] for each in (prior, twin)]
    close = np.allclose(points[0], points[1], rtol=0, atol=2 * case.error)
    return close and np.allclose(values[0], values[1], rtol=_ROUNDING, atol=1e-12)


def _check_prox(prior: Prior, case: Case, rng: np.random.Generator) -> None:
    point = _check_minimum(prior, case, rng)
    if prior.convex:
        _check_convex(prior, case, point)


def _check_minimum(prior: Prior, case: Case, rng: np.random.Generator) -> Array:
    point = _prox(prior, case.matrix, case.step)
    best = _objective(prior, case, point)
    require(
        np.isfinite(best),
        f"value is infinite at prox's own answer\n{point}\nIf that is only rounding, "
        "let value allow for it, as in norm <= bound * (1 + 1e-12).",
    )
    # What the allowed error can cost. It shrinks with the step, as the cost of a fault does.
    slack = 2 * case.error * float(np.sum(np.abs(point - case.matrix) + case.error))
    for blurred in (point + case.error * np.where(point < 0, -1, 1), point * (1 - case.tol)):
        if np.isfinite(cost := _value(prior, blurred) - _value(prior, point)):
            slack += 2 * case.step * abs(cost)
    for rival in _rivals(prior, case, point, rng):
        lower = _objective(prior, case, rival)
        if best > lower * (1 + np.sign(lower) * _ROUNDING) + slack:
            raise AssertionError(
                "prox does not minimise step * value(X) + 0.5 * ||X - matrix||^2. With "
                f"step = {case.step:g} that is {best:.12g} at its answer\n{point}\n"
                f"but {lower:.12g} at\n{rival}\nIf prox is iterative, pass its accuracy as tol."
            )
    return point


def _rivals(prior: Prior, case: Case, point: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Points near and far. Those that come from the prox lie within a constraint."""
    reach = np.abs(case.matrix).max() + np.abs(point).max()
    targets = [case.matrix, np.zeros_like(point), _prox(prior, case.other, case.step)]
    targets += [_prox(prior, case.matrix, case.step * factor) for factor in (0.5, 2)]
    for size in (0.3, 0.01):
        nudge = size * reach * rng.normal(size=point.shape)
        targets += [_prox(prior, case.matrix + nudge, case.step), point + nudge]
    alone = np.arange(point.size).reshape(point.shape) == rng.integers(point.size)
    targets += [np.where(alone, target, point) for target in targets[:2]]
    for target in targets:
        for share in (
            (1, 0.1, 1e-3) if case.step >= 1e-3 else (1, *case.step * np.logspace(-1, 2, 4))
        ):
            yield point + share * (target - point)


def _check_convex(prior: Prior, case: Case, point: Array) -> None:
    advice = "If the prior is not convex, make convex false and define majorize."
    second = _prox(prior, case.other, case.step)
    moved, apart = point - second, case.matrix - case.other
    slack = 6 * case.error * float(np.sum(np.abs(apart) + np.abs(moved) + case.error))
    require(
        _at_most(float(np.vdot(moved, moved)), float(np.vdot(moved, apart)), slack),
        f"convex is true, but prox is not firmly non-expansive. {advice}",
    )
    for a, b in [(point, second), (case.matrix, case.other), (case.matrix, 0 * point)]:
        require(
            _at_most(_value(prior, (a + b) / 2), (_value(prior, a) + _value(prior, b)) / 2),
            f"convex is true, but value lies above one of its chords. {advice}",
        )


def _check_majoriser(prior: Prior, case: Case, rng: np.random.Generator) -> None:
    anchor = case.matrix
    if np.isinf(_value(prior, anchor)):
        anchor = _prox(prior, anchor, case.step)
    above = prior.majorize(anchor.copy())
    require(
        isinstance(above, Prior) and above.convex,
        "majorize must return a convex Prior; a prior that is not convex has to define it.",
    )
    constant = _value(prior, anchor) - _value(above, anchor)
    require(np.isfinite(constant), "majorize gives a prior that is infinite at the matrix itself.")
    for rival in _rivals(prior, case._replace(matrix=case.other), anchor, rng):
        require(
            _at_most(_value(prior, rival) - constant, _value(above, rival)),
            "majorize gives a prior that, shifted to touch this one at the matrix, falls below "
            "it elsewhere, so the loss could rise.",
        )
    try:
        _check_prox(above, case, rng)
    except AssertionError as error:
        raise AssertionError(f"In the prior that majorize returns, {error}") from error


def _probes(shapes: list[tuple[int, int]]) -> Iterator[Array]:
    rng = np.random.default_rng(0)
    sizes = np.repeat(10.0 ** np.arange(-6, 4), 3)
    return (size * rng.normal(size=shape) for shape in shapes for size in sizes)


def _check_strength(prior: Prior, shapes: list[tuple[int, int]]) -> None:
    stronger = prior.scaled(4.0)
    values = [(_value(prior, probe), _value(stronger, probe)) for probe in _probes(shapes)]
    charged = [(own, more) for own, more in values if 0 < own < np.inf]
    require(
        not charged or any(more > 1.01 * own for own, more in charged),
        "scaled(4) is no stronger than the prior itself, so selection could not tune it.",
    )


def _check_zeros(prior: Prior, shapes: list[tuple[int, int]]) -> None:
    require(
        any((_prox(prior, probe, 1.0) == 0).any() for probe in _probes(shapes)),
        "exact_zeros is true, but prox never sets an entry to zero.",
    )


def _check_cvxpy_form(prior: Prior, case: Case) -> None:
    cp = load_cvxpy()
    X = cp.Variable(case.matrix.shape)
    penalty, constraints = prior.cvxpy_form(X)
    theirs = minimum(case.step * penalty + cp.sum_squares(X - case.matrix) / 2, constraints)
    ours = _objective(prior, case, _prox(prior, case.matrix, case.step))
    require(
        abs(ours - theirs) <= max(1e-6, 100 * case.tol) * (abs(theirs) + 1),
        f"cvxpy_form disagrees with value and prox: the prox's objective is {ours:.9g} by them "
        f"and {theirs:.9g} by cvxpy.",
    )
