import numpy as np
import pytest
import scipy.stats
from graphem_student_t import StudentT

from graphem_core import RefusalError, create, e_step, fit, simulate, smooth
from graphem_core.testing import check_estep, estep_problems

TRUTH = np.array([[0.8, 0, 0], [0.4, 0.6, 0], [0, -0.5, 0.5]])
START = create("model", "noisy-var", n_series=3, measurement_variance=0.3)
LEARN = {"transition_covariance": "diagonal", "observation_covariance": "diagonal"}


def spoiled(seed):
    """One reading in twenty is off by about 15."""
    rng = np.random.default_rng(seed)
    x, y = simulate(START.replace(transition=TRUTH), 300, rng)
    return x, y + rng.normal(0, 15, y.shape) * (rng.random(y.shape) < 0.05)


def test_passes_the_kit():
    refused = ["full-noise", "rectangular", "singular-noise", "varying", "wide"]
    check_estep(StudentT(), problems=estep_problems(never=refused), max_examples=10)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_fit_by_name_beats_the_default_on_data_with_outliers(seed):
    x, y = spoiled(seed)
    errors = {}
    for estep in ("student-t", "auto"):
        result = fit(START, y, learn=LEARN, estep=estep, tol=0.01)
        assert result.converged
        states = smooth(result.model, y, estep=estep).means
        errors[estep] = np.linalg.norm(result.model.transition - TRUTH), np.std(states - x)
    assert (np.array(errors["student-t"]) < 0.7 * np.array(errors["auto"])).all()


def test_with_known_states_the_bound_is_the_student_likelihood():
    model = START.replace(transition=np.zeros((3, 3)), transition_covariance=1e-12 * np.eye(3))
    y = spoiled(0)[1]
    y[::5, 0] = np.nan
    expected = np.nansum(scipy.stats.t(4, scale=np.sqrt(0.3)).logpdf(y))
    assert e_step(model, y, StudentT(4)).log_likelihood == pytest.approx(expected)


def test_refuses_noise_that_would_be_learned_as_full():
    with pytest.raises(RefusalError, match="diagonal"):
        fit(START, spoiled(0)[1], learn={"observation_covariance": "full"}, estep=StudentT())
