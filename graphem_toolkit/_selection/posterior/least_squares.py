"""The tests of a stepwise regression, for terms that may have several columns."""

import numpy as np

from graphem_core._checks import Array, Mask
from graphem_toolkit._terms.table import Indices


def gram_of(design: Array) -> Array:
    """The columns' products, with a ridge at the size of rounding for columns that repeat."""
    gram = design.T @ design
    return np.asarray(gram + np.diag(1e-9 * np.diagonal(gram) + 1e-12))


def left_by(design: Array, columns: Array) -> Array:
    """What a regression on the design leaves of some columns."""
    return np.asarray(columns - design @ np.linalg.solve(gram_of(design), design.T @ columns))


def deviances(gram: Array, owners: Indices, inside: Mask, n_rows: int) -> Array:
    """For each term, the deviance without it less that with it, beside the others that are inside.

    The last column of `gram` is the target, and `owners` gives the term of each other column.
    """
    held = np.r_[np.r_[inside, True][owners], False]
    inverse = np.linalg.inv(gram[np.ix_(held, held)])
    slopes = inverse @ gram[held]
    swept = gram - gram[:, held] @ slopes
    squares, changes = max(swept[-1, -1], 1e-300), np.zeros(len(inside))
    swept[np.ix_(held, held)], swept[held, -1] = inverse, slopes[:, -1]
    widths = np.bincount(owners[owners >= 0])
    starts = np.sum(owners < 0) + np.cumsum(widths) - widths
    for width in np.unique(widths):
        columns = starts[widths == width, None] + np.arange(width)
        blocks, b = swept[columns[:, :, None], columns[:, None]], swept[columns, -1]
        changes[widths == width] = np.sum(b * np.linalg.solve(blocks, b[..., None])[..., 0], 1)
    ratios = np.where(inside, 1 + changes / squares, 1 / np.maximum(1 - changes / squares, 1e-12))
    return np.asarray(max(n_rows - held.sum(), 0) * np.log(np.maximum(ratios, 1)))


def robust_wald(design: Array, held: Mask, new: Mask) -> float:
    """The Wald statistic of new columns, with the variance HC3 of MacKinnon and White (1985).

    It holds under volatility and heavy tails, and a few rows cannot make it large.
    """
    others, goal = _basis(design[:, :-1][:, held]), design[:, -1]
    basis = _basis(design[:, :-1][:, new] - others @ (others.T @ design[:, :-1][:, new]))
    weights, leverages = basis.T @ goal, np.sum(basis**2, 1) + np.sum(others**2, 1)
    errors = (goal - basis @ weights - others @ (others.T @ goal)) / np.maximum(1 - leverages, 1e-6)
    parts = basis * errors[:, None]
    return float(weights @ np.linalg.lstsq(parts.T @ parts, weights)[0])


def _basis(columns: Array) -> Array:
    """Orthonormal columns with the same span."""
    sizes, directions = np.linalg.eigh(columns.T @ columns)
    kept = sizes > 1e-10 * sizes[-1]
    return np.asarray(columns @ (directions[:, kept] / np.sqrt(sizes[kept])))
