"""The kit catches broken plugins, and its own reference is exact."""

import math
from fractions import Fraction

import attrs
import numpy as np
import pytest

from graphem_core import (
    Covariance,
    Entrywise,
    EStep,
    InputError,
    MStepResult,
    MStepSolver,
    Prior,
    SparsePrecision,
    StateSpaceModel,
    Update,
    create,
    e_step,
    smooth,
)
from graphem_core.testing import (
    _dense,
    check_estep,
    check_model,
    check_prior,
    check_solver,
    check_update,
    estep_problems,
)
from graphem_priors import EnergyBound, Support
from graphem_solvers import ADMM


class L1(Prior):
    def value(self, matrix):
        return float(np.abs(matrix).sum())

    def prox(self, matrix, step):
        return matrix - np.clip(matrix, -step, step)


class PrintedEnergyProjection(EnergyBound):
    def prox(self, matrix, step):
        return (1 - self.bound / max(np.linalg.norm(matrix), self.bound)) * matrix


class IgnoresItsStep(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, 1.0)


class OffByOnePercent(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, 1.01 * step)


class RescalesInsteadOfProjecting(Prior):
    def value(self, matrix):
        return 0.0 if np.abs(matrix).max() <= 1 else np.inf

    def prox(self, matrix, step):
        return matrix / max(np.abs(matrix).max(), 1)


class StaysOutside(RescalesInsteadOfProjecting):
    def prox(self, matrix, step):
        return np.clip(matrix, -1.001, 1.001)


class Mutates(L1):
    def prox(self, matrix, step):
        matrix -= np.clip(matrix, -step, step)
        return matrix


class SquareOnly(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, step)[:, : len(matrix)]


class ForgetsToSum(L1):
    def value(self, matrix):
        return np.abs(matrix)


class HoldsALambda(L1):
    def __init__(self):
        self.function = lambda: None


class NoConstraint(L1):
    is_constraint = True


class NoZeros(Prior):
    exact_zeros = True

    def value(self, matrix):
        return np.sum(matrix**2) / 2

    def prox(self, matrix, step):
        return matrix / (1 + step)


class WrongCvxpyForm(L1):
    def cvxpy_form(self, variable):
        return Entrywise(l1=1.1).cvxpy_form(variable)


class WrongEntrywise(L1):
    def entrywise(self):
        return Entrywise(l1=2.0)


class WrongScaled(L1):
    def scaled(self, factor):
        return Entrywise(l1=factor + 1)


class FloorsItsStep(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, max(step, 1e-3))


class SkipsSmallSteps(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, step) if step >= 1e-3 else matrix.copy()


class TwoLagsOnly(L1):
    def prox(self, matrix, step):
        return np.where(np.arange(matrix.shape[1]) < 2 * len(matrix), L1().prox(matrix, step), 0)


class SevenSeriesOnly(L1):
    def prox(self, matrix, step):
        return np.vstack([super().prox(matrix[:7], step), matrix[7:]])


class NeverScales(L1):
    def scaled(self, factor):
        return self


class Iterative(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, step) + 1e-8 * np.cos(1e4 * matrix)


class Quartic:
    def value(self, matrix):
        return np.sum(matrix**4)

    def gradient(self, matrix):
        return 4 * matrix**3


class WrongGradient(Quartic):
    def gradient(self, matrix):
        return 3 * matrix**3


class WrongTangent:
    value = L1.value

    def majorize(self, matrix):
        return Entrywise(l1=0.9)


class NotConvex(Prior):
    """min(abs(A), 1), summed."""

    def value(self, matrix):
        return np.minimum(np.abs(matrix), 1).sum()

    def prox(self, matrix, step):
        shrunk = L1().prox(matrix, step)
        return np.where(np.abs(shrunk) + (shrunk - matrix) ** 2 / (2 * step) < 1, shrunk, matrix)


class NoMajoriser(NotConvex):
    convex = False


