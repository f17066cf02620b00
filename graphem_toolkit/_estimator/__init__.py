"""The scikit-learn estimator, which calls down to the stages."""

from graphem_toolkit._estimator.auto import AutoGraphEM
from graphem_toolkit._estimator.estimator import GraphEM

__all__ = ["AutoGraphEM", "GraphEM"]
