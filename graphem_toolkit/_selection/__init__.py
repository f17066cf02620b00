"""Choosing the model and the graph from the data, by one of two routes. Each gives a `Choice`.

``posterior`` selects by probability, and ``path`` tunes a penalty. The modules beside them serve
both.
"""

from graphem_toolkit._selection.choice import Choice, Point, Rival
from graphem_toolkit._selection.path.bootstrap import resampled_fits
from graphem_toolkit._selection.path.search import select_by_path
from graphem_toolkit._selection.posterior.aims import Aims
from graphem_toolkit._selection.posterior.route import resampled_weights, select_by_posterior
from graphem_toolkit._selection.posterior.structure import with_history

__all__ = [
    "Aims",
    "Choice",
    "Point",
    "Rival",
    "resampled_fits",
    "resampled_weights",
    "select_by_path",
    "select_by_posterior",
    "with_history",
]
