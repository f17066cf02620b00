"""The conventions of scikit-learn."""

import inspect
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

from graphem_core import InputError
from graphem_toolkit import GraphEM

SIGNATURE = inspect.signature(GraphEM.__init__)
# docs/api.md says why.
CANNOT_APPLY = {
    "check_complex_data",
    "check_dtype_object",
    "check_estimators_empty_data_messages",
    "check_fit1d",
    "check_fit2d_1sample",
    "check_n_features_in_after_fitting",
}


class NoTransform(GraphEM):
    """The checks call whatever is named `transform`, so this hides that parameter from them."""

    def __init__(self, **parameters):
        super().__init__(**parameters)
        del self.transform

    __init__.__signature__ = SIGNATURE.replace(
        parameters=[each for each in SIGNATURE.parameters.values() if each.name != "transform"]
    )


@pytest.mark.filterwarnings("ignore")  # the checks fit twenty rows of anything
def test_the_estimator_checks_pass_but_for_those_that_the_docs_list():
    results = check_estimator(NoTransform(noise="state"), on_fail=None)
    assert {each["check_name"] for each in results if each["status"] == "failed"} <= CANNOT_APPLY
    page = (Path(__file__).parents[3] / "docs/api.md").read_text("utf-8")
    assert all(f"`{name}`" in page for name in CANNOT_APPLY)


def test_the_data_can_be_called_x(data):
    estimator = GraphEM(noise="state").fit(X=data)
    assert estimator.score(X=data) == GraphEM(noise="state").fit(data=data).score(data=data)
    with pytest.raises(InputError, match="only one"):
        estimator.fit(data, X=data)


def test_feature_names_are_those_of_the_last_fit(data):
    estimator = GraphEM(noise="state").fit(data)
    np.testing.assert_array_equal(estimator.feature_names_in_, data.columns)
    assert not hasattr(estimator.fit(data.to_numpy()), "feature_names_in_")


def test_the_tags_allow_gaps_and_no_sparse_matrix(data):
    assert get_tags(GraphEM()).input_tags.allow_nan
    with pytest.raises(InputError, match=r"sparse.*toarray"):
        GraphEM().fit(sparse.csr_array(data.to_numpy()))
