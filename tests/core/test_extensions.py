"""Updates, smooth priors, approximate E-steps, and who may refuse what."""

import warnings

import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from sklearn.covariance import graphical_lasso

from graphem_core import (
    ConvergenceWarning,
    Covariance,
    Entrywise,
    EStep,
    InputError,
    MStepSolver,
    PluginError,
    Prior,
    RefusalError,
    ShapeError,
    SparsePrecision,
    StateEstimates,
    Update,
    check_problem,
    create,
    e_step,
    fit,
    m_step,
    simulate,
    smooth,
)
from graphem_priors import Gaussian, Laplace, Range, SpectralBound
from graphem_solvers import ADMM

Q, R = "transition_covariance", "observation_covariance"


def assert_descends(result, first=0):
    assert result.converged
    assert (np.diff(result.loss_history[first:]) <= 1e-8).all()


class Equicorrelated(Update):
    """Equal variances and equal covariances. It has no conform."""

    def update(self, name, model, stats):
        sample, own = stats.scatter(model.transition) / stats.n_steps, np.eye(3, dtype=bool)
        return np.where(own, sample[own].mean(), sample[~own].mean())


def test_an_update_with_no_conform_is_never_left_even_from_a_better_start(truth, y):
    seen, start = [], fit(truth, y, learn={Q: "full"}).model
    result = fit(start, y, learn={Q: Equicorrelated(), R: "diagonal"}, callback=seen.append)
    assert_descends(result, first=1)
    assert all(len(np.unique(each.model.transition_covariance)) == 2 for each in seen)


def test_an_update_may_replace_the_solver(start, y):
    class Ridge(Update):
        def update(self, name, model, stats):
            Q = model.transition_covariance
            return scipy.linalg.solve_sylvester(30 * Q, stats.phi, stats.delta)

        def penalty(self, value):
            return 15 * np.sum(value**2)

    options = {"learn": {"transition_offset": "full"}, "tol": 1e-8}
    expected = fit(start, y, Gaussian(30), **options)
    options["learn"]["transition"] = Ridge()
    found = fit(start, y, **options)
    np.testing.assert_allclose(found.model.transition, expected.model.transition, atol=1e-6)
    assert found.loss_history[-1] == pytest.approx(expected.loss_history[-1])
    with pytest.raises(InputError, match="replaces the solver"):
        fit(start, y, Laplace(1), **options)


def test_an_update_of_an_offset_gets_the_moments_and_the_noise_follows(start, y):
    class MeanNoise(Update):
        def update(self, name, model, stats):
            return model.observation_offset + stats.measurement[:3, -1] / stats.n_steps

    found, expected = (
        fit(start, y + 1, learn={"observation_offset": how, R: "diagonal"}, max_iter=1, warn=False)
        for how in (MeanNoise(), "full")
    )
    states = smooth(start, y + 1)
    noise = y + 1 - states.means
    np.testing.assert_allclose(found.model.observation_offset, noise.mean(0))
    variances = noise.var(0) + states.variances.mean(0)
    np.testing.assert_allclose(np.diag(found.model.observation_covariance), variances)
    assert expected.loss_history[-1] < found.loss_history[-1] < found.loss_history[0]


def test_a_malformed_update_is_blamed(start, y):
    class Negative(Update):
        def update(self, name, model, stats):
            return -np.eye(3)

    with pytest.raises(PluginError, match=r"update Negative .* not positive definite"):
        fit(start, y, learn={Q: Negative()})
    with pytest.raises(RefusalError, match="2 variances for 3 series"):
        fit(start, y, learn={Q: Covariance("full", [1, 1])})


def chain(seed, N=12, K=200):
    precision = np.eye(N) + 0.45 * (np.eye(N, k=1) + np.eye(N, k=-1))
    start = create("model", "noisy-var", n_series=N, measurement_variance=0.1)
    return start, precision, simulate(start.replace(**{Q: np.linalg.inv(precision)}), K, seed)[1]


@pytest.mark.parametrize("weight", [2, 15, 1000])
def test_the_step_of_the_sparse_precision_is_the_graphical_lasso(weight):
    start, _, y = chain(0)
    stats = e_step(start, y * np.linspace(0.5, 2, 12))
    found = np.linalg.inv(SparsePrecision(weight).update(Q, start, stats))
    sample = stats.scatter(start.transition) / 200
    _, expected = graphical_lasso(sample, 2 * weight / 200, tol=1e-10, enet_tol=1e-12)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_array_equal(np.abs(found) > 1e-12, expected != 0)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_sparse_precision_recovers_a_sparse_truth_better_than_a_full_one(seed):
    start, precision, y = chain(seed)
    results = [fit(start, y, learn={Q: how}) for how in ("sparse-precision:weight=10", "full")]
    assert_descends(results[0])
    sparse, full = (np.linalg.inv(each.model.transition_covariance) for each in results)
    assert np.linalg.norm(sparse - precision) < 0.75 * np.linalg.norm(full - precision)
    assert (np.abs(sparse[precision != 0]) > 0.1).all()
    assert np.mean(np.abs(sparse[precision == 0]) < 1e-12) > 0.4


