"""The route of the posterior: selection by each edge's probability. See docs/probabilities.md.

``draft`` is a candidate model, which ``structure`` and ``block`` let core's EM fit. ``expansion``
makes its likelihood quadratic, ``slab`` and ``beam`` find the posterior there, and ``choose`` the
graph. ``growth``, ``order`` and ``judge`` propose lags, hidden drivers and links inside a step,
``search`` compares them, and ``findings`` states the result, with the errors of ``widening``.
"""
