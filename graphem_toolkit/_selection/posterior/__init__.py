"""Selection by each edge's posterior probability. See docs/method.md.

``route`` runs the whole of it, under the user's ``options``.

A ``candidate`` is a fit of a ``specification``, made by core's EM through ``structural`` and
``embedding``. ``products`` sums the products of its smoothed states. ``quadratic`` and
``penalised`` expand its likelihood, ``spike_slab`` and ``beam`` find the posterior there, and
``pruning`` drops the pairs that explain too little.

``stepwise`` (with ``least_squares``), ``scans``, ``ordering`` and ``order_search`` propose further
parts. ``search`` has the ``fitter`` try them on a ``sketch`` of the data, and ``criterion`` weighs
them.

``averaging`` takes the mean of their ``marginals``, and adds the second ``opinions`` of plainer
methods. ``graph`` fits the probable pairs. ``summary`` states the result through the
``linear_view``, with standard errors that ``inflation`` widens.
"""
