"""Results with a nonlinear term, selected by hand so that only the result's side is tested."""

import attrs
import numpy as np
import pandas as pd
import pytest

from graphem_toolkit import GraphEM
from graphem_toolkit._estimator import pipeline
from graphem_toolkit._terms.features import Feature
from graphem_toolkit._terms.fitted import FittedTerms, NonlinearTerm, by_lag


class Vee:
    def features(self, x):
        return np.abs(x)[:, None]


def draw(n_steps, seed=0, start=(0.0, 0.0), n_paths=()):
    """Sales follow how far the heat was from its mean, whichever way. Time is the first axis."""
    shocks = np.random.default_rng(seed).normal(size=(n_steps, *n_paths, 2)) * [0.6, 0.3]
    heat, sales = start
    for row in shocks:
        row[..., 0] += 0.8 * heat
        row[..., 1] += 0.3 * sales + 1.5 * (np.abs(heat) - 0.8)
        heat, sales = row[..., 0], row[..., 1]
    return shocks


def table(values):
    return pd.DataFrame(values * [5, 100] + [20, 1000], columns=["heat", "sales"])


def with_term(choice, task, plugin):
    """The least-squares fit of the true terms, in the task's units."""
    feature = Feature.fit("vee", plugin, (0,), task.runs)
    rows = np.vstack([np.c_[y[1:], y[:-1], feature.values(y)[:-1]] for y in task.runs])
    rows = rows[~np.isnan(rows).any(1)]
    own, (left,) = np.linalg.lstsq(rows[:, 2:3], rows[:, 0])[:2]
    found, (rest,) = np.linalg.lstsq(rows[:, 2:], rows[:, 1])[:2]
    A, Q = np.array([[own[0], 0], found[:2]]), np.diag([left, rest]) / len(rows)
    term = NonlinearTerm(feature, 1, 1, found[2:], Q[1:, 1:] / len(rows), 30.0, 0.999)
    terms = FittedTerms.from_arrays(
        by_lag(A), Q, np.array([[3.0, 0], [9, 2]]), z=by_lag(A) * len(rows) ** 0.5,
        probabilities=np.array([[1, 0.01], [0.999, 1]]), nonlinear=[term],
    )  # fmt: skip
    model = choice.model.replace(transition=A, transition_covariance=Q)
    return attrs.evolve(choice, model=model, terms=terms, min_share=0.0)


@pytest.fixture
def by_hand(monkeypatch):
    """Make the tuned route select the true terms. Return a function that fits with it."""
    select, plugins = pipeline.select_by_path, [Vee()]
    monkeypatch.setattr(
        pipeline,
        "select_by_path",
        lambda task, *rest: with_term(select(task, *rest), task, plugins[-1]),
    )

    def fit(data, plugin=None, **options):
        plugins.append(plugin or Vee())
        estimator = GraphEM(noise="state", penalty=None, **options).fit(data)
        settings = attrs.evolve(estimator._result.settings, terms=plugins[-1:])
        estimator._adopt(attrs.evolve(estimator._result, settings=settings))
        return estimator

    return fit
