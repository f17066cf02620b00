"""Inputs, and the learning of H, the input matrices and the offsets."""

import attrs
import joblib
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from graphem_core import (
    EStep,
    IdentifiabilityWarning,
    InputError,
    RefusalError,
    StateSpaceModel,
    Statistics,
    e_step,
    fit,
    kalman_filter,
    simulate,
    smooth,
)
from graphem_core._estep import run_estep
from graphem_core._kalman import compiled
from graphem_core._kalman.base import Request
from graphem_core._registry import create
from graphem_core._statistics import total
from graphem_core.testing import _dense
from graphem_core.testing._estep_problems import make_problem

Q, R, H = "transition_covariance", "observation_covariance", "observation"
B, D = "transition_input", "observation_input"
b, d = "transition_offset", "observation_offset"
LOADINGS = np.arange(4)[:, None] >= [2, 2]


class Released(EStep):
    """Knows nothing of inputs or means."""

    def statistics(self, model, sequences):
        stats = e_step(model, list(sequences))
        names = "psi", "delta", "phi", "omega", "n_observed", "n_steps", "log_likelihood"
        return Statistics(**{name: getattr(stats, name) for name in names})


def as_offsets(model, u):
    """The model of one sequence, written with no inputs."""
    K = len(u)
    varying = {name: part[:K] for name in (H, R) if (part := getattr(model, name)).ndim == 3}
    return model.replace(
        transition_offset=np.atleast_2d(model.transition_offset)[:K] + u @ model.transition_input.T,
        observation_offset=np.atleast_2d(getattr(model, d))[:K] + u @ model.observation_input.T,
        transition_input=None,
        observation_input=None,
        **varying,
    )


def with_inputs(features, seed):
    rng = np.random.default_rng(seed)
    model, sequences = make_problem(["several", "offsets", *features], rng)
    sequences.append(sequences[0] + 1)  # the same gaps, so that one batch has several inputs
    effects = {B: rng.normal(size=(model.n_states, 2)), D: rng.normal(size=(model.n_obs, 2))}
    return model.replace(**effects), sequences, [rng.normal(size=(len(y), 2)) for y in sequences]


def dense_moments(model, y, u):
    """`dynamics` and `measurement`, from their definitions."""
    past, states, driven, noise, _ = _dense.posterior(as_offsets(model, u), y)
    w = np.zeros((model.n_lags + len(u), 3, past.shape[2]))
    w[model.n_lags :, :, 0] = np.column_stack([u, np.ones(len(u))])
    lagged = [w[model.n_lags - lag :][: len(u)] for lag in range(model.n_lags + 1)]
    vectors = [driven, past, *lagged], [noise, states, lagged[0]]
    return [(v @ v.mT).sum(0) for v in (np.concatenate(parts, axis=1) for parts in vectors)]


@pytest.mark.parametrize("estep", ["plain", "compiled", "steady-state", Released()])
@pytest.mark.parametrize(
    "features",
    [
        [],
        ["long", "lags", "rectangular"],
        ["long", "gaps", "full-noise", "rectangular"],
        ["gaps", "missing-rows", "lags", "full-noise"],
        ["gaps", "vague-start", "long"],
        ["varying", "gaps"],
    ],
    ids="+".join,
)
def test_statistics_means_and_moments_are_those_of_the_dense_gaussian(estep, features, monkeypatch):
    monkeypatch.setattr(compiled, "_BLOCK_FLOATS", 1)
    model, y, u = with_inputs(features, len(features))
    exact = total(_dense.statistics(as_offsets(model, v), x) for x, v in zip(y, u, strict=True))
    found = e_step(model, y, estep, inputs=u, keep_means=True)
    for name in ("psi", "delta", "phi", "omega", "log_likelihood"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), 1e-7, 1e-7)
    for got, expected in zip(found.means, exact.means, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-7)
    assert e_step(model, y, estep, inputs=u).means is None

    if model.observation_covariance.ndim == 2:
        request = Request(moments=True, noise_state=True)
        found = run_estep(create("estep", estep), model, y, 1, u, request)
        parts = [dense_moments(model, x, v) for x, v in zip(y, u, strict=True)]
        for i, got in enumerate([found.dynamics, found.measurement]):
            np.testing.assert_allclose(got, sum(part[i] for part in parts), 1e-7, 1e-6)


def test_simulating_filtering_and_smoothing_treat_inputs_as_offsets():
    model, [y, *_], [u, *_] = with_inputs(["lags", "gaps"], 0)
    twin = as_offsets(model, u)
    np.testing.assert_allclose(simulate(model, len(u), 0, inputs=u), simulate(twin, len(u), 0))
    for work in (kalman_filter, smooth):
        np.testing.assert_allclose(work(model, y, inputs=u).means, work(twin, y).means)


