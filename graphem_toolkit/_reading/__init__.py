"""From files and DataFrames to runs of numbers in time order.

Four stages, of which a DataFrame needs only the last two:

1. Cells. ``_sources`` tells the format, for ``_text``, ``_workbook`` or ``_arrays``.
2. Layout. ``_layout`` finds the table and its header among the ``_lines``; ``_names`` tidies it.
3. Roles. ``_column`` has the facts of one column, from its name (``_vocabulary``) and its cells
   (``_spelling``). From those, ``_roles`` says what each is for (``_time_columns``, ``_labels``).
   ``_shapes`` or ``_waves`` then gives each series a column, and ``_values`` makes it floats.
4. Time. ``_times`` and ``_dates`` read it, ``_steps`` finds its calendar, and ``_calendar``
   orders the rows of each run.

``_series`` is the way in for files and ``_frames`` for DataFrames; both call ``_arrange``.
"""

from graphem_toolkit._reading._arrange import Arranged, differing_steps, shared_calendar
from graphem_toolkit._reading._calendar import GRID_ADVICE, show
from graphem_toolkit._reading._frames import arrange_frame, as_pandas
from graphem_toolkit._reading._log import blaming
from graphem_toolkit._reading._matrix import read_labelled, read_matrix
from graphem_toolkit._reading._names import look_up
from graphem_toolkit._reading._options import MAX_CELLS
from graphem_toolkit._reading._series import Table, read_files, read_series
from graphem_toolkit._reading._sources import name_of
from graphem_toolkit._reading._steps import (
    DAY,
    EXACT,
    TOLERANCE,
    UNITS,
    Calendar,
    Integers,
    future_index,
    to_zone,
)
from graphem_toolkit._reading._vocabulary import names_time

__all__ = [
    "DAY",
    "EXACT",
    "GRID_ADVICE",
    "MAX_CELLS",
    "TOLERANCE",
    "UNITS",
    "Arranged",
    "Calendar",
    "Integers",
    "Table",
    "arrange_frame",
    "as_pandas",
    "blaming",
    "differing_steps",
    "future_index",
    "look_up",
    "name_of",
    "names_time",
    "read_files",
    "read_labelled",
    "read_matrix",
    "read_series",
    "shared_calendar",
    "show",
    "to_zone",
]