@attrs.frozen
class Loops(Prior):
    """The acyclicity penalty of NOTEARS."""

    weight: float
    convex = False

    def value(self, matrix):
        return self.weight * (np.trace(scipy.linalg.expm(matrix**2 * (1 - np.eye(3)))) - 3)

    def gradient(self, matrix):
        links = matrix * (1 - np.eye(3))
        return 2 * self.weight * scipy.linalg.expm(links**2).T * links


class BareRidge:
    def value(self, matrix):
        return 2000 * np.sum(matrix**2)

    def gradient(self, matrix):
        return 4000 * matrix


@pytest.mark.parametrize("others", [[], [Laplace(10)], [Laplace(10), SpectralBound(0.2)]])
def test_a_gradient_leads_to_the_same_fit_as_the_prox(start, y, others):
    found, expected = (fit(start, y, [p, *others], tol=1e-5) for p in (BareRidge(), Gaussian(4000)))
    assert_descends(found)
    np.testing.assert_allclose(found.model.transition, expected.model.transition, atol=1e-5)
    np.testing.assert_array_equal(found.model.transition == 0, expected.model.transition == 0)


@pytest.mark.parametrize("weight", [100, 1e5])
def test_an_acyclicity_penalty_descends_to_a_stationary_point(truth, weight):
    looped = truth.replace(transition=[[0.5, 0.3, 0], [0.4, 0.5, 0], [0, -0.5, 0.5]])
    _, y = simulate(looped, 300, seed=0)
    prior = Loops(1.0).scaled(weight)
    result = fit(looped, y, prior, tol=1e-5)
    assert_descends(result)

    def loss(vector):
        A = vector.reshape(3, 3)
        return prior.value(A) - e_step(looped.replace(transition=A), y).log_likelihood

    slopes = scipy.optimize.approx_fprime(result.model.transition.ravel(), loss, 1e-8)
    assert np.abs(slopes).max() < 0.05


def test_damped_steps_cross_a_narrow_valley_within_one_m_step(truth):
    looped = truth.replace(transition=[[0.5, 0.3, 0], [0.4, 0.5, 0], [0, -0.5, 0.5]])
    stats = e_step(looped, simulate(looped, 300, seed=0)[1])
    assert m_step(looped, stats, Loops(5e4), tol=1e-5).converged


def test_a_gradient_is_followed_however_much_stiffer_than_the_data(start, y):
    stats, stiff = e_step(start, y), create("prior", BareRidge()).scaled(1e10)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = m_step(start, stats, stiff).transition
    np.testing.assert_allclose(found, m_step(start, stats, Gaussian(4e13)).transition, atol=1e-9)


def test_a_wrong_gradient_is_not_called_converged(start, y):
    class Wrong(BareRidge):
        def gradient(self, matrix):
            return -4000 * matrix

    with pytest.warns(ConvergenceWarning):
        assert not fit(start, y, Wrong(), max_iter=5).converged


def test_what_a_prior_declares_counts_without_a_base_class(start, y):
    class Box:
        is_constraint = exact_zeros = True
        value, prox = Range(0, 1).value, Range(0, 1).prox

        def check_shape(self, shape):
            if shape != (2, 2):
                raise ValueError("two series only")

    class Concave(Box):
        convex = False
        check_shape = None

    adopted = create("prior", Box())
    assert (adopted.is_constraint, adopted.exact_zeros, adopted.convex) == (True, True, True)
    with pytest.raises(ShapeError, match="two series only"):
        check_problem(start, y, Box())
    with pytest.raises(InputError, match=r"prior Concave is not convex.* majorize"):
        m_step(start, e_step(start, y), Concave())


@pytest.mark.parametrize("fields", [{"l1": -5}, {"l2": [[1, -1]]}, {"lower": np.nan}, {"l1": "a"}])
def test_entrywise_refuses_what_is_no_prior(fields):
    with pytest.raises(InputError, match=f"{next(iter(fields))} of Entrywise"):
        Entrywise(**fields)