class Capped(NoMajoriser):
    def majorize(self, matrix):
        return Entrywise(l1=1.0 * (np.abs(matrix) < 1))


class BadMajoriser(NoMajoriser):
    def majorize(self, matrix):
        return Entrywise(l1=1.0)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (PrintedEnergyProjection(1.0), "prox does not minimise|value is infinite at prox"),
        (IgnoresItsStep(), "prox does not minimise"),
        (OffByOnePercent(), "prox does not minimise"),
        (RescalesInsteadOfProjecting(), "prox does not minimise|not firmly non-expansive"),
        (StaysOutside(), "value is infinite at prox"),
        (Mutates(), "prox modifies its input"),
        (SquareOnly(), r"prox must return a finite \(\d, \d\) array"),
        (ForgetsToSum(), "return a number"),
        (HoldsALambda(), "does not pickle"),
        (NoConstraint(), "is_constraint is true"),
        (NoZeros(), "exact_zeros is true"),
        (WrongCvxpyForm(), "cvxpy_form disagrees"),
        (WrongEntrywise(), "entrywise"),
        (WrongScaled(), r"scaled\(1\)"),
        (FloorsItsStep(), "With step = (0.0001|1e-06)"),
        (SkipsSmallSteps(), "With step = (0.0001|1e-06)"),
        (TwoLagsOnly(), "prox does not minimise"),
        (SevenSeriesOnly(), "prox does not minimise"),
        (NeverScales(), "no stronger"),
        (Iterative(), "pass its accuracy as tol"),
        (WrongGradient(), "gradient is not that of value"),
        (WrongTangent(), "falls below this one right beside"),
        (NotConvex(), "convex is true"),
        (NoMajoriser(), "majorize must return a convex Prior"),
        (BadMajoriser(), "falls below"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_broken_prior_is_caught(prior, message):
    with pytest.raises(AssertionError, match=message):
        check_prior(prior)


def test_a_failure_shows_its_input():
    with pytest.raises(AssertionError, match=r"step = [\d.]+, matrix =\n\[\["):
        check_prior(IgnoresItsStep())


@pytest.mark.parametrize(
    "prior", [L1(), Quartic(), Capped(), Capped().scaled(3), "laplace:weight=2"]
)
def test_a_sound_prior_passes(prior):
    check_prior(prior, max_examples=15)


def test_an_iterative_prox_passes_at_its_own_tolerance_and_a_wrong_one_does_not():
    check_prior(Iterative(), tol=1e-8)
    with pytest.raises(AssertionError, match="prox does not minimise"):
        check_prior(OffByOnePercent(), tol=1e-8)


def test_a_prior_of_an_unusual_shape_asks_for_it():
    with pytest.raises(InputError, match="pass shape"):
        check_prior(Support(np.eye(5)))


@attrs.frozen
class FaultySolver(MStepSolver):
    fault: str

    def solve(self, problem):
        match self.fault:
            case "ignores Q's correlations":
                problem = attrs.evolve(problem, precision=np.diag(np.diag(problem.precision)))
            case "drops a prior":
                problem = attrs.evolve(problem, priors=problem.priors[:1])
            case "stops early":
                problem = attrs.evolve(problem, tol=0.1)
            case "mutates":
                problem.start[:] = ADMM().solve(problem).transition
            case "fails when warm" if problem.state is not None:
                return MStepResult(problem.start, True, 0)
            case "is stale when warm":
                result = problem.state or ADMM().solve(problem)
                return attrs.evolve(result, state=result)
        result = ADMM().solve(problem)
        match self.fault:
            case "leaves dust":
                return attrs.evolve(result, transition=result.transition + 1e-13)
            case "oversteps":
                return attrs.evolve(result, transition=result.transition * (1 + 3e-8))
            case "returns an array":
                return result.transition
        return result


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("ignores Q's correlations", "cvxpy reaches"),
        ("drops a prior", "cvxpy reaches|outside"),
        ("stops early", "cvxpy reaches"),
        ("mutates", "modifies problem.start"),
        ("fails when warm", "Given its own state back"),
        ("is stale when warm", "from another problem"),
        ("leaves dust", "makes zero"),
        ("oversteps", "outside"),
        ("returns an array", "must return an MStepResult"),
    ],
)
def test_a_broken_solver_is_caught(fault, message):
    with pytest.raises(AssertionError, match=message):
        check_solver(FaultySolver(fault))


