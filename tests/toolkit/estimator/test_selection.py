import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

from graphem_core import GraphEMWarning, InputError, Prior, StateSpaceModel, fit, simulate
from graphem_priors import BlockLaplace, Gaussian, Laplace, Range, SpectralBound
from graphem_toolkit import GraphEM
from graphem_toolkit._selection.path.evidence import weigh
from graphem_toolkit._selection.path.search import Search


def test_it_finds_the_graph_and_the_noise(fitted, truth, links, true_links):
    assert links(fitted) == true_links
    assert fitted.noise_ == "state+measurement"
    assert fitted.converged_
    np.testing.assert_allclose(fitted.transition_, truth, atol=0.15)
    np.testing.assert_allclose(np.diag(fitted.model_.observation_covariance), 1, atol=0.5)
    assert fitted.spectral_radius_ == pytest.approx(0.7, abs=0.1)


def test_edges_are_the_transition_by_name_with_the_strongest_first(fitted):
    edges = fitted.edges_
    assert list(edges) == ["source", "target", "lag", "weight", "score"]
    assert edges["score"].is_monotonic_decreasing
    matrix = edges.pivot(index="target", columns="source", values="weight").fillna(0)
    np.testing.assert_array_equal(matrix.loc[fitted.names_, fitted.names_], fitted.transition_)


def test_scores_rank_every_pair_with_the_true_edges_on_top(fitted, truth):
    absent = fitted.edge_scores_[truth == 0]
    assert fitted.edge_scores_[truth != 0].min() > absent.max()
    assert len(set(absent)) == len(absent)


def test_the_graph_ignores_units_means_and_order(fitted, data):
    scale, order = np.array([1e-6, 1, -3e5, 20, 0.1]), [3, 0, 4, 2, 1]
    other = GraphEM().fit(((data + 100) * scale).iloc[:, order])
    expected = (fitted.transition_ * scale[:, None] / scale)[np.ix_(order, order)]
    np.testing.assert_allclose(other.transition_, expected, rtol=1e-5)
    np.testing.assert_allclose(
        other.edge_scores_, fitted.edge_scores_[np.ix_(order, order)], atol=1e-4
    )


def test_a_direct_fit_at_the_chosen_setting_is_the_same(fitted, data):
    direct = GraphEM(noise=fitted.noise_, weight=fitted.weight_).fit(data)
    np.testing.assert_array_equal(direct.transition_, fitted.transition_)


def test_the_path_shows_its_best_point(fitted):
    path = fitted.path_
    (chosen,) = path[path["chosen"]].itertuples()
    assert (chosen.weight, chosen.n_edges) == (fitted.weight_, 3)
    assert chosen.criterion == path["criterion"].min()
    assert path["n_edges"].iloc[0] < 3 <= path["n_edges"].iloc[-1]


def test_independent_series_get_no_edges(draw, links):
    assert not links(GraphEM().fit(draw(transition=0.6 * np.eye(5))))


@pytest.mark.parametrize(
    ("where", "noise"),
    [
        ("transition_covariance", "shared-state+measurement"),
        ("observation_covariance", "state+shared-measurement"),
    ],
)
def test_a_common_factor_is_noise_and_not_edges(draw, links, true_links, where, noise):
    with pytest.warns(GraphEMWarning, match="hidden common driver.*AutoGraphEM"):
        estimator = GraphEM().fit(draw(2000, **{where: np.eye(5) + 1}))
    assert links(estimator) == true_links
    assert estimator.noise_ == noise


def test_without_measurement_noise_it_does_as_well_as_a_var(draw, truth):
    data = draw(observation_covariance=np.zeros((5, 5)))
    estimator = GraphEM().fit(data)
    assert estimator.noise_ == "state"
    peer = VAR(data).fit(1).coefs[0]
    assert np.linalg.norm(estimator.transition_ - truth) < np.linalg.norm(peer - truth)


@pytest.mark.parametrize("shared", [0, 2])
def test_standard_errors_match_those_of_a_var(draw, pose, shared):
    data = draw(
        3000, transition_covariance=np.eye(5) + shared, observation_covariance=0 * np.eye(5)
    )
    everything = [(source, target) for source in data for target in data]
    task, settings = pose(data, required=everything)
    evidence = weigh(task, Search.plan(task, settings).run(task).fit)
    peer = VAR(task.runs[0]).fit(1, trend="n")
    np.testing.assert_allclose(evidence.errors, peer.stderr.T, rtol=0.1)
    np.testing.assert_allclose(evidence.weights, peer.coefs[0], atol=0.01)


def test_gaps_and_several_runs(draw, links, true_links):
    rng = np.random.default_rng(0)
    runs = [draw(n_steps, seed) for seed, n_steps in enumerate([300, 450, 200])]
    runs = [run.mask(rng.random(run.shape) < 0.15) for run in runs]
    runs[1] = runs[1].iloc[:, ::-1]
    assert links(GraphEM().fit(runs)) == true_links


