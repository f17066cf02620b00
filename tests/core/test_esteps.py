"""Every E-step against the dense joint Gaussian, and the paths that they take."""

import numpy as np
import pytest
from hypothesis import given, settings

from graphem_core import EStep, NumericalError, StateSpaceModel, e_step, fit, simulate
from graphem_core._checks import Reused
from graphem_core._kalman import auto, banded, compiled, digest, steady
from graphem_core._kalman.base import Batch, Request
from graphem_core.testing import _dense, check_estep, estep_problems
from graphem_core.testing._check_estep import require_exact
from graphem_core.testing._estep_problems import FEATURES, make_problem

ESTEPS = ["plain", "compiled", "steady-state", "auto"]
NOT_STEADY = ["gaps", "missing-rows", "varying"]


def assert_exact(model, sequences, estep):
    require_exact(e_step(model, sequences, estep), model, sequences)


def model_of(A, **changes):
    identity = np.eye(len(A))
    arrays = {"transition_covariance": identity, "observation_covariance": identity}
    return StateSpaceModel(transition=A, **arrays | changes)


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(auto, "kernel_pays", lambda *_: pytest.fail("left the steady-state path"))


@pytest.fixture
def no_filter(monkeypatch):
    monkeypatch.setattr(auto, "CompiledEStep", lambda: pytest.fail("fell back to a Kalman filter"))


def assert_like_plain(model, sequences, **arguments):
    found, expected = (
        e_step(model, sequences, estep, keep_means=True, **arguments)
        for estep in ("steady-state", "plain")
    )
    for name in ("psi", "delta", "phi", "omega", "log_likelihood", "initial_means"):
        size = np.abs(getattr(expected, name)).max() + 1
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9 * size)
    np.testing.assert_allclose(np.vstack(found.means), np.vstack(expected.means), atol=1e-8)


@pytest.mark.parametrize("estep", ESTEPS)
def test_passes_the_kit(estep):
    check_estep(estep, max_examples=60)


def test_the_steady_state_estep_passes_the_kit_where_it_applies():
    check_estep("steady-state", problems=estep_problems(never=NOT_STEADY), max_examples=150)


@pytest.mark.parametrize("estep", ESTEPS[:3])
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_is_exact_alone_and_with_lags(feature, estep):
    for seed, features in enumerate([[feature], [feature, "lags", "full-noise"]]):
        assert_exact(*make_problem(features, np.random.default_rng(seed)), estep)


def test_lagged_states_that_are_seen_exactly_do_not_amplify_rounding():
    features = ["gaps", "lags", "singular-noise"]
    for seed in range(60):
        assert_exact(*make_problem(features, np.random.default_rng(seed)), "plain")


UNSETTLED = {
    "hidden random walk": model_of(np.diag([0.5, 1]), observation=np.diag([1, 0])),
    "hidden explosion": model_of(np.diag([0.5, 1.1]), observation=np.diag([1, 0])),
    "summed walks": model_of(np.eye(2), observation=[[1, 1]], observation_covariance=[[1]]),
    "nearly constant level": model_of([[1]], transition_covariance=[[1e-12]]),
    "slow trend": model_of([[1, 1], [0, 1]], transition_covariance=1e-9 * np.eye(2)),
    "hidden rotation": model_of([[0, -1], [1, 0]], observation=np.zeros((2, 2))),
    "no dynamics": model_of(np.zeros((2, 2))),
    "very vague start": model_of([[0.5, 0.3], [0, 0.9]], initial_covariance=1e14 * np.eye(2)),
    "vague and forgotten": model_of([[0.5, 0], [1, 0]], initial_covariance=1e8 * np.eye(2)),
}


@pytest.mark.parametrize("estep", ESTEPS[:3])
@pytest.mark.parametrize("name", UNSETTLED)
def test_models_at_the_edge_of_settling_are_exact(name, estep):
    model = UNSETTLED[name]
    for K in (1, 2, 40):
        assert_exact(model, [np.random.default_rng(K).normal(size=(K, model.n_obs))], estep)


