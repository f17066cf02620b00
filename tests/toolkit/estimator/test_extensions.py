"""The estimator with plugins that refuse things, learn the noise, or are approximate."""

import json

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphem_core import (
    EStep,
    GraphEMWarning,
    InputError,
    MStepSolver,
    RefusalError,
    SparsePrecision,
    Update,
    create,
    e_step,
    register,
    smooth,
    unregister,
)
from graphem_toolkit import GraphEM, load_model, save_model
from graphem_toolkit.plots import html_report, plot_residuals

STATE, MEASUREMENT = "transition_covariance", "observation_covariance"


def is_full(matrix):
    return np.any(matrix != np.diag(np.diag(matrix)))


REFUSED = {
    "a full covariance": lambda model, runs: (
        is_full(model.transition_covariance) or is_full(model.observation_covariance)
    ),
    "no measurement noise": lambda model, runs: not model.observation_covariance.any(),
    "gaps": lambda model, runs: any(np.isnan(run).any() for run in runs),
    "more lags": lambda model, runs: model.n_lags > 1,
}


@attrs.frozen
class Picky(EStep):
    what: str

    def refusal(self, model, sequences):
        return f"it has {self.what}" if REFUSED[self.what](model, sequences) else None

    def statistics(self, model, sequences):
        assert not self.refusal(model, sequences)
        return e_step(model, sequences)


class NoRidge(MStepSolver):
    def refusal(self, prior):
        return "it has an l2 term" if np.any(prior.entrywise().l2) else None

    def solve(self, problem):
        assert not any(map(self.refusal, problem.priors))
        return create("solver", "auto").solve(problem)


@pytest.fixture(scope="module")
def short(data):
    return data.iloc[:400, :3]


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"estep": Picky("a full covariance")}, "left out 'shared-state', .*'state.shared-meas"),
        ({"estep": Picky("no measurement noise")}, "left out 'state', 'shared-state':"),
        ({"estep": Picky("gaps"), "criterion": "cv", "noise": "state"}, "folds cut the runs"),
        ({"estep": Picky("more lags"), "lags": "auto", "noise": "state"}, "No more lags than 1"),
        ({"solver": NoRidge(), "noise": "state"}, "prior on the weights was left out.*l2 term"),
    ],
)
def test_an_automatic_choice_leaves_out_what_a_plugin_refuses(short, links, options, told):
    with pytest.warns(GraphEMWarning, match=told):
        estimator = GraphEM(**options).fit(short)
    assert {("rain", "river"), ("river", "lake")} <= links(estimator)


@pytest.mark.parametrize(
    "options",
    [
        {"estep": Picky("a full covariance"), "noise": "shared-state"},
        {"estep": Picky("no measurement noise"), "noise": "state"},
        {"estep": Picky("more lags"), "lags": 2},
        {"solver": NoRidge(), "priors": ["gaussian:weight=1"]},
    ],
)
def test_what_was_asked_for_and_is_refused_is_an_error(short, options):
    with pytest.raises(RefusalError, match="it has"):
        GraphEM(**options).fit(short)


def test_an_estep_that_needs_measurement_noise_is_not_asked_about_the_start(short):
    options = {"noise": "state+measurement"}
    picky = GraphEM(estep=Picky("no measurement noise"), **options).fit(short)
    assert_allclose(picky.transition_, GraphEM(**options).fit(short).transition_, atol=1e-6)


@pytest.fixture(scope="module")
def chained(draw):
    """Shocks whose precision links only neighbours."""
    precision = np.eye(5) + 0.4 * (np.eye(5, k=1) + np.eye(5, k=-1))
    noise = {STATE: np.linalg.inv(precision), MEASUREMENT: np.zeros((5, 5))}
    return draw(600, **noise), precision != 0


