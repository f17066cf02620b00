import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from graphem_core import InputError, Prior, StateSpaceModel, smooth
from graphem_toolkit import GraphEM


def dense_law(model, n_steps):
    """The mean and covariance of all the rows of a one-lag model, flattened."""
    A, P, N = model.transition, model.initial_covariance, model.n_states
    covariance = np.zeros((n_steps, N, n_steps, N))
    for k in range(n_steps):
        P = A @ P @ A.T + model.transition_covariance
        for later in range(k, n_steps):
            block = np.linalg.matrix_power(A, later - k) @ P
            covariance[later, :, k], covariance[k, :, later] = block, block.T
        covariance[k, :, k] += model.observation_covariance
    return np.tile(model.observation_offset, n_steps), covariance.reshape(n_steps * N, -1)


def condition(model, y):
    mean, covariance = dense_law(model, len(y))
    seen = ~np.isnan(y.ravel())
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    variances = np.diag(covariance - gain @ covariance[seen])
    return (mean + gain @ (y.ravel() - mean)[seen]).reshape(y.shape), variances.reshape(y.shape)


@pytest.fixture(scope="module")
def shared(draw):
    data = 10 * draw(observation_covariance=np.eye(5) + 1) + 50
    return GraphEM(noise="state+shared-measurement").fit(data), data


def test_forecasts_are_the_conditional_law(shared):
    estimator, data = shared
    y = data.to_numpy()[:12]
    means, variances = condition(estimator.model_, np.r_[y, np.full((3, 5), np.nan)])
    forecast = estimator.forecast(y, 3, level=0.8)
    np.testing.assert_allclose(forecast.mean, means[12:])
    np.testing.assert_allclose(forecast.upper, norm.ppf(0.9, means[12:], np.sqrt(variances[12:])))


def test_imputed_values_are_the_conditional_mean(shared):
    estimator, data = shared
    y = data.to_numpy()[:12].copy()
    y[3], y[5, :2], y[11, 4] = np.nan, np.nan, np.nan
    np.testing.assert_allclose(estimator.impute(y), condition(estimator.model_, y)[0])


def test_the_score_is_the_log_density_per_value(shared):
    estimator, data = shared
    y = data.to_numpy()[:12]
    expected = multivariate_normal(*dense_law(estimator.model_, 12)).logpdf(y.ravel()) / y.size
    assert estimator.score(y) == pytest.approx(expected)


def test_smoothed_series_are_in_the_data_s_units(shared):
    estimator, data = shared
    states, estimate = smooth(estimator.model_, data[:50]), estimator.smooth(data[:50])
    np.testing.assert_allclose(estimate.mean, states.means + data.mean().to_numpy())
    deviations = np.sqrt(np.einsum("kii->ki", states.covariances))
    np.testing.assert_allclose(estimate.upper - estimate.lower, 2 * norm.ppf(0.95) * deviations)


def test_results_keep_names_and_index_even_newest_first_with_a_skipped_month(fitted, data):
    frame = data[:40].set_axis(pd.date_range("2020-01-01", periods=40, freq="MS"))
    blanked = frame.copy()
    blanked.iloc[7] = np.nan
    odd = frame.drop(frame.index[7]).iloc[::-1, ::-1]
    pd.testing.assert_frame_equal(
        fitted.smooth(odd).mean, fitted.smooth(blanked).mean.loc[odd.index]
    )
    assert list(fitted.forecast(odd, 2).mean.index.strftime("%Y-%m")) == ["2023-05", "2023-06"]
    assert [len(run) for run in fitted.impute([odd, frame])] == [39, 40]


