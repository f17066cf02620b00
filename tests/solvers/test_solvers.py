"""The built-in solvers."""

import itertools
import sys

import attrs
import cvxpy as cp
import numpy as np
import pytest

from graphem_core import (
    ConvergenceWarning,
    InputError,
    MStepProblem,
    PluginError,
    StateSpaceModel,
    create,
    e_step,
    feasible,
    fit,
    m_step,
    simulate,
)
from graphem_core.testing import check_solver
from graphem_core.testing._check_solver import check_on
from graphem_core.testing._mstep_problems import PRIORS, make_problem
from graphem_priors import (
    BlockLaplace,
    EnergyBound,
    Gaussian,
    Laplace,
    NuclearNorm,
    Range,
    SpectralBound,
    Support,
)
from graphem_solvers import ADMM, ActiveSet, MonotoneSkew, _active_set

GENERAL = ["auto", "admm", "ms"]


class Bare:
    """Shows only the value and the prox of a prior."""

    def __init__(self, prior):
        self.value, self.prox = prior.value, prior.prox


@pytest.fixture(scope="module")
def step():
    """A model with two lags and a full Q, and its statistics."""
    rng = np.random.default_rng(0)
    model = StateSpaceModel(
        transition=rng.normal(0, 0.25, (3, 6)),
        transition_covariance=0.5 + np.diag([0.5, 1, 0.2]),
        observation_covariance=0.1 * np.eye(3),
    )
    return model, e_step(model, simulate(model, 200, rng)[1])


@pytest.mark.parametrize("name", [*GENERAL, "active-set", "closed-form"])
def test_passes_the_kit(name):
    check_solver(name)


def test_the_reference_passes_the_kit():
    check_solver("cvxpy", max_examples=20)


@pytest.mark.parametrize("name", GENERAL)
def test_takes_all_nine_priors_at_once(name):
    check_on(create("solver", name), make_problem(PRIORS, np.random.default_rng(0)))


@pytest.mark.parametrize("name", [*GENERAL, "active-set", "closed-form", "cvxpy"])
@pytest.mark.parametrize("weight", [0, 30])
def test_a_gaussian_prior_gives_the_solution_of_the_normal_equations(step, name, weight):
    model, stats = step
    precision = np.linalg.inv(model.transition_covariance)
    hessian = np.kron(precision, stats.phi) + weight * np.eye(18)
    expected = np.linalg.solve(hessian, (precision @ stats.delta).ravel()).reshape(3, 6)
    found = m_step(model, stats, [Gaussian(weight)] if weight else [], name)
    np.testing.assert_allclose(found.transition, expected, atol=1e-6)


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("dress", [lambda prior: prior, Bare], ids=["built-in", "bare"])
def test_zeros_and_constraints_hold_at_once_in_any_order(step, name, dress):
    priors = [Laplace(15), SpectralBound(0.45), Range(-0.2, 0.3)]
    reference = m_step(*step, priors, "cvxpy").transition
    assert np.linalg.norm(reference, 2) == pytest.approx(0.45, abs=1e-6)
    assert 0 < np.sum(np.abs(reference) < 1e-6) < 18
    for order in itertools.permutations(priors):
        A = m_step(*step, [dress(prior) for prior in order], name).transition
        np.testing.assert_array_equal(A == 0, np.abs(reference) < 1e-6)
        assert np.linalg.norm(A, 2) <= 0.45 + 1e-9
        assert -0.2 - 1e-9 <= A.min() <= A.max() <= 0.3 + 1e-9


@pytest.mark.parametrize("name", GENERAL)
def test_a_fixed_entry_survives_a_norm_bound(step, name):
    fixed = np.eye(3, 6, dtype=bool)
    priors = [Range(np.where(fixed, 0.3, -1), np.where(fixed, 0.3, 1)), EnergyBound(0.6)]
    A = m_step(*step, [*priors, Laplace(10)], name).transition
    assert (A[fixed] == 0.3).all()
    assert np.linalg.norm(A) == pytest.approx(0.6, abs=1e-7)
    assert np.linalg.norm(A) <= 0.6 + 1e-9


