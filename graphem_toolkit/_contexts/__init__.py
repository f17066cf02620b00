"""Where the graph differs: over time, between groups and conditions, and between runs.

A context is a group in one period, and a unit is the rows of one context, or of one run in it. See
docs/method.md.

``scores`` holds each row's score under the pooled fit. On their sums ``changes`` looks for times of
change, and ``heterogeneity`` for runs that differ. If either finds any, or the ``study`` has
groups, ``further_lags`` adds the terms that only a difference shows, and ``estimation`` fits each
unit of a ``design`` by Fisher scoring. It takes the ``quadratics`` of the ``structural`` model to
the posterior of ``patterns`` and ``random_effects``. ``stage`` leads the way, and ``summary``
states the result as ``contexts``, which ``reweighting`` turns into ordinary fits.
"""
