"""The kit catches broken solvers, E-steps, updates and models, and passes sound ones."""

import attrs
import numpy as np
import pytest

from graphem_core import (
    Covariance,
    EStep,
    InputError,
    MStepResult,
    MStepSolver,
    SparsePrecision,
    Update,
    create,
    e_step,
    smooth,
)
from graphem_core.testing import (
    check_estep,
    check_model,
    check_solver,
    check_update,
    estep_problems,
)
from graphem_solvers import ADMM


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
    with pytest.raises(AssertionError, match="In what states gives, means is off"):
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


def test_a_model_with_inputs_passes():
    check_model(pair, n_series=2, transition_input=[[1], [-2]])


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