@pytest.mark.parametrize("name", GENERAL)
def test_two_bare_constraints_may_fix_the_same_entry(step, name):
    fixed = np.eye(3, 6, dtype=bool)
    priors = [Range(np.where(fixed, 0.3, -wide), np.where(fixed, 0.3, wide)) for wide in (1, 2)]
    expected = m_step(*step, [*priors, Laplace(10)], "active-set").transition
    found = m_step(*step, [Bare(prior) for prior in (*priors, Laplace(10))], name).transition
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("solver", [ADMM(), MonotoneSkew()])
def test_an_answer_that_cannot_be_finished_is_not_called_converged(solver, monkeypatch):
    monkeypatch.setattr("graphem_core._solver.make_feasible", lambda *_: None)
    assert not solver.solve(make_problem(["energy"], np.random.default_rng(0))).converged


@pytest.mark.parametrize("name", GENERAL)
def test_a_bound_of_zero_gives_zero(step, name):
    assert not m_step(*step, [SpectralBound(0), Laplace(1)], name).transition.any()


@pytest.mark.parametrize("name", [*GENERAL, "active-set", "closed-form"])
def test_statistics_that_say_nothing_give_a_finite_answer(step, name):
    model, stats = step
    empty = attrs.evolve(stats, delta=0 * stats.delta, phi=0 * stats.phi)
    assert np.isfinite(m_step(model, empty, [], name).transition).all()
    assert np.abs(m_step(model, empty, Gaussian(1), name).transition).max() < 1e-8


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("weight", [2, 60])
def test_the_direct_method_meets_the_optimality_conditions_at_size(full, weight, monkeypatch):
    """Large enough for conjugate gradients, with both preconditioners, and for batches of rows."""
    monkeypatch.setattr(_active_set, "_BATCH_FLOATS", 2000)
    monkeypatch.setattr(_active_set, "ADMM", None)
    rng = np.random.default_rng(0)
    past = rng.normal(size=(400, 30))
    now = past @ rng.normal(0, 0.15, (30, 30)) + rng.normal(size=(400, 30))
    precision, delta, phi = np.eye(30) + 0.05 * full, now.T @ past, past.T @ past
    problem = MStepProblem(
        precision=precision, delta=delta, phi=phi, priors=[Laplace(weight)], start=0 * phi, tol=1e-8
    )
    A = ActiveSet().solve(problem).transition
    gradient = precision @ (A @ phi - delta)
    assert np.count_nonzero(A) > _active_set._DENSE
    np.testing.assert_allclose(gradient[A != 0], -weight * np.sign(A[A != 0]), atol=1e-5)
    assert np.abs(gradient[A == 0]).max() <= weight + 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_admm_does_not_stall_where_only_a_weak_penalty_breaks_the_ties(seed):
    rng = np.random.default_rng(seed)
    past, now = rng.normal(size=(2, 10)), 2 * rng.normal(size=(2, 5))
    problem = MStepProblem(
        precision=np.eye(5) + 0.3,
        delta=now.T @ past,
        phi=past.T @ past,
        priors=[SpectralBound(0.55), Laplace(0.05 * rng.random((5, 10)))],
        start=np.zeros((5, 10)),
        tol=1e-8,
    )
    assert ADMM(max_iter=10_000).solve(problem).converged


@pytest.mark.parametrize("solver", [ADMM(), MonotoneSkew()])
def test_a_warm_start_saves_iterations(solver):
    problem = make_problem(["laplace", "spectral"], np.random.default_rng(2))
    cold = solver.solve(problem)
    warm = solver.solve(attrs.evolve(problem, start=cold.transition, state=cold.state))
    assert warm.n_iter < cold.n_iter / 2


@pytest.mark.parametrize("solver", [ADMM(max_iter=2), MonotoneSkew(max_iter=2)])
def test_an_unfinished_solve_says_so_and_still_meets_the_constraints(step, solver):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        result = m_step(*step, [SpectralBound(0.3), Laplace(5)], solver)
    assert not result.converged
    assert np.linalg.norm(result.transition, 2) <= 0.3 + 1e-9


