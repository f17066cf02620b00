"""The noise models: what each one learns, where it starts, what it costs and how it is told."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from graphem_core import Covariance, InputError, StateSpaceModel, Update, create, list_plugins
from graphem_core._checks import Array, check_choice
from graphem_toolkit._common.plugins import is_lost, plugin_name

STATE, MEASUREMENT = "transition_covariance", "observation_covariance"
KNOWN = "known"


@attrs.frozen(eq=False)
class NoiseModel:
    """How Q and R are learned: each by a structure with weak priors, or by the user's update.

    With no `measurement` R is zero, which makes the model a plain VAR. With no `state` either,
    both stay as the model has them.
    """

    name: str
    state: str | Update | None
    measurement: str | Update | None
    words: str = ""

    @property
    def shared(self) -> bool:
        """Whether the series share noise of either kind."""
        return "full" in (self.state, self.measurement)

    def start(self, model: StateSpaceModel) -> StateSpaceModel:
        """Give half of a model's state noise to the measurements, if they have any."""
        if self.measurement is None:
            return model
        half = np.diag(np.diagonal(model.transition_covariance) / 2)
        return model.replace(transition_covariance=half, observation_covariance=half)

    def split(self, total: Array) -> tuple[Array, Array]:
        """Q and R to start from, for one-step errors of this covariance."""
        if self.measurement is None:
            return total, np.zeros_like(total)
        # What each series has of its own is halved, and what they share goes where it can.
        precision = np.linalg.inv(total)
        scale = np.sqrt(np.diagonal(precision))
        own = np.diag(0.5 / scale**2 / np.linalg.eigvalsh(precision / np.outer(scale, scale))[-1])
        return (own, total - own) if self.measurement == "full" else (total - own, own)

    def updates(self, model: StateSpaceModel, n_drivers: int = 0) -> dict[str, Update]:
        """The `learn` of `fit`. The weak priors take their variances from the task's start.

        Drivers are further states, with shocks of about 1.
        """
        half = np.diagonal(model.transition_covariance) / 2
        parts = {
            STATE: (self.state, np.r_[half, np.ones(n_drivers)]),
            MEASUREMENT: (self.measurement, half),
        }
        return {
            name: Covariance(how, variances, len(half) * (how == "full"))
            if isinstance(how, str)
            else how
            for name, (how, variances) in parts.items()
            if how is not None
        }

    def cost(self, n_series: int, n_rows: int) -> float:
        """What the information criterion charges for the parameters, in units of deviance."""
        N, K = n_series, n_rows
        variances = 0.0 if self.measurement is None else N * np.log(K) / 2
        return float(variances + self.shared * N * (N - 1) / 2 * np.log1p(K / N))


_OWN, _SHARED = "each series has its own shocks", "the series share shocks within a step"
_EXACT, _NOISY = "there is no measurement noise", "each is measured with its own noise"
NOISE_MODELS = {
    model.name: model
    for model in [
        NoiseModel("state", "diagonal", None, f"{_OWN}, and {_EXACT}"),
        NoiseModel("shared-state", "full", None, f"{_SHARED}, and {_EXACT}"),
        NoiseModel("state+measurement", "diagonal", "diagonal", f"{_OWN}, and {_NOISY}"),
        NoiseModel("shared-state+measurement", "full", "diagonal", f"{_SHARED}, and {_NOISY}"),
        NoiseModel(
            "state+shared-measurement",
            "diagonal",
            "full",
            f"{_OWN}, and they are measured with noise that they share",
        ),
    ]
}
_GIVEN = NoiseModel(KNOWN, None, None, "the noise was given, and not learned")
# What the setting `noise` can say without naming an update.
NOISE_WORDS = ["auto", KNOWN, *NOISE_MODELS]


def is_named(choice: Any) -> bool:
    """Whether the setting `noise` leads to a noise model that has a name of its own."""
    return isinstance(choice, str) and choice in NOISE_WORDS


def describe_noise(name: str) -> str:
    """A noise model in words, as a clause."""
    model = _GIVEN if name == KNOWN else NOISE_MODELS.get(name)
    return model.words if model else "the noise is learned by the update that was given"


def noise_models(choice: Any, *, known: bool) -> list[NoiseModel]:
    """The noise models that the setting `noise` leaves to choose from."""
    word = choice if isinstance(choice, str) else None
    if known and word in ("auto", KNOWN):
        return [_GIVEN]
    if word == "auto":
        return list(NOISE_MODELS.values())
    if word in NOISE_MODELS:
        models = [NOISE_MODELS[word]]
    elif isinstance(choice, Mapping) and choice:
        models = [_from_parts(choice)]
    elif isinstance(choice, Update) or (word and not is_lost("update", word.partition(":")[0])):
        name, update = plugin_name("update", choice), create("update", choice)
        models = [
            NoiseModel(name, update, None),
            NoiseModel(f"{name}+measurement", update, "diagonal"),
        ]
    else:
        words = ", ".join(map(repr, ["auto", *NOISE_MODELS, *[KNOWN] * known]))
        updates = ", ".join(repr(plugin.name) for plugin in list_plugins("update"))
        raise InputError(f"noise is {choice!r}; choose from {words}, or an update: {updates}.")
    if known:
        raise InputError(f"noise is {choice!r}, but model already gives the noise; pass only one.")
    return models


def _from_parts(parts: Mapping[Any, Any]) -> NoiseModel:
    """Q must be learned somehow, since the start has only a guess of it."""
    for key in parts:
        check_choice("a key of noise", key, [STATE, MEASUREMENT])
    updates = {key: create("update", choice) for key, choice in parts.items()}
    names = [plugin_name("update", parts[STATE]) if STATE in parts else "diagonal"]
    names += [plugin_name("update", parts[MEASUREMENT])] if MEASUREMENT in parts else []
    return NoiseModel("+".join(names), updates.get(STATE, "diagonal"), updates.get(MEASUREMENT))