@pytest.mark.parametrize("estep", ESTEPS[:3])
@pytest.mark.parametrize(
    ("A", "gap"),
    [([[1.1, 0.2], [0, 0.5]], 50), ([[1.1, 0.2], [0, 0.5]], 90), ([[1, 1], [0, 1]], 200)],
)
def test_variances_that_explode_in_a_long_gap_cost_no_accuracy(A, gap, estep):
    y = np.random.default_rng(0).normal(size=(gap + 10, 2))
    y[5:-5] = np.nan
    for spread in (1, 1e8):
        assert_exact(model_of(A, initial_covariance=spread * np.eye(2)), [y], estep)


def test_a_random_walk_with_a_long_gap_stays_in_the_kernel(monkeypatch):
    monkeypatch.setattr(compiled, "plain", None)
    y = np.ones((20_000, 2))
    y[100:-100] = np.nan
    assert e_step(model_of(np.eye(2)), y, "compiled").n_steps == len(y)


@pytest.mark.parametrize("name", ["observation", "observation_covariance"])
def test_a_vague_start_outlasts_a_first_row_that_says_little(name):
    varying = np.tile(np.eye(2), (20, 1, 1))
    varying[0] *= 1e-5 if name == "observation" else 1e10
    model = model_of([[0.9, 0.2], [0, 0.5]], initial_covariance=1e8 * np.eye(2), **{name: varying})
    assert_exact(model, [np.random.default_rng(0).normal(size=(20, 2))], "compiled")


@pytest.mark.parametrize("estep", ESTEPS[1:3])
@pytest.mark.parametrize("chain", [2, 4])
@pytest.mark.parametrize("spread", [1e5, 1e8])
def test_a_vague_state_that_shows_mostly_through_others_costs_no_accuracy(spread, chain, estep):
    """Each state drives the one before it, and only the first has a good sensor."""
    model = model_of(
        0.5 * np.eye(chain) + 0.7 * np.eye(chain, k=1),
        observation_covariance=np.diag([0.1] + [1e6] * (chain - 1)),
        initial_covariance=np.diag([1] * (chain - 1) + [spread]),
    )
    assert_exact(model, [np.random.default_rng(0).normal(size=(12, chain))], estep)


@pytest.mark.parametrize("estep", ESTEPS[:3])
@pytest.mark.parametrize("noise", [1e-6, 1e-8, 1e-11])
def test_precise_sensors_that_outnumber_the_states_cost_no_accuracy(noise, estep):
    sensors = {
        "observation": [[1, 0], [1, 0.3], [0, 1]],
        "observation_covariance": noise * np.eye(3),
    }
    model = model_of([[0.9, 0.2], [0, 0.5]], **sensors)
    assert_exact(model, [simulate(model, 30, seed=0)[1]], estep)


@pytest.mark.parametrize("estep", ESTEPS[:3])
def test_a_level_far_from_the_initial_mean_keeps_the_likelihood_exact(estep):
    y = 1e7 + np.random.default_rng(0).normal(size=(30, 2))
    assert_exact(model_of(np.eye(2), initial_covariance=1e14 * np.eye(2)), [y], estep)


@pytest.mark.parametrize(
    "feature", [name for name in FEATURES if name not in [*NOT_STEADY, "unobservable"]]
)
def test_ordinary_problems_take_the_steady_state_path(feature, no_fallback):
    features = [feature, "long"] if feature == "vague-start" else [feature]
    for seed in range(10):
        e_step(*make_problem(features, np.random.default_rng(seed)))


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("noise", [0, 1e-10, 1e-5, 1, 100])
def test_many_short_runs_take_the_steady_state_path_at_any_noise(lags, noise, no_fallback):
    rng = np.random.default_rng(0)
    model = model_of(rng.normal(0, 0.2, (4, 4 * lags)), observation_covariance=noise * np.eye(4))
    assert_exact(model, [simulate(model, 21, rng)[1] for _ in range(3)], "auto")


@settings(max_examples=20)
@given(estep_problems(always=["long"]))
def test_recomputing_blocks_from_checkpoints_changes_nothing(problem):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "_BLOCK_FLOATS", 1)
        assert_exact(*problem, "compiled")