def test_time_columns_are_not_series(fitted, data):
    rows = np.arange(len(data))
    dated = GraphEM().fit(data.assign(year=1950 + rows // 12, month=rows % 12 + 1))
    np.testing.assert_array_equal(dated.transition_, fitted.transition_)


def test_the_networkx_graph_points_from_source_to_target(fitted, true_links):
    graph = fitted.to_networkx()
    assert set(graph.edges) == true_links
    assert list(graph) == fitted.names_
    assert graph["rain"]["dust"]["weight"] == fitted.transition_[3, 0]
    assert fitted.to_networkx(self_links=True).number_of_edges() == 8


def test_the_bootstrap_brackets_the_true_weights(fitted, data, truth):
    estimator = pickle.loads(pickle.dumps(fitted)).set_params(random_state=0)
    table = estimator.bootstrap(data, 40, level=0.95)
    real = truth[tuple(table[end].map(fitted.names_.index) for end in ("target", "source"))]
    assert ((table["lower"] <= real) & (real <= table["upper"])).mean() > 0.85
    assert (table["upper"] - table["lower"]).max() < 0.5
    assert table["frequency"][real != 0].min() > 0.9
    assert table["frequency"][real == 0].max() < 0.6


@pytest.mark.parametrize("options", [{}, {"same_step": True, "hidden": 1}])
def test_a_bootstrap_on_a_dask_cluster_equals_one_on_one_worker(draw, options):
    from distributed import Client, LocalCluster

    class Small(Prior):
        def value(self, matrix):
            return float(np.sum(matrix**2))

        def prox(self, matrix, step):
            return matrix / (1 + 2 * step)

    runs = [draw(25, seed) for seed in range(12)]
    estimator = GraphEM(priors=[Small()], noise="state", random_state=1, **options).fit(runs)
    alone = estimator.bootstrap(runs, 4)
    cluster = LocalCluster(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        spread = estimator.set_params(n_jobs=2).bootstrap(runs, 4)
    pd.testing.assert_frame_equal(spread, alone, check_exact=True)


def test_scikit_learn_can_clone_pickle_and_search(fitted, data):
    assert clone(fitted).get_params() == GraphEM().get_params()
    with pytest.raises(NotFittedError):
        clone(fitted).score(data)
    assert pickle.loads(pickle.dumps(fitted)).score(data) == fitted.score(data)
    search = GridSearchCV(GraphEM(noise="state"), {"weight": [1e4, 10]}, cv=TimeSeriesSplit(2))
    assert search.fit(data).best_params_ == {"weight": 10}


def test_read_only_and_masked_input(fitted, data):
    y = data.to_numpy().copy()
    y.flags.writeable = False
    estimator = GraphEM().fit(y)
    np.testing.assert_allclose(estimator.transition_, fitted.transition_)
    assert estimator.names_ == [0, 1, 2, 3, 4]
    gaps = y > 3
    assert estimator.score(np.ma.array(y, mask=gaps)) == estimator.score(np.where(gaps, np.nan, y))


ONE = StateSpaceModel(transition=[[0]], transition_covariance=[[1]], observation_covariance=[[1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 0}, "lags"),
        ({"lags": "best"}, "lags"),
        ({"noise": "sate"}, "noise is 'sate'.*'shared-state'"),
        ({"criterion": "aic"}, "criterion"),
        ({"weight": -1}, "weight"),
        ({"weight": 1, "penalty": None}, "weight is given"),
        ({"penalty": "spectral:bound=1"}, "penalty is a constraint"),
        ({"penalty": "laplace:weight=0"}, "same fit at every weight"),
        ({"penalty": "gaussian:weight=1", "criterion": "bic"}, "exact_zeros"),
        ({"priors": ["lasso"]}, "laplace"),
        ({"solver": "closed-form"}, "closed-form.*Laplace.*admm"),
        ({"estep": "fast"}, "steady-state"),
        ({"required": [("rain", "snow")]}, "required names 'snow'"),
        ({"forbidden": ("rain", "lake")}, "forbidden holds 'rain'"),
        ({"required": [("rain", "lake")], "forbidden": [("rain", "lake")]}, "same edge"),
        ({"model": ONE}, "5 columns"),
        ({"model": "noisy-var", "noise": "state"}, "noise"),
        ({"model": np.eye(5)}, "model is a ndarray"),
        ({"stable": "yes"}, "stable"),
        ({"refit": "no"}, "refit"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_a_bad_option_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        GraphEM(**options).fit(data)


def test_other_data_than_the_fit_s_are_refused(fitted, data):
    with pytest.raises(InputError, match="lacks the column 'wind'"):
        fitted.score(data.drop(columns="wind"))
    with pytest.raises(InputError, match="4 columns but there are 5"):
        fitted.smooth(data.to_numpy()[:, :4])
    with pytest.raises(InputError, match="level is 90"):
        fitted.forecast(data, level=90)


def test_the_bootstrap_keeps_to_the_settings_of_the_fit(data):
    short = data.iloc[:200, :3]
    estimator = GraphEM(noise="state", random_state=0, forbidden=[("rain", "river")]).fit(short)
    before = estimator.bootstrap(short, 3)
    estimator.forbidden.clear()
    estimator.set_params(lags=3, penalty=None, noise="shared-state", model="noisy-var")
    pd.testing.assert_frame_equal(estimator.bootstrap(short, 3), before)


def test_the_multiprocessing_backend_gives_the_same_fit(data):
    short, estimator = data.iloc[:100, :2], GraphEM(noise="state", random_state=0)
    alone = estimator.fit(short).bootstrap(short, 2)
    for n_jobs in (1, 2):
        with joblib.parallel_config(backend="multiprocessing"):
            shared = estimator.set_params(n_jobs=n_jobs).fit(short).bootstrap(short, 2)
        pd.testing.assert_frame_equal(shared, alone)


def test_progress_needs_no_standard_error(data, monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    assert GraphEM(noise="state").fit(data[:100], progress=True).converged_


def test_folds_of_unequal_runs_suit_a_model_that_varies_with_time(draw):
    runs = [draw(40 - k, seed=k).iloc[:, :1] for k in range(5)]
    known = ONE.replace(observation=np.linspace(0.9, 1.1, 40).reshape(-1, 1, 1))
    estimator = GraphEM(model=known, criterion="cv").fit(runs)
    assert [len(run.mean) for run in estimator.smooth(runs)] == [40, 39, 38, 37, 36]
