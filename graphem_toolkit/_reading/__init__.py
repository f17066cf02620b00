"""From files and DataFrames to runs of numbers in time order.

A file goes through ``_sources`` (its format), ``_text`` and ``_layout`` (where its table is), then
``_series`` (what each column is for). A DataFrame enters at ``_arrange``. Both use ``_time`` and
``_dates`` to find the time, and ``_calendar`` to order the rows.
"""

from graphem_toolkit._reading._arrange import Arranged, arrange_frame
from graphem_toolkit._reading._calendar import Integers, future_index
from graphem_toolkit._reading._columns import look_up
from graphem_toolkit._reading._matrix import read_matrix
from graphem_toolkit._reading._series import Table, read_series
from graphem_toolkit._reading._sources import blaming, name_of

__all__ = [
    "Arranged",
    "Integers",
    "Table",
    "arrange_frame",
    "blaming",
    "future_index",
    "look_up",
    "name_of",
    "read_matrix",
    "read_series",
]
