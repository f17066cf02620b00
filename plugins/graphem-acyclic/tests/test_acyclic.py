import numpy as np
import pytest
from graphem_acyclic import Acyclic

from graphem_core import create, fit, simulate
from graphem_core.testing import check_prior

N = 8
OTHERS = ~np.eye(N, dtype=bool)


def is_acyclic(transition):
    links = (transition != 0).reshape(N, -1, N).any(1) & OTHERS
    return not np.linalg.matrix_power(links.astype(float), N).any()


def cascade(seed):
    rng = np.random.default_rng(seed)
    weights = rng.choice([-1, 1], (N, N)) * rng.uniform(0.2, 0.4, (N, N))
    order = rng.permutation(N)
    A = (np.tril(weights * (rng.random((N, N)) < 0.35), -1) + 0.5 * np.eye(N))[order][:, order]
    model = create("model", "noisy-var", n_series=N).replace(transition=A)
    return A, simulate(model, 400, rng)[1]


def test_passes_the_kit():
    check_prior(Acyclic(2.0, 1.0))


@pytest.mark.parametrize("seed", [11, 12, 13])
def test_a_fit_by_name_has_no_loop_and_fewer_wrong_links_than_l1_alone(seed):
    A, y = cascade(seed)
    start = create("model", "noisy-var", n_series=N)
    result = fit(start, y, ["laplace:weight=20", "acyclic"])
    assert result.converged
    assert (np.diff(result.loss_history) <= 1e-8).all()
    found, default = result.model.transition, fit(start, y, "laplace:weight=20").model.transition
    assert is_acyclic(found)
    assert not is_acyclic(default)
    assert np.sum((found != 0) != (A != 0)) < np.sum((default != 0) != (A != 0))


def test_loops_across_lags_go_too_even_from_a_dense_start():
    y = cascade(14)[1]
    dense = fit(create("model", "noisy-var", n_series=N, lags=2), y, tol=0.01).model
    assert is_acyclic(fit(dense, y, Acyclic(), tol=0.01).model.transition)