@pytest.mark.parametrize("K", [1024, 1025, 2100])
def test_means_in_pieces_agree_with_the_plain_smoother(K, monkeypatch, no_fallback):
    monkeypatch.setattr(steady, "_PIECE", 1)
    monkeypatch.setattr(steady, "_FEW", 100)
    rng = np.random.default_rng(K)
    offsets = {
        name: rng.normal(size=(K, 2)) for name in ("transition_offset", "observation_offset")
    }
    model = model_of([[0.9, 0.1, 0.05, 0], [0, 0.5, 0, 0.2]], **offsets)
    sequences = [simulate(model, K, rng)[1] for _ in range(2)]
    found, expected = e_step(model, sequences), e_step(model, sequences, "plain")
    for name in ("psi", "delta", "phi", "omega", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize("block_floats", [2**24, 1500])
def test_the_kernel_enters_and_leaves_steady_stretches_exactly(block_floats, monkeypatch):
    monkeypatch.setattr(compiled, "_BLOCK_FLOATS", block_floats)
    R = np.where(np.arange(240) < 190, 1, 3)[:, None, None] * np.array([[1, 0.4], [0.4, 1]])
    model = model_of([[0.5, 0.2], [0, 0.4]], observation_covariance=R)
    _, y = simulate(model, 240, seed=0)
    y[60], y[100:150, 0] = np.nan, np.nan
    assert_exact(model, [y], "compiled")


def test_rows_in_a_steady_stretch_share_their_matrices(truth, y):
    y[150, 0] = np.nan
    sweep = compiled._Sweep(truth, Batch(y[None]), 0, Request())
    sweep.run(np.zeros((1, 3)), np.eye(3), np.full(3, 1e3), None)
    assert sweep.slots.max() < len(y) / 3


@pytest.mark.parametrize("estep", ESTEPS[:3])
def test_a_sequence_with_nothing_observed_gives_the_prior_moments(truth, estep):
    assert_exact(truth, [np.full((4, 3), np.nan)], estep)


@pytest.mark.parametrize("estep", ESTEPS[:3])
def test_overflow_is_an_error_and_never_nan(estep):
    model = model_of(np.diag([0.5, 1e3]), observation=np.diag([1, 0]))
    with pytest.raises(NumericalError, match="spectral radius 1e\\+03"):
        e_step(model, np.ones((200, 2)), estep)


def test_statistics_add_up_over_sequences(truth, gappy):
    require_exact(sum(e_step(truth, y[:15]) for y in gappy), truth, [y[:15] for y in gappy])


def test_a_masked_entry_is_a_gap(truth, y):
    masked = np.ma.masked_greater(y[:10], 1)
    require_exact(e_step(truth, masked), truth, [masked.filled(np.nan)])


def read_directly(features, rng):
    """A problem of the kit with H = [I 0] and a diagonal R, of any size or none."""
    model, sequences = make_problem(features, rng)
    N = model.n_states
    m = rng.choice([N, rng.integers(N) + 1])
    R = model.observation_covariance * np.eye(N) * rng.choice([0, 1e-9, 1, 1, 1e3])
    model = model.replace(
        observation=np.eye(m, N),
        observation_covariance=R[..., :m, :m],
        observation_offset=model.observation_offset[..., :m],
    )
    return model, [y[:, :m] for y in sequences]


@pytest.mark.parametrize("block_floats", [2**24, 1])
def test_states_that_are_read_directly_are_exact_with_any_features(block_floats, monkeypatch):
    monkeypatch.setattr(banded, "_BLOCK_FLOATS", block_floats)
    for seed in range(150):
        rng = np.random.default_rng([seed, block_floats])
        features = [name for name in FEATURES if name != "rectangular" and rng.random() < 0.35]
        model, sequences = read_directly(features, rng)
        found = auto.SteadyStateEStep().run(model, sequences, None, Request(True, True))
        require_exact(found, model, sequences)
        if found.noise_state is not None and "units" not in features:
            expected = sum(_dense.statistics(model, y).noise_state for y in sequences)
            np.testing.assert_allclose(found.noise_state, expected, atol=1e-8 * found.psi.max())


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-2])
@pytest.mark.parametrize("hidden", [0, 1])
@pytest.mark.parametrize("shock", [1e-2, 1e-4])
def test_smooth_series_with_many_lags_need_no_filter(shock, hidden, noise, no_filter):
    rng, N = np.random.default_rng(0), 5 + hidden
    A = np.kron([1.5, -0.7, 0.1, 0, 0.05], np.eye(N))
    A[:5, :N] += 0.005 * rng.normal(size=(5, N))
    model = StateSpaceModel(
        transition=A,
        transition_covariance=shock * (np.eye(N) + 0.9),
        observation=np.eye(5, N),
        observation_covariance=noise * shock * np.eye(5),
    )
    assert_like_plain(model, simulate(model, 60, rng)[1])


