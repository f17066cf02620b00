"""What the E-step hands to the M-step, and the interface of an E-step."""

import abc
import copy
import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core._checks import Array, Mask, times
from graphem_core._errors import InputError
from graphem_core._linalg import gram, symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._stacked import at, stack


@attrs.frozen(eq=False, kw_only=True)
class Statistics:
    """Sums over time of posterior moments. Those of several sequences add up with ``+``.

    With z_k = [x_k; ...; x_{k-p+1}] and r_k = y_k - H_k x_k - d_k, where b_k and d_k include the
    effects of the inputs:

    Parameters
    ----------
    psi : (N, N)
        The sum of E[(x_k - b_k) (x_k - b_k)'].
    delta : (N, N * p)
        The sum of E[(x_k - b_k) z_{k-1}'].
    phi : (N * p, N * p)
        The sum of E[z_{k-1} z_{k-1}'].
    omega : (n_obs, n_obs)
        The sum of E[r_k r_k'], where missing entries of y count as unknowns.
    n_observed : (n_obs,)
        The number of observed values in each column.
    n_steps : int
    log_likelihood : float
    extra : dict
        Numbers and arrays of the E-step's own, for an `Update`. They add up key by key.
    means, initial_means : tuple of (K, N), tuple of (N * p,), or None
        For each sequence, the smoothed means of x_1 to x_K, and that of z_0.
    noise_state : (n_obs, N) or None
        The sum of Cov(r_k, x_k).
    dynamics, measurement : square matrices, or None
        With w_k = [u_k; 1], and zero before the first row, the sums of E[v v'] for
        v = [x_k - b_k; z_{k-1}; w_k; ...; w_{k-p}] and for v = [r_k; x_k; w_k]. `fit` works them
        out from the three fields above when it learns H, an input matrix or an offset.
    """

    psi: Array = attrs.field(converter=symmetric)
    delta: Array
    phi: Array = attrs.field(converter=symmetric)
    omega: Array = attrs.field(converter=symmetric)
    n_observed: Array
    n_steps: int
    log_likelihood: float = attrs.field(converter=float)
    extra: Mapping[str, Any] = attrs.field(factory=dict)
    means: tuple[Array, ...] | None = attrs.field(default=None, repr=False)
    initial_means: tuple[Array, ...] | None = attrs.field(default=None, repr=False)
    noise_state: Array | None = attrs.field(default=None, repr=False)
    dynamics: Array | None = attrs.field(default=None, repr=False)
    measurement: Array | None = attrs.field(default=None, repr=False)

    def scatter(self, transition: Array) -> Array:
        """The sum of E[q_k q_k'] under this transition: for Q what `omega` is for R.

        Parameters
        ----------
        transition : (N, N * p)
        """
        rest = times(transition, self.phi) - 2 * self.delta
        return symmetric(self.psi + times(rest, transition.T))

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, which is not made symmetric once more."""
        stats = copy.copy(self)
        for name, value in changes.items():
            object.__setattr__(stats, name, value)
        return stats

    def __add__(self, other: "Statistics") -> "Statistics":
        return total([self, other])

    def __radd__(self, other: int) -> "Statistics":
        return self if other == 0 else NotImplemented  # so that the built-in sum works

    @classmethod
    def from_moments(
        cls,
        model: StateSpaceModel,
        y: Array,
        *,
        means: Array,
        covariances: Array,
        cross_covariances: Array,
        log_likelihood: float,
    ) -> Self:
        """Sum the smoothed moments of the stacked state, of size n = N * p, for one sequence.

        Parameters
        ----------
        model : StateSpaceModel
        y : (K, n_obs)
        means : (K + 1, n)
        covariances : (K + 1, n, n)
            The moments of z_0 to z_K.
        cross_covariances : (K, n, n)
            Cov(z_k, z_{k-1}) for k = 1 to K.
        log_likelihood : float
        """
        N, system = model.n_states, stack(model)
        driven, past = (means[1:] - system.b[: len(y)])[:, :N], means[:-1]
        omega = np.zeros((model.n_obs, model.n_obs))
        noise_state = np.zeros((model.n_obs, N))
        for k, row in enumerate(y):
            H, R = at(system.H, k), at(system.R, k)
            noise = row - at(system.d, k) - H @ means[k + 1]
            shared = H @ covariances[k + 1]
            moment, seen = np.outer(noise, noise) + shared @ H.T, ~np.isnan(row)
            if not seen.all():
                slope = noise_slope(R, seen)
                moment = R + slope @ (moment - R)[seen][:, seen] @ slope.T
                shared = slope @ shared[seen]
            omega += moment
            noise_state -= shared[:, :N]
        return cls(
            psi=gram(driven, driven) + covariances[1:, :N, :N].sum(0),
            delta=gram(driven, past) + cross_covariances[:, :N].sum(0),
            phi=gram(past, past) + covariances[:-1].sum(0),
            omega=omega,
            n_observed=np.sum(~np.isnan(y), axis=0, dtype=float),
            n_steps=len(y),
            log_likelihood=log_likelihood,
            means=(means[1:, :N],),
            initial_means=(means[0],),
            noise_state=noise_state,
        )


def noise_slope(R: Array, seen: Mask) -> Array:
    """The regression under R of all the measurement noise on its entries that are seen."""
    known = R[seen][:, seen]
    scale = np.sqrt(np.where(np.diag(known) > 0, np.diag(known), 1.0))[:, None]
    return np.asarray((np.linalg.lstsq(known / scale / scale.T, R[seen] / scale)[0] / scale).T)


def total(parts: Iterable[Statistics]) -> Statistics:
    """Add up at least one set of statistics, in order. A field that any lacks is None."""
    parts = list(parts)
    if len(parts) == 1:
        return parts[0]

    def add(values: list[Any]) -> Any:
        if isinstance(values[0], Mapping):
            keys = dict.fromkeys(key for value in values for key in value)
            return {key: add([value[key] for value in values if key in value]) for key in keys}
        return None if any(v is None for v in values) else functools.reduce(operator.add, values)

    names = attrs.fields_dict(Statistics)
    return Statistics(**{name: add([getattr(part, name) for part in parts]) for name in names})


def in_order(parts: Iterable[Statistics], groups: Iterable[Sequence[int]]) -> Statistics:
    """Add up the statistics of groups of sequences, and put the means back in their places."""
    stats = total(parts)
    if stats.means is None or len(stats.means) == 1:
        return stats
    order = np.argsort([place for group in groups for place in group])
    means, initial = (
        each and tuple(each[i] for i in order) for each in (stats.means, stats.initial_means)
    )
    return stats._with(means=means, initial_means=initial)


@attrs.frozen(eq=False)
class StateEstimates:
    """What one sequence says about its states x_1 to x_K.

    Parameters
    ----------
    means : (K, N)
    covariances : (K, N, N) or None
    log_likelihood : float
    variances : (K, N)
        By default, the diagonals of `covariances`.
    residuals : (K, n_obs) or None
        The errors of one-step prediction over their standard deviations, NaN in the gaps.
    final_mean, final_covariance : (N * p,), (N * p, N * p), or None
        The moments of z_K, from which a forecast starts.
    """

    means: Array
    covariances: Array | None
    log_likelihood: float
    variances: Array = attrs.field(kw_only=True)
    residuals: Array | None = attrs.field(default=None, kw_only=True)
    final_mean: Array | None = attrs.field(default=None, kw_only=True)
    final_covariance: Array | None = attrs.field(default=None, kw_only=True)

    @variances.default
    def _diagonals(self) -> Array:
        if self.covariances is None:
            raise InputError("StateEstimates needs covariances or variances; pass one of them.")
        return np.diagonal(self.covariances, axis1=-2, axis2=-1).copy()


class EStep(abc.ABC):
    """A way to compute the `Statistics` of observations under a model.

    It never sees inputs: each sequence then comes alone, with their effects in the model's offsets.
    """

    @property
    def approximate(self) -> bool:
        """Whether the statistics are other than the exact ones of the linear-Gaussian model.

        If so the loss may rise, and the built-in smoother never stands in for `states`.
        """
        return False

    @abc.abstractmethod
    def statistics(self, model: StateSpaceModel, sequences: Sequence[Array]) -> Statistics:
        """Return the statistics, summed over the sequences.

        To wrap `e_step`, hand it `sequences` itself: then what depends on the data alone is worked
        out once in a fit.

        Parameters
        ----------
        model : StateSpaceModel
        sequences : list of (K, n_obs)
            Checked and read-only, with NaN for the gaps. A sequence shorter than a time-varying
            model uses that model's first steps.
        """

    def refusal(self, model: StateSpaceModel, sequences: Sequence[Array]) -> str | None:
        """Say why this E-step cannot take the problem, or return None if it can.

        Parameters
        ----------
        model : StateSpaceModel
        sequences : list of (K, n_obs)
            What `statistics` would get.
        """
        return None

    def states(self, model: StateSpaceModel, y: Array) -> StateEstimates | None:
        """Return the smoothed states of one sequence, or None if this E-step has none to give.

        Parameters
        ----------
        model : StateSpaceModel
        y : (K, n_obs)
            Checked and read-only, with NaN for the gaps.
        """
        return None
