import numpy as np
import pytest
from graphem_factor_noise import Factors

from graphem_core import create, e_step, fit, simulate
from graphem_core.testing import check_update

Q = "transition_covariance"


@pytest.mark.parametrize("name", [Q, "observation_covariance"])
def test_passes_the_kit(name):
    check_update(Factors(2), name, max_examples=4)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_fit_by_name_predicts_better_than_the_built_in_noise_models(seed):
    rng = np.random.default_rng(seed)
    start = create("model", "noisy-var", n_series=15, measurement_variance=0.1)
    loadings = rng.normal(size=(15, 1))
    truth = start.replace(**{Q: loadings @ loadings.T + np.eye(15)})
    y, later = simulate(truth, 100, rng)[1], simulate(truth, 1000, rng)[1]
    scores = {}
    for update in ("factors", "full", "diagonal"):
        result = fit(start, y, "laplace:weight=20", learn={Q: update})
        assert result.converged
        scores[update] = e_step(result.model, later).log_likelihood / len(later)
    assert scores["factors"] > max(scores["full"], scores["diagonal"]) + 0.3