def test_a_list_of_one_sequence_takes_a_list_of_one_flat_input(truth, y):
    model, u = truth.replace(**{B: [[1], [0], [-1]]}), np.sin(np.arange(len(y)))
    expected = e_step(as_offsets(model, u[:, None]), y).log_likelihood
    assert e_step(model, [y], inputs=[u]).log_likelihood == pytest.approx(expected)


def experiment(lags=1, gaps=0.0, lengths=(300,), **changes):
    rng = np.random.default_rng(0)
    truth = StateSpaceModel(
        transition=np.hstack([[[0.8, 0], [0.3, 0.6]], -0.2 * np.eye(2)])[:, : 2 * lags],
        transition_covariance=[[1, 0.3], [0.3, 0.7]],
        observation=[[1, 0], [0, 1], [0.7, -0.5], [0.4, 0.9]],
        observation_covariance=0.4 * np.eye(4) + 0.1,
        transition_input=[[1, 0], [0.5, -1]],
        observation_input=rng.normal(size=(4, 2)),
        observation_offset=[3, -2, 1, 0],
    ).replace(**changes)
    u = [rng.normal(size=(K, 2)) for K in lengths]
    y = [simulate(truth, len(each), rng, inputs=each)[1] for each in u]
    return truth, [np.where(rng.random(each.shape) < gaps, np.nan, each) for each in y], u


def statsmodels_likelihood(parts, y, u):
    """statsmodels starts at x_1, and its intercept at row k drives row k + 1."""
    N, n = parts["transition"].shape
    T, selection = np.vstack([parts["transition"], np.eye(n - N, n)]), np.eye(n, N)
    pushes = (u @ parts[B].T + parts[b]) @ selection.T
    theirs = KalmanFilter(y.shape[1], n, N, tolerance=0)
    theirs.bind(y.copy())
    theirs["design"], theirs["obs_cov"] = parts[H] @ selection.T, parts[R].copy()
    theirs["transition"], theirs["selection"], theirs["state_cov"] = T, selection, parts[Q].copy()
    theirs["obs_intercept"] = (u @ parts[D].T + parts[d]).T.copy()
    theirs["state_intercept"] = np.roll(pushes, -1, axis=0).T.copy()
    theirs.initialize_known(pushes[0], T @ T.T + selection @ parts[Q] @ selection.T)
    return theirs.loglike()


@pytest.mark.parametrize(
    ("data", "learn"),
    [
        ({}, {H: LOADINGS, B: "full", D: "full", d: "full", Q: "diagonal", R: "diagonal"}),
        (
            {"lags": 2, "gaps": 0.15, "lengths": (120, 120, 70)},
            {H: LOADINGS, B: "full", D: "full", b: "full", R: "diagonal"},
        ),
        ({"gaps": 0.15}, {H: ~np.eye(4, 2, dtype=bool), B: np.eye(2), d: [1, 1, 0, 1]}),
    ],
    ids=["complete", "gaps, lags and runs", "masks under full noise"],
)
def test_em_ends_at_a_maximum_of_the_likelihood_of_statsmodels(data, learn):
    truth, y, u = experiment(**data)
    start = truth.replace(transition=0.3 * np.eye(*truth.transition.shape))
    free = {"transition": np.ones(truth.transition.shape, bool)}
    for name, how in learn.items():
        part = getattr(truth, name)
        if name in (Q, R):
            free[name] = np.eye(len(part), dtype=bool)
        else:
            free[name] = np.broadcast_to(isinstance(how, str) or np.array(how, bool), part.shape)
            start = start.replace(**{name: np.where(free[name], 0.1, part)})
    result = fit(start, y, inputs=u, learn=learn, tol=1e-7)
    assert result.converged
    assert (np.diff(result.loss_history) <= 1e-8).all()

    def loss(vector):
        parts = attrs.asdict(result.model)
        for name, mask in free.items():
            parts[name] = parts[name].copy()
            parts[name][mask] += vector[: mask.sum()]
            vector = vector[mask.sum() :]
        return -sum(statsmodels_likelihood(parts, *run) for run in zip(y, u, strict=True))

    here = np.zeros(sum(mask.sum() for mask in free.values()))
    assert loss(here) == pytest.approx(result.loss_history[-1], rel=1e-10)
    slopes = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(len(here))]
    assert np.abs(slopes).max() < 2e-3
    assert loss(here) < -e_step(truth, y, inputs=u).log_likelihood
    for name in (H, B, D, b, d):
        held = ~free.get(name, np.zeros(getattr(start, name).shape, bool))
        np.testing.assert_array_equal(getattr(result.model, name)[held], getattr(start, name)[held])


