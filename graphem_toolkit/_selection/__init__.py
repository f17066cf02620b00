"""Choosing the lags, the noise model and the graph from the data. See docs/selection.md.

`select` is the way in, and a `Choice` the way out. The path is its route: ``search`` plans it with
``tuning`` and ``refusals``, fits a ``pilot`` for each noise model, follows the ``path`` over a
``grid``, and ranks the pairs in ``scores``. Any route can use ``lags``, ``evidence``, ``folds`` and
``stability``.
"""

from graphem_toolkit._selection.bootstrap import resampled_fits
from graphem_toolkit._selection.choice import Choice, Findings, Point
from graphem_toolkit._selection.posterior.aims import Aims
from graphem_toolkit._selection.posterior.route import resampled_weights, select_by_posterior
from graphem_toolkit._selection.posterior.structure import with_history
from graphem_toolkit._selection.routes import select

__all__ = [
    "Aims",
    "Choice",
    "Findings",
    "Point",
    "resampled_fits",
    "resampled_weights",
    "select",
    "select_by_posterior",
    "with_history",
]
