"""A fit as a system of equations, and how well its data pin the parameters down.

Whittle's formula gives the Fisher information from the model's spectrum, so no data are needed.
"""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from scipy import linalg, sparse

from graphem_core import StateSpaceModel
from graphem_core._checks import Array, Mask, is_diagonal
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._selection.whittle import (
    MEASUREMENT,
    SHOCK,
    WEIGHT,
    Indices,
    Parameters,
    whittle_information,
)

# Beyond this many pairs of parameters times frequencies, about 2 s, each row is taken alone.
_MOST_JOINT = 5e7
# The fewest cost next to nothing, and the most serve a radius of 0.99.
_FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 16, 256
# What is believed of a parameter that the data leave open, in the units of `System`: a weight is
# about 1, and a variance is anywhere from 0 to 1.
_PRIOR_PRECISION = np.array([1.0, 12.0, 12.0])
# A variance that changes nothing, but counts as a parameter.
_HARDLY_ANY = 1e-12


@attrs.frozen(eq=False, kw_only=True)
class System:
    """``x_k = sum_l weights[:, l] x_{k-l} + q_k`` from lag 0, seen as ``H x_k + r_k``.

    The M nodes are the series, the inputs and the hidden drivers. An input is all shock. Each node
    is divided by its `unit`, which makes its one-step error about 1.

    Attributes
    ----------
    states : (n_states,)
        The nodes that are no inputs. H has a column for each.
    undirected : (M, M)
        The links at lag 0 whose direction is unknown.
    kurtosis : (M,)
        The excess kurtosis of each node's shocks, or zero if it was not measured.
    n_learned : int
        The first nodes, whose noise was learned. A hidden driver's shocks only set its scale.
    covariances : list of M square matrices, or None
        The fit's own, of each row's weights. They know of gaps.
    suspected : (N,) or None
        The variances of measurement noise that the data hint at, although R is zero.
    """

    weights: Array
    Q: Array
    H: Array
    R: Array
    unit: Array
    states: Indices
    undirected: Mask
    kurtosis: Array
    n_learned: int
    n_rows: int
    radius: float
    covariances: list[Array] | None
    suspected: Array | None

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The system of any fit."""
        model, terms, N = fitted.model, fitted.terms, len(fitted.names)
        (H, R), weights, Q = _sensors(model), terms.structure, terms.shock_covariance
        M, n_learned, states = len(Q), 0 if fitted.known else N, terms.states
        unit = np.sqrt(np.diagonal(Q) + np.pad(np.diagonal(R)[:n_learned], (0, M - n_learned)))
        covariances = None
        if terms.covariances is not None:
            sizes = (unit[np.nonzero(row)[1]] / unit[i] for i, row in enumerate(weights))
            covariances = [
                C * np.outer(u, u) for C, u in zip(terms.covariances, sizes, strict=True)
            ]
        seen = np.sqrt((H @ Q[states][:, states] * H).sum(1) + np.diagonal(R))
        shares = fitted.suspected_noise
        return cls(
            weights=weights * unit / unit[:, None, None],
            Q=Q / np.outer(unit, unit),
            H=H * unit[states] / seen[:, None],
            R=R / np.outer(seen, seen),
            unit=unit,
            states=states,
            undirected=np.pad(terms.undirected, (0, M - N)),
            kurtosis=np.zeros(M) if terms.kurtosis is None else np.pad(terms.kurtosis, (0, M - N)),
            n_learned=n_learned,
            n_rows=max(sum(max(K - model.n_lags, 0) for K in fitted.n_steps), 1),
            radius=fitted.spectral_radius,
            covariances=covariances,
            suspected=None if shares is None else shares * (fitted.scales / unit[:N]) ** 2,
        )

    def from_states(self, node: int) -> Mask:
        """Which of a node's weights have no input as their source."""
        return np.isin(np.nonzero(self.weights[node])[1], self.states)

    def without_inputs(self) -> Self:
        """The system of the states alone."""
        kept, covariances = self.states, None
        if self.covariances is not None:
            covariances = [self.covariances[i][np.ix_(*[self.from_states(i)] * 2)] for i in kept]
        return attrs.evolve(
            self,
            weights=self.weights[kept][..., kept],
            Q=self.Q[kept][:, kept],
            unit=self.unit[kept],
            states=np.arange(len(kept)),
            undirected=self.undirected[kept][:, kept],
            kurtosis=self.kurtosis[kept],
            covariances=covariances,
        )

    def parameters(self, *, shared: bool) -> Parameters:
        """All that was learned. Without `shared`, of Q and R only the diagonals."""
        n = self.n_learned
        free = np.tri(n) if shared else np.eye(n)
        return Parameters.where(self.weights, self.Q[:n, :n] * free, self.R[:n, :n] * free)

    @property
    def n_frequencies(self) -> int:
        """A mean over F of them errs by about radius^2F, and takes lags 2 F apart for the same.

        The data resolve no more than K / 2.
        """
        wanted = min(3 / max(1 - self.radius, 1e-9), self.n_rows / 2, _MOST_FREQUENCIES)
        return int(max(wanted, _FEWEST_FREQUENCIES, self.weights.shape[1]))


def _sensors(model: StateSpaceModel) -> tuple[Array, Array]:
    """H and R. Where they vary with time, constant ones that tell as much on average."""
    H, R = model.observation, model.observation_covariance
    R = R.mean(0) if R.ndim == 3 else R
    if H.ndim == 2:
        return H, R
    signal = np.mean(H @ model.transition_covariance @ H.mT, 0)
    noise = R + 1e-8 * np.diag(np.diagonal(signal + R))
    return matrix_root(np.mean(H.mT @ np.linalg.solve(noise, H), 0)).T, np.eye(model.n_states)