class Tempered(EStep):
    """Smooths as if R were larger, and counts its rows."""

    approximate = True

    def statistics(self, model, sequences):
        vague = model.replace(**{R: 5 * model.observation_covariance})
        return attrs.evolve(
            e_step(vague, list(sequences)),
            log_likelihood=e_step(model, list(sequences)).log_likelihood,
            extra={"rows": sum(map(len, sequences))},
        )


def test_an_approximate_estep_reaches_its_fixed_point_though_the_loss_rises(truth, y):
    result = fit(truth, y, estep=Tempered(), tol=1e-6)
    assert result.converged
    assert result.loss_history[-1] > result.loss_history[0]
    expected = fit(truth.replace(**{R: 5 * truth.observation_covariance}), y, tol=1e-8).model
    np.testing.assert_allclose(result.model.transition, expected.transition, atol=1e-4)


def test_extra_statistics_add_up_and_reach_an_update(truth, y):
    class Counting(Update):
        def update(self, name, model, stats):
            return stats.extra["rows"] * np.eye(3)

    model = truth.replace(transition_input=np.ones((3, 1)))
    options = {"inputs": [np.ones(20), np.ones(30)], "learn": {Q: Counting()}, "estep": Tempered()}
    result = fit(model, [y[:20], y[:30]], max_iter=1, warn=False, **options)
    assert result.model.transition_covariance[0, 0] == 50


def test_an_approximate_estep_gives_its_own_states_or_is_refused(truth, y):
    class Naive(Tempered):
        def states(self, model, y):
            return StateEstimates(y, np.tile(np.eye(3), (len(y), 1, 1)), 0.0)

    states = smooth(truth, y, estep=Naive(), covariances=False)
    assert states.covariances is None
    np.testing.assert_array_equal(states.variances, np.ones_like(y))
    np.testing.assert_array_equal(states.final_mean, y[-1])
    np.testing.assert_array_equal(e_step(truth, y, Naive(), keep_means=True).means[0], y)
    with pytest.raises(RefusalError, match="defines no states"):
        smooth(truth, y, estep=Tempered())
    with pytest.raises(RefusalError, match="defines no states"):
        e_step(truth, y, Tempered(), keep_means=True)
    with pytest.raises(RefusalError, match="lack means"):
        fit(truth, y, estep=Naive(), learn={"observation_offset": "full"})


class IndependentNoise(EStep):
    def refusal(self, model, sequences):
        return "Q is full" if np.triu(model.transition_covariance, 1).any() else None

    def statistics(self, model, sequences):
        assert not self.refusal(model, sequences)
        return e_step(model, list(sequences))


def test_an_estep_is_asked_about_the_noise_that_will_be_learned(truth, y):
    assert fit(truth, y, learn={Q: "diagonal"}, estep=IndependentNoise()).converged
    start = truth.replace(**{Q: np.eye(3)})
    with pytest.raises(RefusalError, match="Q is full"):
        check_problem(start, y, learn={Q: "full"}, estep=IndependentNoise())
    with pytest.raises(RefusalError, match="Q is full"):
        fit(start, y, learn={Q: Equicorrelated()}, estep=IndependentNoise())


@attrs.frozen
class OneProx(MStepSolver):
    merges_entrywise: bool

    def joint_refusal(self, priors):
        return "it takes one prior" if len(priors) > 1 else None

    def solve(self, problem):
        assert len(problem.priors) <= 1
        return ADMM().solve(problem)


def test_a_solver_may_refuse_a_combination_or_have_it_merged(start, y):
    priors = [Laplace(10), Gaussian(5), Range(0, 1)]
    with pytest.raises(RefusalError, match="Laplace with Gaussian with Range: it takes one"):
        check_problem(start, y, priors, solver=OneProx(False))
    found, expected = (fit(start, y, priors, solver=each) for each in (OneProx(True), "auto"))
    np.testing.assert_allclose(found.model.transition, expected.model.transition, atol=1e-4)
    with pytest.raises(RefusalError, match=r"SpectralBound with Laplace \+ Gaussian \+ Range"):
        check_problem(start, y, [*priors, SpectralBound(1)], solver=OneProx(True))


def test_a_solver_is_asked_about_the_damping_that_it_would_get(start, y):
    class NoRidge(ADMM):
        def refusal(self, prior):
            return "no l2" if np.any(prior.entrywise().l2) else None

    class Underestimate(Gaussian):
        def majorize(self, matrix):
            return Entrywise()

    with pytest.raises(RefusalError, match="BareRidge, whose steps an l2 term damps: no l2"):
        check_problem(start, y, BareRidge(), solver=NoRidge())
    with pytest.raises(RefusalError, match="does not lie above its prior"):
        fit(start, y, Underestimate(10), solver=NoRidge())
