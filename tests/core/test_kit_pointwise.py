"""The kit catches broken terms and transforms, and passes sound ones."""

import attrs
import numpy as np
import pytest
from scipy import special

from graphem_core import register
from graphem_core.testing import check_term, check_transform


def column(values):
    return values[:, None]


# Each is a function of x and what the message must say, or None if the function is sound.
TERMS = {
    "square": (lambda x: column(x**2), None),
    "step": (lambda x: column(1.0 * (x > 2)), None),
    "polynomial with a line in it": (lambda x: np.vander(x, 4), None),
    "bumps": (lambda x: np.exp(-((column(x) - [-1, 0, 1]) ** 2)) @ np.tri(3), None),
    "small": (lambda x: column(1e-9 * np.abs(x)), None),
    "one axis": (np.abs, r"shape \(151, n\)"),
    "transposed": (lambda x: np.array([x**2, x**3]), r"shape \(151, n\)"),
    "squeezed": (lambda x: np.vander(x, 3).squeeze(), r"shape \(1, n\)"),
    "booleans": (lambda x: column(x > 0), "array of floats"),
    "list": (lambda x: column(x**2).tolist(), "array of floats"),
    "width from the data": (lambda x: np.vander(x, min(len(x), 3)), "number of columns"),
    "centred": (lambda x: column(np.abs(x) - np.abs(x).mean()), "each value alone"),
    "knot at the median": (lambda x: column(np.abs(x - np.median(x))), "each value alone"),
    "lagged": (lambda x: column(x * np.roll(x, 1)), "each value alone"),
    "random": (lambda x: column(x * np.random.default_rng().random()) ** 2, "between two calls"),
    "in place": (lambda x: column(np.abs(x, out=x)), "modifies its input"),
    "overflows": (lambda x: column(np.exp(x)), r"not finite at x = \[1000"),
    "pole": (lambda x: column(1 / x), r"not finite at x = \[0"),
    "needs two rows": (lambda x: column(x**2 + 0 * x[1]), "raises IndexError"),
    "straight": (lambda x: np.column_stack([3 * x + 1, 0 * x, x**0]), "more than a straight line"),
    "no columns": (lambda x: np.zeros((len(x), 0)), "more than a straight line"),
}

TRANSFORMS = {
    "log": (np.log, np.exp, None),
    "shifted log": (lambda y: np.log(y + 3), lambda z: np.exp(z) - 3, None),
    "root": (np.sqrt, np.square, None),
    "probit": (special.ndtri, special.ndtr, None),
    "falling": (lambda y: np.where(y > 0, 1 / y, np.nan), lambda z: 1 / z, None),
    "narrow and far": (lambda y: special.logit(y - 7777), lambda z: special.expit(z) + 7777, None),
    "levels off": (lambda y: special.boxcox(y, -5), lambda z: special.inv_boxcox(z, -5), None),
    "bounded": (np.tanh, np.arctanh, None),
    "wrong base": (np.log10, np.exp, r"inverse\(forward\(y\)\) is"),
    "nearly right": (np.log, lambda z: 2.71828**z, r"inverse\(forward\(y\)\) is"),
    "half an inverse": (lambda y: y**3, lambda z: z ** (1 / 3), r"is \[nan"),
    "clipped": (lambda y: np.log(np.maximum(y, 1e-6)), np.exp, "Outside its domain"),
    "flat stretch": (lambda y: y - np.clip(y, 0, 1), lambda z: z + (z > 0), "inverse"),
    "folded": (lambda y: np.log(np.abs(y)), np.exp, "not strictly monotone"),
    "two branches": (lambda y: 1 / y, lambda z: 1 / z, "not strictly monotone"),
    "constant": (lambda y: 0 * y, np.exp, "not strictly monotone"),
    "no domain": (lambda y: y * np.nan, np.exp, "fewer than two"),
    "fills gaps": (lambda y: np.where(np.isnan(y), 0, y), np.positive, "fill the gaps"),
    "raises": (lambda y: np.log(np.asarray_chkfinite(y)), np.exp, "raises ValueError"),
    "drops values": (lambda y: np.log(y[y > 0]), np.exp, "forward must return an array"),
    "scaled by the data": (lambda y: y / len(y), np.positive, "forward does not act on each"),
    "sorted": (np.positive, np.sort, "inverse does not act on each"),
    "forward in place": (lambda y: np.log(y, out=y), np.exp, "forward modifies its input"),
    "inverse in place": (np.log, lambda z: np.exp(z, out=z), "inverse modifies its input"),
}


@attrs.frozen
class Listed:
    name: str

    def features(self, x):
        return TERMS[self.name][0](x)

    def forward(self, y):
        return TRANSFORMS[self.name][0](y)

    def inverse(self, z):
        return TRANSFORMS[self.name][1](z)


CASES = [
    pytest.param(check, name, message, id=f"{check.__name__}-{name}")
    for check, table in [(check_term, TERMS), (check_transform, TRANSFORMS)]
    for name, (*_, message) in table.items()
]


@pytest.mark.parametrize(("check", "name", "message"), CASES)
def test_sound_plugins_pass_and_broken_ones_are_told_their_fault(check, name, message):
    if message is None:
        check(Listed(name))
    else:
        with pytest.raises(AssertionError, match=message):
            check(Listed(name))


class LearnsItsKnot:
    def features(self, x):
        return column(np.abs(x - vars(self).setdefault("knot", x.mean())))


def test_a_term_may_not_learn_from_its_first_call():
    with pytest.raises(AssertionError, match="each value alone"):
        check_term(LearnsItsKnot())


@pytest.mark.parametrize("check", [check_term, check_transform])
def test_a_plugin_must_pickle(check):
    with pytest.raises(AssertionError, match="does not pickle"):
        check(Listed(lambda: None))


def test_the_checks_take_a_written_choice():
    register("term", "listed", Listed)
    register("transform", "listed", Listed)
    check_term("listed:name=square")
    with pytest.raises(AssertionError, match="not strictly monotone"):
        check_transform("listed:name=folded")