@pytest.mark.parametrize("name", [*GENERAL, "cvxpy"])
@pytest.mark.parametrize(
    ("priors", "culprits"),
    [
        ([Range(0.1, 1), Laplace(1), Support(np.eye(3, 6))], "Range and Support"),
        ([Range(0.5, 1), Range(-1, 0)], "Range and Range"),
        ([SpectralBound(0.5), EnergyBound(9), Range(0.2, 1)], "SpectralBound and Range"),
    ],
)
def test_constraints_that_contradict_each_other_are_named(step, name, priors, culprits):
    with pytest.raises(InputError, match=f"contradict each other.* satisfies {culprits} at once"):
        m_step(*step, priors, name)


def test_a_plain_contradiction_is_found_without_spending_every_reflection():
    calls, ball = [], EnergyBound(0.5)

    class Counted:
        value = ball.value

        def prox(self, matrix, step):
            calls.append(step)
            return ball.prox(matrix, step)

    with pytest.raises(InputError, match="contradict each other"):
        feasible(np.ones((3, 3)), [Counted(), Range(0.2, 1)])
    assert len(calls) < 2000


def test_a_contradiction_is_found_through_value_and_prox_alone(step):
    with pytest.raises(InputError, match="contradict each other"):
        fit(step[0], np.ones((5, 3)), [Bare(EnergyBound(0.5)), Bare(Range(0.2, 1))])


@pytest.mark.parametrize(
    ("name", "prior", "able"),
    [
        ("closed-form", Laplace(1), "active-set, admm, auto, cvxpy, ms"),
        ("closed-form", Gaussian(np.ones((3, 6))), "active-set, admm, auto, cvxpy, ms"),
        ("active-set", NuclearNorm(1), "admm, auto, cvxpy, ms"),
        ("cvxpy", Bare(Laplace(1)), "admm, auto, ms"),
    ],
)
def test_a_refusal_names_both_and_the_solvers_that_can(step, name, prior, able, monkeypatch):
    monkeypatch.setenv("GRAPHEM_NO_PLUGINS", "1")
    message = f"'{name}' cannot take the prior {type(prior).__name__}: .* that can: {able}.$"
    with pytest.raises(InputError, match=message):
        m_step(*step, prior, name)


def test_the_reference_names_its_extra_when_cvxpy_is_missing(step, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(PluginError, match="needs cvxpy, which is in the extra 'reference'"):
        m_step(*step, solver="cvxpy")


@pytest.mark.parametrize("room", [1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_fixed_entries_fit_beside_a_spectral_bound_with_little_room(step, room, seed):
    rng = np.random.default_rng(seed)
    fixed, values = rng.random((3, 6)) < 0.6, rng.normal(size=(3, 6))
    X = cp.Variable((3, 6))
    least = cp.Problem(cp.Minimize(cp.sigma_max(X)), [X[fixed] == values[fixed]]).solve("CLARABEL")
    held = Range(np.where(fixed, values, -np.inf), np.where(fixed, values, np.inf))
    A = m_step(*step, [held, SpectralBound(least * (1 + room))]).transition
    np.testing.assert_array_equal(A[fixed], values[fixed])
    assert np.linalg.norm(A, 2) <= least * (1 + room) * (1 + 1e-9)
    with pytest.raises(InputError, match="contradict each other"):
        feasible(values, [held, SpectralBound(least * (1 - room))])


@pytest.mark.parametrize(
    "priors",
    [
        [Laplace(15)],
        [Laplace(1e5)],
        [Laplace(15), SpectralBound(0.45)],
        [Range(0, 1)],
        [BlockLaplace(30, np.arange(18).reshape(3, 6) // 2)],
    ],
)
def test_the_reference_lists_the_same_edges_as_the_default(step, priors):
    found, expected = (m_step(*step, priors, name).transition for name in ("cvxpy", "auto"))
    assert not expected.all()
    np.testing.assert_array_equal(found != 0, expected != 0)
