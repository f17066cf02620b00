"""Selection by each edge's posterior probability. See docs/method.md.

A ``candidate`` is a fit of a ``specification``, made by core's EM through ``structural`` and
``embedding``. ``quadratic`` and ``penalised`` expand its likelihood, and ``spike_slab`` and
``beam`` find the posterior there. ``stepwise`` (with ``least_squares``), ``scans``, ``ordering``
and ``order_search`` propose further parts, which ``search`` fits to a ``sketch`` of the data and
``criterion`` weighs. ``averaging`` takes the mean of their ``marginals``, ``graph`` fits the
probable pairs, and ``summary`` states the result, through the ``linear_view``.
"""
