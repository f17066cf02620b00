"""The log-likelihood to second order in the weights, around a fit."""

from typing import Any, Self

import attrs
import numpy as np

from graphem_core._checks import Array, is_diagonal, remembered, times
from graphem_toolkit._selection.information import autocovariances
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._terms.table import Indices, TermTable

# A row's search sees its own terms, and this many others that come nearest to joining them.
_SCREENED = 32
# Rows are taken one by one where tying them would cost more multiplications than this.
_MOST_TIED = 2e9


@attrs.frozen(eq=False, kw_only=True)
class Quadratic:
    """For each target, ``score @ w - w @ curvature @ w / 2``, with the other targets profiled out.

    Attributes
    ----------
    terms : TermTable
    n_rows : int
    ridge : (M, p + 1, M)
        The precision of the weak prior, which the curvature leaves out.
    estimates, errors : (M, p + 1, M)
        For a term outside the support, what it would have if it alone were added.
    log_odds : (M, p + 1, M)
        What the quadratic leaves out of each term's posterior log odds. It may be minus infinity.
    columns : (M, c)
        The columns of the transition that each target's quadratic covers.
    curvature : (M, c, c)
    score : (M, c)
        The gradient at zero.
    mixture : (M, p + 1, M) or 1
        Where a feature is one term, the weight of each of its columns for a weight of 1 in that.
    """

    terms: TermTable
    n_rows: int
    ridge: Array
    estimates: Array
    errors: Array
    log_odds: Array
    columns: Indices
    curvature: Array
    score: Array
    mixture: Array | float = 1.0

    @property
    def z(self) -> Array:
        """Each estimate over its standard error."""
        return np.asarray(self.terms.allowed * self.estimates / np.maximum(self.errors, 1e-300))

    @property
    def sources(self) -> Indices:
        """(M, c). The source of each of the `columns`."""
        return self.terms.sources[self.columns % len(self.columns)]

    def among(self, array: Any) -> Any:
        """From an array over the terms, each target's `columns`."""
        return np.take_along_axis(self.terms.flat(array), self.columns, 1)

    def placed(self, values: Any, rest: Any) -> Any:
        """Undo `among`, with `rest` for the other terms."""
        flat = self.terms.flat(rest).copy()
        np.put_along_axis(flat, self.columns, values, 1)
        return self.terms.whole(flat)

    def by_features(self) -> Self:
        """Make one term of the columns of each feature, so that they are selected together.

        The first column stands for them all, mixed as their estimates are. Each of the others costs
        the Occam factor of its weight, ``(1 + information / ridge)^(-1/2)``.
        """
        terms, M = self.terms, len(self.columns)
        followers = terms.leaders != np.arange(M)
        if not followers.any():
            return self
        together = 1.0 * (terms.leaders[:, None] == np.arange(M))
        sizes = np.sqrt(self.estimates**2 @ together)
        shares = self.estimates / np.maximum(sizes[..., terms.leaders], 1e-300)
        mixture = self.among(shares)
        leader = self.columns - self.columns % M + terms.leaders[self.columns % M]
        mixing = (leader[:, :, None] == self.columns[:, None]) * mixture[:, :, None]
        linear = ~terms.nonlinear[self.columns % M]
        mixing = np.where(linear[:, :, None], np.eye(mixture.shape[1]), mixing)
        occam = np.log1p(1 / (self.ridge * self.errors**2 + ~terms.allowed)) * followers
        return attrs.evolve(
            self,
            estimates=np.where(terms.nonlinear, sizes, self.estimates),
            log_odds=np.where(followers, -np.inf, self.log_odds - occam @ together / 2),
            curvature=mixing.mT @ self.curvature @ mixing,
            score=(self.score[:, None] @ mixing)[:, 0],
            mixture=np.where(terms.nonlinear, shares, 1),
        )


def expand(candidate: Candidate, *, at_mode: bool = False) -> Quadratic:
    """The gradient is exact, by Fisher's identity, and the curvature is the Fisher information.

    With `at_mode` the fitted weights are taken as the top of the quadratic. That adds the tangent
    of the user's priors to it, since at the fit their gradient cancels that of the likelihood.
    """
    return remembered(candidate.memo, ("expanded", at_mode), lambda: _expand(candidate, at_mode))


