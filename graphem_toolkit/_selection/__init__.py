"""Choosing the lags, the noise model and the graph from the data. See docs/selection.md.

`select` is the way in, and a `Choice` the way out. The path is its route: ``search`` plans it with
``tuning`` and ``refusals``, fits a ``pilot`` for each noise model, follows the ``path`` over a
``grid``, and ranks the pairs in ``scores``. Any route can use ``lags``, ``evidence``, ``folds`` and
``stability``.
"""

from graphem_toolkit._selection.bootstrap import resampled_fits
from graphem_toolkit._selection.choice import Choice, Point
from graphem_toolkit._selection.routes import select

__all__ = ["Choice", "Point", "resampled_fits", "select"]