@pytest.mark.parametrize("block_floats", [2**24, 1])
@pytest.mark.parametrize("noise", [[0, 0, 0], [1, 0, 2], [1, 3, 2]])
def test_the_band_enters_and_leaves_steady_stretches(noise, block_floats, monkeypatch, no_filter):
    monkeypatch.setattr(banded, "_BLOCK_FLOATS", block_floats)
    rng = np.random.default_rng(0)
    R = np.where(np.arange(500) < 420, 1, 3)[:, None, None] * np.diag(noise)
    model = model_of(rng.normal(0, 0.2, (4, 8)), observation=np.eye(3, 4), observation_covariance=R)
    _, y = simulate(model, 500, rng)
    y[100], y[200:300, 1], y[360, 0], y[366, 0] = (np.nan,) * 4
    assert_like_plain(model, y)


@pytest.mark.parametrize("noise", [0, 1])
def test_runs_of_all_kinds_keep_their_order_and_their_inputs(noise, no_filter):
    rng = np.random.default_rng(0)
    model = model_of(
        rng.normal(0, 0.1, (9, 18)),
        observation_covariance=noise * np.eye(9),
        transition_input=rng.normal(size=(9, 2)),
        observation_input=rng.normal(size=(9, 2)),
    )
    runs = [rng.normal(size=(K, 9)) for K in (120, 5, 1, 210, 120, 7, 9, 7, 120, 12)]
    for place in (0, 4, 5, 7, 8, 9):
        runs[place][3], runs[place][-1, 2:5] = np.nan, np.nan
    assert_like_plain(model, runs, inputs=[rng.normal(size=(len(y), 2)) for y in runs])


@pytest.mark.parametrize("block_floats", [2**24, 1])
@pytest.mark.parametrize("n_threads", [2, 3, 16])
def test_threads_share_the_runs_and_change_nothing(n_threads, block_floats, monkeypatch, no_filter):
    swept, real = [], banded._sweep
    monkeypatch.setattr(banded, "_sweep", lambda *given: swept.append(1) or real(*given))
    monkeypatch.setattr(banded, "_BLOCK_FLOATS", block_floats)
    monkeypatch.setattr(banded, "_THREAD_WORK", 1)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", n_threads)
    rng = np.random.default_rng(0)
    model = model_of(rng.normal(0, 0.2, (4, 8)), observation_covariance=np.diag([1, 0, 2, 1]))
    runs = [rng.normal(size=(K, 4)) for K in (60, 1, 70, 2, 65)]
    for run in runs:
        run[0, 1], run[run > 1.5] = np.nan, np.nan
    assert_like_plain(model, runs)
    assert len(swept) >= min(n_threads, 3)


def test_many_runs_with_different_gaps_take_one_call(truth, monkeypatch):
    calls, real = [], banded.statistics
    monkeypatch.setattr(banded, "statistics", lambda *given: calls.append(1) or real(*given))
    runs = np.random.default_rng(0).normal(size=(30, 20, 3))
    runs[runs > 2] = np.nan
    assert e_step(model_of(truth.transition), list(runs), "steady-state").n_steps == 600
    assert len(calls) == 1


def test_a_huge_last_row_leaves_the_sums_over_earlier_rows_exact():
    model = model_of([[0.5, 0.2]], observation_covariance=[[0]])
    assert_exact(model, [np.array([[0.3], [-1.1], [0.7], [1e7]])], "auto")


