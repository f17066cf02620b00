"""The choice among the built-in E-steps. It rests on the call alone, never on what ran before."""

from collections.abc import Sequence

from graphem_core._checks import surely_finite
from graphem_core._kalman import direct
from graphem_core._kalman.base import Batch, KalmanEStep, Request
from graphem_core._kalman.compiled import CompiledEStep
from graphem_core._kalman.plain import PlainEStep
from graphem_core._kalman.steady import SteadyState
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics

# The rows of a small model that the plain smoother takes in about the time that numba loads.
_PLAIN_ROWS = 4000
# An E-step seldom comes alone: a fit is expected to take this many, until it has taken more.
_PASSES = 30


def kernel_pays(model: StateSpaceModel, n_rows: int) -> bool:
    """Whether to load the compiled kernel for these rows, or leave them to the plain smoother."""
    return n_rows * (1 + (model.transition.shape[1] / 30) ** 2) > _PLAIN_ROWS


class SteadyStateEStep(CompiledEStep):
    """The exact steady-state smoother where it applies, and the compiled one elsewhere."""

    def _general(self, model: StateSpaceModel, n_rows: int) -> KalmanEStep:
        return CompiledEStep()

    def batches(
        self, model: StateSpaceModel, batches: Sequence[Batch], request: Request
    ) -> list[Statistics]:
        constant = model.observation.ndim == model.observation_covariance.ndim == 2
        steady: SteadyState | None = None
        parts: list[Statistics | None] = []
        n_rows = 0
        for batch in batches:
            part = None
            complete = surely_finite(batch.y[0])
            if complete and direct.applies(model):
                part = direct.statistics(model, batch)
            elif complete and constant:
                steady = steady or SteadyState(model)
                part = steady.statistics(batch, request.means)
            parts.append(part)
            n_rows += 0 if part else batch.y[..., 0].size
        return [
            part
            or self._general(model, n_rows * max(request.passes, _PASSES)).batch(
                model, batch, request
            )
            for part, batch in zip(parts, batches, strict=True)
        ]


class AutoEStep(SteadyStateEStep):
    """Like steady-state, but leaves a very small job to the plain smoother, and loads no numba."""

    def _general(self, model: StateSpaceModel, n_rows: int) -> KalmanEStep:
        return CompiledEStep() if kernel_pays(model, n_rows) else PlainEStep()

    def uses_kernel(self, model: StateSpaceModel, n_rows: int) -> bool:
        return kernel_pays(model, n_rows)