def _expand(candidate: Candidate, at_mode: bool) -> Quadratic:
    spec, terms = candidate.spec, candidate.spec.terms
    model, stats = candidate.fitted.model, candidate.fitted.statistics
    # Known nodes are no targets, and a feature acts at few lags, so the rest is left out.
    targets, used = terms.in_use
    part, Q, R = np.ix_(targets, used), candidate.Q, candidate.R
    A, whole = model.transition[part], model.transition[targets]
    support, ridge, allowed = (
        terms.flat(each)[part] for each in (candidate.support, spec.ridge, terms.allowed)
    )
    past, shocks = autocovariances(
        model, candidate.means, terms.first_lag, spec.task.row_weights, targets, used
    )
    unexplained = stats.delta[part] - times(whole, stats.phi[:, used])
    gradient = times(np.linalg.inv(Q)[np.ix_(targets, targets)], unexplained)
    tangent = (gradient - ridge * A) * (support & at_mode)
    gradient, diagonals = gradient - tangent, np.einsum("tii,tjj->ij", shocks, past)

    # Shared noise ties the rows together: an edge may only pay once other rows adjust to it.
    separate = is_diagonal(Q) and R.ndim == 2 and is_diagonal(R) and not spec.n_hidden
    tied = not separate and A.size * float(support.sum()) ** 2 <= _MOST_TIED
    rows, places = np.nonzero(support & tied)
    joint = np.einsum(
        "tab,tab->ab", shocks[:, rows[:, None], rows], past[:, places[:, None], places]
    )
    covariance = np.linalg.inv(joint + np.diag(ridge[rows, places]))
    slopes, sources = (gradient - ridge * A)[rows, places], past[:, places]

    M, c = len(Q), min(int(support.sum(1).max()) + _SCREENED, int(allowed.sum(1).max(initial=1)))
    (estimates, errors), columns = np.empty((2, *A.shape)), np.tile(np.arange(c), (M, 1))
    curvature, scores = np.zeros((M, c, c)), np.zeros((M, c))
    blocks = used - used % M + terms.leaders[used % M]
    for i, own in enumerate(map(np.flatnonzero, support)):
        mine, shared = rows == i, np.einsum("ts,tsj->sj", shocks[:, i, rows], sources)
        inner = np.linalg.solve(covariance[mine][:, mine], covariance[mine])
        response = (covariance - covariance[:, mine] @ inner) @ shared  # of the others' weights
        block = np.tensordot(shocks[:, i, i], past[:, own], 1) - shared[:, own].T @ response
        score = gradient[i] - slopes @ response + A[i, own] @ block
        spread = np.linalg.inv(block[:, own] + np.diag(ridge[i, own]))
        kept = spread @ score[own]
        left = diagonals[i] - (shared * response).sum(0) - (spread @ block * block).sum(0)
        variances = 1 / (np.maximum(left, 0) + ridge[i])
        estimates[i] = (score - kept @ block) * variances
        estimates[i, own], variances[own] = kept, np.diagonal(spread)
        errors[i] = np.sqrt(variances)

        nearness = np.bincount(blocks, estimates[i] ** 2 / variances)[blocks]
        nearness = np.where(support[i], np.inf, nearness)
        chosen = np.argsort(np.where(allowed[i], -nearness, 1), kind="stable")[:c]
        places_in_past = chosen[:, None] * len(used) + chosen
        alone = np.tensordot(
            shocks[:, i, i], past.reshape(len(past), -1).take(places_in_past, 1), 1
        )
        curvature[targets[i]] = alone - shared[:, chosen].T @ response[:, chosen]
        columns[targets[i]], scores[targets[i]] = used[chosen], score[chosen]

    def placed(values: Array, rest: float) -> Array:
        flat = np.full(model.transition.shape, rest)
        flat[part] = values
        return np.asarray(terms.whole(flat))

    return Quadratic(
        terms=terms,
        n_rows=spec.task.n_rows,
        ridge=spec.ridge,
        estimates=placed(estimates, 0.0),
        errors=placed(errors, 1.0),
        log_odds=np.where(terms.allowed, placed(tangent * A, 0.0), -np.inf),
        columns=columns,
        curvature=curvature,
        score=scores,
    )
