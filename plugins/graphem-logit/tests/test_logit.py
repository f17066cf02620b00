import numpy as np
import pytest
from graphem_logit import Logit

from graphem_core import InputError, create
from graphem_core.testing import check_transform


@pytest.mark.parametrize("choice", ["logit", "logit:total=100"])
def test_passes_the_kit(choice):
    check_transform(choice)


def test_percentages_become_their_log_odds():
    log_odds = Logit(100).forward(np.array([20.0, 50.0, 75.0]))
    np.testing.assert_allclose(np.exp(log_odds), [1 / 4, 1, 3])


def test_the_bounds_are_outside_the_domain_and_are_never_passed():
    assert not np.isfinite(Logit().forward(np.array([-0.1, 0.0, 1.0, 1.1]))).any()
    np.testing.assert_array_equal(Logit().inverse(np.array([-1e4, 1e4])), [0, 1])


def test_a_total_of_zero_is_named():
    with pytest.raises(InputError, match="'total' must be > 0"):
        create("transform", "logit:total=0")
