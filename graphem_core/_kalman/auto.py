"""The choice among the built-in E-steps. It rests on the call alone, never on what ran before."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from graphem_core._kalman import banded, digest, direct
from graphem_core._kalman.base import Batch, Parts, Request
from graphem_core._kalman.compiled import CompiledEStep
from graphem_core._kalman.plain import PlainEStep
from graphem_core._kalman.steady import SteadyState
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics

# The rows of a small model that the plain smoother takes in about the time that numba loads.
_PLAIN_ROWS = 4000
# In microseconds, like the rough times below: loading numba, and the Python around one call.
_LOADING, _CALL = 5e5, 200
# With fewer values than this for each state, a batch costs less than the algebra around it.
_SHORT = 1000


def kernel_pays(model: StateSpaceModel, n_rows: int) -> bool:
    """Whether to load the compiled kernel for these rows, or leave them to the plain smoother."""
    return n_rows * (1 + (int(model.transition.shape[1]) / 30) ** 2) > _PLAIN_ROWS


def _unknowns(model: StateSpaceModel) -> int:
    """The states that a complete row leaves unknown."""
    R = model.observation_covariance.reshape(-1, model.n_obs, model.n_obs)[0]
    return model.n_states - model.n_obs + int(np.count_nonzero(R.diagonal()))


def _factor_time(model: StateSpaceModel, batch: Batch) -> float:
    """The banded kernel's time for the covariances of one run. Complete rows soon settle."""
    rows = min(batch.y.shape[1], 200) if batch.is_complete() else batch.y.shape[1]
    start = model.transition.shape[1] ** 3 / 1e4
    return float(start + rows * (0.5 + _unknowns(model) ** 3 * (model.n_lags + 0.5) ** 2 / 1e4))


def _saving(model: StateSpaceModel, batch: Batch, request: Request) -> float:
    """The time that the banded kernel would save on a complete batch, beside a closed form."""
    (S, K, m), (N, n) = batch.y.shape, model.transition.shape
    own, row = _factor_time(model, batch), 0.5 + N * n / 4000 + _unknowns(model) ** 2 * n / N / 700
    band = min(S * own, own + _CALL) + S * K * row
    if direct.applies(model):
        return float(_CALL - band)
    rows = min(S * K, 500 * m) if digest.possible(model, batch) and not request.means else S * K
    return float(_CALL + n**3 / 250 + rows * n**2 / 1500 - band)


class SteadyStateEStep(CompiledEStep):
    """Closed forms for complete data, and the compiled kernels where they are needed or faster."""

    _passes = 200  # the E-steps that are expected to follow, until more have been taken

    def _compiles(self, model: StateSpaceModel, n_rows: int) -> bool:
        return True

    def batches(self, model: StateSpaceModel, batches: Sequence[Batch], request: Request) -> Parts:
        parts: Parts = {}
        left, passes = dict(enumerate(batches)), max(request.passes, self._passes)
        steady = functools.cache(lambda: SteadyState(model))

        def keep(places: list[int], part: Statistics | None) -> None:
            if part:
                parts[tuple(places)] = part
                for i in places:
                    del left[i]

        def closed(places: list[int]) -> None:
            if not direct.applies(model):
                for i in places:
                    keep([i], steady().statistics(left[i], request.means))
                return
            # Short batches cost less together. A long one has its digest.
            n_lags, n = model.n_lags, model.transition.shape[1]
            short = [
                i for i in places if n_lags <= left[i].y.shape[1] and left[i].y.size < _SHORT * n
            ]
            for some in filter(None, [short, *([i] for i in places if i not in short)]):
                keep(some, direct.statistics(model, [left[i] for i in some], request.means))

        def compiles(places: Iterable[int]) -> bool:
            n_rows = sum(left[i].y[..., 0].size for i in places)
            return n_rows > 0 and self._compiles(model, n_rows * passes)

        constant = model.observation.ndim == model.observation_covariance.ndim == 2
        complete = {i for i, each in left.items() if constant and each.is_complete()}
        has_band = banded.applies(model)
        savings = {i: _saving(model, left[i], request) for i in complete} if has_band else {}
        faster = {i for i in savings if savings[i] > 0}
        saved = passes * sum(savings[i] for i in faster)
        if saved < _LOADING and not compiles(left.keys() - complete):
            faster = set()
        closed(sorted(complete - faster))
        if has_band and (faster or compiles(left)):
            # Runs share their factors in a call of their own; all the others go in one.
            alone = [
                i
                for i, each in left.items()
                if len(each.y) > 1 and (len(each.y) - 1) * _factor_time(model, each) > _CALL
            ]
            for places in filter(None, [*([i] for i in alone), sorted(left.keys() - alone)]):
                keep(places, banded.statistics(model, [left[i] for i in places]))
            closed(sorted(faster & left.keys()))
        if left:
            general = CompiledEStep() if compiles(left) else PlainEStep()
            parts |= {(i,): general.batch(model, each, request) for i, each in left.items()}
        return parts


class AutoEStep(SteadyStateEStep):
    """Like steady-state, but leaves a very small job to the plain smoother, and loads no numba."""

    _passes = 30

    def _compiles(self, model: StateSpaceModel, n_rows: int) -> bool:
        return kernel_pays(model, n_rows)

    def uses_kernel(self, model: StateSpaceModel, n_rows: int) -> bool:
        return kernel_pays(model, n_rows)