@attrs.frozen
class FaultyEStep(EStep):
    fault: str

    def refusal(self, model, sequences):
        return "no" if self.fault == "refuses all" else None

    def statistics(self, model, sequences):
        match self.fault:
            case "takes gaps for zeros":
                sequences = [np.nan_to_num(y) for y in sequences]
            case "reads one sequence":
                sequences = sequences[:1]
            case "ignores offsets":
                model = model.replace(transition_offset=np.zeros(model.n_states))
        stats = e_step(model, list(sequences), "plain")
        match self.fault:
            case "single precision":
                return attrs.evolve(stats, delta=stats.delta.astype(np.float32))
            case "wrong sign":
                return attrs.evolve(stats, log_likelihood=-stats.log_likelihood)
            case "nan":
                return attrs.evolve(stats, omega=stats.omega * np.nan)
        return stats


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("takes gaps for zeros", "n_observed is off"),
        ("reads one sequence", "n_steps is off"),
        ("ignores offsets", "is off"),
        ("single precision", "delta is off"),
        ("wrong sign", "log_likelihood is off"),
        ("nan", "omega is off"),
        ("refuses all", "refused every problem"),
    ],
)
def test_a_broken_estep_is_caught(fault, message):
    with pytest.raises(AssertionError, match=message):
        check_estep(FaultyEStep(fault))


def test_an_estep_can_be_spared_a_feature():
    problems = estep_problems(never=["offsets"])
    check_estep(FaultyEStep("ignores offsets"), problems=problems, max_examples=10)
    with pytest.raises(InputError, match=r"an entry of never is 'offset'; choose from .*'offsets'"):
        estep_problems(never=["offset"])


class Rough(FaultyEStep):
    approximate = True


class FilteredStates(FaultyEStep):
    def states(self, model, y):
        states = smooth(model, y)
        return attrs.evolve(states, means=states.means + 1e-3)


def test_an_approximate_estep_need_only_be_plausible():
    check_estep(Rough("wrong sign"), max_examples=10)
    for fault, message in [("reads one sequence", "n_steps is off"), ("nan", "omega is off")]:
        with pytest.raises(AssertionError, match=message):
            check_estep(Rough(fault))


def test_the_states_of_an_exact_estep_must_be_exact():
    with pytest.raises(AssertionError, match="states gives the means"):
        check_estep(FilteredStates("none"))


@attrs.frozen
class FaultyUpdate(Update):
    fault: str

    def update(self, name, model, stats):
        sample = stats.scatter(model.transition) / stats.n_steps
        match self.fault:
            case "hides its prior":
                return sample + 10 * np.eye(len(sample)) / stats.n_steps
            case "mutates":
                stats.delta[:] = 0
            case "is singular":
                return 0 * sample
            case "has a loose conform":
                return np.diag(np.diag(sample))
        return sample

    def penalty(self, value):
        return 20 * np.trace(value) * (self.fault == "ignores its penalty")

    def conform(self, value):
        return 2 * value if self.fault == "has a moving conform" else value


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("hides its prior", "A step raises"),
        ("ignores its penalty", "A step raises"),
        ("has a loose conform", "A step raises"),
        ("has a moving conform", "conform changes"),
        ("mutates", "modifies stats.delta"),
        ("is singular", "not positive definite"),
    ],
)
def test_a_broken_update_is_caught(fault, message):
    with pytest.raises(AssertionError, match=message):
        check_update(FaultyUpdate(fault))


