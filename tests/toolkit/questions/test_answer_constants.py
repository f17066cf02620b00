"""Cases that the tuned constants of the answers are there for."""

import numpy as np
import pytest
from scipy.signal import lfilter

from graphem_toolkit import GraphEM
from graphem_toolkit._result.dynamics import Dynamics
from graphem_toolkit._result.incidents import largest_incidents
from graphem_toolkit._result.smoother import Smoother

pytestmark = pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning")


def test_a_typical_history_has_the_spread_of_the_data_from_its_first_step(bent_fit):
    data, estimator = bent_fit
    first = Dynamics.of(estimator._fitted).typical_histories(1).readings[0]
    np.testing.assert_allclose(first.std(0), data.std(), rtol=0.06)


def test_the_error_of_a_long_memory_is_that_of_least_squares():
    data = lfilter([1], [1, -0.985], np.random.default_rng(0).normal(size=(5000, 1)), axis=0)
    estimator = GraphEM(penalty=None, noise="state").fit(data)
    errors = Dynamics.of(estimator._fitted).shocks.errors
    expected = np.sqrt((1 - estimator.transition_.item() ** 2) / len(data))
    assert np.linalg.norm(errors.root.toarray()[0]) == pytest.approx(expected, rel=0.02)


def test_a_shock_that_cannot_be_told_from_measurement_noise_has_a_bounded_interval():
    data = np.random.default_rng(0).normal(size=(300, 1))
    estimator = GraphEM(noise="state+measurement", forbidden=[(0, 0)]).fit(data)
    size = estimator.impulse_responses(0).iloc[0]
    assert 0.2 < size["lower"] < 0.6 < 0.9 < size["upper"] < 1.2


@pytest.mark.parametrize(("planted", "stands_out"), [(0, False), (6, True)])
def test_an_incident_stands_out_only_beyond_chance(loop_fit, planted, stands_out):
    data, fitted = loop_fit[0][:300].copy(), loop_fit[1]._fitted
    data.iloc[-1, 0] += planted
    (largest,) = largest_incidents(fitted, Smoother.of(fitted), fitted.panel(data).runs, 1)
    assert largest.stands_out == stands_out
