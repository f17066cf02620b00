"""The interface of an update, and the parts of a model that one can learn."""

import abc

from graphem_core._checks import Array
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics

COVARIANCES = STATE, MEASUREMENT = "transition_covariance", "observation_covariance"
# The coefficients of w_k = [u_k; 1] in the states, and those of [x_k; w_k] in the observations.
MOVING = "transition_input", "transition_offset"
MEASURING = "observation", "observation_input", "observation_offset"
LEARNABLE = *COVARIANCES, *MEASURING, *MOVING, "transition"


class Update(abc.ABC):
    """A way to learn one part of a model from the statistics. Only `update` is needed."""

    @abc.abstractmethod
    def update(self, name: str, model: StateSpaceModel, stats: Statistics) -> Array:
        """The part `name`, at a value that lowers the expected loss plus `penalty`.

        Parameters
        ----------
        name : str
            A field of the model, such as ``"transition_covariance"``.
        model : StateSpaceModel
            It holds the parts that this M-step has already updated.
        stats : Statistics
            Its noises are those under the model's H, input matrices and offsets.
        """

    def penalty(self, value: Array) -> float:
        """The negative log prior of this value, which joins the loss.

        Parameters
        ----------
        value : array
            A value of the part that is learned, with its shape.
        """
        return 0.0

    def conform(self, value: Array) -> Array:
        """A value near this one that `update` may return. One that already is comes back as it is.

        EM applies it to the start, and extrapolates only the parts whose update defines it.

        Parameters
        ----------
        value : array
            A value of the part that is learned, with its shape.
        """
        return value

    def refusal(self, name: str, model: StateSpaceModel) -> str | None:
        """Say why this update cannot learn that part of the model, or return None if it can.

        Parameters
        ----------
        name : str
            A field of the model, such as ``"transition_covariance"``.
        model : StateSpaceModel
        """
        return None


def knows_its_set(update: Update) -> bool:
    """Whether the update defines `conform`."""
    return type(update).conform is not Update.conform