@pytest.mark.parametrize("noise", [0, 0.01, 1])
@pytest.mark.parametrize("learned", [[B, b], [D, d]])
def test_levels_and_slow_inputs_do_not_make_plain_em_crawl(truth, learned, noise):
    rng = np.random.default_rng(0)
    u = 5 + np.cumsum(rng.normal(0, 0.1, (400, 1)), axis=0)
    base = truth.replace(**{R: noise * np.eye(3)})
    model = base.replace(**{learned[0]: [[1], [-1], [2]], learned[1]: [5, 0, -5]})
    _, y = simulate(model, 400, rng, inputs=u)
    learn = dict.fromkeys(learned, "full")
    result = fit(base, y, inputs=u, learn=learn, accelerate=False, tol=1e-5, max_iter=80)
    assert result.statistics.log_likelihood > e_step(model, y, inputs=u).log_likelihood


def test_a_released_estep_and_workers_learn_the_same():
    truth, y, u = experiment(gaps=0.05, lengths=(70, 60, 50))
    options = {"inputs": u, "learn": {H: LOADINGS, B: "full", D: "full"}, "tol": 0.02}
    expected = fit(truth, y, **options).loss_history
    np.testing.assert_allclose(fit(truth, y, estep=Released(), **options).loss_history, expected)
    with joblib.parallel_config(backend="threading"):
        np.testing.assert_allclose(fit(truth, y, n_jobs=2, **options).loss_history, expected)


def test_an_estep_that_refuses_varying_offsets_is_told_that_inputs_are_such():
    class Constant(Released):
        def refusal(self, model, sequences):
            return "the model varies" if model.n_steps else None

    truth, y, u = experiment(**{B: None, D: np.zeros((4, 2))})
    with pytest.raises(RefusalError, match=r"inputs reach it as offsets .* the model varies"):
        fit(truth, y, inputs=u, learn={B: "full"}, estep=Constant())


@pytest.mark.parametrize(
    ("learn", "columns", "message"),
    [
        ({H: "full", B: "full"}, None, "observation cannot be identified"),
        ({H: np.tri(4, 2), Q: "diagonal", B: "full"}, None, "observation cannot be identified"),
        ({H: ~np.eye(4, 2, dtype=bool), Q: "full", B: "full"}, None, "observation cannot"),
        ({b: "full", d: "full"}, None, "offsets cannot be identified"),
        ({B: "full"}, [[1, 2], [0, 0]], "transition_input cannot be identified"),
        ({D: "full", d: "full"}, [[1, 0], [0, 0]], "observation_input cannot be identified"),
        ({H: np.tri(4, 2), B: "full"}, None, None),
        ({H: LOADINGS, Q: "full", B: "full", D: "full", b: "full"}, None, None),
        ({b: "full", d: [0, 0, 1, 1]}, None, None),
    ],
)
def test_what_cannot_be_identified_is_said(learn, columns, message):
    truth, [y], [u] = experiment()
    u = u if columns is None else u @ columns + [0, D in learn]
    if message is None:
        fit(truth, y, inputs=u, learn=learn, tol=0.01)
    else:
        with pytest.warns(IdentifiabilityWarning, match=message):
            assert fit(truth, y, inputs=u, learn=learn, tol=0.01).converged
        fit(truth, y, inputs=u, learn=learn, max_iter=1, warn=False)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"inputs": None}, r"pass inputs of shape \(K, 2\)"),
        ({}, {"inputs": np.ones((299, 2))}, r"inputs has shape \(299, 2\); pass \(300, 2\)"),
        ({}, {"inputs": np.full((300, 2), np.nan)}, "inputs is nan at"),
        ({}, {"inputs": [np.ones((300, 2))] * 2}, "y has 1 sequences but inputs has 2"),
        ({B: None, D: None}, {}, "the model takes none"),
        ({B: None, D: None}, {"inputs": 1.0, "learn": {B: "full"}}, r"pass \(300, 1\)"),
        ({B: None, D: None}, {"inputs": None, "learn": {B: "full"}}, "there are no inputs"),
        ({B: np.ones((2, 3))}, {}, rf"{D} has shape \(4, 2\) .* pass shape \(4, 3\)"),
        ({}, {"learn": {H: np.eye(2)}}, r"a \(4, 2\) array of true and false"),
        ({}, {"learn": {H: "diagonal"}}, "it learns only covariances"),
        ({d: np.zeros((300, 4))}, {"learn": {d: "full"}}, "varies with time"),
        ({R: [np.eye(4)] * 300}, {"learn": {d: "full"}}, f"while {R} varies"),
        ({R: np.diag([1, 1, 0, 1])}, {"learn": {H: LOADINGS}}, "EM can never move"),
    ],
)
def test_bad_inputs_and_what_cannot_be_learned(changes, arguments, message):
    truth, [y], [u] = experiment()
    with pytest.raises(InputError, match=message):
        fit(truth.replace(**changes), y, **{"inputs": u} | arguments)
