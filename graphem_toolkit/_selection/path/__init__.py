"""The route of the path: a penalty's weight is tuned. See docs/method.md.

``search`` plans it with ``tuning`` and ``refusals``, fits a ``pilot`` for each noise model, has
``walk`` follow the path over a ``grid`` or its ``folds``, and ranks the pairs in ``scores``.
"""