def test_a_nearly_constant_level_with_gaps_is_left_to_the_filter():
    y = np.random.default_rng(0).normal(size=(40, 1))
    y[7] = np.nan
    assert_exact(model_of([[1]], transition_covariance=[[1e-12]]), [y], "steady-state")


@pytest.fixture
def digested(monkeypatch):
    """The lengths of the runs whose lagged products have been taken."""
    lengths, real = [], digest._products
    monkeypatch.setattr(digest, "_PIECE", 2000)
    monkeypatch.setattr(digest, "_products", lambda y, k: lengths.append(y.shape[1]) or real(y, k))
    return lengths


@pytest.mark.parametrize("hidden", [0, 1])
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("lags", [1, 3])
def test_long_runs_that_come_again_are_read_once(lags, noise, hidden, digested):
    rng, m = np.random.default_rng(0), 3 - hidden
    model = model_of(
        rng.normal(0, 0.2, (3, 3 * lags)),
        transition_covariance=np.eye(3) + 0.5,
        observation=np.eye(m, 3),
        observation_covariance=noise * (np.eye(m) + 0.3),
        initial_mean=[3, -2, 1],
    )
    runs = Reused(rng.normal(size=(2, 12_001, m)) + np.sin(np.arange(12_001) / 50)[:, None])
    for each in (model, model.replace(transition=0.9 * model.transition)):
        found, expected = e_step(each, runs), e_step(each, list(runs), "compiled")
        for name in ("psi", "delta", "phi", "omega", "log_likelihood", "n_observed", "n_steps"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-9, 1e-7)
    assert digested.count(12_001) == 1


def test_an_estep_that_wraps_e_step_shares_the_digest_of_its_fit(digested):
    class Wrapper(EStep):
        def statistics(self, model, sequences):
            return e_step(model, sequences)

    model = model_of([[0.5, 0.2], [0, 0.4]])
    y = np.random.default_rng(0).normal(size=(20_000, 2))
    assert fit(model, y, estep=Wrapper()).n_esteps > 2
    assert digested.count(len(y)) == 1


def test_a_level_that_dwarfs_the_shocks_is_not_digested():
    y = 1e7 + np.random.default_rng(0).normal(size=(30, 2))
    start = {"initial_mean": [1e7, 1e7], "observation_covariance": np.zeros((2, 2))}
    assert_exact(model_of(np.eye(2), **start), Reused([y]), "auto")


def test_a_long_way_to_the_means_in_a_gap_costs_them_no_digits(no_filter):
    model = model_of(
        [[2, 0, -1, 0], [0, 0.9, 0, 0]],
        transition_covariance=np.diag([1e-4, 1e-2]),
        observation=[[1, 0]],
        observation_covariance=[[1e-4]],
        initial_mean=[1e4, 0],
        initial_covariance=1e-2 * np.eye(2),
    )
    _, y = simulate(model, 80, seed=0)
    y[20:60] = np.nan
    found = e_step(model, y, "steady-state", keep_means=True)
    np.testing.assert_allclose(found.means, _dense.statistics(model, y).means, 0, 1e-9)


def test_rounding_does_not_grow_through_a_long_gap_in_many_series(no_filter):
    rng = np.random.default_rng(0)
    A = np.kron([1.2, -0.3], np.eye(12))
    A[:11, 11] = rng.normal(0, 0.2, 11)
    Q = np.diag([1e-3] * 11 + [0.1])
    model = model_of(
        A, transition_covariance=Q, observation=np.eye(11, 12), observation_covariance=Q[:11, :11]
    )
    _, y = simulate(model, 300, rng)
    y[20:280] = np.nan
    assert_like_plain(model, y)


def test_many_loosely_known_starts_are_no_worse_than_one(no_filter):
    model = model_of([[0.5, 0.3]], initial_covariance=[[3e5]])
    runs = [np.array([[np.nan]] * (k % 2 + 1) + [[k / 10]]) for k in range(40)]
    assert_exact(model, runs, "steady-state")
