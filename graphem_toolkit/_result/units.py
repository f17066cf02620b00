"""A choice in the data's own units."""

import attrs
import numpy as np

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.departures import Departures
from graphem_toolkit._adjustments.standardising import Standardising
from graphem_toolkit._result.preprocessing import Preprocessing
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._selection import Choice
from graphem_toolkit._terms.fitted import LARGE


def in_own_units(choice: Choice, standardising: Standardising | None, inputs: Inputs) -> Choice:
    """Undo the standardising of the series and of the inputs. A known model had none."""
    if standardising is None:
        return choice
    model, aside = standardising.undo(choice.model), list(standardising.aside)
    if inputs.names:
        model = _driven(model, inputs.means, inputs.scales)
    # This dense matrix would be most of a large saved model, and only the first rows depend on it.
    if choice.terms.covariances is not None and model.initial_covariance.size > LARGE:
        model = model.replace(initial_covariance=np.diag(np.diagonal(model.initial_covariance)))
    shocks, hidden = choice.terms.shock_covariance.copy(), np.zeros(model.n_states - model.n_obs)
    shocks[aside, aside] = 1
    terms = attrs.evolve(choice.terms, shock_covariance=shocks).rescaled(
        np.r_[standardising.scale, inputs.scales, hidden + 1],
        np.r_[standardising.mean, inputs.means, hidden],
    )
    return attrs.evolve(choice, model=model, terms=terms)


def with_whole_inputs(
    choice: Choice, preprocessing: Preprocessing, inputs: Inputs, lost: Departures
) -> tuple[Choice, Preprocessing, Inputs]:
    """After `in_own_units`, for a fit that saw only the inputs' departures, scaled up.

    The inputs' `scales` become those of their departures, to which the weights answer.
    """
    assert preprocessing.adjustments
    model = _driven(choice.model, inputs.means, lost.sizes)
    model, adjustments = lost.undo(model, preprocessing.adjustments, inputs.scales)
    scales = np.r_[np.ones(model.n_obs), lost.sizes, np.ones(model.n_states - model.n_obs)]
    return (
        attrs.evolve(choice, model=model, terms=choice.terms.rescaled(scales, 0 * scales)),
        attrs.evolve(preprocessing, adjustments=adjustments),
        attrs.evolve(inputs, scales=inputs.scales * lost.sizes),
    )


def _driven(model: StateSpaceModel, means: Array, scales: Array) -> StateSpaceModel:
    """The model for inputs that are `scales` times as large, around `means`."""
    rows = model.n_lags + 1
    B = model.transition_input / np.tile(scales, rows)
    return model.replace(transition_input=B, transition_offset=-B @ np.tile(means, rows))