class Errors(NamedTuple):
    """`root` times its transpose is the covariance of the parameters. It may be sparse.

    Unless they are `joint`, the parameters lack what the shocks share.
    """

    parameters: Parameters
    root: Any
    joint: bool


def errors(system: System) -> Errors:
    """The errors of the weights and of the noise, together: each can stand in for the other."""
    M, own = len(system.Q), system.covariances
    if len(system.states) < M:
        return _with_inputs(system, errors(system.without_inputs()))
    # Without anything unseen or shared, the rows are separate regressions.
    plain = system.n_learned == M and not system.R.any() and is_diagonal(system.Q)
    free = system.parameters(shared=True)
    groups: list[Indices]
    if joint := not plain and len(free.row) ** 2 * system.n_frequencies <= _MOST_JOINT:
        groups = [np.arange(len(free.row))]
    else:
        free = system.parameters(shared=False)
        groups = [np.flatnonzero(free.row == i) for i in range(M)]
    if plain and own is not None:
        roots = [np.pad(matrix_root(block), (0, 1)) for block in own]
        for root in roots:
            root[-1, -1] = np.sqrt(2 / system.n_rows)
    else:
        roots, model = [], (system.weights, system.Q, system.H, system.R)
        blocks = whittle_information(*model, free, system.n_frequencies, groups)
        for group, block in zip(groups, blocks, strict=True):
            block *= system.n_rows
            block[np.diag_indices(len(block))] += _PRIOR_PRECISION[free.kind[group]]
            sizes = _shortfall(system, free.kind[group], free.row[group], block)
            roots.append(sizes[:, None] * matrix_root(np.linalg.inv(block)))
    if joint:
        return Errors(free, roots[0], joint)
    stacked = sparse.csr_array(sparse.block_diag(roots))
    return Errors(free, stacked[np.argsort(np.concatenate(groups))], joint)


def with_suspected_noise(system: System) -> tuple[System, Errors]:
    """The system that would have been fitted if R held the `suspected` variances, and its errors.

    Noise that is left out makes the weights too small, and the shocks too large. With C the
    covariance of the estimates where R is free but near zero, holding R at r moves the best value
    of the other parameters by ``C[:, R] C[R, R]^-1 r``, to first order. Q takes its change D as
    ``Q exp(Q^-1 D)``, which stays positive definite.
    """
    assert system.suspected is not None
    found = errors(attrs.evolve(system, R=_HARDLY_ANY * np.eye(len(system.R))))
    (kind, row, lag, column), root = found.parameters, sparse.csr_array(found.root)
    with_noise = (root @ root[measured := np.flatnonzero(kind == MEASUREMENT)].T).toarray()
    shift = with_noise @ np.linalg.solve(with_noise[measured], system.suspected)
    weights, change = system.weights.copy(), np.zeros_like(system.Q)
    at = kind == WEIGHT
    weights[row[at], lag[at], column[at]] += shift[at]
    at = kind == SHOCK
    change[row[at], column[at]] = change[column[at], row[at]] = shift[at]
    Q = system.Q @ linalg.expm(np.linalg.solve(system.Q, change)) * (system.Q != 0)
    return attrs.evolve(system, weights=weights, Q=Q, R=np.diag(system.suspected)), found


def _with_inputs(system: System, found: Errors) -> Errors:
    """Add the inputs' weights. Each errs as the fit says, given the other weights of its row."""
    assert system.covariances is not None  # only the posterior route takes inputs
    states, (kind, row, lag, column) = system.states, found.parameters
    weights = system.weights.copy()
    weights[..., states] = 0
    added = Parameters.where(weights, np.zeros((0, 0)), np.zeros((0, 0)))
    gains = np.zeros((len(added.row), len(row)))
    roots: list[Array] = [np.zeros((0, 0))]
    for i in np.unique(added.row):
        C, old = system.covariances[i], system.from_states(i)
        gain = np.linalg.solve(C[old][:, old], C[old][:, ~old]).T
        gains[np.ix_(added.row == i, (kind == WEIGHT) & (row == i))] = gain
        roots.append(matrix_root(C[~old][:, ~old] - gain @ C[old][:, ~old]))
    root = sparse.csr_array(found.root)
    blocks = [[root, None], [sparse.csr_array(gains) @ root, sparse.block_diag(roots)]]
    root = sparse.block_array(blocks, format="csr")
    parameters = Parameters(*np.hstack([[kind, states[row], lag, states[column]], added]))
    return Errors(parameters, root.toarray() if found.joint else root, found.joint)


def matrix_root(covariance: Array) -> Array:
    """A matrix that, times its transpose, gives this one, which may be singular.

    It keeps its digits however different the units are.
    """
    sizes = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    units = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    return np.asarray(sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


def _shortfall(system: System, kinds: Indices, rows: Indices, information: Array) -> Array:
    """The fit's own standard errors over those of complete rows. Noise takes its row's median.

    The fit's own may or may not allow for the error of the noise, which must not count twice.
    """
    sizes, weights = np.ones(len(kinds)), kinds == WEIGHT
    if system.covariances is None or not weights.any():
        return sizes
    own = np.concatenate([np.diagonal(system.covariances[i]) for i in np.unique(rows[weights])])
    alone = np.diagonal(np.linalg.inv(information[weights][:, weights]))
    joint = np.diagonal(np.linalg.inv(information))[weights]
    sizes[weights] = np.sqrt(own / np.clip(own, alone, joint))
    for i in np.unique(rows[weights]):
        sizes[~weights & (rows == i)] = np.median(sizes[weights & (rows == i)])
    return sizes
