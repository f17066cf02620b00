"""The kit catches broken priors, and passes sound ones."""

import numpy as np
import pytest

from graphem_core import Entrywise, InputError, Prior
from graphem_core.testing import check_prior
from graphem_priors import EnergyBound, Support


class L1(Prior):
    def value(self, matrix):
        return float(np.abs(matrix).sum())

    def prox(self, matrix, step):
        return matrix - np.clip(matrix, -step, step)


class PrintedEnergyProjection(EnergyBound):
    def prox(self, matrix, step):
        return (1 - self.bound / max(np.linalg.norm(matrix), self.bound)) * matrix


class IgnoresItsStep(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, 1.0)


class OffByOnePercent(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, 1.01 * step)


class RescalesInsteadOfProjecting(Prior):
    def value(self, matrix):
        return 0.0 if np.abs(matrix).max() <= 1 else np.inf

    def prox(self, matrix, step):
        return matrix / max(np.abs(matrix).max(), 1)


class StaysOutside(RescalesInsteadOfProjecting):
    def prox(self, matrix, step):
        return np.clip(matrix, -1.001, 1.001)


class Mutates(L1):
    def prox(self, matrix, step):
        matrix -= np.clip(matrix, -step, step)
        return matrix


class SquareOnly(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, step)[:, : len(matrix)]


class ForgetsToSum(L1):
    def value(self, matrix):
        return np.abs(matrix)


class HoldsALambda(L1):
    def __init__(self):
        self.function = lambda: None


class NoConstraint(L1):
    is_constraint = True


class NoZeros(Prior):
    exact_zeros = True

    def value(self, matrix):
        return np.sum(matrix**2) / 2

    def prox(self, matrix, step):
        return matrix / (1 + step)


class WrongCvxpyForm(L1):
    def cvxpy_form(self, variable):
        return Entrywise(l1=1.1).cvxpy_form(variable)


class WrongEntrywise(L1):
    def entrywise(self):
        return Entrywise(l1=2.0)


class WrongScaled(L1):
    def scaled(self, factor):
        return Entrywise(l1=factor + 1)


class FloorsItsStep(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, max(step, 1e-3))


class SkipsSmallSteps(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, step) if step >= 1e-3 else matrix.copy()


class TwoLagsOnly(L1):
    def prox(self, matrix, step):
        return np.where(np.arange(matrix.shape[1]) < 2 * len(matrix), L1().prox(matrix, step), 0)


class SevenSeriesOnly(L1):
    def prox(self, matrix, step):
        return np.vstack([super().prox(matrix[:7], step), matrix[7:]])


class NeverScales(L1):
    def scaled(self, factor):
        return self


class Iterative(L1):
    def prox(self, matrix, step):
        return super().prox(matrix, step) + 1e-8 * np.cos(1e4 * matrix)


class Quartic:
    def value(self, matrix):
        return np.sum(matrix**4)

    def gradient(self, matrix):
        return 4 * matrix**3


class WrongGradient(Quartic):
    def gradient(self, matrix):
        return 3 * matrix**3


class WrongTangent:
    value = L1.value

    def majorize(self, matrix):
        return Entrywise(l1=0.9)


class NotConvex(Prior):
    """min(abs(A), 1), summed."""

    def value(self, matrix):
        return np.minimum(np.abs(matrix), 1).sum()

    def prox(self, matrix, step):
        shrunk = L1().prox(matrix, step)
        return np.where(np.abs(shrunk) + (shrunk - matrix) ** 2 / (2 * step) < 1, shrunk, matrix)


class NoMajoriser(NotConvex):
    convex = False


class Capped(NoMajoriser):
    def majorize(self, matrix):
        return Entrywise(l1=1.0 * (np.abs(matrix) < 1))


class BadMajoriser(NoMajoriser):
    def majorize(self, matrix):
        return Entrywise(l1=1.0)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (PrintedEnergyProjection(1.0), "prox does not minimise|value is infinite at prox"),
        (IgnoresItsStep(), "prox does not minimise"),
        (OffByOnePercent(), "prox does not minimise"),
        (RescalesInsteadOfProjecting(), "prox does not minimise|not firmly non-expansive"),
        (StaysOutside(), "value is infinite at prox"),
        (Mutates(), "prox modifies its input"),
        (SquareOnly(), r"prox must return a finite \(\d, \d\) array"),
        (ForgetsToSum(), "return a number"),
        (HoldsALambda(), "does not pickle"),
        (NoConstraint(), "is_constraint is true"),
        (NoZeros(), "exact_zeros is true"),
        (WrongCvxpyForm(), "cvxpy_form disagrees"),
        (WrongEntrywise(), "entrywise"),
        (WrongScaled(), r"scaled\(1\)"),
        (FloorsItsStep(), "With step = (0.0001|1e-06)"),
        (SkipsSmallSteps(), "With step = (0.0001|1e-06)"),
        (TwoLagsOnly(), "prox does not minimise"),
        (SevenSeriesOnly(), "prox does not minimise"),
        (NeverScales(), "no stronger"),
        (Iterative(), "pass its accuracy as tol"),
        (WrongGradient(), "gradient is not that of value"),
        (WrongTangent(), "falls below this one right beside"),
        (NotConvex(), "convex is true"),
        (NoMajoriser(), "majorize must return a convex Prior"),
        (BadMajoriser(), "falls below"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_broken_prior_is_caught(prior, message):
    with pytest.raises(AssertionError, match=message):
        check_prior(prior)


def test_a_failure_shows_its_input():
    with pytest.raises(AssertionError, match=r"step = [\d.]+, matrix =\n\[\["):
        check_prior(IgnoresItsStep())


@pytest.mark.parametrize(
    "prior", [L1(), Quartic(), Capped(), Capped().scaled(3), "laplace:weight=2"]
)
def test_a_sound_prior_passes(prior):
    check_prior(prior, max_examples=15)


def test_an_iterative_prox_passes_at_its_own_tolerance_and_a_wrong_one_does_not():
    check_prior(Iterative(), tol=1e-8)
    with pytest.raises(AssertionError, match="prox does not minimise"):
        check_prior(OffByOnePercent(), tol=1e-8)


class NeedsASquare(SquareOnly):
    def check_shape(self, shape):
        if shape[0] != shape[1]:
            raise ValueError("one lag only")


def test_a_shape_that_a_prior_refuses_by_a_plain_value_error_is_not_tried():
    check_prior(NeedsASquare(), max_examples=15)


def test_a_prior_of_an_unusual_shape_asks_for_it():
    with pytest.raises(InputError, match="pass shape"):
        check_prior(Support(np.eye(5)))
