"""What the user asks of selection by probability, as plain data."""

import attrs

from graphem_toolkit._selection.posterior.pruning import FLOOR


@attrs.frozen(kw_only=True)
class SelectionOptions:
    """None leaves a choice to the data.

    Attributes
    ----------
    chooses_lags : bool
        Whether to try more lags than the task has.
    hidden : int or None
        The number of hidden drivers.
    same_step : bool
        Whether to look for links inside a step.
    average : bool or None
        Whether to average over rival models and over stretches of the data.
    min_share : float or None
        What a pair must explain of its target to be an edge.
    fdr : float or None
        The false discovery rate to keep to. None keeps the pairs that are more likely than not.
    stable : bool
    n_jobs : int or None
        The workers that share the fits to stretches of the data.
    """

    chooses_lags: bool = False
    hidden: int | None = 0
    same_step: bool = False
    average: bool | None = False
    min_share: float | None = 0.0
    fdr: float | None = None
    stable: bool = False
    n_jobs: int | None = None

    @property
    def least_share(self) -> float:
        """What a pair must explain of its target, however well the model fits."""
        return FLOOR if self.min_share is None else self.min_share