@pytest.mark.parametrize("lags", [2, "auto"])
def test_an_edge_is_found_at_its_lag(draw, lags):
    A = 0.5 * np.eye(5, 10)
    A[1, 0], A[2, 5 + 3] = 0.4, 0.5
    estimator = GraphEM(lags=lags).fit(draw(transition=A, observation_covariance=0 * np.eye(5)))
    edges = estimator.edges_.query("source != target")[["source", "target", "lag"]]
    assert set(edges.itertuples(index=False)) == {("rain", "river", 1), ("dust", "lake", 2)}
    assert (estimator.transition_.shape, estimator.edge_scores_.shape) == ((5, 10), (5, 5))


def test_one_lag_is_chosen_when_one_is_true(data):
    assert GraphEM(lags="auto", noise="state+measurement").fit(data).lags_ == 1


def test_required_and_forbidden_edges(data, links):
    estimator = GraphEM(required=[("wind", "lake")], forbidden=[("rain", "dust"), ("wind", "wind")])
    found = links(estimator.fit(data))
    assert ("wind", "lake") in found
    assert ("rain", "dust") not in found
    assert estimator.transition_[4, 4] == 0


@pytest.mark.parametrize("lags", [1, 2])
def test_stable_bounds_the_radius_of_an_explosive_series(draw, lags):
    data = draw(150, transition=np.diag([1.04, 0.5, 0.5, 0.5, 0.5]))
    with pytest.warns(GraphEMWarning):
        radii = [
            GraphEM(lags=lags, stable=stable, noise="state+measurement").fit(data).spectral_radius_
            for stable in (False, True)
        ]
    assert radii[0] > 1 > radii[1]


@pytest.mark.parametrize("several", [False, True])
def test_held_out_likelihood_keeps_the_true_edges(draw, links, true_links, several):
    data = [draw(130, seed) for seed in range(6)] if several else draw()
    estimator = GraphEM(criterion="cv", noise="state+measurement").fit(data)
    assert true_links <= links(estimator)
    assert len(links(estimator)) <= 6


def test_a_penalty_with_exact_zeros_is_tuned_by_the_criterion(data, links, true_links):
    penalty = BlockLaplace(1, np.arange(25).reshape(5, 5))
    estimator = GraphEM(penalty=penalty, noise="state+measurement").fit(data)
    assert true_links <= links(estimator)
    assert len(links(estimator)) <= 5


class Ridge(Prior):
    def value(self, matrix):
        return np.sum(matrix**2) / 2

    def prox(self, matrix, step):
        return matrix / (1 + step)


def test_a_penalty_with_only_value_and_prox_is_tuned_on_held_out_data(draw):
    data = draw(60)
    estimator = GraphEM(penalty=Ridge(), noise="state").fit(data)
    assert estimator.path_["weight"].min() < estimator.weight_ < estimator.path_["weight"].max()
    fixed = GraphEM(priors=[Gaussian(estimator.weight_)], noise="state").fit(data)
    np.testing.assert_allclose(estimator.transition_, fixed.transition_, atol=1e-3)


def test_constraints_join_the_chosen_penalty(data, links):
    lower = np.zeros((5, 5))
    lower[4, 2] = 0.05
    estimator = GraphEM(priors=[Range(lower, 1)], noise="state+measurement").fit(data)
    assert estimator.transition_.min() == 0
    assert {("rain", "river"), ("river", "lake"), ("lake", "wind")} <= links(estimator)


@pytest.fixture(scope="module")
def known():
    return StateSpaceModel(
        transition=0.1 * np.eye(5),
        transition_covariance=np.eye(5),
        observation_covariance=np.eye(5),
    )


def test_a_known_model_with_given_priors_is_the_core_fit(data, known):
    priors = [SpectralBound(0.8), Laplace(50)]
    estimator = GraphEM(model=known, priors=priors).fit(data)
    np.testing.assert_allclose(estimator.transition_, fit(known, data, priors).model.transition)
    np.testing.assert_array_equal(estimator.model_.observation_covariance, np.eye(5))
    assert estimator.path_.empty


def test_a_model_by_name_learns_the_size_of_the_data(data, links, true_links):
    assert links(GraphEM(model="noisy-var", lags=2).fit(data)) == true_links


def test_states_behind_a_varying_rectangular_observation(truth, known):
    H = np.random.default_rng(0).normal(size=(500, 7, 5))
    start = known.replace(
        observation=H, observation_covariance=np.eye(7), observation_offset=[3] * 7
    )
    y = simulate(start.replace(transition=truth), 500, seed=1)[1]
    estimator = GraphEM(model=start, random_state=0).fit(pd.DataFrame(y))
    np.testing.assert_array_equal(estimator.transition_ != 0, truth != 0)
    assert estimator.names_[0] == "state1"
    assert estimator.bootstrap(y, 3).query("weight != 0")["frequency"].min() == 1
    with pytest.raises(InputError, match="cannot forecast"):
        estimator.forecast(y)
