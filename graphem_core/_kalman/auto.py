"""The choice among the built-in E-steps. It rests on the call alone, never on what ran before."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from graphem_core._checks import surely_finite
from graphem_core._kalman import banded, direct
from graphem_core._kalman.base import Batch, Parts, Request
from graphem_core._kalman.compiled import CompiledEStep
from graphem_core._kalman.plain import PlainEStep
from graphem_core._kalman.steady import SteadyState
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics

# The rows of a small model that the plain smoother takes in about the time that numba loads.
_PLAIN_ROWS = 4000
# An E-step seldom comes alone: a fit is expected to take this many, until it has taken more.
_PASSES = 30
# The microseconds of Python around each call, and the batches beyond which those add up.
_CALL, _MANY = 200, 4


def kernel_pays(model: StateSpaceModel, n_rows: int) -> bool:
    """Whether to load the compiled kernel for these rows, or leave them to the plain smoother."""
    return n_rows * (1 + (model.transition.shape[1] / 30) ** 2) > _PLAIN_ROWS


def _band_time(model: StateSpaceModel, batch: Batch) -> float:
    """About the microseconds that the banded kernel takes for one run of the batch."""
    R = model.observation_covariance.reshape(-1, model.n_obs, model.n_obs)[0]
    unknowns = model.n_states - model.n_obs + np.count_nonzero(R.diagonal())
    return float(batch.y.shape[1] * (1 + unknowns**3 * (model.n_lags + 0.5) ** 2 / 1e4))


class SteadyStateEStep(CompiledEStep):
    """Closed forms for complete data where they apply, and the compiled kernels elsewhere."""

    def _compiles(self, model: StateSpaceModel, n_rows: int) -> bool:
        return True

    def batches(self, model: StateSpaceModel, batches: Sequence[Batch], request: Request) -> Parts:
        parts: Parts = {}
        left = dict(enumerate(batches))
        constant = model.observation.ndim == model.observation_covariance.ndim == 2
        steady = functools.cache(lambda: SteadyState(model))

        def attempt(method: Callable[[list[Batch]], Statistics | None], *places: int) -> None:
            if places and (part := method([left[i] for i in places])):
                parts[places] = part
                for i in places:
                    del left[i]

        def closed(lone: list[Batch]) -> Statistics | None:
            if direct.applies(model):
                return direct.statistics(model, lone[0])
            return steady().statistics(lone[0], request.means)

        def compiles() -> bool:
            n_rows = sum(each.y[..., 0].size for each in left.values())
            return self._compiles(model, n_rows * max(request.passes, _PASSES))

        complete = [i for i, each in left.items() if constant and surely_finite(each.y[0])]
        # Among many batches, a small one costs less in the kernel than in a call of its own.
        pooling = len(left) > _MANY and banded.applies(model) and compiles()
        for i in complete:
            if not (pooling and len(left[i].y) * _band_time(model, left[i]) < _CALL):
                attempt(closed, i)
        if left and banded.applies(model) and compiles():
            band = functools.partial(banded.statistics, model)
            alone = {
                i: len(each.y) > 1 and (len(each.y) - 1) * _band_time(model, each) > _CALL
                for i, each in left.items()
            }
            for i in filter(alone.get, alone):
                attempt(band, i)
            attempt(band, *(i for i in alone if not alone[i]))
            for i in [i for i in complete if pooling and i in left]:
                attempt(closed, i)
        if left:
            general = CompiledEStep() if compiles() else PlainEStep()
            parts |= {(i,): general.batch(model, each, request) for i, each in left.items()}
        return parts


class AutoEStep(SteadyStateEStep):
    """Like steady-state, but leaves a very small job to the plain smoother, and loads no numba."""

    def _compiles(self, model: StateSpaceModel, n_rows: int) -> bool:
        return kernel_pays(model, n_rows)

    def uses_kernel(self, model: StateSpaceModel, n_rows: int) -> bool:
        return kernel_pays(model, n_rows)
