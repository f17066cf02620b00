"""Choosing the model and the graph from the data, by one of two routes. Each gives a `Choice`.

``posterior`` selects by probability, and ``path`` tunes a penalty. The modules beside them serve
both.
"""

from graphem_toolkit._selection.choice import Choice, Point, Rival
from graphem_toolkit._selection.information import with_history
from graphem_toolkit._selection.path.bootstrap import resampled_fits
from graphem_toolkit._selection.path.search import select_by_path
from graphem_toolkit._selection.posterior.options import SelectionOptions
from graphem_toolkit._selection.posterior.route import resampled_weights, select_by_posterior

__all__ = [
    "Choice",
    "Point",
    "Rival",
    "SelectionOptions",
    "resampled_fits",
    "resampled_weights",
    "select_by_path",
    "select_by_posterior",
    "with_history",
]
