"""The checks of terms and transforms, whose methods act on each value alone."""

import copy

import numpy as np

from graphem_core._checks import Array
from graphem_core._registry import resolve
from graphem_core.testing._harness import pickled, require

_TOLERANCE = 1e-8
_USUAL = np.arange(-50, 51) / 10
# One value among K can lie sqrt(K) standard deviations out, so these cover a million rows.
_WIDE = np.outer([-1, 1], np.logspace(-3, 3, 25)).ravel()


def check_term(term: object) -> None:
    """Check a term plugin.

    ``features`` must turn (K,) standardised values into (K, n) finite floats, with the same n for
    any K, up to 1,000 standard deviations from the mean. Row k must depend on ``x[k]`` alone, and
    some column must be more than a straight line. The term must leave its input alone, and pickle.
    One with ``n_sources = 2`` takes (K, 2) values, whose order must not matter.

    Parameters
    ----------
    term : object or str
        The term, or its registered name with parameters, such as ``"distance"``.
    """
    checked = pickled(resolve("term", term))
    x = np.concatenate([_USUAL, _WIDE])
    if getattr(checked, "n_sources", 1) == 2:
        x = np.c_[x, np.concatenate([np.cos(7 * _USUAL), _WIDE[::-1]])]
    features = _pointwise(checked, "features", x, ndim=2)
    finite = np.isfinite(features).all(axis=1)
    require(
        finite.all(),
        f"features is not finite at x = {x[~finite][:3]}. Outliers and forecasts go far beyond "
        "the usual values, so let it level off or grow slowly there.",
    )
    require(
        x.ndim == 1 or np.allclose(features, _call(checked, "features", x[:, ::-1], 2)),
        "features changes when the two sources change places, so the graph would depend on the "
        "order of the columns.",
    )
    usual, line = features[: len(_USUAL)], np.c_[_USUAL**0, x[: len(_USUAL)]]
    curved = usual - line @ np.linalg.lstsq(line, usual)[0]
    require(
        getattr(checked, "far", False)
        or (np.abs(curved) > _TOLERANCE * np.abs(usual).max(axis=0)).any(),
        "features has no column that is more than a straight line for x from -5 to 5. The linear "
        "edge already holds that part, so nothing of this term would be left.",
    )


def check_transform(transform: object) -> None:
    """Check a transform plugin.

    Its domain is where ``forward`` is finite, among values from -1,000 to 1,000, their images under
    ``inverse``, and NaN. There ``forward`` must be strictly monotone, and ``inverse`` must undo it.
    Both must act on each value alone and leave their input alone, and the transform must pickle.

    Parameters
    ----------
    transform : object or str
        The transform, or its registered name with parameters, such as ``"logit"``.
    """
    checked = pickled(resolve("transform", transform))
    probes = np.concatenate([_USUAL, _WIDE])
    images = _call(checked, "inverse", probes)
    y = np.unique(np.concatenate([probes, images[np.isfinite(images)], [np.nan]]))
    z = _pointwise(checked, "forward", y)
    y, z = y[np.isfinite(z)], z[np.isfinite(z)]
    require(len(y) > 1, "forward is finite at fewer than two of the values that were tried.")
    require(np.isfinite(y).all(), "forward turns NaN into a number, which would fill the gaps.")

    advice = "Outside its domain, forward must give NaN or infinity."
    steps, slack = np.diff(z), _TOLERANCE * np.maximum(np.abs(z[1:]), np.abs(z[:-1]))
    rises, falls = steps > slack, steps < -slack
    require(
        rises.any() != falls.any(),
        f"forward is not strictly monotone: it rises after y = {y[:-1][rises][:1]} and falls after "
        f"y = {y[:-1][falls][:1]}. {advice}",
    )
    back = _pointwise(checked, "inverse", z)
    allowed = _TOLERANCE * (np.abs(y) + np.median(np.abs(y))) + _blur(checked, z)
    wrong = ~(np.abs(back - y) <= allowed) & np.isfinite(allowed)
    require(
        not wrong.any(),
        f"inverse(forward(y)) is {back[wrong][:3]} for y = {y[wrong][:3]}. {advice}",
    )


def _blur(transform: object, z: Array) -> Array:
    """How far the rounding of z moves its inverse: any distance at an end of forward's range."""
    near = np.array([_call(transform, "inverse", z * (1 + move)) for move in (-1e-15, 0, 1e-15)])
    finite = np.isfinite(near)
    spread = np.ptp(np.where(finite, near, 0), axis=0)
    return np.where(finite.any(axis=0) & ~finite.all(axis=0), np.inf, spread)


def _pointwise(plugin: object, method: str, values: Array, ndim: int = 1) -> Array:
    """Call a method on all the values, and require the same rows from parts of them."""
    used = copy.deepcopy(plugin)
    whole = _call(used, method, values, ndim)
    require(
        _same(_call(used, method, values, ndim), whole),
        f"{method} differs between two calls with the same values.",
    )
    order = np.random.default_rng(0).permutation(len(values))
    for places in [order, order[: len(order) // 3 + 1], *order[:, None]]:
        part = _call(copy.deepcopy(plugin), method, values[places], ndim)
        require(
            part.shape[1:] == whole.shape[1:],
            f"{method} has shape {part.shape} for some values and {whole.shape} for others; "
            "the number of columns must not change.",
        )
        require(
            _same(part, whole[places]),
            f"{method} does not act on each value alone: for {values[places][:3]} it gives\n"
            f"{part[:3]}\nand, in another order or among other values,\n{whole[places][:3]}",
        )
    return whole


def _same(found: Array, expected: Array) -> bool:
    """Whether they agree to rounding, which can differ between an array and a single value."""
    return found.shape == expected.shape and np.allclose(found, expected, _TOLERANCE, 1e-12, True)


def _call(plugin: object, method: str, values: Array, ndim: int = 1) -> Array:
    given = values.copy()
    try:
        with np.errstate(all="ignore"):
            result = getattr(plugin, method)(given)
    except Exception as error:
        raise AssertionError(
            f"{method} raises {error!r} for values of shape {values.shape}, such as {values[:3]}. "
            "It must return an array for any values, however few."
        ) from error
    require(np.array_equal(given, values, True), f"{method} modifies its input; work on a copy.")
    shape = f"({len(values)},{' n' * (ndim - 1)})"
    require(
        isinstance(result, np.ndarray)
        and (result.ndim, result.shape[:1], result.dtype.kind) == (ndim, values.shape[:1], "f"),
        f"{method} must return an array of floats with shape {shape}, and gives {result!r}.",
    )
    return np.array(result)  # a copy, since the plugin may use its array again
