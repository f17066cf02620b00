"""A choice in the data's own units."""

import attrs
import numpy as np

from graphem_core import StateSpaceModel
from graphem_core._checks import Array
from graphem_toolkit._adjustments.departures import Departures
from graphem_toolkit._adjustments.standardising import Standardising
from graphem_toolkit._result.preprocessing import Preprocessing
from graphem_toolkit._runs.inputs import Inputs
from graphem_toolkit._selection import Choice, Findings

# Three dense matrices would be nearly all of a large saved model. So beyond this many entries the
# probabilities and scores keep seven digits, and the state before the first row only its variances.
_LARGE = 200**2


def in_own_units(choice: Choice, standardising: Standardising | None, inputs: Inputs) -> Choice:
    """Undo the standardising of the series and of the inputs. A known model had none."""
    model, found = choice.model, choice.findings
    if standardising:
        model = standardising.undo(model)
    if inputs.names:
        model = _driven(model, inputs.means, inputs.scales)
    if found:
        scales = np.r_[standardising.scale if standardising else [], inputs.scales]
        scales = np.r_[scales, np.ones(len(found.structure) - len(scales))]
        found = _rescaled(found, scales, list(standardising.aside) if standardising else [])
        if standardising and model.initial_covariance.size > _LARGE:
            model = model.replace(initial_covariance=np.diag(np.diagonal(model.initial_covariance)))
        if found.scores.size > _LARGE:
            scores, chances = (
                x.astype("f4").astype(float) for x in (found.scores, found.probabilities)
            )
            found = attrs.evolve(found, scores=scores, probabilities=chances)
            choice = attrs.evolve(choice, scores=np.tile(scores, model.n_lags))
    return attrs.evolve(choice, model=model, findings=found)


def with_whole_inputs(
    choice: Choice, preprocessing: Preprocessing, inputs: Inputs, lost: Departures
) -> tuple[Choice, Preprocessing, Inputs]:
    """After `in_own_units`, for a fit that saw only the inputs' departures, scaled up.

    The inputs' `scales` become those of their departures, to which the weights answer.
    """
    found = choice.findings
    assert found
    assert preprocessing.adjustments
    model = _driven(choice.model, inputs.means, lost.sizes)
    model, adjustments = lost.undo(model, preprocessing.adjustments, inputs.scales)
    scales = np.r_[np.ones(model.n_obs), lost.sizes, np.ones(model.n_states - model.n_obs)]
    return (
        attrs.evolve(choice, model=model, findings=_rescaled(found, scales, [])),
        attrs.evolve(preprocessing, adjustments=adjustments),
        attrs.evolve(inputs, scales=inputs.scales * lost.sizes),
    )


def _driven(model: StateSpaceModel, means: Array, scales: Array) -> StateSpaceModel:
    """The model for inputs that are `scales` times as large, around `means`."""
    rows = model.n_lags + 1
    B = model.transition_input / np.tile(scales, rows)
    return model.replace(transition_input=B, transition_offset=-B @ np.tile(means, rows))


def _rescaled(found: Findings, scales: Array, aside: list[int]) -> Findings:
    """`scales` covers the series, the inputs and the hidden drivers."""
    N, _, n_inputs = found.input_weights.shape
    units = np.broadcast_to((scales[:, None] / scales)[:, None], found.structure.shape)
    shocks = found.shock_covariance.copy()
    shocks[aside, aside] = 1
    free = (row[weights != 0] for row, weights in zip(units, found.structure, strict=True))
    return attrs.evolve(
        found,
        weights=found.weights * units[:N, :, :N],
        z=np.where(found.weights != 0, found.z, 0),
        input_weights=found.input_weights * units[:N, :, N : N + n_inputs],
        input_z=np.where(found.input_weights != 0, found.input_z, 0),
        loadings=found.loadings * units[:N, :, N + n_inputs :],
        loading_z=np.where(found.loadings != 0, found.loading_z, 0),
        structure=found.structure * units,
        shock_covariance=shocks * np.outer(scales, scales),
        covariances=[C * np.outer(f, f) for C, f in zip(found.covariances, free, strict=True)],
    )
