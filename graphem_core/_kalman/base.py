"""What the built-in E-steps share: they work on batches, in which each run has its own inputs."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphem_core._checks import Array, Reused, remembered, surely_finite
from graphem_core._model import StateSpaceModel, driven
from graphem_core._sequences import batch, group
from graphem_core._stacked import during
from graphem_core._statistics import EStep, Statistics, in_order

Parts = dict[tuple[int, ...], Statistics]  # by the places of the batches that each one sums


class Request(NamedTuple):
    """The optional fields of `Statistics` that are wanted."""

    means: bool = False
    noise_state: bool = False
    moments: bool = False  # `dynamics`, and with `noise_state` also `measurement`
    passes: int = 0  # the E-steps that this call has already taken


class Batch(NamedTuple):
    """Sequences with the same length and gaps, which share their covariances."""

    y: Array  # (S, K, n_obs), less D u
    pushes: Array | None = None  # (S, K, N), B u
    memo: dict[Any, Any] | None = None  # for what depends on y alone, if the batch will come again

    def is_complete(self) -> bool:
        """Whether it has no gaps."""
        return remembered(self.memo, "complete", lambda: surely_finite(self.y[0]))

    def offsets(self, b: Array, start: int, stop: int) -> Array:
        """The stacked b_k + B u_k over these rows: (S or 1, rows or 1, n)."""
        shared = during(b, start, stop)[None]
        if self.pushes is None:
            return shared
        offsets = np.zeros((len(self.y), stop - start, b.shape[1]))
        offsets[..., : self.pushes.shape[2]] = self.pushes[:, start:stop]
        return offsets + shared

    def one_by_one(self, model: StateSpaceModel) -> Iterator[tuple[StateSpaceModel, Array]]:
        """Each sequence, with a model that has its B u in the offset."""
        if self.pushes is None:
            return ((model, y) for y in self.y)
        N, m = model.n_states, model.n_obs
        model = model._with(transition_input=np.eye(N), observation_input=np.zeros((m, N)))
        return ((driven(model, len(u), u), y) for u, y in zip(self.pushes, self.y, strict=True))


class KalmanEStep(EStep):
    """An exact E-step that takes the inputs itself, and gives the means in the same pass."""

    @abc.abstractmethod
    def batch(self, model: StateSpaceModel, batch: Batch, request: Request) -> Statistics:
        """The statistics of one batch."""

    def batches(self, model: StateSpaceModel, batches: Sequence[Batch], request: Request) -> Parts:
        """The statistics of all batches."""
        return {(i,): self.batch(model, each, request) for i, each in enumerate(batches)}

    def uses_kernel(self, model: StateSpaceModel, n_rows: int) -> bool:
        """Whether one lone pass over these rows, for their variances, is compiled."""
        return False

    def run(
        self,
        model: StateSpaceModel,
        sequences: Sequence[Array],
        inputs: Sequence[Array] | None,
        request: Request,
    ) -> Statistics:
        """The statistics of all sequences, with at least what is requested."""
        memo = sequences.memo if isinstance(sequences, Reused) else None
        groups = remembered(memo, "groups", lambda: group(sequences))
        batches = remembered(
            memo,
            "batches",
            lambda: [Batch(batch(sequences, i), memo=None if memo is None else {}) for i in groups],
        )
        if inputs is not None:
            each = zip(batches, (batch(inputs, places) for places in groups), strict=True)
            B, D = model.transition_input, model.observation_input
            batches = [Batch(own.y - u @ D.T, u @ B.T) for own, u in each]
        parts = self.batches(model, batches, request)
        return in_order(parts.values(), [groups[i] for places in parts for i in places])

    def statistics(self, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
        return self.run(model, sequences, None, Request())
