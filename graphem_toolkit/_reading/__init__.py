"""From files and DataFrames to runs of numbers in time order.

Four stages, of which a DataFrame needs only the last two:

1. Cells. ``_sources`` tells the format, for ``_text``, ``_workbook`` or ``_arrays``.
2. Layout. ``_layout`` finds the table and its header among the ``_lines``; ``_names`` tidies it.
3. Roles. ``_column`` has the facts of one column, from its name (``_vocabulary``) and its cells
   (``_spelling``). From those, ``_roles`` says what each is for (``_time_columns``, ``_labels``).
   ``_shapes`` then gives each series a column, and ``_values`` makes it floats.
4. Time. ``_times`` and ``_dates`` read it, and ``_calendar`` orders the rows of each run.

``_series`` is the way in for files and ``_frames`` for DataFrames; both call ``_arrange``.
"""

from graphem_toolkit._reading._arrange import Arranged
from graphem_toolkit._reading._calendar import Integers, future_index
from graphem_toolkit._reading._frames import arrange_frame, as_pandas
from graphem_toolkit._reading._log import blaming
from graphem_toolkit._reading._matrix import read_labelled, read_matrix
from graphem_toolkit._reading._names import look_up
from graphem_toolkit._reading._series import Table, read_files, read_series
from graphem_toolkit._reading._sources import name_of

__all__ = [
    "Arranged",
    "Integers",
    "Table",
    "arrange_frame",
    "as_pandas",
    "blaming",
    "future_index",
    "look_up",
    "name_of",
    "read_files",
    "read_labelled",
    "read_matrix",
    "read_series",
]