@pytest.mark.parametrize("name", ["transition_covariance", "observation_covariance"])
@pytest.mark.parametrize(
    "update",
    ["scalar", Covariance("full", np.ones(3), 3), Covariance("full", None, 9), SparsePrecision(3)],
)
def test_the_built_in_updates_pass(update, name):
    check_update(update, name, max_examples=3)


def pair(n_series, **changes):
    return create("model", "noisy-var", n_series=2).replace(**changes)


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        (lambda n_series: np.eye(2), "made a ndarray"),
        (lambda n_series: pair(2, initial_mean=np.random.default_rng().random(2)), "differs"),
        (lambda n_series: create("model", "noisy-var", n_series=3), "n_series is 2"),
        (lambda n_series: pair(2, transition=100 * np.eye(2)), "cannot be simulated"),
        (lambda n_series: pair(2, observation=np.zeros((2, 2))), "does not depend"),
    ],
)
def test_a_broken_model_is_caught(factory, message):
    with pytest.raises(AssertionError, match=message):
        check_model(factory, n_series=2)


def test_the_built_in_model_passes():
    check_model("noisy-var:lags=2", n_series=3)


def test_a_missing_extra_is_named(python):
    code = """
        import sys
        from graphem_core import PluginError

        for missing in ("hypothesis", "cvxpy"):
            sys.modules[missing] = None
            try:
                from graphem_core.testing import check_solver
                check_solver("admm")
            except PluginError as error:
                print(error)
            del sys.modules[missing]
        assert "pytest" not in sys.modules
    """
    first, second = python(code).stdout.splitlines()
    assert "needs hypothesis, which is in the extra 'testing'" in first
    assert "needs cvxpy, which is in the extra 'testing'" in second


@pytest.mark.parametrize("spread", [0, 1, 10**8, 10**16])
def test_the_dense_reference_equals_exact_arithmetic(spread):
    """Write out the covariance of x_0 to x_K and y in fractions, and condition entry by entry."""
    A, Q, R = np.array([[3, 1], [-2, 4]]), np.array([[2, 1], [1, 1]]), np.array([[1, 0], [0, 0]])
    y, P0 = np.array([[1, np.nan], [2, -1], [0, 3]]), np.diag([spread, 1])
    exact = np.vectorize(lambda entry: Fraction(int(entry)), otypes=[object])
    # The variables are x_0 to x_3, then y_1 to y_3; each starts as its own noise.
    joint, mix = exact(np.zeros((14, 14))), exact(np.eye(14))
    for i, block in enumerate([P0, Q, Q, Q, R, R, R]):
        joint[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = exact(block)
    for k in (2, 4, 6):
        mix[k : k + 2] += exact(A) / 4 @ mix[k - 2 : k]
        mix[k + 6 : k + 8] += mix[k : k + 2]
    joint, mean, deviance = mix @ joint @ mix.T, exact(np.zeros(14)), 0
    for i in 8 + np.flatnonzero(~np.isnan(y)):
        error, column = int(y.flat[i - 8]) - mean[i], joint[i]
        deviance += math.log(2 * math.pi * column[i]) + error**2 / column[i]
        mean = mean + column * error / column[i]
        joint = joint - np.outer(column, column) / column[i]
    moments = (joint + np.outer(mean, mean)).astype(float)

    model = StateSpaceModel(
        transition=A / 4, transition_covariance=Q, observation_covariance=R, initial_covariance=P0
    )
    found = _dense.statistics(model, y)
    assert found.log_likelihood == pytest.approx(-deviance / 2, rel=1e-12)
    for name, row, column in [("psi", 0, 0), ("delta", 0, 2), ("phi", 2, 2)]:
        expected = sum(moments[k - row :, k - column :][:2, :2] for k in (2, 4, 6))
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-10)