@pytest.mark.parametrize(
    "noise",
    [SparsePrecision(20), "sparse-precision:weight=20", {STATE: SparsePrecision(20)}],
    ids=["instance", "name", "dict"],
)
def test_an_update_is_the_noise_model_and_survives_saving(chained, noise, tmp_path):
    data, neighbours = chained
    estimator = GraphEM(noise=noise, random_state=0).fit(data)
    linked = np.abs(np.linalg.inv(estimator.model_.transition_covariance)) > 1e-6
    assert linked[neighbours].all()
    assert linked[~neighbours].mean() < 0.5
    assert estimator.noise_ == noise
    save_model(estimator, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.bootstrap(data, 2).equals(estimator.bootstrap(data, 2))


class Fixed(Update):
    def update(self, name, model, stats):
        return 0.25 * np.eye(len(stats.psi))

    def conform(self, value):
        return 0.25 * np.eye(len(value))


def test_a_dict_gives_each_covariance_its_own_update(short):
    estimator = GraphEM(noise={STATE: "full", MEASUREMENT: Fixed()}).fit(short)
    assert_allclose(estimator.model_.observation_covariance, np.diag(short.var(ddof=0) / 4))
    assert is_full(estimator.model_.transition_covariance)


@pytest.mark.parametrize(
    ("noise", "message"),
    [({"transition": "full"}, "a key of noise"), (5, "noise is 5"), ("lasso", "sparse-precision")],
)
def test_a_bad_noise_model_is_named(short, noise, message):
    with pytest.raises(InputError, match=message):
        GraphEM(noise=noise).fit(short)


@attrs.frozen
class Clipping(EStep):
    """Robust in a crude way: it sees no value beyond three standard deviations."""

    approximate = True

    def statistics(self, model, sequences):
        return e_step(model, [np.clip(y, -3, 3) for y in sequences])

    def states(self, model, y):
        return attrs.evolve(smooth(model, np.clip(y, -3, 3)), residuals=None)


@pytest.fixture(scope="module")
def spiked(short):
    """Data far from the standard scale with spikes, their fit, and the data as it sees them."""
    data = 100 * short + 1000
    data.iloc[[50, -1], 0] += 1500
    data.iloc[51, 0] = np.nan
    mean, deviation = data.mean(), data.std(ddof=0)
    clipped = data.clip(mean - 3 * deviation, mean + 3 * deviation, axis=1)
    return data, GraphEM(estep=Clipping(), noise="state+measurement").fit(data), clipped


def test_an_approximate_estep_answers_for_its_model(spiked):
    data, estimator, clipped = spiked
    model = estimator.model_
    states = smooth(model, clipped.to_numpy())
    means = states.means + model.observation_offset
    assert_allclose(estimator.smooth(data).mean, means)
    assert estimator.impute(data).iloc[51, 0] == pytest.approx(means[51, 0])
    assert estimator.score(data) == pytest.approx(states.log_likelihood / data.count().sum())
    ahead = model.transition @ states.means[-1] + model.observation_offset
    assert_allclose(estimator.forecast(data).mean.iloc[0], ahead)


def test_the_report_says_what_an_approximate_estep_cannot_give(spiked):
    data, estimator, _ = spiked
    assert "gives no one-step errors" in html_report(estimator, data)
    with pytest.raises(InputError, match="gives no residuals"):
        plot_residuals(estimator, data)


def test_an_approximate_estep_with_no_states_is_refused(short):
    class Stateless(EStep):
        approximate = True
        statistics = Clipping.statistics

    with pytest.raises(InputError, match="approximate"):
        GraphEM(estep=Stateless(), noise="state").fit(short)


def test_a_loaded_approximate_model_waits_for_its_estep(spiked, tmp_path):
    data, estimator, _ = spiked
    save_model(estimator, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    loaded = load_model(tmp_path / "model.json")
    assert loaded.edges_.equals(estimator.edges_)
    for estep in (loaded.estep, "auto"):
        for method in (loaded.set_params(estep=estep).score, loaded.smooth, loaded.forecast):
            with pytest.raises(InputError, match="approximate E-step"):
                method(data)
    assert loaded.set_params(estep=Clipping()).score(data) == estimator.score(data)


def test_a_registered_approximate_estep_comes_back_by_name(spiked, tmp_path):
    data, estimator, _ = spiked
    register("estep", "clipping", Clipping)
    try:
        save_model(estimator, tmp_path / "model.json")
        assert_array_equal(load_model(tmp_path).impute(data), estimator.impute(data))
    finally:
        unregister("estep", "clipping")
    with pytest.raises(InputError, match="install its plugin"):
        load_model(tmp_path).impute(data)
