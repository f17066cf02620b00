"""The plots, and the page that holds them.

``_graph``, ``_charts``, ``_answers``, ``_series`` and ``_residuals`` make pictures, as plain data,
of a result and of the ``_course`` of its data. ``_svg`` writes a picture for ``_page`` and
``_notebook``, and ``_axes`` draws it with matplotlib for ``graphem_toolkit.plots``.
"""

from graphem_toolkit._report._page import render_report

__all__ = ["render_report"]
