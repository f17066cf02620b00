import numpy as np

from graphem_core import create
from graphem_core.testing import check_term


def test_passes_the_kit():
    check_term("distance")


def test_both_directions_count_alike():
    features = create("term", "distance").features(np.array([-2.0, 0.0, 2.0]))
    np.testing.assert_array_equal(features, [[2], [0], [2]])
